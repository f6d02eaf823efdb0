"""Fitting options to a problem: defaults filled in, every number an array of a fixed type."""

from typing import Any

import numpy as np

from moga_jax import validation
from moga_jax.operators.mutation import default_rate
from moga_jax.options import Options
from moga_jax.problem import Problem
from moga_jax.record import unchecked
from moga_jax.validation import INT_MAX, cast, is_traced

_REALS = (
    *("pareto_fraction", "function_tolerance", "advance_tolerance"),
    *("crossover_rate", "crossover_index", "mutation_rate", "mutation_index"),
)
_COUNTS = ("max_generations", "max_evaluations", "max_stall_generations")


def checked_pair(problem: Any, options: Any) -> tuple[Problem, Options]:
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
    return problem, Options() if options is None else options


def resolve(problem: Problem, options: Options) -> Options:
    """Options in which no change of a number, or from None to a number, changes a type."""
    defaults = {
        "max_generations": min(200 * problem.n_var, INT_MAX),
        "max_evaluations": INT_MAX,
        "max_stall_generations": INT_MAX,
        "mutation_rate": default_rate(problem.n_var),
        "constraint_tolerance": -1.0,
    }
    fields: dict[str, Any] = {}
    for name in (*_REALS, *_COUNTS, "constraint_tolerance"):
        value = getattr(options, name)
        dtype = np.int32 if name in _COUNTS else problem.dtype
        fields[name] = cast(defaults[name] if value is None else value, dtype)
    budget = fields["max_evaluations"]
    if not is_traced(budget) and budget < options.population_size:
        raise ValueError(
            f"max_evaluations={budget} does not cover the first population of "
            f"{options.population_size}. Raise it, or lower population_size."
        )
    if options.initial_population is not None:
        fields["initial_population"] = _initial_rows(problem, options)
    if options.initial_range is not None:
        fields["initial_range"] = _initial_range(problem, options.initial_range)
    return unchecked(options, **fields)


def _initial_rows(problem: Problem, options: Options) -> Any:
    rows = options.initial_population
    if rows.ndim < 2:
        rows = rows.reshape((-1, 1) if problem.n_var == 1 else (1, -1))
    if rows.shape[1] != problem.n_var or len(rows) > options.population_size:
        raise ValueError(
            f"initial_population must have {problem.n_var} columns, one for each variable, and at "
            f"most {options.population_size} rows, but has shape {rows.shape}."
        )
    if is_traced(rows, problem.lb, problem.ub):
        return cast(rows, problem.dtype)
    clipped = np.clip(rows, problem.lb, problem.ub)
    # A row on a bound as the user gave it is inside, though the bound was rounded inward.
    outside = np.abs(rows - clipped) > 2 * np.finfo(problem.dtype).eps * np.abs(clipped)
    if outside.any():
        row, column = np.argwhere(outside)[0]
        validation.warn(
            f"initial_population was clipped to the bounds: {outside.sum()} of its values lay "
            f"outside, the first in row {row}, column {column} ({rows[row, column]})."
        )
    return cast(clipped, problem.dtype)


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
