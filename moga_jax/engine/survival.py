"""Selecting who goes on to the next generation: in a population, on its islands and in the
archive."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from moga_jax.backend import Array0d, PerMember, RowIndices, Scalar, take
from moga_jax.backend.xla import concatenate_rows
from moga_jax.constraints import repair
from moga_jax.constraints.violation import apply_constraint_handling, sum_violations
from moga_jax.engine import islands
from moga_jax.engine.operator_calls import call_operator, check_shape
from moga_jax.kernels import stop
from moga_jax.kernels.survival.fronts import compute_ranks
from moga_jax.kernels.survival.truncation import (
    Criteria,
    RoundingHistory,
    Rule,
    select_by_crowding,
    select_survivors,
)
from moga_jax.model import Archive, Members, Problem, Settings, Space, State
from moga_jax.model.state import Stall, get_elite
from moga_jax.operators.mutation import adapt_step_length


class Fitness(NamedTuple):
    """Rank and crowding distance by a constraint rule other than constrained domination."""

    rank: PerMember
    distance: PerMember


class Survivors(NamedTuple):
    """The next population, ranked and sorted."""

    members: Archive
    island: PerMember | None = None
    fitness: Fitness | None = None
    rows: PerMember | None = None  # where each member was in the pool, for one plain population


def fitness_memory(problem: Problem, options: Settings) -> Fitness | None:
    """Make the `Rules.memory` of rules that take `constraint_handling`.

    `State.rank` is always by constrained domination, so `survive` keeps another rule's ranks here,
    for `offspring`.
    """
    if options.constraint_handling == "domination":
        return None
    size = options.population_size
    return Fitness._make((np.ones(size, np.int32), np.zeros(size, problem.dtype)))


def apply_fitness(state: State) -> State:
    """Return the state with the ranks and distances by which parents are selected."""
    return state._replace(**state.memory._asdict()) if isinstance(state.memory, Fitness) else state


def merge(first: Members | State, second: Members | State | Archive) -> Members:
    """Concatenate two sets of members. In survival, those of `first` win ties."""
    return concatenate_rows(Members.of(first), Members.of(second))


def survive(
    problem: Problem,
    options: Settings,
    state: State,
    pool: Members,
    rule: Rule = select_by_crowding,
) -> Survivors:
    """Select the best of `pool` by rank and crowding distance, as many as `state` has members."""
    if state.island.size:
        return _select_on_islands(problem.space, options, state, pool, rule)
    return _select_from_pool(
        problem.space,
        options,
        pool,
        len(state.x),
        rule,
        _get_rounding_history(pool, state, state.stall),
    )


def next_generation(
    problem: Problem,
    options: Settings,
    state: State,
    children: Members,
    survivors: Survivors | Members,
) -> State:
    """Return the next generation's state, with its archive, spread and status brought up to date.

    `survivors` comes from `survive`, or is the members that you chose yourself.
    """
    if isinstance(survivors, Members):
        survivors = Survivors(ranked(problem, options, survivors)[0])
    new = state._replace(
        **survivors.members._asdict(),
        island=state.island if survivors.island is None else survivors.island,
        memory=survivors.fitness or state.memory,
        archive=state.archive
        and _update_archive(problem.space, options, children, state.archive, state.stall),
        generation=state.generation + 1,
    )
    sign = problem.space.make_signs(new.f.shape[1])[None]
    is_integer = problem.space.integer_mask if problem.integers else None
    seen = new, new.f * sign, repair.get_search_box(problem.space), is_integer
    spread, stall, status = stop.check_convergence(*seen, stop.read_stop_limits(options))
    new = new._replace(spread=spread, stall=stall, status=status)
    if options.mutation is not None:
        new = new._replace(step=adapt_step_length(state.step, _has_improved(state, new)))
    return new


def _has_improved(old: State, new: State) -> Array0d:
    """Tell whether an end of the front got better, or the least violation while nothing is
    feasible."""
    ends = jnp.diagonal(new.stall.extremes) < jnp.diagonal(old.stall.extremes)
    return jnp.where(old.violation[0] > 0, new.violation[0] < old.violation[0], ends.any())


def ranked(problem: Problem, options: Settings, members: Members) -> tuple[Archive, RowIndices]:
    """Sort members by rank and crowding distance. Return them best first, and their indices."""
    return sort_members(problem.space, options, members)


def sort_members(space: Space, options: Settings, members: Members) -> tuple[Archive, RowIndices]:
    """Sort members by rank and crowding distance. Return them best first, and their indices."""
    return _select_best(space, options, members, np.ones((), space.dtype), len(members.x))


def _get_rounding_history(pool: Members, elite: State | Archive, stall: Stall) -> RoundingHistory:
    """Return what survival needs to tell rounding noise from gains, for a pool that ends with
    `elite`."""
    return RoundingHistory(elite.rank[: len(pool.x)], stall.goes_negative)


def _update_archive(
    space: Space, options: Settings, children: Members, archive: Archive, stall: Stall
) -> Archive:
    """Merge children into the archive, and keep as many of the best as it has rows."""
    pool, no_cap = merge(children, archive), np.ones((), space.dtype)
    return _select_best(
        space,
        options,
        pool,
        no_cap,
        len(archive.x),
        past=_get_rounding_history(pool, archive, stall),
    )[0]


def replace_front(space: Space, options: Settings, state: State, members: Members) -> State:
    """Replace the population or archive by `members`, which are no worse row by row, and sort
    them."""
    old = get_elite(state)
    # No member is promoted, or rank 1 could outgrow its cap.
    rank = jnp.maximum(compute_ranks(*apply_constraint_handling(space, options, members)), old.rank)
    order, rows = jnp.argsort(rank, stable=True), jnp.arange(len(rank))
    return replace_elite(space, options, state, members, rank, old.distance, order, rows)


def replace_elite(
    space: Space,
    options: Settings,
    state: State,
    members: Members,
    rank: PerMember,
    distance: PerMember,
    order: PerMember,
    rows: PerMember,
) -> State:
    """Replace the archive, or else the population, by `members` in this `order`.

    They stand for its `rows`, whose other data follows them.
    """
    x, f, ineq, eq = members
    violation = sum_violations(space, x, ineq, eq, options.tolerance)
    violation = jnp.where(jnp.isnan(f).any(1), np.inf, violation)
    new, rows = Archive(*(a[order] for a in (*members, violation, rank, distance))), rows[order]
    if state.archive is not None:
        return state._replace(archive=new)
    # These have a row for each member too.
    island = state.island[rows] if state.island.size else state.island
    memory = jax.tree.map(
        lambda part: Fitness(*(a[rows] for a in part)) if isinstance(part, Fitness) else part,
        state.memory,
        is_leaf=lambda part: isinstance(part, Fitness),
    )
    front = (new.rank == 1) & (new.violation == 0)
    extremes = stop.find_extremes(new.f * space.make_signs(f.shape[1])[None], front)
    stall = state.stall._replace(extremes=extremes)
    return state._replace(**new._asdict(), island=island, memory=memory, stall=stall)


def _select_from_pool(
    space: Space, options: Settings, pool: Members, size: int, rule: Rule, past: RoundingHistory
) -> Survivors:
    """Select `size` survivors from one pool, under the chosen constraint handling."""
    handling = options.constraint_handling
    kept, rows = _select_best(
        space, options, pool, options.pareto_fraction, size, rule, handling, past
    )
    if handling == "domination":
        return Survivors(kept, rows=rows)
    members, order = sort_members(space, options, Members.of(kept))
    return Survivors(members, fitness=Fitness(take(kept.rank, order), take(kept.distance, order)))


def _select_on_islands(
    space: Space, options: Settings, state: State, pool: Members, rule: Rule
) -> Survivors:
    """Select each island's survivors, let members migrate, and then rank all of them together."""
    size = len(state.x)
    if len(pool.x) != 2 * size:
        raise ValueError(f"With subpopulations, tell needs all {size} points of ask.")

    def select_on_island(number: Array0d, children: Members, parents: Members) -> Members:
        """Select one island's survivors from its own children and parents."""
        both, size = merge(children, parents), len(parents.x)
        return Members.of(
            _select_from_pool(
                space,
                options,
                both,
                size,
                rule,
                RoundingHistory(np.ones(size, np.int32), state.stall.goes_negative),
            ).members
        )

    children, parents = (
        Members(*(a[:size] for a in pool)),
        pool.take(size + islands.sort_by_island(state.island)),
    )
    everyone = islands.map_islands(options, select_on_island, children, parents)
    everyone = everyone.take(islands.plan_migration(options, state.generation + 1))
    members, order = sort_members(space, options, everyone)
    return Survivors(members, island=take(islands.label_rows(options), order))


def _select_best(
    space: Space,
    options: Settings,
    members: Members,
    fraction: Scalar,
    size: int,
    rule: Rule = select_by_crowding,
    handling: str = "domination",
    past: RoundingHistory | None = None,
) -> tuple[Archive, RowIndices]:
    """Return the best `size` members and their indices. `fraction` caps the first rank."""
    x, f, measured = members.x, members.f, None
    signed, violation = apply_constraint_handling(space, options, members, handling)
    if options.crowding is not None:
        measured = call_operator("crowding", space, options, x, f, compute_ranks(signed, violation))
        measured = check_shape("crowding", measured, (len(x),), x.dtype)
    where = x if options.distance_space == "variables" else None
    judged = Criteria(signed, violation, where, measured, fraction, *past or ())
    best = select_survivors(
        judged, size, options.thinning == "iterative" and size < len(x), rule, members
    )
    return Archive._make((*best.tables, best.violation, best.rank, best.distance)), best.rows
