"""How to optimise."""

import functools
import inspect
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from jax.tree_util import Partial

from moga_jax import validation
from moga_jax.local_search import GradientSearch
from moga_jax.record import Record
from moga_jax.validation import INT_MAX, number, whole

# Ranks of parents and children must stay exact in float32.
MAX_POPULATION = 1_000_000
OPERATORS = ("creation", "selection", "crossover", "mutation", "crowding")


class Options(Record):
    """The settings of a run. An immutable pytree: only shapes and choices of code are static.

    Args:
        population_size: Members kept, and children bred, in each generation.
        max_generations: The generation limit. None is 200 times the number of variables.
        max_evaluations: A budget that is never exceeded. None is no budget.
        max_time: Seconds for each run, without compilation. None is no limit.
        pareto_fraction: The largest share of the population that rank 1 keeps. 1 is plain NSGA-II.
        thinning: How a rank that does not fit is cut. "iterative" drops the most crowded member
            and measures again; "once" is the paper's one pass by crowding distance.
        distance_space: Measure crowding among "objectives" or among "variables".
        archive_size: Return up to this many of the best points of the whole run. None returns
            the last generation's front.
        local_search: A `GradientSearch`, or None.
        max_stall_generations: The window of the convergence stop. None turns that stop off.
        function_tolerance: The change in spread below which the front counts as settled.
        advance_tolerance: The move of the front, as a share of its range, that restarts the
            window. `math.inf` lets the spread decide alone.
        constraint_tolerance: How far `ineq` may exceed 0, and `eq` may differ from 0.
            None is 0 for `ineq` and 1e-3 for `eq`.
        crossover_rate: The chance that a pair of parents is crossed.
        crossover_index: SBX's distribution index. Larger keeps children nearer their parents.
        crossover_fraction: The share of children made by crossover alone; the others are made
            by mutation alone, as in `gamultiobj`. None crosses and then mutates every child.
        mutation_rate: The chance that a variable mutates. None is min(1 / n_var, 1 / 2).
        mutation_index: Polynomial mutation's distribution index.
        initial_population: Up to `population_size` rows to start from. The rest are created.
        initial_scores: The objectives of the first rows of `initial_population`, which are then
            not evaluated again.
        initial_range: `(low, high)`, where new members are drawn. None follows the bounds.
        subpopulations: A number of islands, or their sizes, which sum to `population_size`.
        migration_interval: The generations between migrations.
        migration_fraction: The share of the smaller of two islands that migrates.
        migration_direction: "forward" around the ring of islands, or "both" ways.
        creation: An operator in place of `operators.uniform_creation`.
        selection: An operator in place of `operators.shuffled_tournament`.
        crossover: An operator in place of `operators.sbx`.
        mutation: An operator in place of `operators.polynomial_mutation`.
        crowding: A measure in place of the crowding distance.
        constraint_handling: "domination" ranks infeasible members last, by their summed violation.
            "fonseca_fleming" ranks them by dominance among their separate violations. "penalty"
            adds the squared violations to every objective. The front returned is always feasible.
        penalty: The factor of those squares.
        bits: For `baselines`, the bits that code each variable, at most 32.
        sigma_share: For `baselines`, the radius of a niche. None is the algorithm's own rule.
        comparison_size: For `baselines.npga`. None is a tenth of the population.
        external_size: For `baselines.spea`. None is a quarter of the population.
        grid_depth: For `baselines.paes`: each objective's range is halved this many times.

    >>> Options(pareto_fraction=0.35).replace(population_size=50)
    Options(population_size=50, pareto_fraction=0.35)
    """

    _static = (
        "population_size",
        "archive_size",
        "thinning",
        "distance_space",
        "subpopulations",
        "migration_direction",
        *("constraint_handling", "bits", "comparison_size", "external_size"),
    )
    _traced = (
        *("max_generations", "max_evaluations", "max_time", "pareto_fraction"),
        *("max_stall_generations", "function_tolerance", "advance_tolerance"),
        *("constraint_tolerance", "crossover_rate", "crossover_index"),
        *("mutation_rate", "mutation_index", "crossover_fraction"),
        *("initial_population", "initial_scores", "initial_range"),
        *("migration_interval", "migration_fraction", "local_search", *OPERATORS),
        *("penalty", "sigma_share", "grid_depth"),
    )

    _derived = ("fitted",)

    fitted: Any = None  # an empty tuple once `settings.fit` has checked them against a problem
    chosen: Any = None  # what `changed_settings` gave before that; compiled code does not get it
    population_size: int
    thinning: str
    archive_size: int | None
    local_search: Any
    distance_space: str
    max_generations: Any
    max_evaluations: Any
    max_time: Any
    pareto_fraction: Any
    max_stall_generations: Any
    function_tolerance: Any
    advance_tolerance: Any
    constraint_tolerance: Any
    crossover_rate: Any
    crossover_index: Any
    mutation_rate: Any
    mutation_index: Any
    initial_population: Any
    initial_range: Any
    creation: Any
    selection: Any
    crossover: Any
    mutation: Any
    crowding: Any
    crossover_fraction: Any
    initial_scores: Any
    subpopulations: int | tuple[int, ...]
    migration_interval: Any
    migration_fraction: Any
    migration_direction: str
    constraint_handling: str
    penalty: Any
    bits: int
    sigma_share: Any
    comparison_size: int | None
    external_size: int | None
    grid_depth: Any

    def __init__(
        self,
        *,
        population_size: int = 100,
        max_generations: int | None = None,
        max_evaluations: int | None = None,
        max_time: float | None = None,
        pareto_fraction: float = 1.0,
        thinning: str = "iterative",
        distance_space: str = "objectives",
        archive_size: int | None = None,
        local_search: GradientSearch | None = None,
        max_stall_generations: int | None = 100,
        function_tolerance: float = 1e-4,
        advance_tolerance: float = 0.01,
        constraint_tolerance: float | None = None,
        crossover_rate: float = 0.9,
        crossover_index: float = 20.0,
        crossover_fraction: float | None = None,
        mutation_rate: float | None = None,
        mutation_index: float = 20.0,
        initial_population: Any = None,
        initial_scores: Any = None,
        initial_range: Any = None,
        subpopulations: Any = 1,
        migration_interval: int = 20,
        migration_fraction: float = 0.2,
        migration_direction: str = "forward",
        creation: Callable[..., Any] | None = None,
        selection: Callable[..., Any] | None = None,
        crossover: Callable[..., Any] | None = None,
        mutation: Callable[..., Any] | None = None,
        crowding: Callable[..., Any] | None = None,
        constraint_handling: str = "domination",
        penalty: float = 1e6,
        bits: int = 30,
        sigma_share: float | None = None,
        comparison_size: int | None = None,
        external_size: int | None = None,
        grid_depth: int = 4,
        **unknown: Any,
    ) -> None:
        validation.check_names("Options", unknown, self._static + self._traced)
        size = _size("population_size", population_size)
        self._fill(
            _given={},
            population_size=size,
            archive_size=_optional(_size, "archive_size", archive_size),
            local_search=_optional(_search, "local_search", local_search),
            max_generations=_optional(_limit, "max_generations", max_generations, 0),
            max_evaluations=_optional(_limit, "max_evaluations", max_evaluations, 1),
            max_time=_optional(number, "max_time", max_time, 0),
            pareto_fraction=number("pareto_fraction", pareto_fraction, 0, 1, above=True),
            thinning=validation.choice("thinning", thinning, ("iterative", "once")),
            distance_space=validation.choice(
                "distance_space", distance_space, ("objectives", "variables")
            ),
            max_stall_generations=_optional(
                _limit, "max_stall_generations", max_stall_generations, 1
            ),
            function_tolerance=number("function_tolerance", function_tolerance, 0),
            advance_tolerance=number("advance_tolerance", advance_tolerance, 0),
            constraint_tolerance=_optional(number, "constraint_tolerance", constraint_tolerance, 0),
            crossover_rate=number("crossover_rate", crossover_rate, 0, 1),
            crossover_index=number("crossover_index", crossover_index, 0, 1e9),
            mutation_rate=_optional(number, "mutation_rate", mutation_rate, 0, 1),
            mutation_index=number("mutation_index", mutation_index, 0, 1e9),
            initial_population=_optional(_rows, "initial_population", initial_population, size),
            initial_range=_optional(_range, "initial_range", initial_range),
            creation=_optional(_operator, "creation", creation),
            selection=_optional(_operator, "selection", selection),
            crossover=_optional(_operator, "crossover", crossover),
            mutation=_optional(_operator, "mutation", mutation),
            crowding=_optional(_operator, "crowding", crowding),
            crossover_fraction=_optional(number, "crossover_fraction", crossover_fraction, 0, 1),
            initial_scores=_optional(_scores, "initial_scores", initial_scores),
            subpopulations=_islands("subpopulations", subpopulations, size),
            migration_interval=whole("migration_interval", migration_interval, 1),
            migration_fraction=number("migration_fraction", migration_fraction, 0, 1),
            migration_direction=validation.choice(
                "migration_direction", migration_direction, ("forward", "both")
            ),
            constraint_handling=validation.choice(
                "constraint_handling",
                constraint_handling,
                ("domination", "fonseca_fleming", "penalty"),
            ),
            penalty=number("penalty", penalty, 0, 1e30, above=True),
            bits=_up_to("bits", bits, 32),
            sigma_share=_optional(number, "sigma_share", sigma_share, 0, 1e30),
            comparison_size=_optional(_up_to, "comparison_size", comparison_size, size),
            external_size=_optional(_up_to, "external_size", external_size, 5000),
            grid_depth=whole("grid_depth", grid_depth, 1, 20),
        )

    def __repr__(self) -> str:
        shown = (f"{name}={brief(value)}" for name, value in changed_settings(self).items())
        return f"Options({', '.join(shown)})"


