"""Converting the cells of a table to numbers, also where a file has left them as text."""

import re
from collections.abc import Hashable, Iterable, Mapping, Sequence

import jax.numpy as jnp
import numpy as np

from moga_jax.backend import AnyArray, PyTree
from moga_jax.model import frames, stacking, validation

_EMPTY = ("", "None", "<NA>", "NaT")
_DECIMAL_COMMA, _THOUSANDS_DOT = (
    re.compile(r"[-+]?[\d.]*\d,\d+"),
    re.compile(r"[-+]?[1-9]\d{0,2}\.\d{3}"),
)
# A permutation or an array, as CSV holds it. One amount in round brackets is an accountant's loss.
_SEQUENCE = re.compile(r"\[.*\]|\((?!\s*\d{1,3}([,.]\d{3})*([,.]\d+)?\s*\)).*,.*\)", re.DOTALL)


def is_empty(cell: object) -> bool:
    """Tell whether a cell is blank text, NaN, None or a library's missing value."""
    if isinstance(cell, str):
        return not cell.strip()
    if isinstance(cell, float | np.floating):
        return bool(cell != cell)
    return cell is None or (not isinstance(cell, list | tuple) and str(cell) in _EMPTY)


def find_empty(column: np.ndarray) -> np.ndarray:
    """Return a (rows,) mask of the empty cells of a column."""
    if isinstance(column := frames.fill_masked(column), list | tuple):
        return np.fromiter(map(is_empty, column), bool, len(column))
    column = np.asarray(column)
    if column.dtype.kind in "biuf":
        return np.isnan(column).all(tuple(range(1, column.ndim)))
    return np.fromiter(map(is_empty, column), bool, len(column))


def refuse_ambiguous(name: str, read: Mapping[Hashable, object], table: Iterable[object]) -> None:
    """Refuse text such as 3.000 in the columns that are `read`, if a cell has a decimal comma."""

    def find_matching_cell(pattern: re.Pattern[str], column: object) -> str | None:
        """Return the first text cell of a column that matches the pattern, or None."""
        is_text = (
            isinstance(column, list | tuple)
            or getattr(column, "dtype", np.dtype(int)).kind in "OUT"
        )
        found = column if is_text and np.iterable(column) else [column]
        return next((c for c in found if isinstance(c, str) and pattern.fullmatch(c.strip())), None)

    for label, column in read.items():
        if dotted := find_matching_cell(_THOUSANDS_DOT, column):
            for comma in filter(
                None, (find_matching_cell(_DECIMAL_COMMA, other) for other in table)
            ):
                raise ValueError(
                    f"{name} has {str(dotted)!r} for {label!r}, and also {str(comma)!r}, so the "
                    "dot may mark thousands. Convert the text to numbers, for example by reading "
                    'the file with decimal="," and thousands=".".'
                )
            return


def convert_column(name: str, label: Hashable, column: PyTree) -> AnyArray:
    """Convert a column, or one cell, to float64. An empty cell becomes NaN."""
    if validation.is_traced(column):
        return jnp.asarray(column)
    try:
        cells = np.asarray(column := frames.fill_masked(column))
    except ValueError:
        cells = stacking.make_object_array(column)
    if cells.dtype.kind in "biuf" or cells.dtype == jnp.bfloat16 or not cells.size:
        return cells.astype(np.float64)
    found, cells = [], cells.astype(str) if cells.dtype.kind in "mM" else cells
    for row, cell in enumerate(np.atleast_1d(cells).astype(object)):
        try:
            found.append(_convert_cell(cell))
        except (TypeError, ValueError):
            where = f" in row {row}" * bool(cells.ndim)
            remedy = "Make it one, or drop that row if it holds units or a note."
            if _DECIMAL_COMMA.fullmatch(str(cell).strip()):
                remedy = 'Read the file with decimal="," or thousands=",".'
            raise TypeError(
                f"{name} has {cell!r} for {label!r}{where}, which is not a number. {remedy}"
            ) from None
    shapes = {cell.shape for cell in found if cell.ndim or not np.isnan(cell)}
    if len(shapes) > 1:
        raise ValueError(f"{name} has values of shapes {sorted(shapes)} for {label!r}. Use one.")
    values = np.array(np.broadcast_arrays(*found))
    return values if cells.ndim else values[0]


def _convert_cell(cell: object) -> np.ndarray:
    """Convert one cell to a float64 array. Text such as "[1, 2]" becomes a vector."""
    if not np.ndim(cell := frames.fill_masked(cell)) and str(cell).strip() in _EMPTY:
        return np.array(np.nan)
    if isinstance(cell, str) and _SEQUENCE.fullmatch(cell := cell.strip()):
        cell = re.findall(r"[^\s,()\[\]]+", cell)
    if np.iscomplexobj(cell) and not np.imag(cell).any():
        cell = np.real(cell)
    if np.iscomplexobj(cell):
        raise TypeError
    return np.array(cell, np.float64)


def stack_columns(name: str, wanted: Sequence[Hashable], columns: Sequence[object]) -> AnyArray:
    """Convert columns to a (rows, columns) matrix, or to a vector if each is a single number."""
    parts = [
        convert_column(name, label, column) for label, column in zip(wanted, columns, strict=True)
    ]
    parts = [part[:, 0] if part.shape[1:] == (1,) else part for part in parts]
    for label, part in zip(wanted, parts, strict=True):
        if part.ndim > 1:
            raise ValueError(f"{name} has shape {part.shape} for {label!r}. Give one column.")
    if len(counts := {len(part) for part in parts if part.ndim}) > 1:
        raise ValueError(f"{name} has columns of lengths {sorted(counts)}. Give each as many rows.")
    xp = jnp if validation.is_traced(parts) else np
    return xp.stack([xp.broadcast_to(part, tuple(counts)) for part in parts], -1)


def refuse_missing_values(name: str, values: AnyArray, labels: Sequence[Hashable]) -> None:
    """Raise an error that names the row and the label of the first NaN in `values`.

    It has a column for each of `labels`, or for each entry of a single label.
    """
    if not validation.is_traced(values) and (gaps := np.isnan(np.atleast_2d(values))).any():
        row, column = map(int, np.argwhere(gaps)[0])
        raise ValueError(
            f"{name} is empty or NaN for {labels[min(column, len(labels) - 1)]!r} in row {row}. "
            "Give a number, or drop that row."
        )
