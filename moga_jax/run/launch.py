"""What every call does around the driver: checks, the checkpoint, other processes, warnings."""

import collections
import contextlib
import dataclasses
from collections.abc import Callable, Iterable, Iterator

import numpy as np

from moga_jax.backend import context
from moga_jax.engine.task import Task
from moga_jax.evaluation import source
from moga_jax.evaluation.calls import unflatten_points
from moga_jax.evaluation.workers import pool
from moga_jax.model import validation
from moga_jax.results.batch import Batch
from moga_jax.results.result import Result
from moga_jax.results.runs import Run
from moga_jax.run import advice
from moga_jax.run.driver import memory, processes, schedule
from moga_jax.run.driver.bar import Bar
from moga_jax.run.driver.callback import Callback
from moga_jax.run.driver.loop import Driver
from moga_jax.storage import files, identity, log_files
from moga_jax.storage.checkpoint import Checkpoint


@context.configure_for_driver()
@pool.open_workers()
def launch(
    starts: Iterable[tuple[Task, np.ndarray]],
    callback: Callback | None,
    progress: bool | None,
    checkpoint: Checkpoint | None,
    single: bool = False,
    callback_every: int = 1,
) -> Batch:
    """Run each task with its key, and return all the results.

    A `single` run is not shared among processes.
    """
    every = validation.check_integer("callback_every", callback_every, 1)
    if callback is None and every != 1:
        raise ValueError("callback_every is given, but there is no callback. Pass callback= too.")
    everyone = [
        Run(task, key, index, callback_every=None if callback is None else every)
        for index, (task, key) in enumerate(starts)
    ]
    tasks = [run.task for run in everyone]
    _number_instances(everyone)
    _check(tasks, callback, progress, checkpoint)
    runs, several = everyone, not single and processes.count_processes() > 1
    if several and checkpoint:
        checkpoint.path = processes.name_own_file(checkpoint.path)
    if shared := several and processes.can_exchange():
        processes.check_same_call(identity.describe_call(everyone))
        runs = [everyone[index] for index in processes.choose_own_runs(len(everyone))]
    tables = log_files.attach(runs)
    driver = Driver(callback, Bar(runs, progress), checkpoint, len(runs) > 1)

    def collect_results_so_far() -> object:
        found = [driver.results.get(run.index) for run in everyone]
        return driver.results and (found[0] if single else found)

    with attach_partial_result(collect_results_so_far):
        with contextlib.ExitStack() as stack:
            if shared:
                stack.enter_context(processes.report_failure())
            if checkpoint:
                stack.enter_context(files.lock_file("checkpoint", checkpoint.path))
                checkpoint.open(everyone, runs, single)
            with driver.close_after(runs):
                schedule.run_all(driver, runs)
        results = [driver.results[run.index] for run in runs]
        if shared:
            results = [*map(_restore_variables, processes.gather(results), tasks)]
        for file in filter(None, [checkpoint, *tables]):
            file.check_saved()
        advice.warn_of_rounding(results)
        advice.warn_of_void_constraints(results, tasks)
    return Batch(results)


def _number_instances(runs: list[Run]) -> None:
    """Give the same number to runs whose problems have the same code and data."""
    problems = {id(run.task.problem): run.task.problem for run in runs}
    if len(problems) > 1:
        seen, numbers = source.Seen(), dict[str, int]()
        digests = {key: source.hash_problem(problem, seen) for key, problem in problems.items()}
        for run in runs:
            run.instance = numbers.setdefault(digests[id(run.task.problem)], len(numbers))


def _check(
    tasks: list[Task],
    callback: Callback | None,
    progress: bool | None,
    checkpoint: Checkpoint | None,
) -> None:
    """Raise an error for a faulty callback, function or option, or for a call that cannot fit in
    memory."""
    if callback is not None:
        validation.check_signature("callback", callback, "progress")
    if progress is not None:
        validation.check_flag("progress", progress)
    counts = collections.Counter(tasks)
    memory.check(counts, checkpoint is not None)
    for task in counts:
        if not task.contradiction:
            task.check()


@contextlib.contextmanager
def attach_partial_result(work: Callable[[], object]) -> Iterator[None]:
    """Attach the `work` so far, if there is any, to whatever a `with` block raises."""
    try:
        yield
    except BaseException as error:
        if found := work():
            error.partial_result = found  # type: ignore[attr-defined]
            error.add_note("The work so far is in this exception's `partial_result`.")
        raise


def _restore_variables(result: Result, task: Task) -> Result:
    """Give a result's variables the user's own classes, which do not travel between processes."""
    return dataclasses.replace(result, variables=unflatten_points(task.problem, result.x))
