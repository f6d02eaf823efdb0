"""A second population, which searches where the first may not stay. The first gets its children
too.

With permutations it holds hill climbers. Otherwise it is ranked like the first, but with an
adaptive penalty for the constraints, and with each category in rotation. Other problems have no
second population.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from moga_jax import engine
from moga_jax.algorithms.adaptive import category_rotation, hill_climbers, penalty
from moga_jax.algorithms.adaptive.memory import Memory, SecondPopulation
from moga_jax.backend import Key, Points
from moga_jax.constraints.violation import apply_constraint_handling
from moga_jax.kernels.survival.truncation import Criteria, select_survivors
from moga_jax.model import Archive, Members, Settings, Space, State

_SHARE = 0.4  # of the pairs of children


def _is_constrained(state: State) -> bool:
    """Tell whether the problem has nonlinear constraints."""
    return bool(state.ineq.size or state.eq.size)


def flag_own_children(space: Space, state: State) -> np.ndarray:
    """Return the (N,) mask of the children that the second population breeds."""
    pairs = (len(state.x) + 1) // 2
    share = (
        _SHARE
        if _is_constrained(state) or space.permutations or category_rotation.is_used(space)
        else 0
    )
    return np.tile(np.arange(pairs) >= (1 - share) * pairs, 2)[: len(state.x)]


def steer_children(space: Space, state: State[Memory], key: Key, x: Points) -> Points:
    """Send the second population's children among `x` to where it is to search next."""
    if space.permutations:
        own = hill_climbers.randomise_at_start(
            space, state.memory.relaxed, state.generation, key, x
        )
    elif category_rotation.is_used(space):
        own = category_rotation.set_category(space, state.generation, key, x)
    else:
        return x
    return jnp.where(flag_own_children(space, state)[:, None], own, x)


def advance(
    space: Space, options: Settings, state: State[Memory], children: Members, survivors: Archive
) -> tuple[SecondPopulation, Array | bool]:
    """Advance the second population by a generation.

    Also tell whether convergence must wait for it.
    """
    relaxed, theirs = state.memory.relaxed, flag_own_children(space, state)
    if not theirs.any() or (space.permutations and len(children.x) != len(theirs)):
        return relaxed, False
    if space.permutations:
        own = children.take(np.flatnonzero(theirs).astype(np.int32))
        return hill_climbers.advance(space, options, state, own, survivors)

    pool = engine.merge(children, relaxed.members)
    f, violation = apply_constraint_handling(space, options, pool)
    violation = jnp.zeros(len(f), f.dtype) if violation is None else violation
    judged, is_out, is_awaited = f, violation == np.inf, jnp.bool_(False)
    if _is_constrained(state):
        penalties, coefficient = penalty.compute_penalties(state, relaxed, violation, pool.ineq)
        judged, relaxed = f + penalties, relaxed._replace(penalty=coefficient)
    if category_rotation.is_used(space):
        is_out |= category_rotation.has_other_category(space, state.generation, pool.x)
        is_awaited = category_rotation.is_unfinished(space, state.generation)
    tables = f, violation[:, None], *pool
    chosen = select_survivors(
        Criteria(judged, is_out.astype(f.dtype)), len(theirs), False, tables=tables
    )
    kept_f, kept_violation, *members = chosen.tables
    if _is_constrained(state):
        relaxed = penalty.adapt_penalty(
            state, relaxed, f[len(children.x) :], kept_f, kept_violation
        )
    return relaxed._replace(members=Members(*members)), is_awaited
