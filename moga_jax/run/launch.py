"""What every call does around the driver: checks, the checkpoint, other processes, warnings."""

import collections
import contextlib
import dataclasses
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from moga_jax.backend import context
from moga_jax.evaluation import workers
from moga_jax.evaluation.calls import structured
from moga_jax.model import validation
from moga_jax.run.driver import memory, processes
from moga_jax.run.driver.loop import Callback, Driver
from moga_jax.run.results.batch import Batch
from moga_jax.run.results.result import Result, unresolved_objective
from moga_jax.run.runs import Run
from moga_jax.run.storage import identity, journal
from moga_jax.run.storage.checkpoint import Checkpoint
from moga_jax.run.task import Job


@context.for_the_driver()
@workers.of_the_call()
def run_jobs(
    jobs: Sequence[Job],
    callback: Callback | None,
    progress: bool | None,
    checkpoint: Checkpoint | None,
    single: bool = False,
) -> Batch:
    if callback is not None:
        validation.takes("callback", callback, "progress")
    if progress is not None:
        validation.flag("progress", progress)
    tasks = collections.Counter(job.task for job in jobs)
    memory.check(tasks, checkpoint is not None)
    for task in tasks:
        if not task.contradiction:
            task.check()
    shared = not single and processes.count() > 1
    if shared:
        processes.agree(identity.of_call(jobs))
        if checkpoint:
            checkpoint.path = processes.own_file(checkpoint.path)
    runs = [Run(i, jobs[i]) for i in (processes.share if shared else range)(len(jobs))]
    for run in runs:
        journal.attach(run)
    driver = Driver(runs, callback, progress, checkpoint)

    def work() -> object:
        found = [driver.results.get(index) for index in range(len(jobs))]
        return driver.results and (found[0] if single else found)

    with keeping(work):
        try:
            if checkpoint:
                checkpoint.open(jobs, runs, single)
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
        _warn_of_void_constraints(results, jobs)
    return Batch(results)


@contextlib.contextmanager
def keeping(work: Callable[[], object]) -> Iterator[None]:
    """Hang the `work` so far, if there is any, on whatever is raised."""
    try:
        yield
    except BaseException as error:
        if found := work():
            error.partial_result = found  # type: ignore[attr-defined]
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


def _warn_of_void_constraints(results: Sequence[Result], jobs: Sequence[Job]) -> None:
    """A tolerance that is as large as a constraint's values lets anything pass."""
    for result, job in zip(results[:8], jobs, strict=False):
        tolerance, members = job.task.options.tolerance, result.population
        if job.task.contradiction or result.exitflag == -2:
            continue
        for name, allowed in (
            ("ineq", tolerance.ineq),
            ("eq", 0 if tolerance.automatic else tolerance.eq),
        ):
            values = getattr(members, name)
            size = np.abs(values).max(0, initial=0)
            missed = (
                ((values if name == "ineq" else np.abs(values)) > 0.2 * size).mean(0)
                if len(values)
                else 0
            )
            # Members that press against a tolerance come near it. These never had to.
            for j in np.flatnonzero(
                (size > 0) & (size < 0.3 * allowed) & (missed > 0.1) & (size > 1e-4 * allowed)
            ):
                validation.warn(
                    f"The values of {name}[{j}] are only about {size[j]:.1g}, so a tolerance of "
                    f"{allowed:.1g} lets points pass that break it. Lower constraint_tolerance "
                    "(ConstraintTolerance in gamultiobj), or scale the constraint up."
                )
                return
