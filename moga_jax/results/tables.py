"""Turning points into a dict of named columns."""

from collections.abc import Mapping
from typing import TypeVar

import jax
import numpy as np

from moga_jax.backend import PyTree
from moga_jax.model import schema, stacking
from moga_jax.model.tables import name_aux

T = TypeVar("T")

Table = dict[str, np.ndarray]


def name_objective_columns(names: tuple[str, ...] | None, count: int) -> list[str]:
    """Return the objectives' names, or "f[0]", "f[1]" and so on if they have none."""
    return [f"f[{j}]" for j in range(count)] if names is None else list(names)


def prepend_columns(ours: Mapping[str, T], table: Mapping[str, T]) -> dict[str, T]:
    """Put this package's columns before the user's.

    A name that the user has taken gets "moga." before it.
    """

    def find_free_name(name: str) -> str:
        return find_free_name(f"moga.{name}") if name in table else name

    return {find_free_name(name): column for name, column in ours.items()} | dict(table)


def tabulate_points(source: PyTree, errors: np.ndarray | None = None) -> Table:
    """Return a column for each variable, objective and extra output of a result or the like.

    A name that is taken gets "f." or "aux." before it.
    """
    table, names = (
        schema.make_columns(source.outline, source.x),
        name_objective_columns(source.objectives, source.f.shape[1]),
    )

    def add_column(prefix: str, name: str, column: np.ndarray) -> None:
        while name in table:
            name = f"{prefix}.{name}"
        table[name] = column if column.ndim == 1 else stacking.make_object_array(list(column))

    for name, column in zip(names, source.f.T, strict=True):
        add_column("f", name, column)
    for name, column in zip(names, () if errors is None else errors.T, strict=False):
        add_column("f", f"{name}_standard_error", column)
    for path, column in jax.tree.leaves_with_path(source.aux):
        add_column("aux", name_aux(path), column)
    return table
