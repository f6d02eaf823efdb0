"""Stacking one value for each point into one pytree with a leading axis of points."""

import contextlib
from collections.abc import Hashable, Sequence

import jax
import numpy as np

from moga_jax.backend import AnyArray, PyTree


def make_object_array(items: Sequence[object]) -> np.ndarray:
    """Put the items into a vector of Python objects, without looking inside them."""
    return np.fromiter(items, object, len(items))


def stack_values(items: Sequence[PyTree], exact: bool = True) -> PyTree:
    """Stack a pytree for each point into one pytree of arrays.

    Items that differ in structure or shape stay objects. With `exact`, so do numbers that no array
    holds unchanged, such as False beside 0.
    """
    with contextlib.suppress(TypeError, ValueError):  # keys that have no order
        flat = [jax.tree.flatten(item, is_leaf=is_cell) for item in items]
        if len({tree for _, tree in flat}) == 1:
            columns = zip(*(row for row, _ in flat), strict=True)
            return jax.tree.unflatten(flat[0][1], (_stack_column(c, exact) for c in columns))
    return make_object_array(items)


def stack_labels(values: Sequence[Hashable]) -> np.ndarray:
    """Stack labels into one column in which each keeps its type."""
    return (
        _stack_column(values, True)
        if len({type(value) for value in values}) == 1
        else make_object_array(values)
    )


def is_cell(value: object) -> bool:
    """Tell whether a part of the extra outputs is one cell of a table, though JAX would split
    it."""
    return value is None or isinstance(value, list)


def _stack_column(values: Sequence[object], exact: bool) -> np.ndarray:
    """Stack values into an array of numbers or text if possible, and else of objects."""
    with contextlib.suppress(TypeError, ValueError):
        column = np.array(values)
        if _has_numeric_dtype(column) and not (exact and _is_changed(values, column)):
            return column
        if all(type(v) in (str, np.str_) for v in values) and column.tolist() == list(values):
            return column
    return make_object_array(values)


def _is_changed(values: Sequence[object], column: np.ndarray) -> bool:
    """Tell whether putting the values into an array changed the value or the type of any."""
    if column.ndim > 1:
        return False
    if column.dtype.kind == "f" and all(type(value) is int for value in values):
        return True
    pairs = [(old, new) for old, new in zip(values, column.tolist(), strict=True) if new == new]
    flags = {isinstance(old, bool | np.bool_) for old, _ in pairs}
    return len(flags) > 1 or any(isinstance(old, int) and old != new for old, new in pairs)


def _has_numeric_dtype(array: np.ndarray) -> bool:
    return bool(jax.dtypes.issubdtype(array.dtype, np.number)) or array.dtype == bool


def is_numeric(tree: object) -> bool:
    """Tell whether every leaf of a pytree of arrays holds numbers or booleans."""
    return all(map(_has_numeric_dtype, jax.tree.leaves(tree)))


def take_rows(tree: object, rows: AnyArray | Sequence[int] | int | slice) -> PyTree:
    """Index every leaf of a pytree along its first axis, in NumPy."""
    return jax.tree.map(lambda leaf: np.asarray(leaf)[rows], tree)


def stack_host_aux(aux: object) -> object:
    """Stack a host function's extra outputs, an object for each point, into one pytree.

    A failed point's None becomes NaN where the others have numbers.
    """
    if not (isinstance(aux, np.ndarray) and aux.dtype == object and len(aux)):
        return aux

    def make_placeholder(leaf: PyTree) -> object:
        if not _has_numeric_dtype(column := _stack_column([leaf], False)):
            return None
        return np.full(np.shape(leaf), np.nan, column.dtype if column.dtype.kind in "fc" else float)

    known = next((item for item in aux if item is not None), None)
    if not any(item is None for item in aux):
        return stack_values(list(aux))
    with contextlib.suppress(TypeError, ValueError):  # keys that have no order
        blank = jax.tree.map(make_placeholder, known, is_leaf=is_cell)
        return stack_values([blank if item is None else item for item in aux])
    return aux
