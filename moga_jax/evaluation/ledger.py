"""What a run's calls of a host function need, and leave behind, beyond their scores."""

import contextlib
import contextvars
import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from moga_jax.backend import context
from moga_jax.evaluation.calls import Answer
from moga_jax.model import Scores
from moga_jax.model.state import Names

Seed = tuple[int, ...]
_active: contextvars.ContextVar["Ledger | None"] = contextvars.ContextVar("ledger", default=None)


class Call(NamedTuple):
    """One call of the functions, which can be made again."""

    x: np.ndarray  # (rows, n_var)
    seed: Seed | None
    scores: Scores


@dataclasses.dataclass
class Ledger:
    key: Seed = ()  # with an evaluation's number, the seed of its generator
    count: int = 0  # the number of the next evaluation
    names: Names | None = None
    note: Callable[[np.ndarray, Answer], None] | None = None  # gets each answer as it comes
    vet: Callable[[Answer], None] | None = None  # gets the first that did not fail
    first: Call | None = None  # that call
    # Where each answer is saved as it comes: those of an interrupted call, by their points' bytes.
    paid: dict[bytes, Answer] | None = None
    deadline: float = math.inf  # by `time.perf_counter`; no call is started after it
    skipped: int = 0  # the points that got NaN for that reason

    @staticmethod
    def of_the_run() -> "Ledger | None":
        """For an operator that calls the functions. It gets only a problem and options."""
        return _active.get()

    def active(self) -> contextlib.AbstractContextManager[None]:
        return context.holding(_active, self)

    def seeds(self, sizes: list[int]) -> list[Seed]:
        """One for each block of so many points."""
        starts = self.count + np.cumsum([0, *sizes])
        self.count = int(starts[-1])
        return [(*self.key, int(start) % 2**32) for start in starts[:-1]]

    def in_order(self, found: Answer) -> Answer:
        """With the objectives in the order of the first answer."""
        if found.names is None or found.names == (self.names or found.names):
            self.names = self.names or found.names
            return found
        assert self.names is not None
        if set(found.names) != set(self.names):
            raise ValueError(
                f"fun returned the objectives {list(self.names)} for one point and "
                f"{list(found.names)} for another. Return the same ones each time."
            )
        f = found.scores.f[:, [found.names.index(name) for name in self.names]]
        return Answer(found.scores._replace(f=f), found.aux, self.names)
