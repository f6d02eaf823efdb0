"""The options of a run."""

import functools
import inspect
from collections.abc import Sequence
from typing import Any

import numpy as np
from jax import Array
from jax.tree_util import Partial

from moga_jax.backend import FilePath, NumericInput, UserFunction
from moga_jax.model import limits, validation
from moga_jax.model import option_checks as checks
from moga_jax.model.local_search import GradientSearch
from moga_jax.model.record import Record, Setting, declare_settings
from moga_jax.model.validation import check_integer

OPERATORS = ("creation", "selection", "crossover", "mutation", "crowding")

Number = Setting[float, Array]
OptionalNumber = Setting[float | None, Array]
Choice = Setting[str, str]
Size = Setting[None, int | None]
Limit = Setting[int | float | None, Array]  # None and inf are no limit
Rows = Setting[NumericInput, Array | None]
Operator = Setting[UserFunction | None, Partial | None]


def _declare_choice(doc: str, *words: str) -> Choice:
    """Declare an option that takes one of some strings. The first is its default."""
    check = functools.partial(validation.check_choice, valid=words)
    return Setting(words[0], check, f"{doc}: {' or '.join(map(repr, words))}.", static=True)


_SIZE = checks.make_integer_check(2, limits.POPULATION, static=True)
_SHARE, _INDEX = checks.make_number_check(0, 1), checks.make_number_check(0, 1e9)


