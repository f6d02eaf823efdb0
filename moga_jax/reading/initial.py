"""Fitting what the user says of the first population to a problem."""

import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from moga_jax.backend import AnyArray, PyTree
from moga_jax.evaluation.programs import set_precision
from moga_jax.model import Options, Problem, State, is_traced, points, tables, validation
from moga_jax.model.option_checks import DeferredInput
from moga_jax.model.options import refuse_too_many_rows
from moga_jax.model.problem import get_variable_names
from moga_jax.model.settings import PriorTrials
from moga_jax.model.validation import cast
from moga_jax.operators.creation import create_around
from moga_jax.reading import known

_NAME = "initial_population"
_REMEDIES = {
    "bounds": "clipped to the bounds",
    "whole numbers": "rounded to whole numbers",
    "steps": "rounded to their steps",
    "linear constraints": "moved onto the linear constraints",
}


def read_initial_options(
    problem: Problem, options: Options, start: DeferredInput | None
) -> dict[str, object]:
    """Check the options of the first population against a problem, and return them as arrays.

    `start` comes from `find_deferred_start`. The scores are left in `Settings.known`, to be read
    once the objectives are known.
    """
    fields: dict[str, PyTree] = {"initial_scores": None}
    scores = known.get_written_scores(options)
    given, scored = (
        options._given.get(_NAME, options.initial_population),
        known.count_scored(scores),
    )
    if (rows := _read_given_rows(problem, options, start)) is not None:
        if not len(rows):
            raise ValueError(f"{_NAME} holds no points. Leave it out.")
        if start and isinstance(start.points, State | tables.Scored):
            rows = _sample_evenly(rows, len(rows) if scored else options.population_size)
    if scored > (0 if rows is None else len(rows := _reshape_to_rows(problem, rows))):
        raise ValueError(
            f"initial_scores has {scored} rows, more than initial_population. Give the point that "
            "each row belongs to."
        )
    if rows is not None:
        x, allowed = _check_rows(problem, rows, scored)
        if scored:
            scores = tables.align_rows("initial_scores", scores, given)
            fields["known"] = PriorTrials(x[:scored], scores, allowed[:scored])
        if scored < len(x):
            refuse_too_many_rows(int(allowed.sum()), options.population_size)
        fields[_NAME] = x[np.flatnonzero(allowed)[: options.population_size]]
    # A table of plain numbers counts as rows, whatever other columns it has.
    as_rows = (table := tables.read_table(given)) and table.ordered and not problem._typed
    if start and not as_rows and options.creation is None and options.initial_range is None:
        fields |= _create_around_rows(problem, fields[_NAME])
    if options.initial_range is not None:
        ends = _arrange_option(problem, options, "initial_range")
        fields["initial_range"] = _check_initial_range(problem, ends)
    return fields


def drop_blank_rows(options: Options) -> Options:
    """Return the options without the wholly empty rows of a table of prior trials."""
    # A table with empty rows is always deferred.
    if not isinstance(start := options.initial_population, DeferredInput):
        return options
    rows, scores = tables.drop_blank_rows(start.points, known.get_written_scores(options))
    if rows is start.points:
        return options
    return options.replace(initial_population=rows, initial_scores=scores)


def _read_given_rows(
    problem: Problem, options: Options, start: DeferredInput | None
) -> AnyArray | None:
    """Return the user's initial points as flat rows, or None if there are none."""
    given = options._given.get(_NAME, options.initial_population)
    if start:
        return points.read_points(_NAME, problem, start.points)
    if problem.labels is None and tables.read_table(given):
        return points.read_points(_NAME, problem, given)
    return None if given is None else _arrange_option(problem, options, _NAME)


