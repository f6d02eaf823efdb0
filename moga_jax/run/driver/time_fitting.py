"""Cutting compiled work down to the time that is left.

Compiled code cannot read a clock. So the steps of a local search, and the resampling of a noisy
front, get only as much as is likely to fit.
"""

import math
import threading
import time
from collections.abc import Callable

import jax
import numpy as np

from moga_jax.engine.wrappers.local_search import ends_by_descent
from moga_jax.model import INT_MAX, Settings, Status
from moga_jax.results.runs import Run
from moga_jax.run.driver import clock, last_search
from moga_jax.run.driver.groups import Group

_TRIAL_STEPS = 3  # that are timed, and thrown away


class TimeFitter:
    """Fits a group's gradient steps, and its resampling, into the time that is left."""

    def __init__(self, group: Group) -> None:
        self._group, self._most_evaluations = group, INT_MAX
        self._step_seconds: float | None = None

    def finish(self, runs: list[Run], halt: threading.Event) -> None:
        """Finish runs within their time limit.

        A run whose last search is cut short ends with `MAX_TIME`.
        """
        group, problem = self._group, self._group.task.problem
        spare = clock.find_seconds_left(runs, to_the_end=not problem.stochastic)
        if spare <= 0 and not problem.stochastic:
            for run in filter(_get_final_steps, runs):
                run.ending = Status.MAX_TIME
            return
        group.watch.take_lap()
        if (
            problem.stochastic
            and (most := min(map(clock.estimate_reachable_evaluations, runs))) < INT_MAX
        ):
            self._most_evaluations = most
            group.adjust_settings(self._limit_evaluations)
        enough = not ends_by_descent(problem, group.task.options) or self.fit_search(
            spare / (1 + last_search.is_refined(group.task)), group.compute_final_states
        ) >= max(map(_get_final_steps, runs))
        finals, in_time = group.finish(spare, halt)
        seconds = group.watch.take_lap()
        if halt.is_set():
            return
        for run, final in zip(runs, finals, strict=True):
            assert run.snapshot is not None
            run.snapshot = run.snapshot._replace(final=final, seconds=run.seconds + seconds)
            run.ending = run.ending if enough and in_time else Status.MAX_TIME

    def fit_search(self, seconds: float, trial: Callable[[], object]) -> int:
        """Allow only as many gradient steps as fit into `seconds`, and return that number.

        `trial` takes some.
        """
        group = self._group
        if seconds == math.inf or group.task.options.local_search is None:
            return INT_MAX
        if self._step_seconds is None:
            self._allow_steps(lambda wanted: _TRIAL_STEPS)
            with group.watch.pause():  # the first call may compile
                jax.block_until_ready(trial())
            started = time.perf_counter()
            jax.block_until_ready(trial())
            self._step_seconds = (time.perf_counter() - started) / _TRIAL_STEPS
        most = int(min(max(seconds, 0) / self._step_seconds, INT_MAX))
        self._allow_steps(lambda wanted: min(wanted, most))
        return most

    def _allow_steps(self, allowed: Callable[[int], int]) -> None:
        """Replace the group's counts of gradient steps by what `allowed` makes of each."""

        def limit_steps(options: Settings) -> Settings:
            search = options.local_search
            steps, final = (np.int32(allowed(int(n))) for n in (search.steps, search.final_steps))
            search = search._replace_unchecked(steps=steps, final_steps=final)
            return self._limit_evaluations(options).updated(local_search=search)

        self._group.adjust_settings(limit_steps)

    def _limit_evaluations(self, options: Settings) -> Settings:
        """Lower `max_evaluations` to what the time allows."""
        budget = min(int(options.max_evaluations), self._most_evaluations)
        return options.updated(max_evaluations=np.int32(budget))


def _get_final_steps(run: Run) -> int:
    """Return the gradient steps of the run's last search, or 0 if it has none."""
    search = run.task.options.local_search
    return 0 if search is None else int(search.final_steps)
