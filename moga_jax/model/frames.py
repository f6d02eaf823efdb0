"""Reading DataFrames of any library through narwhals, and masked arrays."""

import re
from collections.abc import Hashable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from moga_jax.backend import PyTree
from moga_jax.model import stacking, text

if TYPE_CHECKING:
    import narwhals

_SAVED_INDEX = re.compile(r"__index_level_\d+__")  # what a Parquet file calls one without a name

Columns = dict[Hashable, np.ndarray]


class Frame(NamedTuple):
    """A DataFrame as NumPy columns."""

    columns: Columns
    rows: int
    levels: Columns  # of its index


def is_pandas(value: object) -> bool:
    """Tell whether a value is a pandas DataFrame or Series, without importing pandas."""
    return hasattr(getattr(value, "index", None), "is_unique")


def is_frame(value: object) -> bool:
    """Tell whether a value is a DataFrame of any library."""
    return hasattr(type(value), "columns")


def read_frame(value: PyTree) -> Frame | None:
    """Read a DataFrame as NumPy columns, in which an empty cell is NaN or None.

    Return None if its column labels just count from 0.
    """
    if is_pandas(value) and list(value.columns) == list(range(value.shape[1])):
        return None
    frame, index = _wrap_in_narwhals(value), Columns()
    columns: Columns = {name: _read_column(frame.get_column(name)) for name in frame.columns}
    if is_pandas(value):
        index = {n: value.index.get_level_values(n).to_numpy() for n in value.index.names if n}
    saved = getattr(getattr(value, "schema", None), "pandas_metadata", None) or {}
    for name in list(columns):
        if name in saved.get("index_columns", ()) or _SAVED_INDEX.fullmatch(str(name)):
            index[name] = columns.pop(name)
    return Frame(columns, len(frame), index)


def keep_rows(value: object, kept: np.ndarray) -> object:
    """Return a DataFrame of the same library with only the rows that the mask `kept` selects."""
    return _wrap_in_narwhals(value)[np.flatnonzero(kept)].to_native()


def _wrap_in_narwhals(value: PyTree) -> "narwhals.DataFrame[PyTree]":
    """Wrap a DataFrame of any library in narwhals, after numbering any repeated column names."""
    import narwhals  # a twentieth of a second that most runs never need

    # narwhals refuses a repeated name, which pandas and Arrow allow.
    names = list(value.columns) if is_pandas(value) else getattr(value, "column_names", [])
    if len(set(names)) < len(names):
        names = text.make_unique(map(str, names))
        value = value.set_axis(names, axis=1) if is_pandas(value) else value.rename_columns(names)
    try:
        return narwhals.from_native(value, eager_only=True)
    except TypeError:
        raise TypeError(
            f"A {type(value).__name__} cannot be read as a table. Pass a DataFrame of pandas, "
            "Polars or Arrow, and collect a lazy one first."
        ) from None


def _read_column(column: "narwhals.Series[PyTree]") -> np.ndarray:
    """Return a column as a (rows,) NumPy array: of numbers if possible, and else of objects."""
    empty = column.is_null().to_numpy()
    if column.dtype.is_float() or (column.dtype.is_integer() and not empty.any()):
        return column.to_numpy()
    cells = stacking.make_object_array(column.to_list())
    cells[empty] = None
    return cells


def fill_masked(value: PyTree) -> PyTree:
    """Replace masked entries by NaN, or by None among text, also within lists.

    NumPy would otherwise use whatever lies under the mask.
    """
    if type(value) in (list, tuple):
        kinds = set(map(type, value))
        nested = any(kind in (list, tuple) or hasattr(kind, "filled") for kind in kinds)
        return type(value)(map(fill_masked, value)) if nested else value
    if not hasattr(value, "filled") or value.dtype.names:
        return value
    cells, masked = np.ma.getdata(value), np.ma.getmaskarray(value)
    empty: PyTree = np.nan if cells.dtype.kind in "biufc" else None
    return np.where(masked, empty, cells) if masked.any() else cells
