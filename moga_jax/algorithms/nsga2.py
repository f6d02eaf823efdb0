"""NSGA-II (Deb, Pratap, Agarwal and Meyarivan, 2002) with controlled elitism."""

from moga_jax import engine
from moga_jax.backend import Key, Points
from moga_jax.engine import Algorithm, Rules
from moga_jax.model import Members, Options, Problem, Settings, State, validation

_FEW_GENERATIONS = 10


def _propose(problem: Problem, options: Settings, state: State, key: Key) -> Points:
    """Breed a population of children."""
    return engine.offspring(problem, options, state, key)  # tournaments, crossover and mutation


# Evaluate: the engine does so between these two, or the user does between `ask` and `tell`.


def _accept(problem: Problem, options: Settings, state: State, children: Members) -> State:
    """Keep the best of the parents and the children, by rank and crowding distance."""
    # Children win ties, so the population drifts across a plateau.
    pool = engine.merge(children, state)
    survivors = engine.survive(problem, options, state, pool)  # ranks, crowds and truncates
    return engine.next_generation(problem, options, state, children, survivors)


def _warn_of_small_budget(problem: Problem, options: Options, scored: int) -> dict[str, int | None]:
    """Warn if the budget allows only a few generations.

    NSGA-II keeps its population all the same.
    """
    size, budget = options.population_size, options.max_evaluations
    wanted = _FEW_GENERATIONS if options.max_generations is None else int(options.max_generations)
    if budget is not None and 0 <= (count := budget // size - 1) < min(wanted, _FEW_GENERATIONS):
        generations = "1 generation" if count == 1 else f"{count} generations"
        validation.warn(
            f"max_evaluations={budget} allows {size} members only {generations}, which is little "
            "better than a random sample. Lower population_size, or raise max_evaluations. Or pass "
            "algorithm=moga_jax.surrogate for an expensive function, or "
            "algorithm=moga_jax.adaptive, which fits its population to the budget."
        )
    return {}


@engine.sized_by(_warn_of_small_budget)
def nsga2(problem: Problem, options: Options | None = None) -> Algorithm:
    """Build NSGA-II as pure functions, for `minimize` or for your own `jit`, `vmap` and `scan`.

    One generation selects parents, breeds children and evaluates them. It then merges children
    and parents, ranks them, and keeps the best by rank and crowding distance.

    >>> import jax
    >>> from moga_jax import problems
    >>> ga = nsga2(problems.sch(), Options(population_size=20, max_generations=5))
    >>> key = jax.random.key(0)
    >>> int(ga.run(ga.init(key), key).generation)
    5
    """
    return engine.assemble(NSGA2, problem, options)


_TAKES = (
    *("pareto_fraction", "distance_space", "archive_size", "local_search", "initial_scores"),
    "asynchronous",
    *("selection", "crossover", "crowding"),
    *("crossover_rate", "crossover_index", "crossover_fraction"),
    *("subpopulations", "migration_interval", "migration_fraction", "migration_direction"),
    *("constraint_handling", "penalty"),
)
NSGA2 = Rules(
    "nsga2",
    _TAKES,
    _propose,
    _accept,
    memory=engine.fitness_memory,
    parents=engine.parentage,
    repaired=True,
    meets_equalities=True,
)
