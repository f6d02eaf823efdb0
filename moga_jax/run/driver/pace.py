"""Fitting compiled work, which cannot read a clock, into the time that there is."""

import math
import time

import jax

from moga_jax.engine.task import Task
from moga_jax.model import INT_MAX, Status
from moga_jax.results import log
from moga_jax.results.runs import Chunk, Run
from moga_jax.run.driver import clock
from moga_jax.run.driver.groups import Group

_TRIAL_STEPS = 3  # gradient steps that are timed, and thrown away, under a time limit


class Pace:
    """Makes chunks of about so many `seconds`, and of at least one generation."""

    def __init__(self, seconds: float) -> None:
        self._seconds = seconds
        self._each: dict[Task, float] = {}  # the seconds that a task's generation last took

    def advance(self, group: Group) -> list[Chunk]:
        going = [run for run in group.runs if not run.ending]
        spare, each = _spare_seconds(going), self._each.get(going[0].task, math.inf)
        # A generation of gradient steps takes far longer than the rest, so it goes alone.
        if not (plain := min(map(_plain_generations, going))):
            _fit_search(group, spare)
        longest = min(log.longest_chunk(task.options) for task in {run.task for run in going})
        length = max(min(int(min(self._seconds, spare) / each), longest, plain), 1)
        started = time.perf_counter()
        chunks = group.advance([0 if run.ending else length for run in group.runs])
        if plain:
            each = max(time.perf_counter() - started, 1e-9) / max(
                len(c.log.figures) for c in chunks
            )
            self._each.update(dict.fromkeys((run.task for run in group.runs), each))
        return chunks


def finish(group: Group, runs: list[Run]) -> None:
    """What follows the last generation. A search that is cut short ends a run by its time limit."""
    problem, spare = group.task.problem, _spare_seconds(runs)
    if spare <= 0 and not problem.stochastic:
        for run in (run for run in runs if _final_steps(run)):
            run.ending = Status.MAX_TIME
        return
    group.watch.lap()
    if problem.stochastic:
        group.allow(evaluations=min(map(clock.last_evaluation, runs)))
    # The search on a host function reads the clock by itself.
    enough = problem.host or _fit_search(group, spare) >= max(map(_final_steps, runs))
    finals, in_time = group.finish(spare)
    seconds = group.watch.lap()
    for run, final in zip(runs, finals, strict=True):
        run.snapshot = run.snapshot and run.snapshot._replace(
            final=final, seconds=run.seconds + seconds
        )
        run.ending = run.ending if enough and in_time else Status.MAX_TIME


def _spare_seconds(runs: list[Run]) -> float:
    return min(map(clock.seconds_to_search, runs))


def _final_steps(run: Run) -> int:
    search = run.task.options.local_search
    return 0 if search is None else int(search.final_steps)


def _plain_generations(run: Run) -> int:
    """How many there are before the run takes gradient steps."""
    search = run.task.options.local_search
    if search is None or search.interval is None:
        return INT_MAX
    generation, interval = run.generation, int(search.interval)
    return interval if generation < 0 else interval - 1 - generation % interval


def _fit_search(group: Group, seconds: float) -> int:
    """Allow a gradient search only as many steps as fit. Gives that number."""
    if seconds == math.inf or group.task.options.local_search is None:
        return INT_MAX
    if group.step_seconds is None:
        group.allow(steps=_TRIAL_STEPS, exactly=True)
        with group.watch.paused():  # the first call may compile
            jax.block_until_ready(group.finished_states())
        started = time.perf_counter()
        jax.block_until_ready(group.finished_states())
        group.step_seconds = (time.perf_counter() - started) / _TRIAL_STEPS
    most = int(min(max(seconds, 0) / group.step_seconds, INT_MAX))
    group.allow(steps=most)
    return most
