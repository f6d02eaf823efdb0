"""Fitting options to a problem: defaults filled in, every number an array of a fixed type."""

import math
from collections.abc import Callable, Container

import jax
import numpy as np

from moga_jax.backend import PyTree, Scalar
from moga_jax.constraints import region
from moga_jax.constraints.violation import EQUALITY_TOLERANCE
from moga_jax.model import INT_MAX, Options, Problem, Settings, is_traced, limits
from moga_jax.model.option_checks import DeferredInput
from moga_jax.model.options import compute_island_sizes, find_changed_settings
from moga_jax.model.settings import Tolerance
from moga_jax.model.validation import cast
from moga_jax.operators.mutation import choose_mutation_rate
from moga_jax.reading import initial

_REALS = (
    *("pareto_fraction", "function_tolerance", "advance_tolerance"),
    *("crossover_rate", "crossover_index", "mutation_rate", "mutation_index", "migration_fraction"),
)
_COUNTS = ("max_generations", "max_evaluations", "max_stall_generations", "migration_interval")


def check_problem_and_options(problem: Problem, options: Options | None) -> tuple[Problem, Options]:
    """Check the types and the sizes of a problem and its options.

    None stands for the default options.
    """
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
    return problem, initial.drop_blank_rows(options)


def add_feasible_region(problem: Problem, seconds: float = math.inf) -> Problem:
    """Return the problem with the region of its linear constraints, or raise
    `region.Contradiction`."""
    space = problem.space
    if not space.has_linear or space.region is not None or is_traced(space):
        return problem
    rows = sum(len(b) for b in (space.b, space.b_eq) if b is not None)
    what = f"The search for points that meet {rows:,} linear constraints"
    limits.check_memory(100 * rows * space.n_var, what, "Use fewer rows or variables.")
    return problem._replace_unchecked(
        region=region.find_feasible_region(space.to_integer_grid(), seconds)
    )


def _refuse_too_many_entries(problem: Problem, options: Options) -> None:
    """Raise an error if the population, the archive or a permutation is past its limit."""
    for name in ("population_size", "archive_size"):
        entries = (getattr(options, name) or 0) * problem.n_var
        remedy = (
            f"One copy would take {limits.format_gigabytes(entries * problem.dtype.itemsize)} of "
            f"memory"
        )
        remedy += f", and a run needs about 14. Lower {name}."
        limits.check_size(limits.ENTRIES, entries, f"{name} times n_var is {{}}", remedy)
    for start, end in problem.space.permutations:
        work = options.population_size * (end - start) ** 2
        what = f"population_size times the square of Permutation({end - start})'s size is {{}}"
        limits.check_size(limits.PERMUTATION_WORK, work, what, "Lower either.")


def reset_unused_settings(options: Options, axes: Container[str]) -> Options:
    """Put a setting back to its default where another of a sweep's `axes` has switched it off."""
    idle = list[str]()
    if "constraint_handling" in axes and options.constraint_handling != "penalty":
        idle += ["penalty"]
    if "subpopulations" in axes and len(compute_island_sizes(options)) == 1:
        idle += ["migration_interval", "migration_fraction", "migration_direction"]
    defaults = Options()
    return options.replace(**{name: getattr(defaults, name) for name in idle}) if idle else options


def _refuse_unused_settings(options: Options) -> None:
    """Raise an error for a setting that would have no effect, or that conflicts with another."""
    for name, value in find_changed_settings(options).items():
        unused = name.startswith("migration") and len(compute_island_sizes(options)) == 1
        if unused and isinstance(value, int | float | str):
            raise ValueError(f"{name} needs islands to migrate between. Set subpopulations too.")
    if (
        isinstance(find_changed_settings(options).get("penalty"), float)
        and options.constraint_handling != "penalty"
    ):
        raise ValueError('penalty needs constraint_handling="penalty" too.')
    if options.constraint_handling != "domination" and len(compute_island_sizes(options)) > 1:
        raise ValueError('subpopulations work only with constraint_handling="domination".')
    if options.crowding is not None and options.distance_space != "objectives":
        raise ValueError("crowding replaces the crowding distance, so leave distance_space out.")


