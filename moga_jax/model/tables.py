"""The one reader of labelled data. Points, scores, bounds and weights are all matched by name here.

A table is a DataFrame, a Series, a dict of columns, a list of dicts, an array with named fields, or
a result.

An index that was saved with a table does not count as a column.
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
from moga_jax.model.cells import convert_column, stack_columns
from moga_jax.model.frames import is_pandas

Labels = tuple[Hashable, ...]
_SAVED_INDEX = ("Unnamed: 0", "")  # what the index of a DataFrame becomes in a CSV file


class Scored:
    """The base class of results, which have `table()`, `x` and `f`."""

    def _get_result(self) -> object:
        """Return the `Result` that this object stands for."""
        return self


class Table(NamedTuple):
    """Labelled columns, whose cells may still be text."""

    columns: dict[Hashable, PyTree]
    rows: int | None = None  # None where a value may be a whole column or a single cell
    ordered: bool = False  # whether it is an array too, and so can be read by position
    levels: Mapping[Hashable, np.ndarray] = {}  # of a named index; read only if asked for


def get_result(value: object) -> PyTree:
    """Return the `Result` that a value is or stands for, or None."""
    return value._get_result() if isinstance(value, Scored) else None


def read_table(value: object) -> Table | None:
    """Read labelled data as a `Table`.

    Return None if it has no labels, or they just count from 0.
    """
    if (result := get_result(value)) is not None:
        return Table(result.table(), len(result.x))
    if isinstance(value, Mapping):
        return Table(dict(value))
    if isinstance(value, np.ndarray | np.void) and value.dtype.names:
        return Table({name: frames.fill_masked(value[name]) for name in value.dtype.names})
    if isinstance(value, list | tuple):
        return _read_records(value)
    if frames.is_frame(value):
        frame = frames.read_frame(value)
        return frame and Table(frame.columns, frame.rows, True, frame.levels)
    return _read_series(value) if is_pandas(value) else None


def _read_records(rows: Sequence[object]) -> Table | None:
    """Read a list of dicts or Series as a table, or return None for any other list."""
    tables = []
    for row in rows:
        if not (isinstance(row, Mapping) or is_pandas(row)) or (table := read_table(row)) is None:
            return None
        tables.append(table)
    names = dict.fromkeys(name for table in tables for name in table.columns)
    columns = {
        n: stacking.make_object_array([table.columns.get(n) for table in tables]) for n in names
    }
    return Table(columns, len(rows), all(table.ordered for table in tables)) if rows else None


def _read_series(value: PyTree) -> Table | None:
    """Read a pandas Series as one row, or return None if its labels just count from 0."""
    names = list(value.index)
    if names == list(range(len(names))):
        return None
    if len(set(names)) < len(names):
        names = text.make_unique(map(str, names))
    return Table(dict(zip(names, value.to_numpy(), strict=True)), None, True)


def get_frame_labels(value: object) -> Labels | None:
    """Return the labels of a DataFrame or a Series, or None for anything else."""
    table = read_table(value) if frames.is_frame(value) or is_pandas(value) else None
    return None if table is None else get_data_labels(table)


def squeeze_to_series(value: PyTree) -> NumericInput:
    """Turn a DataFrame with one column and several rows into a Series. Leave anything else."""
    column = is_pandas(value) and value.ndim == 2 and value.shape[1] == 1 < len(value)
    return value.iloc[:, 0] if column else value


def get_data_labels(table: Table) -> Labels:
    """Return a table's column labels, without that of an index which a CSV file has kept."""
    names = tuple(table.columns)
    return names[1:] if len(names) > 1 and names[0] in _SAVED_INDEX else names


def align_rows(name: str, value: PyTree, like: PyTree) -> object:
    """Put the rows of `value` into the order of those of `like`, where pandas labels both alike."""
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


def drop_blank_rows(points: object, *others: object) -> list[object]:
    """Drop the rows that are empty in all the tables, such as the lines between a log's blocks.

    Each of `others` has a row for each of the `points`, or is None.
    """
    given = [points, *others]
    if (
        get_result(points) is not None
        or (blank := _find_blank_rows(points)) is None
        or not blank.any()
    ):
        return given
    for other in (other for other in others if other is not None):
        if (theirs := _find_blank_rows(other)) is None or len(theirs) != len(blank):
            return given
        blank &= theirs
    return [table if table is None else _keep_rows(table, ~blank) for table in given]


