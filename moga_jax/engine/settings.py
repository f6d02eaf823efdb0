"""Fitting options to a problem: defaults filled in, every number an array of a fixed type."""

import math
from typing import Any

import jax
import numpy as np

from moga_jax.backend import PyTree
from moga_jax.backend.xla import platform
from moga_jax.constraints import region
from moga_jax.constraints.violation import EQUALITY_TOLERANCE
from moga_jax.engine import initial
from moga_jax.kernels import stop
from moga_jax.model import (
    INT_MAX,
    Options,
    Problem,
    coding,
    has_linear,
    is_traced,
    limits,
    unchecked,
)
from moga_jax.model.options import Start, Tolerance, changed_settings, is_unset, island_sizes
from moga_jax.model.validation import cast
from moga_jax.operators.mutation import default_rate

_LEAST_COPIES = 7  # of the population, in a step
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
        rows = sum(len(b) for b in (problem.b, problem.b_eq) if b is not None)
        what = f"The search for points that meet {rows:,} linear constraints"
        limits.refuse_memory(100 * rows * problem.n_var, what, "Use fewer rows or variables.")
        problem = unchecked(problem, region=region.feasible_region(coding.on_grid(problem), limit))
    return problem, options


def _refuse_too_many_entries(problem: Problem, options: Options) -> None:
    for name in ("population_size", "archive_size"):
        entries = (getattr(options, name) or 0) * problem.n_var
        remedy = (
            f"One copy would take {limits.gigabytes(entries * problem.dtype.itemsize)} of memory"
        )
        remedy += f", and a run needs about 14. Lower {name}."
        limits.refuse_past(limits.ENTRIES, entries, f"{name} times n_var is {{}}", remedy)
    for start, end in problem.kinds.permutations if problem.kinds else ():
        work = options.population_size * (end - start) ** 2
        what = f"population_size times the square of Permutation({end - start})'s size is {{}}"
        limits.refuse_past(limits.PERMUTATION_WORK, work, what, "Lower either.")


def refuse_too_large(problem: Problem, options: Options) -> None:
    """For the user's own loop, which needs at least this much. The driver has a closer estimate."""
    members = options.population_size + (options.archive_size or 0)
    if platform() == "cpu":
        limits.refuse_memory(
            _LEAST_COPIES * members * problem.n_var * problem.dtype.itemsize,
            f"population_size={options.population_size:,} with {problem.n_var:,} variables",
            "Lower population_size.",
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
    for name in ("crossover_fraction", "sigma_share", "reference_directions"):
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
    fields["sbx_unset"] = np.array([is_unset(options, f"crossover_{n}") for n in ("rate", "index")])
    start = initial.structured_start(problem, options)
    fields |= initial.fitted(problem, options, start)
    if start:
        chosen = chosen | {"initial_population": fields["initial_population"]}
    for name in ("initial_scores", "initial_range"):  # a checkpoint tells them apart by value
        if isinstance(chosen.get(name), Start):
            chosen = chosen | {name: initial.described(getattr(options, name).points)}
    if options.record_every is not None:
        fields["record_every"] = cast(options.record_every, np.int32)
    budget = fields["max_evaluations"]
    needed = options.population_size - (len(fields["known"].x) if "known" in fields else 0)
    if not is_traced(budget) and budget < needed:
        raise ValueError(
            f"max_evaluations={budget} does not cover the first population of {needed}. "
            "Raise it, or lower population_size."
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
    needed = options.population_size + stop.LEAST_ROUNDS * size
    if not is_traced(budget) and budget < needed:
        raise ValueError(
            f"With stochastic=True, max_evaluations must cover the first population and the fresh "
            f"scoring of the front, which is {needed}, not {budget}. Raise it, or lower "
            "population_size."
        )


def _tolerance(given: PyTree, dtype: np.dtype) -> Tolerance:
    ineq, eq = given if isinstance(given, tuple) else (given, given)
    return Tolerance(
        cast(0 if ineq is None else ineq, dtype),
        cast(EQUALITY_TOLERANCE if eq is None else eq, dtype),
        cast(eq is None, bool),
    )
