"""NSGA-II (Deb, Pratap, Agarwal and Meyarivan, 2002) with controlled elitism."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from moga_jax import breeding, islands, stopping
from moga_jax.algorithm import Algorithm, assemble
from moga_jax.constraints.violation import total_violation
from moga_jax.evaluation import without_functions
from moga_jax.generation import Rules
from moga_jax.operator_calls import call, shaped
from moga_jax.operators.perturbation import adapted_step
from moga_jax.options import Options
from moga_jax.problem import Problem, has_linear, signs
from moga_jax.ranking.public import rank_of
from moga_jax.ranking.survival import survive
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
    return assemble(Rules(breeding.breed, _next_population), problem, options)


class _Members(NamedTuple):
    x: Array
    f: Array
    ineq: Array
    eq: Array


def _next_population(
    problem: Problem, options: Options, state: State, x: Array, scores: Scores
) -> State:
    children, parents = _Members(x, *scores), _Members(state.x, state.f, state.ineq, state.eq)
    select = _survive_on_islands if state.island.size else _survive
    new = state._replace(
        **select(problem, options, children, parents, state),
        generation=state.generation + 1,
        evaluations=state.evaluations + len(x),
        failures=state.failures + total(jnp.isnan(scores.f).any(1)),
    )
    sign = signs(problem, new.f.shape[1])[None]
    new = stopping.observe(new, new.f * sign, stopping.limits(options))
    if options.mutation is not None:
        ends = jnp.diagonal(new.stall.extremes) < jnp.diagonal(state.stall.extremes)
        improved = jnp.where(
            state.violation[0] > 0, new.violation[0] < state.violation[0], ends.any()
        )
        new = new._replace(step=adapted_step(state.step, improved))
    return new


def _survive(
    problem: Problem, options: Options, children: _Members, parents: _Members, state: State
) -> dict[str, Array]:
    # Children come first and so win ties, which lets the population drift across a plateau.
    merged = _Members(
        *(stored(jnp.concatenate(pair)) for pair in zip(children, parents, strict=True))
    )
    return _best(problem, options, merged, options.pareto_fraction, len(parents.x))[0]


def _survive_on_islands(
    problem: Problem, options: Options, children: _Members, parents: _Members, state: State
) -> dict[str, Array]:
    """Each island keeps its own best. After migration, all are ranked and sorted together."""
    if len(children.x) != len(parents.x):
        raise ValueError(f"With subpopulations, tell needs all {len(parents.x)} points of ask.")

    def on_island(number: Array, children: _Members, parents: _Members) -> _Members:
        kept = _survive(problem, options, children, parents, state)
        return _Members(*(kept[name] for name in _Members._fields))

    order = islands.members(state.island)
    everyone = islands.each(
        options, on_island, children, _Members(*(take(a, order) for a in parents))
    )
    source = islands.migration(options, state.generation + 1)
    everyone = _Members(*(take(a, source) for a in everyone))
    fields, order = _best(problem, options, everyone, np.ones((), problem.dtype), len(parents.x))
    return fields | {"island": take(islands.labels(options), order)}


def _best(
    problem: Problem, options: Options, members: _Members, fraction: Any, size: int
) -> tuple[dict[str, Array], Array]:
    """The state's fields for the best `size` members, and their indices."""
    x, f, ineq, eq = members
    signed = f * signs(problem, f.shape[1])[None]
    violation = measured = None
    if ineq.size or eq.size or has_linear(problem):
        tolerance = options.constraint_tolerance
        violation = total_violation(without_functions(problem), x, ineq, eq, tolerance)
    if options.crowding is not None:
        measured = call("crowding", problem, options, x, f, rank_of(signed, violation))
        measured = jnp.fmax(shaped("crowding", measured, (len(x),), x.dtype), -np.inf)
    space = x if options.distance_space == "variables" else None
    kept, rank, distance = survive(
        signed, violation, space, measured, fraction, size, options.thinning == "iterative"
    )

    fields = {
        name: take(a, kept)
        for name, a in (*members._asdict().items(), ("rank", rank), ("distance", distance))
    }
    violation = jnp.zeros(size, x.dtype) if violation is None else take(violation, kept)
    return fields | {"violation": jnp.where(jnp.isnan(fields["f"]).any(1), np.inf, violation)}, kept
