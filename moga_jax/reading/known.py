"""Starting points that come with their scores, such as a log of past experiments."""

import functools
from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from moga_jax.backend import Numbers, PyTree
from moga_jax.constraints.rules import violation_of
from moga_jax.evaluation.programs import Programs
from moga_jax.kernels.equal import first_equal
from moga_jax.kernels.ranking.survival import Criteria, choose
from moga_jax.model import (
    Members,
    Options,
    Problem,
    Scores,
    Settings,
    Space,
    State,
    limits,
    objectives,
    tables,
    validation,
)
from moga_jax.model.option_checks import Start
from moga_jax.model.points import labels_of
from moga_jax.model.settings import Known, Tolerance
from moga_jax.model.state import Names

_NAME = "initial_scores"


def written(options: Options) -> object:
    scores = options._given.get(_NAME, options.initial_scores)
    return scores.points if isinstance(scores, Start) else scores


def headings(problem: Problem, scores: object) -> Names | None:
    """The names that a table of scores gives to objectives that have none of their own."""
    if isinstance(scores, State):
        return scores.names
    if (result := tables.scored(scores)) is not None:
        return result.objectives and Names(result.objectives)
    if (table := objectives.table_of(scores)) is None or "f[0]" in table.columns:
        return None
    keys = objectives.candidates(table, labels_of(problem))
    shapes = (np.shape(next(iter(np.atleast_1d(table.columns[key])), 0)) for key in keys)
    return objectives.names_for(
        zip(keys, (shape[0] if shape else 1 for shape in shapes), strict=True)
    )


def count(scores: PyTree) -> int:
    """How many points have scores."""
    source = scores if isinstance(scores, State) else tables.scored(scores)
    if source is not None:
        return len(source.f)
    if (table := objectives.table_of(scores)) is None:
        return 0 if scores is None else len(scores)
    return max(
        (len(column) for column in table.columns.values() if tables.is_column(column)), default=1
    )


def values(problem: Problem, known: Known, names: Sequence[str] | None) -> Numbers:
    """The objectives of the known points, in the order of `names`."""
    f = objectives.scores(_NAME, known.scores, names)[0]
    limits.refuse_past(
        limits.OBJECTIVES, np.size(f) // len(known.x), f"{_NAME} has {{}} columns", "Give fewer."
    )
    if validation.is_traced(f):
        return f.reshape(len(known.x), -1).astype(problem.dtype)
    objectives.refuse_lost(_NAME, f := np.reshape(f, (len(known.x), -1)), problem.dtype)
    f = np.asarray(f, problem.dtype)
    if len(gaps := np.argwhere(np.isnan(f))):
        row, j = map(int, gaps[0])
        validation.warn(
            f"{_NAME} is empty or NaN for {names[j] if names else f'f[{j}]'!r} in row {row}. Such "
            "a row counts as a failed evaluation."
        )
    return f


def check(problem: Problem, f: Numbers, found: Scores) -> None:
    """Against what the functions give."""
    if f.shape[1] != found.f.shape[1]:
        raise ValueError(
            f"{_NAME} has {f.shape[1]} columns, but fun returns {found.f.shape[1]} objectives. "
            "Give a row for each point."
        )
    if found.ineq.shape[1] + found.eq.shape[1] and problem.ineq is None and problem.eq is None:
        raise ValueError(
            f"fun returns constraints too, which {_NAME} lacks. Leave {_NAME} out, or pass the "
            "constraints as ineq and eq."
        )


def witness(known: Known) -> int:
    """A row at which to call `fun`: one with the fewest empty cells."""
    table = objectives.table_of(known.scores)
    columns = [np.asarray(c) for c in table.columns.values()] if table and table.rows else []
    gaps = [column != column for column in columns if column.dtype.kind == "f" and column.ndim == 1]
    return int(np.argmin(np.sum(gaps, 0))) if gaps else 0


def refuse_other_order(logged: Numbers, answer: Numbers) -> None:
    """Columns that can be read only by position are compared with an answer for that point."""
    close = functools.partial(np.allclose, rtol=0.02, atol=0)
    if close(np.sort(logged), np.sort(answer)) and not close(logged, answer):
        raise ValueError(
            f"{_NAME} has {logged} for a point where fun gives {answer}, so its columns seem to be "
            "in another order. Return a dict from fun, to have them matched by name."
        )


def completed(
    problem: Problem, x: Numbers, f: Numbers, constraints: Callable[[Numbers], Scores]
) -> Scores:
    """The known objectives `f`, with the values of `ineq` and `eq` at those points."""
    if problem.ineq is None and problem.eq is None:
        return Scores(f, x[:, :0], x[:, :0])
    return constraints(x)._replace(f=f)


def members(
    programs: Programs,
    problem: Problem,
    options: Settings,
    x: Numbers,
    f: Numbers,
    constraints: Callable[[Numbers], Scores],
) -> Members:
    """The known points with all their scores, or the best of them if they are too many."""
    everyone = Members._make((x, *completed(problem, x, f, constraints)))
    if len(x) <= options.population_size:
        return everyone
    rows = programs.jit(_best, options.population_size)(problem.space, options.tolerance, everyone)
    if validation.is_traced(rows):
        return everyone.take(rows)
    return Members._make(np.asarray(part)[np.asarray(rows)] for part in everyone)


def _best(size: int, space: Space, tolerance: Tolerance, everyone: Members) -> Array:
    f = everyone.f * space.signs(everyone.f.shape[1])[None]
    violation = violation_of(space, everyone, tolerance)
    first = first_equal(everyone.x) == lax.iota(np.int32, len(f))
    return choose(Criteria(jnp.where(first[:, None], f, np.nan), violation), size, True).rows
