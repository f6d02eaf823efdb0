"""Choosing how many generations go into a chunk."""

import math
import time

from moga_jax.engine.task import Task
from moga_jax.model import INT_MAX
from moga_jax.results import history
from moga_jax.results.runs import Chunk, Run
from moga_jax.run.driver import clock
from moga_jax.run.driver.groups import Group
from moga_jax.run.driver.time_fitting import TimeFitter


def count_plain_generations(run: Run) -> int:
    """Count the generations before the run next takes gradient steps."""
    search = run.task.options.local_search
    if search is None or search.interval is None:
        return INT_MAX
    generation, interval = run.generation, int(search.interval)
    return interval if generation < 0 else interval - 1 - generation % interval


_LEAST_OVERHEADS = 4
_LOOKAHEAD_SECONDS = 0.02  # by which a run may be ahead of its callback


class Chunker:
    """Makes chunks of about so many `seconds`, and of at least one generation. Those of a group
    that takes long to hand its runs back are longer."""

    def __init__(self, seconds: float) -> None:
        self._seconds = seconds
        self._each: dict[Task, float] = {}  # the seconds that a task's generation last took

    def advance(self, group: Group, fitter: TimeFitter) -> list[list[Chunk]]:
        """Breed a chunk of each run. With a callback there may be several such stages."""
        going = [run for run in group.runs if not run.ending]
        spare, each = clock.find_seconds_left(going), self._each.get(going[0].task, math.inf)
        # A generation of gradient steps takes far longer than the rest, so it goes alone.
        if not (plain := min(map(count_plain_generations, going))):
            fitter.fit_search(spare, group.try_generation)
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
