"""A second population, which searches where the first may not stay. The first gets its children.

With permutations it holds `walkers`. Otherwise it is ranked like the first, but with `prices` for
the constraints, and with `turns` for the categories. Other problems have none.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from moga_jax import engine
from moga_jax.algorithms.adaptive import prices, turns, walkers
from moga_jax.algorithms.adaptive.memory import Memory, Relaxed
from moga_jax.backend import Key, Points
from moga_jax.constraints.violation import apply_constraint_handling
from moga_jax.kernels.survival.truncation import Criteria, select_survivors
from moga_jax.model import Archive, Members, Settings, Space, State

_SHARE = 0.4  # of the pairs of children


def _is_constrained(state: State) -> bool:
    return bool(state.ineq.size or state.eq.size)


def children_of(space: Space, state: State) -> np.ndarray:
    """The mask of the children that it breeds."""
    pairs = (len(state.x) + 1) // 2
    share = _SHARE if _is_constrained(state) or space.permutations or turns.are_taken(space) else 0
    return np.tile(np.arange(pairs) >= (1 - share) * pairs, 2)[: len(state.x)]


def steered(space: Space, state: State[Memory], key: Key, x: Points) -> Points:
    """All children `x`, with its own sent where it is to search."""
    if space.permutations:
        own = walkers.steered(space, state.memory.relaxed, state.generation, key, x)
    elif turns.are_taken(space):
        own = turns.steered(space, state.generation, key, x)
    else:
        return x
    return jnp.where(children_of(space, state)[:, None], own, x)


def advanced(
    space: Space, options: Settings, state: State[Memory], children: Members, survivors: Archive
) -> tuple[Relaxed, Array | bool]:
    """It one generation on, and whether the stop must wait for it."""
    relaxed, theirs = state.memory.relaxed, children_of(space, state)
    if not theirs.any() or (space.permutations and len(children.x) != len(theirs)):
        return relaxed, False
    if space.permutations:
        own = children.take(np.flatnonzero(theirs).astype(np.int32))
        return walkers.advanced(space, options, state, own, survivors)

    pool = engine.merge(children, relaxed.members)
    f, violation = apply_constraint_handling(space, options, pool)
    violation = jnp.zeros(len(f), f.dtype) if violation is None else violation
    judged, is_out, is_awaited = f, violation == np.inf, jnp.bool_(False)
    if _is_constrained(state):
        charges, price = prices.charges(state, relaxed, violation, pool.ineq)
        judged, relaxed = f + charges, relaxed._replace(price=price)
    if turns.are_taken(space):
        is_out |= turns.out_of_turn(space, state.generation, pool.x)
        is_awaited = turns.are_awaited(space, state.generation)
    tables = f, violation[:, None], *pool
    chosen = select_survivors(
        Criteria(judged, is_out.astype(f.dtype)), len(theirs), False, tables=tables
    )
    kept_f, kept_violation, *members = chosen.tables
    if _is_constrained(state):
        relaxed = prices.adjusted(state, relaxed, f[len(children.x) :], kept_f, kept_violation)
    return relaxed._replace(members=Members(*members)), is_awaited
