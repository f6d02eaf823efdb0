"""Choosing the length of a chunk."""

import math
import time

from moga_jax.engine.task import Task
from moga_jax.results import log
from moga_jax.results.runs import Chunk
from moga_jax.run.driver import clock
from moga_jax.run.driver.groups import Group
from moga_jax.run.driver.trimming import Trimmer, plain_generations

_LEAST_OVERHEADS = 4


class Pace:
    """Makes chunks of about so many `seconds`, and of at least one generation. Those of a group
    that takes long to hand its runs back are longer."""

    def __init__(self, seconds: float) -> None:
        self._seconds = seconds
        self._each: dict[Task, float] = {}  # the seconds that a task's generation last took

    def advance(self, group: Group, trimmer: Trimmer) -> list[Chunk]:
        going = [run for run in group.runs if not run.ending]
        spare, each = clock.spare_seconds(going), self._each.get(going[0].task, math.inf)
        # A generation of gradient steps takes far longer than the rest, so it goes alone.
        if not (plain := min(map(plain_generations, going))):
            trimmer.fit_search(spare)
        longest = min(log.longest_chunk(task.options) for task in {run.task for run in going})
        seconds = self._seconds and max(self._seconds, _LEAST_OVERHEADS * group.overhead)
        length = max(min(int(min(seconds, spare) / each), longest, plain), 1)
        started = time.perf_counter()
        chunks = group.advance([0 if run.ending else length for run in group.runs])
        if plain:
            busy = max(time.perf_counter() - started - group.overhead, 1e-9)
            each = busy / max(len(chunk.log.figures) for chunk in chunks)
            self._each.update(dict.fromkeys((run.task for run in group.runs), each))
        return chunks
