"""How to optimise."""

import dataclasses
import functools
import inspect
import math
import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.tree_util import Partial
from numpy.typing import ArrayLike

from moga_jax.backend import FilePath, Function, Given
from moga_jax.model import limits, tables, validation
from moga_jax.model.local_search import GradientSearch
from moga_jax.model.record import Record, Setting, from_settings
from moga_jax.model.state import State
from moga_jax.model.validation import INT_MAX, number, whole

OPERATORS = ("creation", "selection", "crossover", "mutation", "crowding")


Check = Callable[..., object]
Number = Setting[float, Array]
OptionalNumber = Setting[float | None, Array]
Word = Setting[str, str]
Size = Setting[None, int | None]
Limit = Setting[int | float | None, Array]  # None and inf are no limit
Rows = Setting[Given, Array | None]
Operator = Setting[Function | None, Partial | None]


def _number(low: float, high: float = math.inf, above: bool = False) -> Check:
    return functools.partial(number, low=low, high=high, above=above)


def _whole(low: int, high: int = INT_MAX, static: bool = False) -> Check:
    return functools.partial(whole, low=low, high=high, static=static)


def _limit(name: str, value: object, low: int = 1) -> object:
    if value is None or (isinstance(value, float) and value == math.inf):
        return value and INT_MAX
    return whole(name, value, low)


def _choice(doc: str, *words: str) -> Word:
    check = functools.partial(validation.choice, valid=words)
    return Setting(words[0], check, f"{doc}: {' or '.join(map(repr, words))}.", static=True)


def _search(name: str, value: object) -> GradientSearch:
    if not isinstance(value, GradientSearch):
        raise TypeError(f"{name} must be a GradientSearch(...), not {value!r}.")
    return value


def _finite(name: str, value: object) -> np.ndarray:
    clean = validation.array(name, value)
    if not validation.is_traced(clean):
        validation.refuse_entries(name, np.isinf(clean), "is infinite. Give a finite number.")
        clean.flags.writeable = False
    return clean


def _rows(
    name: str, value: object, check: Callable[..., np.ndarray] = _finite
) -> np.ndarray | None:
    if getattr(value, "ndim", 0) > 1:
        limits.refuse_past(
            limits.POINTS, limits.length(value), f"{name} has {{}} rows", "Give fewer."
        )
    rows = check(name, value)
    if rows.ndim > 2:
        raise ValueError(f"{name} must have one row for each member, but has shape {rows.shape}.")
    if not rows.size and tables.labels_of(value):
        validation.warn(f"{name} has headings but no rows, so it is left out.")
    return rows if rows.size else None


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, eq=False)
class Start:
    """Starting points, or their scores, in a form that takes the problem to read."""

    points: object

    def __repr__(self) -> str:
        return f"<{type(self.points).__name__}>"


def _start(name: str, value: object) -> np.ndarray | Start | None:
    if isinstance(value, Start):
        return value
    if isinstance(value, State | tables.Scored):
        return Start(value)
    table = tables.read(value)
    if isinstance(value, np.ndarray) and table is not None:
        return Start(value)
    try:
        return _rows(name, value)
    except (TypeError, ValueError) as error:
        parts = jax.tree.leaves(value, is_leaf=lambda part: type(part) not in (list, tuple))
        plain = all(np.isscalar(part) or part is None or part is value for part in parts)
        structured = not jax.tree_util.all_leaves([value]) and type(value) not in (list, tuple)
        faulty = isinstance(error, ValueError)  # an entry is at fault, and not the structure
        if table is None and not structured and (plain or faulty):
            raise
        return Start(value)


def _scores(name: str, value: object) -> np.ndarray | Start | None:
    if isinstance(value, Start | State | tables.Scored):
        return _start(name, value)
    try:
        rows = _rows(name, value, validation.array)
    except (TypeError, ValueError):
        if tables.read(value) is None:
            raise
        return Start(value)
    return None if rows is None else rows.reshape(-1, *rows.shape[-1:] or (1,))


def _directions(name: str, value: object) -> np.ndarray:
    limits.refuse_past(
        limits.DIRECTIONS, limits.length(value), f"{name} has {{}} rows", "Give fewer."
    )
    rows = _finite(name, value)
    if rows.ndim != 2 or not rows.size:
        raise ValueError(f"{name} must have shape (directions, objectives), not {rows.shape}.")
    if not validation.is_traced(rows):
        validation.refuse_entries(name, rows < 0, "is negative. Give weights of at least 0.")
        validation.refuse_entries(name, ~rows.any(1), "is all 0, which is no direction.")
    return rows


