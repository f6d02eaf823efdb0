"""Who goes on to the next generation, of a population, of its islands, or of the archive."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from moga_jax import islands
from moga_jax.constraints.violation import total_violation
from moga_jax.evaluation import without_functions
from moga_jax.operator_calls import call, shaped
from moga_jax.options import Options
from moga_jax.problem import Problem, has_linear, signs
from moga_jax.ranking.public import rank_of
from moga_jax.ranking.survival import survive
from moga_jax.state import Archive, Members, State, front_holder
from moga_jax.xla import stored, take


def of_archive(problem: Problem, options: Options, children: Members, archive: Archive) -> Archive:
    """The best of the archive and the children, evenly spread."""
    merged = Members(*map(jnp.concatenate, zip(children, Members.of(archive), strict=True)))
    return Archive(**_best(problem, options, merged, np.ones((), problem.dtype), len(archive.x))[0])


def with_better_front(problem: Problem, options: Options, state: State, members: Members) -> State:
    """The state with `members`, which are no worse row by row, in place of its front's holder."""
    old = front_holder(state)
    tolerance = options.constraint_tolerance
    violation = total_violation(
        without_functions(problem), members.x, members.ineq, members.eq, tolerance
    )
    violation = jnp.where(jnp.isnan(members.f).any(1), np.inf, violation)
    signed = members.f * signs(problem, members.f.shape[1])[None]
    # No member is promoted, or rank 1 could outgrow its cap.
    rank = jnp.maximum(rank_of(signed, violation), old.rank)
    order = jnp.argsort(rank, stable=True)
    new = Archive(*(a[order] for a in (*members, violation, rank, old.distance)))
    if state.archive is not None:
        return state._replace(archive=new)
    return state._replace(
        **new._asdict(), island=state.island[order] if state.island.size else state.island
    )


def of_one(
    problem: Problem, options: Options, children: Members, parents: Members, state: State
) -> dict[str, Any]:
    # Children come first and so win ties, which lets the population drift across a plateau.
    merged = Members(
        *(stored(jnp.concatenate(pair)) for pair in zip(children, parents, strict=True))
    )
    return _best(problem, options, merged, options.pareto_fraction, len(parents.x))[0]


def of_islands(
    problem: Problem, options: Options, children: Members, parents: Members, state: State
) -> dict[str, Any]:
    """Each island keeps its own best. After migration, all are ranked and sorted together."""
    if len(children.x) != len(parents.x):
        raise ValueError(f"With subpopulations, tell needs all {len(parents.x)} points of ask.")

    def on_island(number: Array, children: Members, parents: Members) -> Members:
        kept = of_one(problem, options, children, parents, state)
        return Members(*(kept[name] for name in Members._fields))

    order = islands.members(state.island)
    everyone = islands.each(
        options, on_island, children, Members(*(take(a, order) for a in parents))
    )
    source = islands.migration(options, state.generation + 1)
    everyone = Members(*(take(a, source) for a in everyone))
    fields, order = _best(problem, options, everyone, np.ones((), problem.dtype), len(parents.x))
    return fields | {"island": take(islands.labels(options), order)}


def _best(
    problem: Problem, options: Options, members: Members, fraction: Any, size: int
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
