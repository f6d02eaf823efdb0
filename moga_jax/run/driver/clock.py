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
    """A clock that can be paused, to leave out compilation, which no time limit counts."""

    def __init__(self) -> None:
        self._start = time.perf_counter()

    def take_lap(self) -> float:
        """Return the seconds since the last lap, and begin a new one."""
        start, self._start = self._start, time.perf_counter()
        return self._start - start

    def add(self, seconds: float) -> None:
        """Count extra seconds toward the current lap."""
        self._start -= seconds

    @contextlib.contextmanager
    def pause(self) -> Iterator[None]:
        """Stop the clock for the length of a `with` block."""
        so_far = time.perf_counter() - self._start  # so that a pause may hold another
        yield
        self._start = time.perf_counter() - so_far


def check_limits(run: Run) -> None:
    """End the run if its state says so, or if its time is up."""
    run.ending = run.ending or find_ending(run)


def find_ending(run: Run) -> Status:
    """Return the limit that a run has reached, or `Status.RUNNING`."""
    if run.snapshot is None:
        return Status.RUNNING
    ending = Status(np.asarray(run.snapshot.state.status).item())
    return Status.MAX_TIME if not ending and _find_search_seconds(run) <= 0 else ending


def find_seconds_left(runs: Iterable[Run], to_the_end: bool = False) -> float:
    """Return the least time that any run has left for more generations, or `to_the_end` of its
    limit."""
    if to_the_end:
        return min(run.task.max_time - run.seconds for run in runs)
    return min(map(_find_search_seconds, runs))


def _find_search_seconds(run: Run) -> float:
    """Return the time that a run has left for more generations.

    It keeps time for refining its front, or under noise for one more generation and the resampling.
    """
    task, left = run.task, run.task.max_time - run.seconds
    if left < math.inf and last_search.is_refined(task):
        return left - _REFINING * task.max_time
    if not task.problem.stochastic or left == math.inf:
        return left
    size, each = (
        task.options.batch or task.options.population_size,
        _estimate_evaluation_seconds(run),
    )
    scoring = LEAST_ROUNDS * (task.options.archive_size or size) * each
    if scoring > left and not (run.snapshot and run.snapshot.final):
        return left - size * each  # it no longer fits, so the search may go on
    return left - max(scoring + size * each, task.max_time / LAST_SHARE)


def estimate_reachable_evaluations(run: Run) -> int:
    """Estimate the count of evaluations that a run can reach within its time limit."""
    if run.snapshot is None or run.task.max_time == math.inf:
        return INT_MAX
    more = max(run.task.max_time - run.seconds, 0) / max(_estimate_evaluation_seconds(run), 1e-12)
    return int(min(int(run.snapshot.state.evaluations) + more, INT_MAX))


def _estimate_evaluation_seconds(run: Run) -> float:
    """Estimate the time of one evaluation from the run so far, with a margin."""
    at = run.snapshot
    return at.seconds / max(int(at.state.evaluations), 1) * _MARGIN if at else 0
