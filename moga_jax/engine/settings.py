"""Fitting options to a problem: defaults filled in, every number an array of a fixed type."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from moga_jax.backend import Numbers, PyTree
from moga_jax.constraints import region
from moga_jax.constraints.violation import EQUALITY_TOLERANCE
from moga_jax.engine import stopping
from moga_jax.model import (
    INT_MAX,
    Options,
    Problem,
    coding,
    has_linear,
    integer_mask,
    is_traced,
    starts,
    unchecked,
    validation,
)
from moga_jax.model.options import Start, Tolerance, changed_settings, island_sizes
from moga_jax.model.problem import columns_of
from moga_jax.model.validation import cast
from moga_jax.operators.creation import creation_around
from moga_jax.operators.mutation import default_rate

MAX_ENTRIES = 10**9  # so that an int32 can index parents and children together
_REALS = (
    *("pareto_fraction", "function_tolerance", "advance_tolerance"),
    *("crossover_rate", "crossover_index", "mutation_rate", "mutation_index", "migration_fraction"),
)
_COUNTS = ("max_generations", "max_evaluations", "max_stall_generations", "migration_interval")


def checked_pair(problem: Problem, options: Options | None) -> tuple[Problem, Options]:
    if not isinstance(problem, Problem):
        raise TypeError(
            f"problem must be a Problem, not {type(problem).__name__}. "
            "Wrap a function as Problem(fun, lb=..., ub=...)."
        )
    if not isinstance(options, Options | None):
        raise TypeError(
            f"options must be an Options, not {type(options).__name__}. "
            "Write Options(population_size=..., ...), and pass a seed by keyword."
        )
    options = Options() if options is None else options
    _refuse_too_many_entries(problem, options)
    return problem, options


def fit(problem: Problem, options: Options) -> tuple[Problem, Options]:
    """The problem with its feasible region worked out, and options in which no change of a
    number, or from None to a number, changes a type. Raises `region.Contradiction`."""
    if fresh := options.tolerance is None:
        _refuse_idle_settings(options)
        options = _resolve(problem, options)
    numbers = (problem.lb, problem.ub, problem.A, problem.b, problem.A_eq, problem.b_eq)
    if fresh and has_linear(problem) and problem.region is None and not is_traced(numbers):
        limit = (
            math.inf
            if options.max_time is None or is_traced(options.max_time)
            else options.max_time
        )
        problem = unchecked(problem, region=region.feasible_region(coding.on_grid(problem), limit))
    return problem, options


def _refuse_too_many_entries(problem: Problem, options: Options) -> None:
    for name in ("population_size", "archive_size"):
        if (entries := (getattr(options, name) or 0) * problem.n_var) > MAX_ENTRIES:
            raise ValueError(
                f"{name} times n_var is {entries:,}, but the limit is {MAX_ENTRIES:,}. One copy "
                f"would take {entries * problem.dtype.itemsize / 1e9:,.0f} GB of memory, and a run "
                f"needs about 14. Lower {name}."
            )


def _refuse_idle_settings(options: Options) -> None:
    for name, value in changed_settings(options).items():
        unused = name.startswith("migration") and len(island_sizes(options)) == 1
        if unused and isinstance(value, int | float | str):
            raise ValueError(f"{name} needs islands to migrate between. Set subpopulations too.")
    if (
        isinstance(changed_settings(options).get("penalty"), float)
        and options.constraint_handling != "penalty"
    ):
        raise ValueError('penalty needs constraint_handling="penalty" too.')
    if options.constraint_handling != "domination" and len(island_sizes(options)) > 1:
        raise ValueError('subpopulations work only with constraint_handling="domination".')
    if options.crowding is not None and options.distance_space != "objectives":
        raise ValueError("crowding replaces the crowding distance, so leave distance_space out.")


def _resolve(problem: Problem, options: Options) -> Options:
    defaults = {
        "max_generations": min(200 * problem.n_var, INT_MAX),
        "max_evaluations": INT_MAX,
        "max_stall_generations": INT_MAX,
        "mutation_rate": default_rate(problem.n_var),
    }
    fields: dict[str, Any] = {}
    for name in (*_REALS, *_COUNTS, "penalty", "grid_depth"):
        value = getattr(options, name)
        dtype = np.int32 if name in _COUNTS else problem.dtype
        fields[name] = cast(defaults[name] if value is None else value, dtype)
    for name in ("crossover_fraction", "initial_scores", "sigma_share", "reference_directions"):
        if getattr(options, name) is not None:
            fields[name] = cast(getattr(options, name), problem.dtype)
    if (search := options.local_search) is not None:
        if problem.host and (search.interval is not None or search.optimizer is not None):
            raise ValueError(
                "A host=True function has no gradient. Write it with jax.numpy, or use "
                "GradientSearch(interval=None), which ends the run with SciPy's SLSQP."
            )
        fields["local_search"] = jax.tree.map(lambda count: cast(count, np.int32), search)
    chosen = changed_settings(options)
    if problem.has_aux and options.initial_scores is not None:
        raise ValueError("initial_scores lacks the extra outputs of has_aux=True. Leave it out.")
    if (start := _structured_start(problem, options)) is not None:
        rows = starts.rows_of(problem, start.points, options.population_size)
        rows = fields["initial_population"] = _initial_rows(problem, options, rows)
        chosen = chosen | {"initial_population": rows}
        if options.creation is None and options.initial_range is None:
            fields |= _around(problem, rows)
    elif options.initial_population is not None:
        rows = _by_label(problem, options, "initial_population")
        fields["initial_population"] = _initial_rows(problem, options, rows)
    if options.record_every is not None:
        fields["record_every"] = cast(options.record_every, np.int32)
    if scored_rows(options) > len(fields.get("initial_population", ())):
        raise ValueError(
            f"initial_scores has {scored_rows(options)} rows, more than initial_population. "
            "Give the point that each row belongs to."
        )
    budget, needed = fields["max_evaluations"], options.population_size - scored_rows(options)
    if not is_traced(budget) and budget < needed:
        raise ValueError(
            f"max_evaluations={budget} does not cover the first population of {needed}. "
            "Raise it, or lower population_size."
        )
    if options.initial_range is not None:
        fields["initial_range"] = _initial_range(
            problem, _by_label(problem, options, "initial_range")
        )
    tolerance = _tolerance(options.constraint_tolerance, problem.dtype)
    fields |= {"tolerance": tolerance, "constraint_tolerance": tolerance.ineq}
    return unchecked(options, chosen=chosen, **fields)


def check_for_noise(algorithm: str, steady_state: bool, options: Options) -> None:
    if steady_state:
        raise ValueError(
            f"{algorithm} evaluates one point at a time and never returns to one, so it cannot "
            "take stochastic=True. Choose another algorithm."
        )
    budget, size = options.max_evaluations, options.archive_size or options.population_size
    needed = options.population_size + stopping.LEAST_ROUNDS * size
    if not is_traced(budget) and budget < needed:
        raise ValueError(
            f"With stochastic=True, max_evaluations must cover the first population and the fresh "
            f"scoring of the front, which is {needed}, not {budget}. Raise it, or lower "
            "population_size."
        )


def _structured_start(problem: Problem, options: Options) -> Start | None:
    rows, table = options.initial_population, options._given.get("initial_population")
    if rows is None or isinstance(rows, Start):
        return rows
    if problem.variables is None:
        return None
    if problem.variables.forms and table is not None:
        return Start(table)
    # A tuple of arrays of one shape looks like rows.
    fits = rows.shape[1:] == problem.variables.shapes[0] and rows.size == problem.n_var
    if fits and len(rows) == len(problem.variables.shapes) > 1 and rows.ndim == 2:
        return Start(problem.variables.tree.unflatten(list(rows)))
    return None


def _around(problem: Problem, rows: Numbers) -> dict[str, PyTree]:
    """The options that create the other members around `rows`, and search at their scale."""
    xp, reach = (
        jnp if is_traced(problem, rows) else np,
        cast(starts.reach(problem, rows), problem.dtype),
    )
    bounded = xp.isfinite(problem.ub - problem.lb)
    ends = (problem.lb, rows.min(0) - 2 * reach), (problem.ub, rows.max(0) + 2 * reach)
    bound = {
        "centres": coding.encoded(problem, rows),
        "redrawn": coding.flags(problem, "categories"),
    }
    return {
        "creation": Partial(creation_around, reach=reach, **bound),
        "initial_range": xp.stack([xp.where(bounded, *pair) for pair in ends]),
    }


def _tolerance(given: PyTree, dtype: np.dtype) -> Tolerance:
    ineq, eq = given if isinstance(given, tuple) else (given, given)
    return Tolerance(
        cast(0 if ineq is None else ineq, dtype),
        cast(EQUALITY_TOLERANCE if eq is None else eq, dtype),
        cast(eq is None, bool),
    )


def _by_label(problem: Problem, options: Options, name: str) -> Numbers:
    value: PyTree = options._given.get(name, getattr(options, name))
    if name == "initial_range" and np.size(value) == 2:
        return getattr(options, name)
    return validation.array(name, columns_of(problem).arranged(name, value))


def _initial_rows(problem: Problem, options: Options, rows: Numbers) -> Numbers:
    if rows.ndim < 2:
        rows = rows.reshape((-1, 1) if problem.n_var == 1 else (1, -1))
    if rows.shape[1] != problem.n_var or len(rows) > options.population_size:
        raise ValueError(
            f"initial_population must have {problem.n_var} columns, one for each variable, and at "
            f"most {options.population_size} rows, but has shape {rows.shape}."
        )
    if is_traced(rows, problem.lb, problem.ub, problem.A, problem.b, problem.A_eq, problem.b_eq):
        return cast(rows, problem.dtype)
    clipped = np.clip(rows, problem.lb, problem.ub)
    # A row on a bound as the user gave it is inside, though the bound was rounded inward.
    slack = 2 * float(np.finfo(problem.dtype).eps)
    stepped = coding.flags(problem, "stepped")
    faults = {
        "clipped to the bounds": np.abs(rows - clipped) > slack * np.abs(clipped),
        "rounded to whole numbers": integer_mask(problem) & ~stepped & (rows % 1 != 0),
        "rounded to their steps": stepped
        & (coding.in_steps(problem, cast(clipped, problem.dtype)) % 1 != 0),
    }
    for start, end in problem.kinds.permutations if problem.kinds else ():
        for row in np.flatnonzero((np.sort(rows[:, start:end]) != np.arange(end - start)).any(1)):
            raise ValueError(
                f"Row {row} of initial_population has {rows[row, start:end]} for a permutation. "
                f"Give each number from 0 to {end - start - 1} once."
            )
    for matrix, limit, signed in (
        (problem.A, problem.b, np.array),
        (problem.A_eq, problem.b_eq, np.abs),
    ):
        if matrix is not None:
            miss = signed(rows @ matrix.T - limit) / (
                np.abs(rows) @ np.abs(matrix).T + np.abs(limit) + 1e-300
            )
            faults["moved onto the linear constraints"] = faults.get(
                "moved onto the linear constraints", False
            ) | (miss > max(8 * slack, 1e-9)).any(1)
    for remedy, faulty in faults.items():
        if faulty.any():
            row, *column = np.argwhere(faulty)[0]
            where = f"row {row}" + "".join(f", column {j} ({rows[row, j]})" for j in column)
            if row < scored_rows(options):
                raise ValueError(
                    f"initial_population would be {remedy} in {where}, which makes its "
                    "initial_scores wrong. Mend the row, or leave its scores out."
                )
            validation.warn(f"initial_population is {remedy}, first in {where}.")
    return cast(clipped, problem.dtype)


def scored_rows(options: Options) -> int:
    return 0 if options.initial_scores is None else len(options.initial_scores)


def _initial_range(problem: Problem, ends: Any) -> Any:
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