@declare_settings
class Options(Record):
    """The settings of a run. It is immutable, and `replace` gives a changed copy.

    It is a pytree, in which only shapes and choices of code are static.

    >>> Options(pareto_fraction=0.35).replace(population_size=50)
    Options(population_size=50, pareto_fraction=0.35)
    """

    # Read by the first population.
    population_size: Setting[int, int] = Setting(
        100,
        _SIZE,
        "The number of members, and of children in each generation. `adaptive` fits it to a "
        "small budget, and for `surrogate` it is the number of points proposed at once.",
        True,
    )
    initial_population: Setting[object, Any] = Setting(
        None,
        checks.check_initial_population,
        "Some or all of the first members, as rows, a table, a pytree or a result.",
    )
    initial_scores: Setting[object, Any] = Setting(
        None,
        checks.check_initial_scores,
        "The objectives of those members, and any constraints and extra outputs of `fun`.",
    )
    initial_range: Setting[object, Any] = Setting(
        None,
        checks.check_initial_range,
        "The `(low, high)` within which the first members are drawn. None means the bounds.",
    )
    creation: Operator = Setting(
        None,
        checks.check_operator,
        "Draws the first members. None means `operators.uniform_creation`, or "
        "`feasible_creation` with linear constraints.",
    )

    # Read by breeding.
    selection: Operator = Setting(
        None,
        checks.check_operator,
        "Picks the parents. None means `operators.shuffled_tournament`.",
    )
    crossover: Operator = Setting(
        None, checks.check_operator, "Crosses two parents. None means `operators.sbx`."
    )
    mutation: Operator = Setting(
        None, checks.check_operator, "Mutates a child. None means `operators.polynomial_mutation`."
    )
    crossover_rate: Number = Setting(0.9, _SHARE, "The chance that a pair of parents is crossed.")
    crossover_index: Number = Setting(
        20.0, _INDEX, "A larger index keeps children nearer their parents."
    )
    crossover_fraction: Setting[float, Array | None] = Setting(
        None,
        _SHARE,
        "The share of children made by crossover alone. The rest are only mutated. None crosses "
        "and mutates every child.",
    )
    mutation_rate: OptionalNumber = Setting(
        None, _SHARE, "The chance that a variable mutates. None means 1 / n_var, and at most 1/2."
    )
    mutation_index: Number = Setting(
        20.0, _INDEX, "A larger index makes a mutation's steps shorter."
    )
    local_search: Setting[GradientSearch | None, Any] = Setting(
        None,
        checks.check_local_search,
        "A `GradientSearch` that moves members toward the true front.",
    )

    # Read by survival.
    pareto_fraction: Number = Setting(
        1.0,
        checks.make_number_check(0, 1, True),
        "The largest share of the population that the front may fill.",
    )
    thinning: Choice = _declare_choice(
        "How the last rank that fits is truncated. The NSGA-II paper's 'once' is less even",
        "iterative",
        "once",
    )
    distance_space: Choice = _declare_choice(
        "Where crowding is measured", "objectives", "variables"
    )
    crowding: Operator = Setting(
        None,
        checks.check_operator,
        "Measures how isolated each member is. None means the crowding distance.",
    )
    archive_size: Size = Setting(
        None,
        _SIZE,
        "Return up to this many of the whole run's best points, in place of the last front.",
        True,
    )

    # Read by the constraints.
    constraint_tolerance: Setting[float | Sequence[float | None], Array] = Setting(
        None,
        checks.check_tolerances,
        "The violation that still counts as feasible: one number, or a pair for `ineq` and `eq`. "
        "None means 0 and about 1e-3.",
    )
    constraint_handling: Choice = _declare_choice(
        "How infeasible members rank", "domination", "fonseca_fleming", "penalty"
    )
    penalty: Number = Setting(
        1e6,
        checks.make_number_check(0, 1e30, True),
        "The factor of the squared violations, where `constraint_handling` is 'penalty'.",
    )

    # Read by the stopping rule.
    max_generations: Limit = Setting(
        None,
        functools.partial(checks.check_limit, low=0),
        "The limit on generations. None means 200 for each variable.",
    )
    max_evaluations: Limit = Setting(
        None, checks.check_limit, "The limit on evaluations, which a run never exceeds."
    )
    max_time: Setting[None, float | None] = Setting(
        None, checks.make_number_check(0), "The limit on each run's seconds, without compilation."
    )
    max_stall_generations: Limit = Setting(
        100,
        checks.check_limit,
        "A run converges after so many generations without an advance. None turns this stop off.",
    )
    function_tolerance: Number = Setting(
        1e-4, checks.make_number_check(0), "To converge, the spread must change by less than this."
    )
    advance_tolerance: Number = Setting(
        0.01,
        checks.make_number_check(0),
        "The least move of the front that counts as an advance, as a share of its range.",
    )

    # Read by the driver.
    record_every: Setting[int | None, Array] = Setting(
        None,
        checks.make_integer_check(1),
        "Keep the front of every so many generations, in `Result.fronts`.",
    )
    asynchronous: Setting[bool, bool] = Setting(
        False,
        validation.check_flag,
        "For a host function, give each worker a new point as soon as it is free. A seed then no "
        "longer repeats its result.",
        True,
    )
    keep_evaluations: Setting[bool | FilePath, bool | FilePath] = Setting(
        False,
        checks.check_keep_evaluations,
        "Keep every evaluated point in `Result.evaluated`. A file name also writes each one to "
        "that file at once.",
        True,
    )

    # Read by the islands.
    subpopulations: Setting[NumericInput, int | tuple[int, ...]] = Setting(
        1,
        checks.check_subpopulations,
        "A number of islands, or their sizes, which sum to `population_size`.",
        True,
    )
    migration_interval: Number = Setting(
        20, checks.make_integer_check(1), "The generations between migrations."
    )
    migration_fraction: Number = Setting(0.2, _SHARE, "The share of the smaller island that moves.")
    migration_direction: Choice = _declare_choice(
        "The way around the ring of islands", "forward", "both"
    )

    # Read only by an algorithm that takes them.
    reference_directions: Rows = Setting(
        None,
        checks.check_directions,
        "For `nsga3`, a row for each direction. None fits them to the population.",
    )
    bits: Setting[int, int] = Setting(
        30,
        checks.make_integer_check(1, 32, True),
        "For baselines on bit strings, the bits of each variable.",
        True,
    )
    sigma_share: Setting[float, Array | None] = Setting(
        None,
        checks.make_number_check(0, 1e30),
        "For `nsga`, `fonseca_fleming` and `npga`, a niche's radius. Each has its own default.",
    )
    comparison_size: Size = Setting(
        None,
        checks.make_integer_check(1, static=True),
        "For `npga`, the size of the comparison set. None means a tenth of the population.",
        True,
    )
    external_size: Size = Setting(
        None,
        checks.make_integer_check(1, 5000, True),
        "For `spea`, the size of the external set. None means a quarter of the population.",
        True,
    )
    grid_depth: Number = Setting(
        4,
        checks.make_integer_check(1, 20),
        "For `paes`, how often the grid halves each objective's range.",
    )

    def _check_together(self) -> None:
        """Raise an error if options that depend on one another disagree."""
        size, rows, islands = self.population_size, self.initial_population, self.subpopulations
        if getattr(rows, "ndim", 0) == 2 and self.initial_scores is None:
            refuse_too_many_rows(len(rows), size)
        if isinstance(islands, int):
            check_integer("subpopulations", islands, 1, size // 2)
        elif (total := sum(islands)) != size:
            raise ValueError(f"subpopulations sum to {total}, so set population_size={total} too.")
        if len(set(sizes := compute_island_sizes(self))) > 1:
            remedy = "Use fewer, or give them all one size."
            what = "subpopulations makes {} islands of unequal sizes"
            limits.check_size(limits.UNEQUAL_ISLANDS, len(sizes), what, remedy)
        check_integer("comparison_size", self.comparison_size or 1, 1, size)

    def _is_unset(self, name: str) -> bool:
        """Tell whether the user has certainly not written this option, not even as its default."""
        return self._named is not None and name not in self._named

    def __repr__(self) -> str:
        shown = (
            f"{name}={format_briefly(value)}" for name, value in find_changed_settings(self).items()
        )
        return f"Options({', '.join(shown)})"


def refuse_too_many_rows(rows: int, size: int) -> None:
    """Raise an error if an initial population without scores has more rows than the population."""
    if rows > size:
        raise ValueError(
            f"initial_population has {rows} rows, but population_size is {size}. Raise "
            "population_size, pass fewer rows, or give initial_scores for all, so that the best "
            "start the run."
        )


def find_changed_settings(options: Record) -> dict[str, object]:
    """Return the settings that differ from their defaults, by name."""
    kind: UserFunction = type(options)
    values = {name: (getattr(options, name), d) for name, d in _get_defaults(kind).items()}
    return {
        n: v
        for n, (v, d) in values.items()
        if (v != d if isinstance(v, int | float | str) else v is not d)
    }


@functools.cache
def _get_defaults(kind: UserFunction) -> dict[str, object]:
    """Return the default of each keyword of a class's constructor."""
    parameters = inspect.signature(kind).parameters.values()
    return {p.name: p.default for p in parameters if p.default is not p.empty}


def compute_island_sizes(options: Options) -> tuple[int, ...]:
    """Return the number of members on each island."""
    count, size = options.subpopulations, options.population_size
    return count if isinstance(count, tuple) else tuple((size + i) // count for i in range(count))


def format_briefly(value: object) -> str:
    """Format an option's value for a `repr`: a function by its name, and an array by its shape."""
    if isinstance(value, Partial):
        return getattr(value.func, "__name__", "<function>")
    if isinstance(value, np.ndarray | Array) and value.ndim:
        return f"<array {value.shape}>"
    return repr(value)