def _islands(name: str, value: ArrayLike) -> int | tuple[int, ...]:
    if not limits.length(value) and np.ndim(value) == 0:
        return whole(name, value, 1, static=True)
    limits.refuse_past(
        limits.POPULATION // 2, limits.length(value), f"{name} has {{}} sizes", "Give fewer."
    )
    return tuple(whole(f"Each of {name}", one, 2, static=True) for one in np.ravel(value))


def _range(name: str, value: object) -> np.ndarray | Start:
    if isinstance(value, Start | Mapping):
        return value if isinstance(value, Start) else Start(dict(value))
    ends = _finite(name, value)
    if ends.ndim not in (1, 2) or len(ends) != 2:
        raise ValueError(f"{name} must be (low, high): two numbers or two vectors of one length.")
    if not validation.is_traced(ends):
        validation.refuse_entries(name, np.asarray(ends[0] > ends[1]), "has low above high.")
    return ends


def _tolerances(name: str, value: object) -> object:
    if isinstance(value, tuple | list) and len(value) == 2:
        return tuple(None if one is None else number(name, one, 0) for one in value)
    return number(name, value, 0)


def _keeping(name: str, value: object) -> bool | str:
    if isinstance(value, str | os.PathLike) and os.fspath(value):
        return os.fspath(value)
    if not isinstance(value, bool | np.bool_):
        raise TypeError(
            f'{name} must be True, False or a file name like "points.jsonl", not {value!r}.'
        )
    return bool(value)


def _operator(name: str, value: object) -> Partial:
    """As a pytree, so that the numbers bound with `jax.tree_util.Partial` are traced."""
    if isinstance(value, Partial):
        return value
    return Partial(validation.hashable(validation.function(name, value)))


_SIZE, _SHARE, _INDEX = _whole(2, limits.POPULATION, static=True), _number(0, 1), _number(0, 1e9)


