"""The variation of `adaptive`: who mates with whom, and by which kind of step."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from moga_jax import engine
from moga_jax.algorithms.adaptive import hill_climbers, operator_selection, second_population
from moga_jax.algorithms.adaptive.memory import Memory
from moga_jax.backend import AnyArray, Key, PerMember, Points, RowMask, take
from moga_jax.constraints import repair
from moga_jax.engine import Parents
from moga_jax.kernels import differential, prng
from moga_jax.kernels.prng import Stream
from moga_jax.kernels.variation import vary
from moga_jax.model import Members, Problem, Settings, Space, State
from moga_jax.operators.permutations import mutate_permutations

_FOR_EACH_END, _MOST_FOR_ENDS = 3, 0.3  # pairs, and as a share of a population's pairs


class Mating(NamedTuple):
    """The parents and the kind of step for each child of a generation."""

    breeders: Members  # the population, and then the second one
    parents: Parents
    kinds: PerMember
    first_row: AnyArray  # of each child's own population
    members: AnyArray  # and their number


def is_crossed(kinds: PerMember) -> RowMask:
    """Tell for each child whether its kind of step is SBX, with or without mutation."""
    return (kinds == operator_selection.SBX) | (kinds == operator_selection.MUTATION)


def plan_mating(problem: Problem, options: Settings, state: State[Memory], key: Key) -> Mating:
    """Choose each child's parents and kind of step. The ends of the front get extra children."""
    (size, m), parents = state.f.shape, engine.select(problem, options, state, key)
    pair = np.arange(len(parents.first), dtype=np.int32)
    theirs = second_population.flag_own_children(problem.space, state)
    # The ends of a front are the first rows. They have no neighbour beyond to pull them along.
    # Before the front has filled, the extra children would let them take over the population.
    filled = operator_selection.is_filled(options, state)
    for_ends = pair < min(_FOR_EACH_END * m, _MOST_FOR_ENDS * len(pair))
    if not problem.space.permutations:
        for_ends |= pair[::-1] < min(_FOR_EACH_END * m, _MOST_FOR_ENDS * theirs[pair].sum())
    parents = Parents(*(jnp.where(filled & for_ends, pair % m, rows) for rows in parents))
    breeders = Members.of(state)
    count: AnyArray = np.full(size, size, np.int32)
    first_row: AnyArray = np.where(theirs, size, 0).astype(np.int32)
    if theirs.any():
        breeders = engine.merge(state, state.memory.relaxed.members)
    if theirs.any() and problem.space.permutations:
        mate_key = prng.derive_stream(key, Stream.DIFFERENCE_PAIRS)
        parents, climbs = hill_climbers.assign_parents(
            state.memory.relaxed, mate_key, theirs, parents
        )
        first_row = jnp.where(climbs, first_row, 0)
        count = jnp.where(climbs, np.int32(theirs.sum()), size)
    else:  # both populations are sorted best first, so the same tournaments serve
        parents = Parents(*(rows + first_row[pair] for rows in parents))
    return Mating(
        breeders, parents, operator_selection.assign_kinds(options, state), first_row, count
    )


def breed(
    problem: Problem, options: Settings, state: State[Memory], mated: Mating, key: Key
) -> Points:
    """Breed a whole population of children, each by its kind of step, before repair."""
    size, space, (breeders, parents, kinds, first_row, count) = len(state.x), problem.space, mated
    if operators := engine.find_default_operators(space, options):  # the same, in one kernel
        given = engine.get_population(state), (breeders.x, breeders.f), parents, kinds, first_row
        return vary(prng.get_key_data(key), *given, operators)
    pairs = prng.draw_distinct_pairs(prng.derive_stream(key, Stream.DIFFERENCE_PAIRS), size, size)
    others = jnp.add(first_row[None], pairs % count[None] if space.permutations else pairs)
    own, mate = parents.by_child(size).T
    x, encoded = take(breeders.x, own), jnp.asarray(space.encode(breeders.x))
    limits = (jnp.asarray(space.encode(side)) for side in (space.lb, space.ub))
    step_key = prng.get_key_data(prng.derive_stream(key, Stream.DIFFERENCES))
    moved, uniform = differential.take_differential_steps(
        step_key, encoded, breeders.f, own, kinds, others, *limits
    )
    crossed = engine.cross(problem, options, state._replace(x=breeders.x), key, parents)[:size]
    mutants = engine.mutate(problem, options, state, key, parents, crossed)
    moved = space.decode(moved, x)
    if (is_category := space.make_mask("categories")[None]).any():
        # Categories have no differences, so a step that would change one copies another member's.
        copies = is_category & (kinds != operator_selection.REDRAW)[:, None]
        copied = jnp.where(jnp.abs(moved - x) < 0.5, x, take(breeders.x, others[0]))
        moved = jnp.where(copies, copied, moved)
    for start, end in space.permutations:
        order, guide = x[:, start:end], take(breeders.x, mate)[:, start:end]
        move_key = prng.fold_in(prng.derive_stream(key, Stream.ORDERS), start)
        new = mutate_permutations(move_key, order, guide, kinds)
        spared = uniform >= (end - start) / space.n_var
        moved = moved.at[:, start:end].set(jnp.where(spared, order, new))
    # Most mutations spoil a good cross, so they are a kind of their own. Whole numbers need them
    # always, since crossing makes no value that the population has lost.
    mutates = (kinds[:, None] == operator_selection.MUTATION) | space.integer_mask[None]
    crossed = jnp.where(mutates, mutants, crossed)
    children = jnp.where(is_crossed(kinds)[:, None], crossed, moved)
    if not space.has_linear:
        children = differential.stop_short_of_bounds(x, children, space.lb, space.ub, uniform)
    return children


def finish_children(
    space: Space, state: State[Memory], mated: Mating, key: Key, x: Points
) -> Points:
    """Apply the second population's category or restarts to its children, and repair all
    children."""
    x = second_population.steer_children(space, state, prng.derive_stream(key, Stream.RESTARTS), x)
    spare = take(mated.breeders.x, mated.parents.by_child(len(x))[:, 0])
    return repair.repair(space, prng.derive_stream(key, Stream.LAST_REPAIR), x, spare)
