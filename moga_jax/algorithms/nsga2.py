"""NSGA-II (Deb, Pratap, Agarwal and Meyarivan, 2002) with controlled elitism."""

import numpy as np
from jax import Array

from moga_jax.backend import Key, Points
from moga_jax.engine import local_search
from moga_jax.engine.algorithm import Algorithm, bind
from moga_jax.engine.breeding import (
    at_once,
    by_default,
    cross,
    mutate,
    on_each_island,
    parentage,
    repair,
    select,
)
from moga_jax.engine.generation import Rules
from moga_jax.engine.survival import Fitness, merge, next_generation, survive
from moga_jax.model import Members, Options, Problem, State


@on_each_island
def offspring(problem: Problem, options: Options, state: State, key: Key) -> Points:
    if by_default(problem, options):
        return at_once(problem, options, state, key)
    parents = select(problem, options, state, key)
    x = cross(problem, options, state, key, parents)
    x = mutate(problem, options, state, key, parents, x)
    return repair(problem, options, state, key, parents, x)


def _propose(problem: Problem, options: Options, state: State, key: Key) -> Points:
    x = offspring(problem, options, _by_fitness(state), key)
    return local_search.refine(problem, options, state, key, x)


# Evaluate: the engine does so between these two, or the user does between `ask` and `tell`.


def _accept(problem: Problem, options: Options, state: State, children: Members) -> State:
    pool = merge(children, state)  # children win ties, so the population drifts across a plateau
    survivors = survive(problem, options, state, pool)  # ranks, crowds and truncates
    state = next_generation(problem, options, state, children, survivors)  # measures the spread
    return local_search.counted(problem, options, state, len(children.x))


def nsga2(problem: Problem, options: Options | None = None) -> Algorithm:
    """The algorithm as pure functions, for your own `jit`, `vmap` and `scan`.

    One generation selects parents, breeds children and evaluates them. It then merges children
    and parents, ranks them, and keeps the best by rank and crowding distance.

    >>> import jax
    >>> from moga_jax import problems
    >>> ga = nsga2(problems.sch(), Options(population_size=20, max_generations=5))
    >>> key = jax.random.key(0)
    >>> int(ga.run(ga.init(key), key).generation)
    5
    """
    return bind(RULES, problem, options)


def _memory(problem: Problem, options: Options) -> Fitness | None:
    """`State.rank` is always by constrained domination, so another rule keeps its own."""
    if options.constraint_handling == "domination":
        return None
    size = options.population_size
    return Fitness._make((np.ones(size, np.int32), np.zeros(size, problem.dtype)))


def _by_fitness(state: State[Fitness | None]) -> State:
    return state if state.memory is None else state._replace(**state.memory._asdict())


def _parents(problem: Problem, options: Options, state: State, key: Key) -> Array:
    return parentage(problem, options, _by_fitness(state), key)


_TAKES = (
    *("pareto_fraction", "distance_space", "archive_size", "local_search", "initial_scores"),
    *("selection", "crossover", "crowding"),
    *("crossover_rate", "crossover_index", "crossover_fraction"),
    *("subpopulations", "migration_interval", "migration_fraction", "migration_direction"),
    *("constraint_handling", "penalty"),
)
RULES = Rules(
    "nsga2",
    _TAKES,
    _propose,
    _accept,
    local_search.finish,
    memory=_memory,
    parents=_parents,
    meets_equalities=True,
)
