"""Reading the scores and extra outputs of prior trials from the columns of a table."""

import contextlib
import re
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from moga_jax.backend import AnyArray, PyTree
from moga_jax.evaluation.calls import Answer
from moga_jax.evaluation.log import count_columns
from moga_jax.model import Problem, Scores, cells, limits, objectives, stacking, tables, validation
from moga_jax.model.layout import name_entries
from moga_jax.model.settings import PriorTrials
from moga_jax.model.tables import Table

_NAME, _OBJECT = "initial_scores", np.dtype(object)
_FAILURE = re.compile(r"#.*|(?![-+]?inf(inity)?$)\D+", re.IGNORECASE)


def read_trials(
    problem: Problem, known: PriorTrials, like: Answer | None, constraints: Scores | None
) -> Answer:
    """Read the answer for each trial from the columns that an answer `like` those of `fun` names.

    `constraints` are what `ineq` and `eq` give at the allowed trials. They are NaN at the others.
    """
    names = like.names if like else problem.headings
    table = objectives.read_named_table(known.scores) or Table({})
    cleaned = _blank_failures(table)
    f = _read_objectives(problem, known, cleaned.columns if cleaned else known.scores, names)
    widths = count_columns(like.scores) if like else (f.shape[1], 0, 0)
    if f.shape[1] != widths[0]:
        raise ValueError(
            f"{_NAME} has {f.shape[1]} columns, but fun returns {widths[0]} objectives. "
            "Give a row for each point."
        )
    parts: Sequence[AnyArray] = [np.full((len(f), w), np.nan, problem.dtype) for w in widths[1:]]
    if constraints is not None:
        rows = np.where(known.allowed, np.cumsum(known.allowed) - 1, 0)
        xp = jnp if validation.is_traced(constraints) else np
        parts = [xp.where(known.allowed[:, None], xp.asarray(a)[rows], np.nan) for a in constraints]
        parts = parts[1:]
    elif like and sum(widths[1:]) and problem.ineq is None and problem.eq is None:
        values = _read_constraints(cleaned or table, like).astype(problem.dtype)
        parts = values[:, : widths[1]], values[:, widths[1] :]
    found = Answer(Scores(f, *parts), None, names)
    if not (like and problem.has_aux):
        return found
    unused = np.isnan(np.asarray(f)).any(1) | ~known.allowed
    return found._replace(aux=_read_aux(table, like.aux, unused))


def _blank_failures(table: Table) -> Table | None:
    """Empty the cells, such as "crashed" or "#N/A", that stand among numbers for a failed trial.

    Return None if there are none.
    """
    columns = {}
    for label, column in table.columns.items():
        if not tables.is_column(column) or getattr(column, "dtype", _OBJECT).kind not in "OUT":
            continue
        flags = [
            isinstance(cell, str) and bool(_FAILURE.fullmatch(cell.strip())) for cell in column
        ]
        if any(flags) and not (flags | cells.find_empty(column)).all():
            columns[label] = stacking.make_object_array(list(column))
            columns[label][flags] = None
    return table._replace(columns=table.columns | columns) if columns else None


def _read_objectives(
    problem: Problem, known: PriorTrials, scores: object, names: Sequence[str] | None
) -> AnyArray:
    """Read the trials' (trials, m) objectives, and warn of any that are missing."""
    f = objectives.read_objectives(_NAME, scores, names)[0]
    limits.check_size(
        limits.OBJECTIVES, np.size(f) // len(known.x), f"{_NAME} has {{}} columns", "Give fewer."
    )
    if validation.is_traced(f):
        return f.reshape(len(known.x), -1).astype(problem.dtype)
    objectives.refuse_out_of_range(_NAME, f := np.reshape(f, (len(known.x), -1)), problem.dtype)
    if len(gaps := np.argwhere(np.isnan(f := np.asarray(f, problem.dtype)))):
        row, j = map(int, gaps[0])
        validation.warn(
            f"{_NAME} is empty or NaN for {names[j] if names else f'f[{j}]'!r} in row {row}. Such "
            "a row counts as a failed evaluation."
        )
    return f