def count_given(problem: Problem, options: Options) -> tuple[int, int]:
    """Count the prior trials within the search space, and the members that the user's points need.

    Scored points, and those of an earlier run, are truncated to fit, and so need none.
    """
    start, scored = (
        find_deferred_start(problem, options),
        known.count_scored(known.get_written_scores(options)),
    )
    if (rows := _read_given_rows(problem, options, start)) is None:
        return scored, 0
    rows = _reshape_to_rows(problem, rows)
    outside = int(_flag_rows(_find_violations(problem, rows), len(rows))[:scored].sum())
    is_of_a_run = start and isinstance(start.points, State | tables.Scored)
    return scored - outside, 0 if is_of_a_run or scored >= len(rows) else len(rows) - outside


def _sample_evenly(rows: AnyArray, most: int) -> AnyArray:
    """Return at most `most` of a result's points, evenly spaced in their order."""
    return rows[np.linspace(0, len(rows) - 1, min(len(rows), most)).round().astype(int)]


def find_deferred_start(problem: Problem, options: Options) -> DeferredInput | None:
    """Return the initial population if it is a pytree, a table or a result, and None for plain
    rows."""
    rows, table = options.initial_population, options._given.get(_NAME)
    if rows is None or isinstance(rows, DeferredInput):
        return rows if table is None else DeferredInput(table)
    if problem.variables is None:
        return None
    if problem.variables.domains and table is not None:
        return DeferredInput(table)
    # A tuple of arrays of one shape looks like rows.
    fits = rows.shape[1:] == problem.variables.shapes[0] and rows.size == problem.n_var
    if fits and len(rows) == len(problem.variables.shapes) > 1 and rows.ndim == 2:
        return DeferredInput(problem.variables.tree.unflatten(list(rows)))
    return None


def _create_around_rows(problem: Problem, rows: AnyArray) -> dict[str, object]:
    """Return the options that create the other members around `rows`, and search at their scale."""
    xp, reach = (
        jnp if is_traced(problem, rows) else np,
        cast(points.estimate_search_radius(problem, rows), problem.dtype),
    )
    bounded = xp.isfinite(problem.ub - problem.lb)
    ends = (problem.lb, rows.min(0) - 2 * reach), (problem.ub, rows.max(0) + 2 * reach)
    with set_precision(problem):
        centres = cast(problem.space.encode(rows), problem.dtype)
    bound = {"centres": centres, "redrawn": problem.space.make_mask("categories")}
    return {
        "creation": Partial(create_around, reach=reach, **bound),
        "initial_range": xp.stack([xp.where(bounded, *pair) for pair in ends]),
    }


def _arrange_option(problem: Problem, options: Options, name: str) -> AnyArray:
    """Return an option's array with its columns in the flat order of the variables."""
    value: PyTree = options._given.get(name, getattr(options, name))
    value = value.points if isinstance(value, DeferredInput) else value
    if name == "initial_range" and np.size(value) == 2 and not tables.read_table(value):
        return getattr(options, name)
    return validation.read_array(name, get_variable_names(problem).arrange(name, value))


def _reshape_to_rows(problem: Problem, rows: AnyArray) -> AnyArray:
    """Reshape initial points to (rows, n_var), or raise an error if they have other columns."""
    if rows.ndim < 2:
        rows = rows.reshape((-1, 1) if problem.n_var == 1 else (1, -1))
    if rows.shape[1] != problem.n_var:
        raise ValueError(
            f"initial_population must have {problem.n_var} columns, one for each variable, but "
            f"has shape {rows.shape}."
        )
    return rows


def _find_violations(problem: Problem, rows: AnyArray) -> dict[str, np.ndarray]:
    """Return, by the rule's name, a mask of the rows or entries that lie outside the search
    space."""
    if is_traced(rows, problem.lb, problem.ub, problem.A, problem.b, problem.A_eq, problem.b_eq):
        return {}
    off = violates_linear_constraints(problem, rows)
    violations = dict(points.find_domain_errors(problem, np.asarray(rows)))
    return violations | ({"linear constraints": off} if off.any() else {})


