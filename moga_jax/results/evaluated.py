"""Every point that a run has evaluated, for `Options(keep_evaluations=...)`."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from moga_jax.backend import PyTree
from moga_jax.evaluation import failures
from moga_jax.model import Scores, State, stacking
from moga_jax.model.tables import Scored
from moga_jax.results import tables


class Block(NamedTuple):
    """Some evaluations. Where they failed there are no scores, since their number may be
    unknown."""

    generation: np.ndarray
    x: np.ndarray
    scores: Scores
    aux: PyTree


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Evaluated(Scored):
    """A row for each call of `fun`, in order. The scores of one that failed are NaN."""

    generation: np.ndarray
    x: np.ndarray
    f: np.ndarray
    ineq: np.ndarray
    eq: np.ndarray
    aux: PyTree
    objectives: tuple[str, ...] | None
    outline: str

    def table(self) -> tables.Table:
        """The columns of `Result.table`, and the generation and the constraints."""
        own = {"generation": self.generation}
        for name in ("ineq", "eq"):
            own |= {f"{name}[{j}]": column for j, column in enumerate(getattr(self, name).T)}
        return tables.beside(own, tables.of_points(self))

    def __repr__(self) -> str:
        return f"Evaluated: {len(self.x):,} points. Their columns are in .table()."


def joined(blocks: Sequence[Block], state: State) -> Block:
    """With scores as wide as the state's."""

    widths = failures.widths((state.f, state.ineq, state.eq))

    def whole(block: Block) -> Block:
        if block.scores.f is not None and failures.widths(block.scores) == widths:
            return block
        return block._replace(
            scores=Scores(*(np.full((len(block.x), w), np.nan, block.x.dtype) for w in widths))
        )

    return jax.tree.map(lambda *parts: np.concatenate(parts), *map(whole, blocks))


def of_block(block: Block, objectives: tuple[str, ...] | None, outline: str) -> Evaluated:
    aux = stacking.for_users(block.aux)
    return Evaluated(block.generation, block.x, *block.scores, aux, objectives, outline)