def fit_settings(problem: Problem, options: Options) -> Settings:
    """Fit options to a problem: fill in the defaults, and make every number an array."""
    _refuse_unused_settings(options)
    defaults = {
        "max_generations": min(200 * problem.n_var, INT_MAX),
        "max_evaluations": INT_MAX,
        "max_stall_generations": INT_MAX,
        "mutation_rate": choose_mutation_rate(problem.n_var),
    }
    fields: dict[str, PyTree] = {}
    for name in (*_REALS, *_COUNTS, "penalty", "grid_depth"):
        value = getattr(options, name)
        dtype = np.int32 if name in _COUNTS else problem.dtype
        fields[name] = cast(defaults[name] if value is None else value, dtype)
    for name in ("crossover_fraction", "sigma_share", "reference_directions"):
        if getattr(options, name) is not None:
            fields[name] = cast(getattr(options, name), problem.dtype)
    if (search := options.local_search) is not None:
        fields["local_search"] = jax.tree.map(lambda count: cast(count, np.int32), search)
    chosen = find_changed_settings(options)
    start = initial.find_deferred_start(problem, options)
    fields |= initial.read_initial_options(problem, options, start)
    if start:
        chosen = chosen | {"initial_population": fields["initial_population"]}
    for name in ("initial_scores", "initial_range"):  # a checkpoint tells them apart by value
        if isinstance(chosen.get(name), DeferredInput):
            chosen = chosen | {name: initial.describe_table(getattr(options, name).points)}
    if options.record_every is not None:
        fields["record_every"] = cast(options.record_every, np.int32)
    budget = fields["max_evaluations"]
    needed = options.population_size - (fields["known"].usable if "known" in fields else 0)
    if not is_traced(budget) and budget < needed:
        raise ValueError(
            f"max_evaluations={budget} does not cover the first population of {needed}. "
            "Raise it, or lower population_size."
        )
    tolerance = _make_tolerance(options.constraint_tolerance, problem.dtype)
    fields |= {"tolerance": tolerance, "constraint_tolerance": tolerance.ineq}
    # These two are for the driver, and no program may depend on them.
    return Settings.from_options(
        options, chosen=chosen, max_time=None, keep_evaluations=False, **fields
    )


def refit_settings(problem: Problem, options: Settings) -> Settings:
    """Fit to the problem whatever an algorithm has changed in its settings by `replace`."""
    if options.unfitted is None:
        return options
    new, names = fit_settings(problem, options.unfitted), options.unfitted._named or ()
    fields = {name: getattr(new, name) for name in names}
    if "constraint_tolerance" in names:
        fields["tolerance"] = new.tolerance
    if options.chosen is not None:
        fields["chosen"] = options.chosen | (new.chosen or {})
    return options._replace_unchecked(unfitted=None, unset=options.unset & new.unset, **fields)


def _make_tolerance(given: Scalar | tuple[Scalar | None, ...] | None, dtype: np.dtype) -> Tolerance:
    """Turn the option `constraint_tolerance` into arrays, with its defaults filled in."""
    ineq, eq = given if isinstance(given, tuple) else (given, given)
    return Tolerance(
        cast(0 if ineq is None else ineq, dtype),
        cast(EQUALITY_TOLERANCE if eq is None else eq, dtype),
        cast(eq is None, bool),
    )


Sizes = dict[str, int | None]  # some of `population_size`, `archive_size` and `Settings.batch`
Sizing = Callable[[Problem, Options, int], Sizes]  # it also gets the number of scored points


def choose_sizes(sizing: Sizing | None, problem: Problem, options: Options) -> Sizes:
    """Ask an algorithm for its sizes, and enlarge the population to hold the user's initial
    points."""
    if sizing is None:
        return {}
    scored, least = initial.count_given(problem, options)
    sizes = sizing(problem, options, scored)
    size = sizes.get("population_size")
    return sizes | {"population_size": max(size, least)} if size else sizes


def fit_with_sizes(problem: Problem, options: Options, sizes: Sizes) -> Settings:
    """Fit options to a problem, with the sizes that an algorithm has chosen."""
    if not sizes:
        return fit_settings(problem, options)
    own = {name: size for name, size in sizes.items() if name != "batch"}
    found = fit_settings(problem, options.replace(**own))
    # A checkpoint goes by what the user chose, so that it resumes with another budget.
    written = {name: value for name, value in find_changed_settings(options).items() if name in own}
    others = {name: value for name, value in (found.chosen or {}).items() if name not in own}
    return found.updated(chosen=others | written, batch=sizes.get("batch"))
