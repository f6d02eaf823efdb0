"""The one reader of labelled data. Points, scores, bounds and weights are all matched by name here.

A table is a DataFrame, a Series, a dict of columns, a list of dicts, an array with named fields, or
a result.
"""

import collections
import itertools
import math
from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple

import jax
import numpy as np

from moga_jax.backend import AnyArray, NumericInput, PyTree
from moga_jax.model import cells, frames, stacking, text, validation
from moga_jax.model.cells import numbers, side_by_side
from moga_jax.model.frames import is_pandas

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
        return Table({name: frames.fill_masked(value[name]) for name in value.dtype.names})
    if isinstance(value, list | tuple):
        return _of_rows(value)
    if frames.is_frame(value):
        frame = frames.read(value)
        return frame and Table(frame.columns, frame.rows, True, frame.levels)
    return _of_series(value) if is_pandas(value) else None


def _of_rows(rows: Sequence[object]) -> Table | None:
    tables = []
    for row in rows:
        if not (isinstance(row, Mapping) or is_pandas(row)) or (table := read(row)) is None:
            return None
        tables.append(table)
    names = dict.fromkeys(name for table in tables for name in table.columns)
    columns = {n: stacking.objects([table.columns.get(n) for table in tables]) for n in names}
    return Table(columns, len(rows), all(table.ordered for table in tables)) if rows else None


def _of_series(value: PyTree) -> Table | None:
    names = list(value.index)
    if names == list(range(len(names))):
        return None
    if len(set(names)) < len(names):
        names = text.unique(map(str, names))
    return Table(dict(zip(names, value.to_numpy(), strict=True)), None, True)


def labels_of(value: object) -> Labels | None:
    """Give the labels of a DataFrame or a Series, or None for anything else."""
    table = read(value) if frames.is_frame(value) or is_pandas(value) else None
    return None if table is None else own_labels(table)


def as_series(value: PyTree) -> NumericInput:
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
    raise ValueError(
        f"{name} has the same row labels as its points, in another order. One of them just counts "
        "from 0, which may mean nothing. To pair the rows by label, call sort_index() on both "
        "tables. To pair them as they stand, call reset_index(drop=True) on both."
    )


def drop_blank_rows(points: PyTree, *others: PyTree) -> list[PyTree]:
    """Give the tables without the rows that are wholly empty in every one of them, as the lines
    between a log's blocks are. `others` have a row for each of the `points`, or are None."""
    given = [points, *others]
    if scored(points) is not None or (blank := _blank_rows(points)) is None or not blank.any():
        return given
    for other in (other for other in others if other is not None):
        if (theirs := _blank_rows(other)) is None or len(theirs) != len(blank):
            return given
        blank &= theirs
    return [table if table is None else _keep_rows(table, ~blank) for table in given]


def _blank_rows(value: PyTree) -> np.ndarray | None:
    if (table := read(value)) is None or validation.is_traced(table.columns):
        return None
    columns = [table.columns[label] for label in own_labels(table)]
    if not all(map(is_column, columns)) or len({*map(len, columns)}) != 1:
        return None
    blank = np.ones(len(columns[0]), bool)
    for column in columns:
        if blank.any():
            blank &= cells.find_empty(column)
    return blank


def is_column(value: object) -> bool:
    return isinstance(value, list | tuple) or getattr(value, "ndim", 0) > 0


def _keep_rows(value: PyTree, kept: np.ndarray) -> PyTree:
    if frames.is_frame(value):
        return frames.keep_rows(value, kept)
    if isinstance(value, Mapping):
        return {name: _keep_rows(column, kept) for name, column in value.items()}
    return [*itertools.compress(value, kept)] if isinstance(value, list | tuple) else value[kept]


def name_aux(path: tuple[object, ...]) -> str:
    """Name the column of the extra output at this path."""
    name = jax.tree_util.keystr(path, simple=True, separator=".")
    unnamed = not path or isinstance(path[0], jax.tree_util.SequenceKey)
    return f"aux.{name}".rstrip(".") if unnamed else name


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
        cells.refuse_ambiguous(name, found, table.columns.values())
        return [found.get(label, absent) for label in wanted]
    both = f"It has {listed(own_labels(table))}, and the {things} are {listed(wanted)}."
    if absent is None:
        raise ValueError(f"{name} lacks {missing[0]!r}. {both} Give each a column of its name.")
    hint = validation.suggestion(others[0], map(str, wanted[:1000]))
    raise ValueError(f"{name} names {others[0]!r}, which is not one of the {things}. {both} {hint}")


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
) -> dict[Hashable, AnyArray]:
    values, count = numbers(name, label, column), len(entries)
    single = table.rows is None and values.size in (1, count)
    rows = () if single else values.shape[:1]
    size = math.prod(values.shape[len(rows) :])
    if size != count and not (size == 1 and (single or table.rows is not None)):
        raise ValueError(f"{name} has {values.size} values for {label!r}. Give 1 or {count} a row.")
    values = values.reshape(*rows, size)
    return {entry: values[..., j % size] for j, entry in enumerate(entries)}


def matrix(
    name: str, table: Table, wanted: Sequence[Hashable], things: str, absent: float | None = None
) -> AnyArray:
    return side_by_side(name, wanted, matched(name, table, wanted, things, absent))
