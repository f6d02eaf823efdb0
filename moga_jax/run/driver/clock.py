"""A run's time, and what its limit leaves."""

import contextlib
import math
import time
from collections.abc import Iterable, Iterator

import numpy as np

from moga_jax.engine.rescoring import LAST_SHARE, LEAST_ROUNDS
from moga_jax.model import INT_MAX, Status
from moga_jax.results.runs import Run
from moga_jax.run.driver import last_search

_REFINING = 0.25  # of the time limit
_MARGIN = 1.05  # for calls that take longer than they have so far


class Stopwatch:
    """It leaves out compilation, which no time limit counts."""

    def __init__(self) -> None:
        self._start = time.perf_counter()

    def lap(self) -> float:
        """The seconds since the last lap."""
        start, self._start = self._start, time.perf_counter()
        return self._start - start

    def add(self, seconds: float) -> None:
        self._start -= seconds

    @contextlib.contextmanager
    def paused(self) -> Iterator[None]:
        so_far = time.perf_counter() - self._start  # so that a pause may hold another
        yield
        self._start = time.perf_counter() - so_far


def check_limits(run: Run) -> None:
    """End the run if its state says so, or if its time is up."""
    run.ending = run.ending or find_ending(run)


def find_ending(run: Run) -> Status:
    """Give the limit that a run has reached, or `Status.RUNNING`."""
    if run.snapshot is None:
        return Status.RUNNING
    ending = Status(np.asarray(run.snapshot.state.status).item())
    return Status.MAX_TIME if not ending and _seconds_to_search(run) <= 0 else ending


def spare_seconds(runs: Iterable[Run], to_the_end: bool = False) -> float:
    """Give the time for more generations, or `to_the_end` of the runs' limit."""
    if to_the_end:
        return min(run.task.max_time - run.seconds for run in runs)
    return min(map(_seconds_to_search, runs))


def _seconds_to_search(run: Run) -> float:
    """A run keeps time for the refinement of its front. A noisy one keeps time for one more
    generation and for the fresh scoring of its front."""
    task, left = run.task, run.task.max_time - run.seconds
    if left < math.inf and last_search.is_refined(task):
        return left - _REFINING * task.max_time
    if not task.problem.stochastic or left == math.inf:
        return left
    size, each = task.options.batch or task.options.population_size, _seconds_each(run)
    scoring = LEAST_ROUNDS * (task.options.archive_size or size) * each
    if scoring > left and not (run.snapshot and run.snapshot.final):
        return left - size * each  # it no longer fits, so the search may go on
    return left - max(scoring + size * each, task.max_time / LAST_SHARE)


def last_evaluation(run: Run) -> int:
    """The count of evaluations that the run can reach in its time."""
    if run.snapshot is None or run.task.max_time == math.inf:
        return INT_MAX
    more = max(run.task.max_time - run.seconds, 0) / max(_seconds_each(run), 1e-12)
    return int(min(int(run.snapshot.state.evaluations) + more, INT_MAX))


def _seconds_each(run: Run) -> float:
    at = run.snapshot
    return at.seconds / max(int(at.state.evaluations), 1) * _MARGIN if at else 0