def _find_blank_rows(value: object) -> np.ndarray | None:
    """Return the (rows,) mask of a table's empty rows, or None if the value has no such rows."""
    if (table := read_table(value)) is None or validation.is_traced(table.columns):
        return None
    columns = [table.columns[label] for label in get_data_labels(table)]
    if not all(map(is_column, columns)) or len({*map(len, columns)}) != 1:
        return None
    blank = np.ones(len(columns[0]), bool)
    for column in columns:
        if blank.any():
            blank &= cells.find_empty(column)
    return blank


def is_column(value: object) -> bool:
    """Tell whether a value is a sequence or an array, and not a single cell."""
    return isinstance(value, list | tuple) or getattr(value, "ndim", 0) > 0


def _keep_rows(value: PyTree, kept: np.ndarray) -> object:
    """Return a table of the same type with only the rows that the mask `kept` selects."""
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


def format_labels(labels: Sequence[Hashable]) -> str:
    """Format the first few labels for an error message."""
    return f"({', '.join(map(str, labels[:8]))}{', ...' * (len(labels) > 8)})"


def normalise_label(label: object) -> str:
    """Fold the case and the spaces of a label, since spreadsheets change both."""
    return " ".join(str(label).replace("\ufeff", "").split()).casefold()


def match_columns(
    name: str, table: Table, wanted: Sequence[Hashable], things: str, absent: float | None = None
) -> list[object]:
    """Return the table's column for each label in `wanted`.

    The name of an array stands for all its entries. With `absent`, a missing column gets that
    value, and an unknown column is an error.
    """
    left, found = {**table.levels, **table.columns}, dict[Hashable, PyTree]()
    arrays = collections.defaultdict[str, list[Hashable]](list)
    for label in wanted:
        if label in left:
            found[label] = left.pop(label)
        if isinstance(label, str) and label.endswith("]"):
            arrays[label.rpartition("[")[0]].append(label)
    if len(found) < len(wanted):
        left = _flatten_nested(left)
        alike = collections.defaultdict[str, list[Hashable]](list)
        for key in left:
            alike[normalise_label(key)].append(key)
        for label, entries in [*((n, None) for n in wanted if n not in found), *arrays.items()]:
            keys = [label] if label in left else alike.get(normalise_label(label), [])
            if len(keys) == 1 and keys[0] in left:
                column = left.pop(keys[0])
                new = (
                    _split_array_column(name, table, label, column, entries)
                    if entries
                    else {label: column}
                )
                found |= {entry: part for entry, part in new.items() if entry not in found}
    missing = [label for label in wanted if label not in found]
    own = set(get_data_labels(table))
    unread = {*table.levels, *table.columns} - own
    others = [key for key in left if key not in unread]
    if not (missing if absent is None else others):
        cells.refuse_ambiguous(name, found, table.columns.values())
        return [found.get(label, absent) for label in wanted]
    present = format_labels(get_data_labels(table))
    both = f"It has {present}, and the {things} are {format_labels(wanted)}."
    if absent is None:
        raise ValueError(f"{name} lacks {missing[0]!r}. {both} Give each a column of its name.")
    hint = validation.suggest_name(others[0], map(str, wanted[:1000]))
    raise ValueError(f"{name} names {others[0]!r}, which is not one of the {things}. {both} {hint}")


def _flatten_nested(columns: Mapping[Hashable, object]) -> dict[Hashable, object]:
    """Flatten nested dicts of columns into one dict with dotted names."""
    found = dict[Hashable, object]()
    for key, value in columns.items():
        if isinstance(value, Mapping):
            found |= {f"{key}.{inner}": part for inner, part in _flatten_nested(value).items()}
        else:
            found[key] = value
    return found


def _split_array_column(
    name: str, table: Table, label: Hashable, column: object, entries: list[Hashable]
) -> dict[Hashable, AnyArray]:
    """Split a column of arrays into one column for each of their `entries`."""
    values, count = convert_column(name, label, column), len(entries)
    single = table.rows is None and values.size in (1, count)
    rows = () if single else values.shape[:1]
    size = math.prod(values.shape[len(rows) :])
    if size != count and not (size == 1 and (single or table.rows is not None)):
        raise ValueError(f"{name} has {values.size} values for {label!r}. Give 1 or {count} a row.")
    values = values.reshape(*rows, size)
    return {entry: values[..., j % size] for j, entry in enumerate(entries)}


def read_matrix(
    name: str, table: Table, wanted: Sequence[Hashable], things: str, absent: float | None = None
) -> AnyArray:
    """Return the `wanted` columns of a table as numbers: (rows, columns), or a vector for one
    row."""
    return stack_columns(name, wanted, match_columns(name, table, wanted, things, absent))