def changed_settings(options: Record) -> dict[str, Any]:
    """The settings that differ from their defaults."""
    if (chosen := getattr(options, "chosen", None)) is not None:
        return chosen
    changed = {}
    for name, default in _defaults(options.__class__.__init__).items():
        value = getattr(options, name)
        if value != default if isinstance(value, int | float | str) else value is not default:
            changed[name] = value
    return changed


@functools.cache
def _defaults(init: Callable[..., None]) -> dict[str, Any]:
    parameters = inspect.signature(init).parameters.values()
    return {p.name: p.default for p in parameters if p.default is not p.empty}


def island_sizes(options: Options) -> tuple[int, ...]:
    count, size = options.subpopulations, options.population_size
    return count if isinstance(count, tuple) else tuple((size + i) // count for i in range(count))


def brief(value: Any) -> str:
    if isinstance(value, Partial):
        return getattr(value.func, "__name__", "<function>")
    return f"<array {value.shape}>" if getattr(value, "ndim", 0) else repr(value)


def _optional(check: Callable[..., Any], name: str, value: Any, *limits: Any) -> Any:
    return None if value is None else check(name, value, *limits)


def _size(name: str, value: Any) -> int:
    return whole(name, value, 2, MAX_POPULATION, static=True)


def _up_to(name: str, value: Any, most: int) -> int:
    return whole(name, value, 1, most, static=True)


def _search(name: str, value: Any) -> GradientSearch:
    if not isinstance(value, GradientSearch):
        raise TypeError(f"{name} must be a GradientSearch(...), not {value!r}.")
    return value


def _limit(name: str, value: Any, low: int) -> Any:
    return INT_MAX if isinstance(value, float) and value == math.inf else whole(name, value, low)


def _finite(name: str, value: Any) -> Any:
    clean = validation.array(name, value)
    if not validation.is_traced(clean):
        validation.refuse_entries(name, np.isinf(clean), "is infinite. Give a finite number.")
        clean.flags.writeable = False
    return clean


def _rows(name: str, value: Any, most: int) -> Any:
    rows = _finite(name, value)
    if rows.ndim > 2:
        raise ValueError(f"{name} must have one row for each member, but has shape {rows.shape}.")
    if rows.ndim == 2 and len(rows) > most:
        raise ValueError(
            f"{name} has {len(rows)} rows, but population_size is {most}. "
            "Raise population_size, or pass fewer rows."
        )
    return rows if rows.size else None


def _scores(name: str, value: Any) -> Any:
    rows = validation.array(name, value)
    if rows.ndim > 2:
        raise ValueError(f"{name} must have one row for each member, but has shape {rows.shape}.")
    return rows.reshape(-1, *rows.shape[-1:] or (1,)) if rows.size else None


def _islands(name: str, value: Any, size: int) -> int | tuple[int, ...]:
    if np.ndim(value) == 0:
        return whole(name, value, 1, size // 2, static=True)
    sizes = tuple(whole(f"Each of {name}", one, 2, static=True) for one in np.ravel(value))
    if sum(sizes) != size:
        raise ValueError(f"{name} sum to {sum(sizes)}, so set population_size={sum(sizes)} too.")
    return sizes


def _range(name: str, value: Any) -> Any:
    ends = _finite(name, value)
    if ends.ndim not in (1, 2) or len(ends) != 2:
        raise ValueError(f"{name} must be (low, high): two numbers or two vectors of one length.")
    if not validation.is_traced(ends):
        validation.refuse_entries(name, np.asarray(ends[0] > ends[1]), "has low above high.")
    return ends


def _operator(name: str, value: Any) -> Partial:
    """As a pytree, so that the numbers bound with `jax.tree_util.Partial` are traced."""
    validation.function(name, value)
    return value if isinstance(value, Partial) else Partial(validation.hashable(value))
