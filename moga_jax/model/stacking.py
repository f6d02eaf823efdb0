"""One value for each point, as one pytree with a leading axis of points."""

import contextlib
from collections.abc import Sequence

import jax
import numpy as np

from moga_jax.backend import PyTree


def objects(items: Sequence[object]) -> np.ndarray:
    return np.fromiter(items, object, len(items))


def stacked(items: Sequence[PyTree]) -> PyTree:
    """Numbers and text become arrays. What differs in structure or shape stays as objects."""
    with contextlib.suppress(TypeError, ValueError):  # keys that have no order
        flat = [jax.tree.flatten(item, is_leaf=_is_whole) for item in items]
        if len({tree for _, tree in flat}) == 1:
            return jax.tree.unflatten(
                flat[0][1], map(_column, zip(*(row for row, _ in flat), strict=True))
            )
    return objects(items)


def _is_whole(value: object) -> bool:
    return value is None or isinstance(value, list)


def _column(values: Sequence[object]) -> np.ndarray:
    with contextlib.suppress(TypeError, ValueError):
        column = np.array(values)
        if column.dtype.kind in "biufc" or all(isinstance(value, str) for value in values):
            return column
    return objects(values)


def is_numeric(tree: PyTree) -> bool:
    return all(leaf.dtype.kind in "biufc" for leaf in jax.tree.leaves(tree))


def rows_of(tree: PyTree, rows: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: np.asarray(leaf)[rows], tree)


def for_users(aux: PyTree) -> PyTree:
    """A host function's extra outputs are kept as an object for each point, None where it
    failed."""
    if not (isinstance(aux, np.ndarray) and aux.dtype == object and len(aux)):
        return aux

    def missing(leaf: PyTree) -> PyTree:
        numeric = _column([leaf]).dtype.kind in "biufc"
        return np.full(np.shape(leaf), np.nan) if numeric else None

    known = next((item for item in aux if item is not None), None)
    if not any(item is None for item in aux):
        return stacked(list(aux))
    blank = jax.tree.map(missing, known, is_leaf=_is_whole)
    return stacked([blank if item is None else item for item in aux])