@from_settings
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
        None, _start, "Some or all of the first members, as rows, a table, a pytree or a result."
    )
    initial_scores: Setting[object, Any] = Setting(
        None, _scores, "The objectives of those members, if you know them already."
    )
    initial_range: Setting[object, Any] = Setting(
        None,
        _range,
        "The `(low, high)` within which the first members are drawn. None means the bounds.",
    )
    creation: Operator = Setting(
        None,
        _operator,
        "Draws the first members. None means `operators.uniform_creation`, or "
        "`feasible_creation` with linear constraints.",
    )

    # Read by breeding.
    selection: Operator = Setting(
        None, _operator, "Picks the parents. None means `operators.shuffled_tournament`."
    )
    crossover: Operator = Setting(
        None, _operator, "Crosses two parents. None means `operators.sbx`."
    )
    mutation: Operator = Setting(
        None, _operator, "Mutates a child. None means `operators.polynomial_mutation`."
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
        None, _search, "A `GradientSearch` that moves members toward the true front."
    )

    # Read by survival.
    pareto_fraction: Number = Setting(
        1.0, _number(0, 1, True), "The largest share of the population that the front may fill."
    )
    thinning: Word = _choice(
        "How a rank that does not fit is cut. The NSGA-II paper does it once, which is less even",
        "iterative",
        "once",
    )
    distance_space: Word = _choice("Where crowding is measured", "objectives", "variables")
    crowding: Operator = Setting(
        None, _operator, "Measures how much room a member has. None means the crowding distance."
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
        _tolerances,
        "The miss that still counts as feasible: one number, or a pair for `ineq` and `eq`. None "
        "means 0 and about 1e-3.",
    )
    constraint_handling: Word = _choice(
        "How infeasible members rank", "domination", "fonseca_fleming", "penalty"
    )
    penalty: Number = Setting(
        1e6,
        _number(0, 1e30, True),
        "The factor of the squared violations, where `constraint_handling` is 'penalty'.",
    )

    # Read by the stop.
    max_generations: Limit = Setting(
        None,
        functools.partial(_limit, low=0),
        "The limit on generations. None means 200 for each variable.",
    )
    max_evaluations: Limit = Setting(
        None, _limit, "The limit on evaluations, which a run never exceeds."
    )
    max_time: Setting[None, float | None] = Setting(
        None, _number(0), "The limit on each run's seconds, without compilation."
    )
    max_stall_generations: Limit = Setting(
        100,
        _limit,
        "A run converges after so many generations without an advance. None turns this stop off.",
    )
    function_tolerance: Number = Setting(
        1e-4, _number(0), "To converge, the spread must change by less than this."
    )
    advance_tolerance: Number = Setting(
        0.01,
        _number(0),
        "The least move of the front that counts as an advance, as a share of its range.",
    )

    # Read by the driver.
    record_every: Setting[int | None, Array] = Setting(
        None, _whole(1), "Keep the front of every so many generations, in `Result.fronts`."
    )
    keep_evaluations: Setting[bool | FilePath, bool | FilePath] = Setting(
        False,
        _keeping,
        "Keep every evaluated point in `Result.evaluated`. A file name also writes each one to "
        "that file at once.",
        True,
    )

    # Read by the islands.
    subpopulations: Setting[Given, int | tuple[int, ...]] = Setting(
        1, _islands, "A number of islands, or their sizes, which sum to `population_size`.", True
    )
    migration_interval: Number = Setting(20, _whole(1), "The generations between migrations.")
    migration_fraction: Number = Setting(0.2, _SHARE, "The share of the smaller island that moves.")
    migration_direction: Word = _choice("The way around the ring of islands", "forward", "both")

    # Read only by an algorithm that takes them.
    reference_directions: Rows = Setting(
        None,
        _directions,
        "For `nsga3`, a row for each direction. None fits them to the population.",
    )
    bits: Setting[int, int] = Setting(
        30, _whole(1, 32, True), "For baselines on bit strings, the bits of each variable.", True
    )
    sigma_share: Setting[float, Array | None] = Setting(
        None,
        _number(0, 1e30),
        "For `nsga`, `fonseca_fleming` and `npga`, a niche's radius. Each has its own default.",
    )
    comparison_size: Size = Setting(
        None,
        _whole(1, static=True),
        "For `npga`, the size of the comparison set. None means a tenth of the population.",
        True,
    )
    external_size: Size = Setting(
        None,
        _whole(1, 5000, True),
        "For `spea`, the size of the external set. None means a quarter of the population.",
        True,
    )
    grid_depth: Number = Setting(
        4, _whole(1, 20), "For `paes`, how often the grid halves each objective's range."
    )

    def _check_together(self) -> None:
        size, rows, islands = self.population_size, self.initial_population, self.subpopulations
        if getattr(rows, "ndim", 0) == 2 and self.initial_scores is None:
            refuse_unscored(len(rows), size)
        if isinstance(islands, int):
            whole("subpopulations", islands, 1, size // 2)
        elif (total := sum(islands)) != size:
            raise ValueError(f"subpopulations sum to {total}, so set population_size={total} too.")
        if len(set(sizes := island_sizes(self))) > 1:
            remedy = "Use fewer, or give them all one size."
            what = "subpopulations makes {} islands of unequal sizes"
            limits.refuse_past(limits.UNEQUAL_ISLANDS, len(sizes), what, remedy)
        whole("comparison_size", self.comparison_size or 1, 1, size)

    def _leaves_out(self, name: str) -> bool:
        """Whether the user has certainly not written this setting, not even as its default."""
        return self._named is not None and name not in self._named

    def __repr__(self) -> str:
        shown = (f"{name}={brief(value)}" for name, value in changed_settings(self).items())
        return f"Options({', '.join(shown)})"


def refuse_unscored(rows: int, size: int) -> None:
    if rows > size:
        raise ValueError(
            f"initial_population has {rows} rows, but population_size is {size}. Raise "
            "population_size, pass fewer rows, or give initial_scores for all, so that the best "
            "start the run."
        )


def changed_settings(options: Record) -> dict[str, object]:
    """The settings that differ from their defaults."""
    kind: Function = type(options)
    values = {name: (getattr(options, name), d) for name, d in _defaults(kind).items()}
    return {
        n: v
        for n, (v, d) in values.items()
        if (v != d if isinstance(v, int | float | str) else v is not d)
    }


@functools.cache
def _defaults(kind: Function) -> dict[str, object]:
    parameters = inspect.signature(kind).parameters.values()
    return {p.name: p.default for p in parameters if p.default is not p.empty}


def island_sizes(options: Options) -> tuple[int, ...]:
    count, size = options.subpopulations, options.population_size
    return count if isinstance(count, tuple) else tuple((size + i) // count for i in range(count))


def brief(value: object) -> str:
    if isinstance(value, Partial):
        return getattr(value.func, "__name__", "<function>")
    if isinstance(value, np.ndarray | Array) and value.ndim:
        return f"<array {value.shape}>"
    return repr(value)
