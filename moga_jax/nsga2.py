"""NSGA-II (Deb, Pratap, Agarwal and Meyarivan, 2002) with controlled elitism."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from moga_jax import breeding, stopping, survivors
from moga_jax.algorithm import Algorithm, assemble
from moga_jax.generation import Rules
from moga_jax.gradient import search
from moga_jax.operators import draws
from moga_jax.operators.perturbation import adapted_step
from moga_jax.options import Options
from moga_jax.problem import Problem, signs
from moga_jax.state import Members, Scores, State, front_holder
from moga_jax.xla import total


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
    return assemble(Rules(_children, _next_population, _finish), problem, options)


def _children(problem: Problem, options: Options, state: State, key: Array) -> Array:
    x = breeding.breed(problem, options, state, key)
    if options.local_search is None or problem.host:
        return x
    x = search.refined(problem, options, state, draws.fold_in(key, np.uint32(2**32 - 1)), x)
    return search.onto_equalities(problem, state, x)


def _next_population(
    problem: Problem, options: Options, state: State, x: Array, scores: Scores
) -> State:
    children = Members(x, *scores)
    select = survivors.of_islands if state.island.size else survivors.of_one
    new = state._replace(
        **select(problem, options, children, Members.of(state), state),
        archive=state.archive and survivors.of_archive(problem, options, children, state.archive),
        generation=state.generation + 1,
        evaluations=state.evaluations + len(x),
        failures=state.failures + total(jnp.isnan(scores.f).any(1)),
    )
    sign = signs(problem, new.f.shape[1])[None]
    new = stopping.observe(new, new.f * sign, stopping.limits(options))
    if options.mutation is not None:
        new = new._replace(step=adapted_step(state.step, _improved(state, new)))
    if options.local_search is not None:
        steps = search.steps_due(options, new.generation)
        new = new._replace(gradient_evaluations=state.gradient_evaluations + len(x) * steps)
    return new


def _improved(old: State, new: State) -> Array:
    """Whether an end of the front got better, or the least violation while nothing is feasible."""
    ends = jnp.diagonal(new.stall.extremes) < jnp.diagonal(old.stall.extremes)
    return jnp.where(old.violation[0] > 0, new.violation[0] < old.violation[0], ends.any())


def _finish(problem: Problem, options: Options, state: State) -> State:
    if options.local_search is None:
        return state
    holder = front_holder(state)
    members = search.polished(problem, options, Members.of(holder), holder.violation, holder.rank)
    spent = len(holder.x) * options.local_search.final_steps
    state = state._replace(gradient_evaluations=state.gradient_evaluations + spent)
    return survivors.with_better_front(problem, options, state, members)
