"""The log of a run's evaluations, behind checkpoints and `keep_evaluations`."""

import dataclasses
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import jax
import numpy as np

from moga_jax.evaluation.calls import Answer
from moga_jax.model import Scores
from moga_jax.model.state import Names


class Entry(NamedTuple):
    """The log of one call of the functions, or of several joined.

    Each array has a row for each point.
    """

    number: np.ndarray  # of each evaluation in its run, from 0
    generation: np.ndarray
    x: np.ndarray
    scores: Scores  # its parts are None if the call failed, since their widths may be unknown
    aux: object = None
    names: Names | None = None
    constraint_names: Names | None = None
    of_fun: bool = True  # or else only `ineq` and `eq` were called

    def get_answer(self) -> Answer:
        """Return the scores, the extra outputs and the names as an `Answer`."""
        return Answer(self.scores, self.aux, self.names, self.constraint_names)

    def take(self, row: int) -> "Entry":
        """Return the entry for just one of its rows."""
        parts = jax.tree.map(lambda a: a[row : row + 1], self[:5])
        return Entry._make((*parts, *self[5:]))


class Position(NamedTuple):
    """A position in the log.

    A state has seen the evaluations before `number`, except the `untold`.
    """

    number: int = 0
    untold: Sequence[int] | np.ndarray = ()

    def is_ahead(self, entry: Entry) -> bool:
        """Tell whether an entry is still unseen by a state at this position."""
        return bool(entry.number[0] >= self.number or entry.number[0] in self.untold)


@dataclasses.dataclass
class EvaluationLog:
    """The calls of one run, in the order in which they ended. Unless it `keeps` all, it forgets
    those whose answers are part of the run's state."""

    keeps: bool = False
    key: tuple[int, ...] = ()  # with an evaluation's number, the seed of a host function's noise
    entries: list[Entry] = dataclasses.field(default_factory=list)
    writers: list[Callable[[Entry], None]] = dataclasses.field(default_factory=list)
    # What an interrupted call has left, by the point's bytes and by `Entry.of_fun`.
    stored: dict[tuple[bytes, bool], list[Entry]] = dataclasses.field(default_factory=dict)

    def append(self, entry: Entry) -> None:
        """Add an entry, and pass it to each writer."""
        self.entries.append(entry)
        for write in self.writers:
            write(entry)

    def make_seed(self, number: np.ndarray) -> tuple[int, ...]:
        """Return the seed of the noise generator for a call whose points have these numbers."""
        return (*self.key, int(number[0]) % 2**32)

    def list_unseen(self, position: Position) -> list[Entry]:
        """List the entries that a state at this position has not seen."""
        return [*filter(position.is_ahead, self.entries.copy())]

    def forget_up_to(self, position: Position) -> None:
        """Drop the entries that a state at this position has seen, unless the log keeps all."""
        if not self.keeps:
            self.entries = self.list_unseen(position)

    def load_for_replay(self, entries: Iterable[Entry]) -> None:
        """Store entries of an interrupted run, which `replay` then returns in place of calls."""
        for row in (entry.take(i) for entry in entries for i in range(len(entry.x))):
            self.stored.setdefault((row.x.tobytes(), row.of_fun), []).append(row)

    def replay(self, x: np.ndarray, of_fun: bool, number: int | None) -> Entry | None:
        """Remove and return a stored answer for one point.

        Under noise it must have the same `number`.
        """
        rows = self.stored.get((x.tobytes(), of_fun), [])
        places = (i for i, row in enumerate(rows) if number in (None, row.number[0]))
        return None if (place := next(places, None)) is None else rows.pop(place)


def has_scores(scores: Scores) -> bool:
    """Tell whether at least one row of the scores is free of NaN."""
    return scores.f is not None and not np.isnan(np.hstack(scores)).any(1).all()


def count_columns(scores: Scores) -> tuple[int, ...]:
    """Count the objectives, the inequalities and the equalities."""
    f, ineq, eq = scores
    return () if f is None else (f.shape[1], ineq.shape[1], eq.shape[1])


def _fill_failures(scores: Scores, x: np.ndarray, like: Scores) -> Scores:
    """Return the scores of the points `x`, or NaN if they are not as wide as `like`."""
    if count_columns(scores) == count_columns(like):
        return scores
    return Scores(*(np.full((len(x), part.shape[1]), np.nan, part.dtype) for part in like))


def join_entries(entries: Sequence[Entry], like: Scores) -> Entry | None:
    """Join the entries for `fun` into one, in the order of their evaluations, or return None."""
    whole = [
        e._replace(scores=_fill_failures(e.scores, e.x, like))[:5] for e in entries if e.of_fun
    ]
    if not whole:
        return None
    parts = jax.tree.map(lambda *rows: np.concatenate(rows), *whole)
    order = np.lexsort(parts[:2])
    return Entry(*jax.tree.map(lambda rows: rows[order], parts))
