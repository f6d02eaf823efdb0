"""NSGA-II (Deb, Pratap, Agarwal and Meyarivan, 2002) with controlled elitism."""

from typing import Any

import numpy as np
from jax import Array

from moga_jax import breeding, survivors
from moga_jax.algorithm import Algorithm, assemble
from moga_jax.generation import Rules
from moga_jax.gradient import search
from moga_jax.operators import draws
from moga_jax.options import Options
from moga_jax.problem import Problem
from moga_jax.state import Members, State, front_holder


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
    return assemble(RULES, problem, options)


def _memory(problem: Problem, options: Options) -> dict[str, Any] | None:
    """`State.rank` is always by constrained domination, so another rule keeps its own."""
    if options.constraint_handling == "domination":
        return None
    size = options.population_size
    return {"rank": np.ones(size, np.int32), "distance": np.zeros(size, problem.dtype)}


def _parents(problem: Problem, options: Options, state: State, key: Array) -> Array:
    return breeding.parents(problem, options, state._replace(**state.memory or {}), key)


def _children(problem: Problem, options: Options, state: State, key: Array) -> Array:
    x = breeding.breed(problem, options, state._replace(**state.memory or {}), key)
    if options.local_search is None or problem.host:
        return x
    x = search.refined(problem, options, state, draws.fold_in(key, np.uint32(2**32 - 1)), x)
    return search.onto_equalities(problem, state, x)


def _next_population(problem: Problem, options: Options, state: State, children: Members) -> State:
    if state.island.size:
        kept = survivors.of_islands(problem, options, children, state)
    else:
        kept = survivors.of_one(problem, options, children, Members.of(state))
    new = survivors.next_generation(problem, options, state, children, kept)
    if options.local_search is not None:
        spent = len(children.x) * search.steps_due(options, new.generation)
        new = new._replace(gradient_evaluations=state.gradient_evaluations + spent)
    return new


def _finish(problem: Problem, options: Options, state: State) -> State:
    if options.local_search is None:
        return state
    holder = front_holder(state)
    members = search.polished(problem, options, Members.of(holder), holder.violation, holder.rank)
    spent = len(holder.x) * options.local_search.final_steps
    state = state._replace(gradient_evaluations=state.gradient_evaluations + spent)
    return survivors.with_better_front(problem, options, state, members)


_TAKES = (
    *("pareto_fraction", "distance_space", "archive_size", "local_search", "initial_scores"),
    *("selection", "crossover", "crowding"),
    *("crossover_rate", "crossover_index", "crossover_fraction"),
    *("subpopulations", "migration_interval", "migration_fraction", "migration_direction"),
    *("constraint_handling", "penalty"),
)
RULES = Rules(
    "nsga2", _TAKES, _children, _next_population, _finish, memory=_memory, parents=_parents
)
