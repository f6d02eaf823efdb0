"""Points as a dict of columns."""

from collections.abc import Mapping

import jax
import numpy as np

from moga_jax.backend import PyTree
from moga_jax.model import schema, stacking
from moga_jax.model.tables import name_aux

Table = dict[str, np.ndarray]


def objective_names(names: tuple[str, ...] | None, count: int) -> list[str]:
    return [f"f[{j}]" for j in range(count)] if names is None else list(names)


def beside(ours: Mapping[str, PyTree], table: Mapping[str, PyTree]) -> Table:
    """Columns of our own, and then the user's. A name that the user has taken gets "moga." before
    it in ours."""

    def free(name: str) -> str:
        return free(f"moga.{name}") if name in table else name

    return {free(name): column for name, column in ours.items()} | dict(table)


def of_points(source: PyTree, errors: np.ndarray | None = None) -> Table:
    """The variables, objectives and extra outputs of a result or the like. A name that is taken
    gets "f." or "aux." before it."""
    table, names = (
        schema.make_columns(source.outline, source.x),
        objective_names(source.objectives, source.f.shape[1]),
    )

    def add(prefix: str, name: str, column: np.ndarray) -> None:
        while name in table:
            name = f"{prefix}.{name}"
        table[name] = column if column.ndim == 1 else stacking.make_object_array(list(column))

    for name, column in zip(names, source.f.T, strict=True):
        add("f", name, column)
    for name, column in zip(names, () if errors is None else errors.T, strict=False):
        add("f", f"{name}_standard_error", column)
    for path, column in jax.tree.leaves_with_path(source.aux):
        add("aux", name_aux(path), column)
    return table
