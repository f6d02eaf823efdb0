"""Every point that a run has evaluated, for `Options(keep_evaluations=...)`."""

import dataclasses

import numpy as np

from moga_jax.backend import PyTree
from moga_jax.evaluation.log import Entry
from moga_jax.model import stacking
from moga_jax.model.tables import Scored
from moga_jax.results import tables


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Evaluated(Scored):
    """Every call of `fun` in a run, a row each, in order. The scores of one that failed are NaN."""

    generation: np.ndarray
    x: np.ndarray
    f: np.ndarray
    ineq: np.ndarray
    eq: np.ndarray
    aux: PyTree
    objectives: tuple[str, ...] | None
    outline: str

    def table(self) -> tables.Table:
        """Return the columns of `Result.table`, and the generation and the constraints."""
        own = {"generation": self.generation}
        for name in ("ineq", "eq"):
            own |= {f"{name}[{j}]": column for j, column in enumerate(getattr(self, name).T)}
        return tables.prepend_columns(own, tables.tabulate_points(self))

    def __repr__(self) -> str:
        return f"Evaluated: {len(self.x):,} points. Their columns are in .table()."


def make_evaluated(entry: Entry, objectives: tuple[str, ...] | None, outline: str) -> Evaluated:
    """Turn a run's joined log entry into its `Evaluated`."""
    aux = stacking.stack_host_aux(entry.aux)
    return Evaluated(entry.generation, entry.x, *entry.scores, aux, objectives, outline)
