"""Starting from prior trials: points that come with their scores, such as past experiments.

A log in which no scored trial meets the bounds, steps and linear constraints is refused.
"""

import functools
from collections.abc import Sized
from typing import TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from moga_jax.backend import AnyArray, RowIndices
from moga_jax.constraints.violation import measure_violation
from moga_jax.evaluation.calls import Answer
from moga_jax.evaluation.programs import Programs
from moga_jax.kernels.equal import find_first_equal
from moga_jax.kernels.survival.truncation import Criteria, select_survivors
from moga_jax.model import (
    Members,
    Options,
    Problem,
    Settings,
    Space,
    State,
    objectives,
    tables,
    validation,
)
from moga_jax.model.option_checks import DeferredInput
from moga_jax.model.points import get_variable_labels
from moga_jax.model.problem import maximizes_by_name
from moga_jax.model.settings import InitialScores, PriorTrials, Tolerance
from moga_jax.model.state import Names

T = TypeVar("T")

_NAME = "initial_scores"


def get_written_scores(options: Options) -> object:
    """Return `initial_scores` as the user wrote it."""
    scores = options._given.get(_NAME, options.initial_scores)
    return scores.points if isinstance(scores, DeferredInput) else scores


def read_headings(problem: Problem, scores: object) -> Names | None:
    """Return the names that a table of scores gives to objectives that have none of their own."""
    if isinstance(scores, State):
        return scores.names
    if (result := tables.get_result(scores)) is not None:
        return result.objectives and Names(result.objectives)
    if (table := objectives.read_named_table(scores)) is None or "f[0]" in table.columns:
        return None
    keys = objectives.find_objective_columns(table, get_variable_labels(problem))
    shapes = (np.shape(next(iter(np.atleast_1d(table.columns[key])), 0)) for key in keys)
    return objectives.name_objectives(
        zip(keys, (shape[0] if shape else 1 for shape in shapes), strict=True)
    )


def count_scored(scores: object) -> int:
    """Count the points that have scores."""
    source = scores if isinstance(scores, State) else tables.get_result(scores)
    if source is not None:
        return len(source.f)
    if (table := objectives.read_named_table(scores)) is None:
        return 0 if scores is None else len(cast(Sized, scores))
    return max(
        (len(column) for column in table.columns.values() if tables.is_column(column)), default=1
    )


def needs_an_answer(problem: Problem, known: PriorTrials) -> bool:
    """Tell whether prior trials can be read only once a host function has shown what it returns."""
    table = tables.read_table(known.scores)
    has_constraints = table is not None and bool({"ineq[0]", "eq[0]"} & table.columns.keys())
    has_names = maximizes_by_name(problem) or read_headings(problem, known.scores) is not None
    return has_constraints or has_names or problem.has_aux


def refuse_other_order(logged: AnyArray, answer: AnyArray) -> None:
    """Raise an error if a trial's scores are those that `fun` returns there, but in another
    order."""
    close = functools.partial(np.allclose, rtol=0.02, atol=0)
    if close(np.sort(logged), np.sort(answer)) and not close(logged, answer):
        raise ValueError(
            f"{_NAME} has {logged} for a point where fun gives {answer}, so its columns seem to be "
            "in another order. Return a dict from fun, to have them matched by name."
        )


def start_from_trials(
    programs: Programs, problem: Problem, options: Settings, trials: Answer
) -> Settings:
    """Return the options with the allowed `trials` as the first members, or the best if too
    many."""
    assert options.known is not None
    x, allowed, size = options.known.x, options.known.allowed, options.population_size
    xp = jnp if validation.is_traced(problem, options, x, trials.scores) else np

    def take_rows(tree: T, rows: AnyArray) -> T:
        return jax.tree.map(lambda part: xp.asarray(part)[rows], tree)

    everyone, rows = Members._make((x, *trials.scores)), np.flatnonzero(allowed)
    if len(rows) > size:
        best = programs.jit(_select_best, size)(
            problem.space, options.tolerance, take_rows(everyone, rows)
        )
        rows = xp.asarray(rows)[xp.asarray(best)]
    failed, outside = xp.isnan(trials.scores.f).any(1) & allowed, np.flatnonzero(~allowed)
    unused = xp.array([failed.sum(dtype=np.int32), len(outside)], np.int32)
    return options.updated(
        initial_population=take_rows(x, rows) if len(rows) == size else options.initial_population,
        logged=InitialScores(take_rows(trials.scores, rows), take_rows(trials.aux, rows), unused),
        outside_trials=take_rows(everyone, outside) if options.batch and len(outside) else None,
        known=None,
    )


def _select_best(size: int, space: Space, tolerance: Tolerance, everyone: Members) -> RowIndices:
    """Return the indices of the best `size` distinct trials, by rank and crowding distance."""
    f = everyone.f * space.make_signs(everyone.f.shape[1])[None]
    violation = measure_violation(space, everyone, tolerance)
    first = find_first_equal(everyone.x) == lax.iota(np.int32, len(f))
    return select_survivors(
        Criteria(jnp.where(first[:, None], f, np.nan), violation), size, True
    ).rows
