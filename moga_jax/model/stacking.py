"""One value for each point, as one pytree with a leading axis of points."""

import contextlib
from collections.abc import Hashable, Sequence

import jax
import numpy as np

from moga_jax.backend import PyTree


def objects(items: Sequence[object]) -> np.ndarray:
    return np.fromiter(items, object, len(items))


def stacked(items: Sequence[PyTree], exact: bool = True) -> PyTree:
    """Numbers and text become arrays. What differs in structure or shape stays as objects. With
    `exact`, so do numbers that no array holds unchanged, such as False beside 0."""
    with contextlib.suppress(TypeError, ValueError):  # keys that have no order
        flat = [jax.tree.flatten(item, is_leaf=is_whole) for item in items]
        if len({tree for _, tree in flat}) == 1:
            columns = zip(*(row for row, _ in flat), strict=True)
            return jax.tree.unflatten(flat[0][1], (_column(c, exact) for c in columns))
    return objects(items)


def as_written(values: Sequence[Hashable]) -> np.ndarray:
    """One column in which each label keeps its type too."""
    return _column(values, True) if len({type(value) for value in values}) == 1 else objects(values)


def is_whole(value: object) -> bool:
    """Whether a part of the extra outputs is one cell of a table, though JAX would split it."""
    return value is None or isinstance(value, list)


def _column(values: Sequence[object], exact: bool) -> np.ndarray:
    with contextlib.suppress(TypeError, ValueError):
        column = np.array(values)
        if _is_numbers(column) and not (exact and _is_changed(values, column)):
            return column
        if all(type(v) in (str, np.str_) for v in values) and column.tolist() == list(values):
            return column
    return objects(values)


def _is_changed(values: Sequence[object], column: np.ndarray) -> bool:
    if column.ndim > 1:
        return False
    if column.dtype.kind == "f" and all(type(value) is int for value in values):
        return True
    pairs = [(old, new) for old, new in zip(values, column.tolist(), strict=True) if new == new]
    flags = {isinstance(old, bool | np.bool_) for old, _ in pairs}
    return len(flags) > 1 or any(isinstance(old, int) and old != new for old, new in pairs)


def _is_numbers(array: np.ndarray) -> bool:
    return bool(jax.dtypes.issubdtype(array.dtype, np.number)) or array.dtype == bool


def is_numeric(tree: PyTree) -> bool:
    return all(map(_is_numbers, jax.tree.leaves(tree)))


def rows_of(tree: PyTree, rows: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: np.asarray(leaf)[rows], tree)


def for_users(aux: PyTree) -> PyTree:
    """A host function's extra outputs are kept as an object for each point, None where it
    failed."""
    if not (isinstance(aux, np.ndarray) and aux.dtype == object and len(aux)):
        return aux

    def missing(leaf: PyTree) -> PyTree:
        if not _is_numbers(column := _column([leaf], False)):
            return None
        return np.full(np.shape(leaf), np.nan, column.dtype if column.dtype.kind in "fc" else float)

    known = next((item for item in aux if item is not None), None)
    if not any(item is None for item in aux):
        return stacked(list(aux))
    with contextlib.suppress(TypeError, ValueError):  # keys that have no order
        blank = jax.tree.map(missing, known, is_leaf=is_whole)
        return stacked([blank if item is None else item for item in aux])
    return aux
