"""Choosing the length of a chunk, and cutting compiled work down to the time that is left.

Compiled code cannot read a clock. So the steps of a local search, and the fresh scoring of a noisy
front, are given only as much as is likely to fit.
"""

import math
import threading
import time
from collections.abc import Callable

import jax
import numpy as np

from moga_jax.engine.task import Task
from moga_jax.engine.wrappers.local_search import ends_by_descent
from moga_jax.model import INT_MAX, Settings, Status
from moga_jax.results import history
from moga_jax.results.runs import Chunk, Run
from moga_jax.run.driver import clock, last_search
from moga_jax.run.driver.groups import Group

_TRIAL_STEPS = 3  # that are timed, and thrown away


class Trimmer:
    def __init__(self, group: Group) -> None:
        self._group, self._most_evaluations = group, INT_MAX
        self._step_seconds: float | None = None

    def finish(self, runs: list[Run], halt: threading.Event) -> None:
        """What follows the last generation. If its search is cut short, the time limit has ended
        the run."""
        group, problem = self._group, self._group.task.problem
        spare = clock.spare_seconds(runs, to_the_end=not problem.stochastic)
        if spare <= 0 and not problem.stochastic:
            for run in filter(_final_steps, runs):
                run.ending = Status.MAX_TIME
            return
        group.watch.lap()
        if problem.stochastic and (most := min(map(clock.last_evaluation, runs))) < INT_MAX:
            self._most_evaluations = most
            group.use(self._within_budget)
        enough = not ends_by_descent(problem, group.task.options) or self.fit_search(
            spare / (1 + last_search.is_refined(group.task)), group.finished_states
        ) >= max(map(_final_steps, runs))
        finals, in_time = group.finish(spare, halt)
        seconds = group.watch.lap()
        if halt.is_set():
            return
        for run, final in zip(runs, finals, strict=True):
            assert run.snapshot is not None
            run.snapshot = run.snapshot._replace(final=final, seconds=run.seconds + seconds)
            run.ending = run.ending if enough and in_time else Status.MAX_TIME

    def fit_search(self, seconds: float, trial: Callable[[], object]) -> int:
        """Allow only as many gradient steps as fit, and give that number. `trial` takes some."""
        group = self._group
        if seconds == math.inf or group.task.options.local_search is None:
            return INT_MAX
        if self._step_seconds is None:
            self._allow_steps(lambda wanted: _TRIAL_STEPS)
            with group.watch.paused():  # the first call may compile
                jax.block_until_ready(trial())
            started = time.perf_counter()
            jax.block_until_ready(trial())
            self._step_seconds = (time.perf_counter() - started) / _TRIAL_STEPS
        most = int(min(max(seconds, 0) / self._step_seconds, INT_MAX))
        self._allow_steps(lambda wanted: min(wanted, most))
        return most

    def _allow_steps(self, allowed: Callable[[int], int]) -> None:
        def limited(options: Settings) -> Settings:
            search = options.local_search
            steps, final = (np.int32(allowed(int(n))) for n in (search.steps, search.final_steps))
            search = search._replace_unchecked(steps=steps, final_steps=final)
            return self._within_budget(options).updated(local_search=search)

        self._group.use(limited)

    def _within_budget(self, options: Settings) -> Settings:
        budget = min(int(options.max_evaluations), self._most_evaluations)
        return options.updated(max_evaluations=np.int32(budget))


def plain_generations(run: Run) -> int:
    """How many there are before the run takes gradient steps."""
    search = run.task.options.local_search
    if search is None or search.interval is None:
        return INT_MAX
    generation, interval = run.generation, int(search.interval)
    return interval if generation < 0 else interval - 1 - generation % interval


def _final_steps(run: Run) -> int:
    search = run.task.options.local_search
    return 0 if search is None else int(search.final_steps)


_LEAST_OVERHEADS = 4
_LOOKAHEAD_SECONDS = 0.02  # by which a run may be ahead of its callback


class Pace:
    """Makes chunks of about so many `seconds`, and of at least one generation. Those of a group
    that takes long to hand its runs back are longer."""

    def __init__(self, seconds: float) -> None:
        self._seconds = seconds
        self._each: dict[Task, float] = {}  # the seconds that a task's generation last took

    def advance(self, group: Group, trimmer: Trimmer) -> list[list[Chunk]]:
        """Breed a chunk of each run. With a callback there may be several such stages."""
        going = [run for run in group.runs if not run.ending]
        spare, each = clock.spare_seconds(going), self._each.get(going[0].task, math.inf)
        # A generation of gradient steps takes far longer than the rest, so it goes alone.
        if not (plain := min(map(plain_generations, going))):
            trimmer.fit_search(spare, group.try_generation)
        longest = min(
            history.find_longest_chunk(task.options) for task in {run.task for run in going}
        )
        seconds = self._seconds and max(self._seconds, _LEAST_OVERHEADS * group.overhead)
        length = max(min(int(min(seconds, spare) / each), longest, plain), 1)
        started = time.perf_counter()
        if every := going[0].callback_every:
            now, ahead = going[0].generation, int(_LOOKAHEAD_SECONDS / each)
            due, end = now + every - now % every, min(now + length, INT_MAX)
            stages = group.advance_by_stages(
                range(due, min(max(due, now + ahead), end) + 1, every) or [end]
            )
        else:
            stages = [group.advance([0 if run.ending else length for run in group.runs])]
        if plain:
            busy = max(time.perf_counter() - started - group.overhead, 1e-9)
            each = busy / sum(max(len(chunk.log.figures) for chunk in own) for own in stages)
            self._each.update(dict.fromkeys((run.task for run in group.runs), each))
        return stages