def _flag_rows(violations: dict[str, np.ndarray], count: int) -> np.ndarray:
    """Return the (count,) mask of the rows that break any rule."""
    masks = (mask.reshape(count, -1) for mask in violations.values())
    return np.hstack([np.zeros((count, 1), bool), *masks]).any(1)


def _check_rows(problem: Problem, rows: AnyArray, scored: int) -> tuple[AnyArray, np.ndarray]:
    """Clip the initial points and warn of any outside the search space.

    Return them, and a mask of those to use. A scored point outside the space is left out, since
    moving it would make its scores wrong.
    """
    violations = _find_violations(problem, rows)
    if (wrong := violations.get("permutations")) is not None:
        row = np.argwhere(wrong)[0, 0]
        raise ValueError(
            f"Row {row} of initial_population has {rows[row][wrong[row]]} for a permutation. Give "
            "each number from 0 up once."
        )
    is_scored = np.arange(len(rows)) < scored
    outside = _flag_rows(violations, len(rows)) & is_scored
    if scored and outside.sum() == scored:
        rule, mask = next(iter(violations.items()))
        raise ValueError(
            f"No scored trial of initial_population can be used. They violate the {rule}, first in "
            f"{points.describe_position(problem, np.asarray(rows), mask)}. Check the units and "
            "the columns, or leave the log out."
        )
    for rule, mask in violations.items():
        for part, fate in (
            (is_scored, f"has scored trials that violate the {rule}, and are never returned"),
            (~is_scored, f"is {_REMEDIES[rule]}"),
        ):
            if (flagged := (mask.T & part).T).any():
                where = points.describe_position(problem, np.asarray(rows), flagged)
                validation.warn(f"initial_population {fate}, first in {where}.")
    if not is_traced(rows, problem.lb, problem.ub):
        rows = np.where(outside[:, None], rows, np.clip(rows, problem.lb, problem.ub))
    return cast(rows, problem.dtype), ~outside


def violates_linear_constraints(
    problem: Problem, rows: AnyArray, share: float = 1e-9
) -> np.ndarray:
    """Tell for each row whether it violates a linear constraint by more than `share` of its
    terms."""
    off, slack = np.zeros(len(rows), bool), max(16 * float(np.finfo(problem.dtype).eps), share)
    for matrix, limit, signed in (
        (problem.A, problem.b, np.array),
        (problem.A_eq, problem.b_eq, np.abs),
    ):
        if matrix is not None:
            size = np.abs(rows) @ np.abs(matrix).T + np.abs(limit) + 1e-300
            off |= (signed(rows @ matrix.T - limit) / size > slack).any(1)
    return off


def describe_table(table: object) -> dict[str, object]:
    """Return a table's contents as plain data, by which a checkpoint can tell two tables apart."""
    found = tables.read_table(table)
    return (
        {"f": getattr(table, "f", table)}
        if found is None
        else {str(n): c for n, c in found.columns.items()}
    )


def _check_initial_range(problem: Problem, ends: AnyArray) -> AnyArray:
    """Check an initial range against the bounds, and return it as (2, n_var)."""
    if (ends.ndim and len(ends) != 2) or (not is_traced(ends) and np.any(ends[0] > ends[1])):
        raise ValueError("initial_range must hold a low and then a high for each variable.")
    ends = ends.reshape(2, -1)
    if ends.shape[1] not in (1, problem.n_var):
        raise ValueError(
            f"initial_range has {ends.shape[1]} entries at each end, but there are "
            f"{problem.n_var} variables. Give one for each, or one for all."
        )
    if not is_traced(ends, problem.lb, problem.ub):
        ends = cast(ends, problem.dtype)
        apart = ((ends[1] < problem.lb) | (ends[0] > problem.ub)) & (problem.lb < problem.ub)
        validation.refuse_entries(
            "initial_range", apart, "lies outside the bounds. Move it inside."
        )
    return cast(ends, problem.dtype) + np.zeros((2, problem.n_var), problem.dtype)
