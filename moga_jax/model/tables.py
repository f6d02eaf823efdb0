"""The one reader of labelled data. Points, scores, bounds and weights are all matched by name here.

A table is a DataFrame, a Series, a dict of columns, a list of dicts, an array with named fields, or
a result.
"""

import collections
import math
import re
from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from moga_jax.backend import Given, Numbers, PyTree
from moga_jax.model import stacking, text, validation
from moga_jax.model.cells import numbers, side_by_side

Labels = tuple[Hashable, ...]
_SAVED_INDEX = ("Unnamed: 0", "")  # what the index of a DataFrame becomes in a CSV file


class Scored:
    """The base of whatever holds the points of a run. It has `table()`, `x` and `f`."""

    def _scored(self) -> PyTree:
        return self


class Table(NamedTuple):
    columns: dict[Hashable, PyTree]
    rows: int | None = None  # None where a value may be a whole column or a single cell
    ordered: bool = False  # whether it is an array too, and so can be read by position
    levels: Mapping[Hashable, PyTree] = {}  # of a named index; read only if asked for


def scored(value: object) -> PyTree:
    """The result that `value` stands for, or None."""
    return value._scored() if isinstance(value, Scored) else None


def read(value: PyTree) -> Table | None:
    """None for what has no labels. Labels that just count from 0 are none."""
    if (result := scored(value)) is not None:
        return Table(result.table(), len(result.x))
    if isinstance(value, Mapping):
        return Table(dict(value))
    if isinstance(value, np.ndarray | np.void) and value.dtype.names:
        return Table({name: value[name] for name in value.dtype.names})
    if isinstance(value, list | tuple):
        return _of_rows(value)
    if is_pandas(value):
        return _of_pandas(value)
    if hasattr(value, "columns"):  # Polars or Arrow
        names = getattr(value, "column_names", None) or value.columns
        return Table({name: np.asarray(value[name]) for name in names}, len(value), True)
    return None


def is_pandas(value: object) -> bool:
    """A DataFrame or a Series, also of a library that copies pandas. pandas need not be there."""
    return hasattr(getattr(value, "index", None), "is_unique")


def _of_rows(rows: Sequence[object]) -> Table | None:
    tables = []
    for row in rows:
        if not (isinstance(row, Mapping) or is_pandas(row)) or (table := read(row)) is None:
            return None
        tables.append(table)
    names = dict.fromkeys(name for table in tables for name in table.columns)
    columns = {n: stacking.objects([table.columns.get(n) for table in tables]) for n in names}
    return Table(columns, len(rows), all(table.ordered for table in tables)) if rows else None


def _of_pandas(value: PyTree) -> Table | None:
    names = list(value.axes[-1])
    if names == list(range(len(names))):
        return None
    if len(set(names)) < len(names):
        names = text.unique(map(str, names))
    if value.ndim == 1:
        return Table(dict(zip(names, value.to_numpy(), strict=True)), None, True)
    columns = {name: value.iloc[:, j].to_numpy() for j, name in enumerate(names)}
    levels = {n: value.index.get_level_values(n).to_numpy() for n in value.index.names if n}
    return Table(columns, len(value), True, levels)


def labels_of(value: object) -> Labels | None:
    """Those of a DataFrame or a Series."""
    table = _of_pandas(value) if is_pandas(value) else None
    return None if table is None else own_labels(table)


def as_series(value: PyTree) -> Given:
    """A DataFrame that is one column of several rows. Anything else stays as it is."""
    column = is_pandas(value) and value.ndim == 2 and value.shape[1] == 1 < len(value)
    return value.iloc[:, 0] if column else value


def own_labels(table: Table) -> Labels:
    """Without an index that was saved with it."""
    names = tuple(table.columns)
    return names[1:] if len(names) > 1 and names[0] in _SAVED_INDEX else names


def in_row_order(name: str, value: PyTree, like: PyTree) -> PyTree:
    """`value` with its rows in the order of those of `like`, where pandas labels both alike."""
    if not (is_pandas(value) and is_pandas(like) and like.ndim == 2):
        return value
    ours, theirs = list(value.index), list(like.index)
    if ours == theirs or not value.index.is_unique or set(ours) != set(theirs):
        return value
    if list(range(len(ours))) not in (ours, theirs):
        return value.loc[theirs]
    validation.warn(
        f"{name} has the same row labels in another order. Labels that just count from 0 "
        "may mean nothing, so the rows are paired as they stand. Sort both tables alike."
    )
    return value


