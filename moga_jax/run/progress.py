"""Telling the user how the runs are going: the bar, and what a callback gets."""

import sys
import threading
from collections.abc import Sequence
from typing import Any, NamedTuple

from moga_jax.run.result import Population
from moga_jax.validation import INT_MAX


class Progress(NamedTuple):
    """What a callback gets after each generation.

    Attributes:
        run: The run's index in its batch or sweep; 0 for `minimize`.
        generation: 0 for the first population.
        evaluations: Points evaluated so far.
        seconds: Time since the run began.
        spread: The spread statistic.
        population: A copy of every member, best first.
    """

    run: int
    generation: int
    evaluations: int
    seconds: float
    spread: float
    population: Population


class Bar:
    """One bar over the generations of all runs. A run that stops early counts in full."""

    def __init__(self, limits: Sequence[int], show: bool | None) -> None:
        self._limits, self._done, self._finished = limits, [0] * len(limits), 0
        self._lock = threading.Lock()
        self._bar: Any = None
        watched = "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
        if watched if show is None else show:
            from tqdm import tqdm

            total = None if INT_MAX in limits else sum(limits)
            delay = 0 if show else 1
            self._bar = tqdm(total=total, unit=" generations", delay=delay, leave=bool(show))

    def update(self, run: int, generation: int, finished: bool) -> None:
        if self._bar is None:
            return
        with self._lock:
            done = self._limits[run] if finished and self._bar.total else generation
            self._finished += finished
            if len(self._limits) > 1:
                self._bar.set_postfix_str(f"{self._finished}/{len(self._limits)} runs", False)
            self._bar.update(done - self._done[run])
            self._done[run] = done

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