def _find_columns(table: Table, wanted: Sequence[str], things: str) -> list[PyTree]:
    """Return the `wanted` columns of the trials' table, or raise an error that says what it
    lacks."""
    try:
        return tables.match_columns(_NAME, table, wanted, things)
    except ValueError as error:
        raise ValueError(
            f"fun returns {things} too, which {_NAME} lacks. Pass a table with a column for each, "
            f"such as result.evaluated.table(). {error if table.columns else ''}"
        ) from None


def _read_constraints(table: Table, like: Answer) -> AnyArray:
    """Read the (trials, constraints) columns named as in `Result.table`, or else as `fun` names
    them."""
    widths = count_columns(like.scores)[1:]
    wanted = [*name_entries("ineq", (widths[0],)), *name_entries("eq", (widths[1],))]
    wanted = [f"moga.{n}" if f"moga.{n}" in table.columns else n for n in wanted]
    if like.constraint_names and not set(wanted) <= table.columns.keys():
        wanted = list(like.constraint_names)
    columns = _find_columns(table, wanted, "constraints")
    return cells.stack_columns(_NAME, wanted, columns).reshape(-1, len(wanted))


def _read_aux(table: Table, like: PyTree, unused: np.ndarray) -> PyTree:
    """Read extra outputs `like` a compiled function's arrays, or a host function's objects."""
    is_objects = getattr(like, "dtype", 0) == _OBJECT
    example = (
        like[0] if is_objects else jax.tree.map(lambda a: np.zeros(a.shape[1:], a.dtype), like)
    )
    flat: PyTree = jax.tree.flatten_with_path(example, is_leaf=stacking.is_cell)
    paths, tree = flat
    names = [tables.name_aux(path) for path, _ in paths]
    names = [f"aux.{n}" if f"aux.{n}" in table.columns else n for n in names]
    found = _find_columns(table, names, "extra outputs")
    columns = list[PyTree]()
    for name, column, (_, leaf) in zip(names, found, paths, strict=True):
        if stacking.is_cell(leaf) or not stacking.is_numeric(leaf := stacking.stack_values([leaf])):
            columns.append([_read_object(name, cell, leaf) for cell in column])
            continue
        if getattr(column, "dtype", None) != leaf.dtype:
            column = stacking.make_object_array(column)
            column[unused] = None
            column = cells.convert_column(_NAME, name, column)
            column[unused] = 0  # they are never returned, and may have none
        column = np.reshape(column, (-1, *leaf.shape[1:]))
        with np.errstate(invalid="ignore"):
            fits = leaf.dtype.kind in "fV" or (column.astype(leaf.dtype) == column).all()
        if not (fits or is_objects):
            raise ValueError(f"{_NAME} has a gap or a fraction for {name!r}. Give whole numbers.")
        columns.append(column.astype(leaf.dtype) if fits else column)
    if not is_objects:
        return tree.unflatten(columns)
    return stacking.make_object_array([tree.unflatten(row) for row in zip(*columns, strict=True)])


def _read_object(name: str, cell: object, like: object) -> object:
    """Read an extra output that is no array. A file may have left a list of numbers as text."""
    if isinstance(cell, str) and isinstance(like, list):
        with contextlib.suppress(TypeError):
            return cells.convert_column(_NAME, name, cell).tolist()
    return None if cells.is_empty(cell) else cell


def choose_trial_to_repeat(known: PriorTrials) -> int:
    """Choose an allowed trial at which to call `fun`: one with the fewest empty cells."""
    table = objectives.read_named_table(known.scores)
    table = table and (_blank_failures(table) or table)
    columns = [c for c in table.columns.values() if tables.is_column(c)] if table else []
    gaps = sum(map(cells.find_empty, columns), np.zeros(len(known.x)))
    return int(np.argmin(np.where(known.allowed, gaps, np.inf)))
