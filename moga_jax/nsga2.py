"""NSGA-II (Deb, Pratap, Agarwal and Meyarivan, 2002) with controlled elitism."""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array

from moga_jax import breeding, stopping
from moga_jax.algorithm import Algorithm, Rules, assemble
from moga_jax.constraints.violation import total_violation
from moga_jax.options import Options
from moga_jax.problem import Problem, signs
from moga_jax.ranking.survival import on_this_platform, survive
from moga_jax.state import Scores, State
from moga_jax.xla import stored, take, total


def nsga2(problem: Problem, options: Options | None = None) -> Algorithm:
    """The algorithm as pure functions, for your own `jit`, `vmap` and `scan`.

    One generation selects parents, breeds children and evaluates them. It then merges children
    and parents, ranks them, and keeps the best by rank and crowding distance.

    >>> from moga_jax import problems
    >>> ga = nsga2(problems.sch(), Options(population_size=20, max_generations=5))
    >>> key = jax.random.key(0)
    >>> int(ga.run(ga.init(key), key).generation)
    5
    """
    return assemble(Rules(breeding.breed, _select_survivors), problem, options)


def _select_survivors(
    problem: Problem, options: Options, state: State, x: Array, scores: Scores
) -> State:
    failures = total(jnp.isnan(scores.f).any(1))
    evaluations = state.evaluations + len(x)
    sign = signs(problem, scores.f.shape[1])[None]

    # Children come first and so win ties, which lets the population drift across a plateau.
    parents = (state.x, state.f, state.ineq, state.eq)
    x, f, ineq, eq = (stored(jnp.concatenate(p)) for p in zip((x, *scores), parents, strict=True))
    constrained = ineq.size + eq.size > 0
    violation = total_violation(ineq, eq, options.constraint_tolerance) if constrained else None

    space = x if options.distance_space == "variables" else None
    choose = functools.partial(survive, size=options.population_size)
    kept, rank, distance = on_this_platform(
        choose, f * sign, violation, space, options.pareto_fraction
    )

    x, f, ineq, eq, rank, distance = (take(a, kept) for a in (x, f, ineq, eq, rank, distance))
    violation = jnp.zeros_like(distance) if violation is None else take(violation, kept)
    state = state._replace(
        x=x,
        f=f,
        ineq=ineq,
        eq=eq,
        violation=jnp.where(jnp.isnan(f).any(1), np.inf, violation),
        rank=rank,
        distance=distance,
        generation=state.generation + 1,
        evaluations=evaluations,
        failures=state.failures + failures,
    )
    return stopping.observe(state, f * sign, options)
