"""Who goes on to the next generation, of a population, of its islands, or of the archive."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from moga_jax import islands, stopping
from moga_jax.constraints.rules import standing
from moga_jax.constraints.violation import total_violation
from moga_jax.evaluation import without_functions
from moga_jax.operator_calls import call, shaped
from moga_jax.operators.perturbation import adapted_step
from moga_jax.options import Options
from moga_jax.problem import Problem, signs
from moga_jax.ranking.public import rank_of
from moga_jax.ranking.survival import survive
from moga_jax.record import unchecked
from moga_jax.state import Archive, Members, State, front_holder
from moga_jax.xla import stored, take


def next_generation(
    problem: Problem, options: Options, state: State, children: Members, fields: dict[str, Any]
) -> State:
    """The state one generation on: its new `fields`, and the archive and statistics to match."""
    if state.archive is not None:
        fields = fields | {"archive": of_archive(problem, options, children, state.archive)}
    new = state._replace(**fields, generation=state.generation + 1)
    sign = signs(problem, new.f.shape[1])[None]
    new = stopping.observe(new, new.f * sign, stopping.limits(options))
    if options.mutation is not None:
        new = new._replace(step=adapted_step(state.step, _improved(state, new)))
    return new


def _improved(old: State, new: State) -> Array:
    """Whether an end of the front got better, or the least violation while nothing is feasible."""
    ends = jnp.diagonal(new.stall.extremes) < jnp.diagonal(old.stall.extremes)
    return jnp.where(old.violation[0] > 0, new.violation[0] < old.violation[0], ends.any())


def merged(first: Members, second: Members) -> Members:
    return Members(*(stored(jnp.concatenate(pair)) for pair in zip(first, second, strict=True)))


def ranked(problem: Problem, options: Options, members: Members) -> tuple[dict[str, Any], Array]:
    """The state's fields for all of `members`, best first, and their indices in that order."""
    # Nobody goes, so there is nothing to thin.
    options = unchecked(options, thinning="once")
    return _best(problem, options, members, np.ones((), problem.dtype), len(members.x))


def of_archive(problem: Problem, options: Options, children: Members, archive: Archive) -> Archive:
    """The best of the archive and the children, evenly spread."""
    both = merged(children, Members.of(archive))
    return Archive(**_best(problem, options, both, np.ones((), problem.dtype), len(archive.x))[0])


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
    # These have a row for each member too.
    island, memory = jax.tree.map(lambda a: a[order] if a.size else a, (state.island, state.memory))
    return state._replace(**new._asdict(), island=island, memory=memory)


def of_one(
    problem: Problem, options: Options, children: Members, parents: Members
) -> dict[str, Any]:
    # Children come first and so win ties, which lets the population drift across a plateau.
    both, rule = merged(children, parents), options.constraint_handling
    kept = _best(problem, options, both, options.pareto_fraction, len(parents.x), rule)[0]
    if rule == "domination":
        return kept
    fields, order = ranked(problem, options, Members(*(kept[name] for name in Members._fields)))
    return fields | {"memory": {name: take(kept[name], order) for name in ("rank", "distance")}}


def of_islands(
    problem: Problem, options: Options, children: Members, state: State
) -> dict[str, Any]:
    """Each island keeps its own best. After migration, all are ranked and sorted together."""
    parents = Members.of(state)
    if len(children.x) != len(parents.x):
        raise ValueError(f"With subpopulations, tell needs all {len(parents.x)} points of ask.")

    def on_island(number: Array, children: Members, parents: Members) -> Members:
        kept = of_one(problem, options, children, parents)
        return Members(*(kept[name] for name in Members._fields))

    order = islands.members(state.island)
    everyone = islands.each(
        options, on_island, children, Members(*(take(a, order) for a in parents))
    )
    source = islands.migration(options, state.generation + 1)
    everyone = Members(*(take(a, source) for a in everyone))
    fields, order = ranked(problem, options, everyone)
    return fields | {"island": take(islands.labels(options), order)}


def _best(
    problem: Problem,
    options: Options,
    members: Members,
    fraction: Any,
    size: int,
    rule: str = "domination",
) -> tuple[dict[str, Array], Array]:
    """The state's fields for the best `size` members, and their indices."""
    x, f, measured = members.x, members.f, None
    signed, violation = standing(problem, options, members, rule)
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
