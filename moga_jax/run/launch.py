"""What every call does around the driver: checks, the checkpoint, other processes, warnings."""

import collections
import contextlib
import dataclasses
from collections.abc import Iterator, Sequence

from moga_jax.evaluation.calls import structured
from moga_jax.model import validation
from moga_jax.run.driver import memory, processes
from moga_jax.run.driver.loop import Callback, Driver
from moga_jax.run.results.batch import Batch
from moga_jax.run.results.result import Result, unresolved_objective
from moga_jax.run.runs import Run
from moga_jax.run.storage import identity
from moga_jax.run.storage.checkpoint import Checkpoint
from moga_jax.run.task import Factory, Job


def run_jobs(
    jobs: Sequence[Job],
    algorithm: Factory,
    callback: Callback | None,
    progress: bool | None,
    checkpoint: Checkpoint | None,
    single: bool = False,
) -> Batch:
    if not callable(algorithm):
        raise TypeError(
            "algorithm must be one function, such as moga_jax.baselines.spea, and not called. "
            f"This is a {type(algorithm).__name__}."
        )
    if callback is not None:
        validation.takes("callback", callback, "progress")
    if progress is not None:
        validation.flag("progress", progress)
    tasks = collections.Counter(job.task for job in jobs)
    memory.check(tasks, checkpoint is not None)
    for task in tasks:
        if not task.contradiction:
            algorithm(task.problem, task.options)  # a faulty function is refused before any run
    shared = not single and processes.count() > 1
    if shared:
        processes.agree(identity.of_call(jobs, algorithm))
        if checkpoint:
            checkpoint.path = processes.own_file(checkpoint.path)
    runs = [Run(i, jobs[i]) for i in (processes.share if shared else range)(len(jobs))]
    driver = Driver(algorithm, runs, callback, progress, checkpoint)
    with _keeping_the_work(driver, len(jobs), single):
        try:
            if checkpoint:
                checkpoint.open(jobs, algorithm, runs, single)
            driver.run()
        except BaseException as error:
            if shared:
                processes.report(error)
            raise
        results = [driver.results[run.index] for run in runs]
        if shared:
            results = [
                _with_variables(result, job)
                for result, job in zip(processes.gather(results), jobs, strict=True)
            ]
    _warn_of_rounding(results)
    return Batch(results)


@contextlib.contextmanager
def _keeping_the_work(driver: Driver, count: int, single: bool) -> Iterator[None]:
    try:
        yield
    except BaseException as error:
        if driver.results:
            found = [driver.results.get(index) for index in range(count)]
            error.partial_result = found[0] if single else found  # type: ignore[attr-defined]
            error.add_note("The work so far is in this exception's `partial_result`.")
        raise


def _with_variables(result: Result, job: Job) -> Result:
    """In the user's own classes, which do not travel between processes."""
    return dataclasses.replace(result, variables=structured(job.task.problem, result.x))


def _warn_of_rounding(results: Sequence[Result]) -> None:
    for result in results:
        if (objective := unresolved_objective(result)) is not None:
            validation.warn(
                f"Objective {objective} is near {result.f[0, objective]:.6g} for the whole "
                "population, and float32 cannot show small differences at that size, so part of "
                'the front may be lost. Pass dtype="float64" to Problem.'
            )
            return