def listed(labels: Sequence[Hashable]) -> str:
    return f"({', '.join(map(str, labels[:8]))}{', ...' * (len(labels) > 8)})"


def plain(label: object) -> str:
    """Spreadsheets change the case of a heading, and the spaces around it."""
    return " ".join(str(label).replace("\ufeff", "").split()).casefold()


def matched(
    name: str, table: Table, wanted: Sequence[Hashable], things: str, absent: float | None = None
) -> list[PyTree]:
    """The column for each of `wanted`, whose cells may still be text. The name of an array stands
    for all its entries. With `absent`, a column may be left out, but no other may be there."""
    left, found = {**table.levels, **table.columns}, dict[Hashable, PyTree]()
    arrays = collections.defaultdict[str, list[Hashable]](list)
    for label in wanted:
        if label in left:
            found[label] = left.pop(label)
        if isinstance(label, str) and label.endswith("]"):
            arrays[label.rpartition("[")[0]].append(label)
    if len(found) < len(wanted):
        left = _unnested(left)
        alike = collections.defaultdict[str, list[Hashable]](list)
        for key in left:
            alike[plain(key)].append(key)
        for label, entries in [*((n, None) for n in wanted if n not in found), *arrays.items()]:
            keys = [label] if label in left else alike.get(plain(label), [])
            if len(keys) == 1 and keys[0] in left:
                column = left.pop(keys[0])
                new = _spread(name, table, label, column, entries) if entries else {label: column}
                found |= {entry: part for entry, part in new.items() if entry not in found}
    missing = [label for label in wanted if label not in found]
    own = set(own_labels(table))
    unread = {*table.levels, *table.columns} - own
    others = [key for key in left if key not in unread]
    if not (missing if absent is None else others):
        return [found.get(label, absent) for label in wanted]
    if table.ordered and len(others) == len(missing) and len(own) == len(wanted):
        validation.warn(
            f"{name} is labelled {listed(own_labels(table))}, but the {things} are "
            f"{listed(wanted)}. So {listed(others)} is read by position, as {listed(missing)}. Use "
            "the same names to have it matched by label."
        )
        found |= {label: left[key] for label, key in zip(missing, others, strict=True)}
        return [found[label] for label in wanted]
    if absent is None:
        raise lacking(name, table, missing[0], things)
    hint = validation.suggestion(others[0], map(str, wanted[:1000]))
    raise ValueError(f"{name} names {others[0]!r}, which is not one of the {things}. {hint}")


def _unnested(columns: Mapping[Hashable, object]) -> dict[Hashable, PyTree]:
    found = dict[Hashable, PyTree]()
    for key, value in columns.items():
        if isinstance(value, Mapping):
            found |= {f"{key}.{inner}": part for inner, part in _unnested(value).items()}
        else:
            found[key] = value
    return found


def _spread(
    name: str, table: Table, label: Hashable, column: object, entries: list[Hashable]
) -> dict[Hashable, Numbers]:
    values, count = numbers(name, label, column), len(entries)
    single = table.rows is None and values.size in (1, count)
    rows = () if single else values.shape[:1]
    size = math.prod(values.shape[len(rows) :])
    if size != count and not (size == 1 and (single or table.rows is not None)):
        raise ValueError(f"{name} has {values.size} values for {label!r}. Give 1 or {count} a row.")
    values = values.reshape(*rows, size)
    return {entry: values[..., j % size] for j, entry in enumerate(entries)}


def lacking(name: str, table: Table, label: Hashable, things: str) -> ValueError:
    """The error for a column that is not there, with the likely cause."""
    names, remedy = [*map(str, table.columns)], f"Give a column for each of the {things}."
    cells = (cell for column in table.columns.values() if table.rows for cell in column[:20])
    marks = [m for n in names if plain(label) in plain(n) for m in re.findall(r"[;\t|,]", n)]
    lower = any(isinstance(cell, str) and plain(label) in plain(cell) for cell in cells)
    if marks:
        remedy = f"The file seems to have another separator. Read it with sep={marks[0]!r}."
    elif table.ordered and (lower or len(names) == 1 or "Unnamed: 1" in names):
        remedy += " If the file's headings are not on its first line, read it with skiprows=."
    return ValueError(f"{name} lacks {label!r}; it has {listed(names)}. {remedy}")


def matrix(
    name: str, table: Table, wanted: Sequence[Hashable], things: str, absent: float | None = None
) -> Numbers:
    return side_by_side(name, wanted, matched(name, table, wanted, things, absent))
