"""Non-dominated ranks under constrained domination.

`pairs` is the module `packed`, `plain` or `ordered`.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from moga_jax.ranking import ordered
from moga_jax.xla import put, stored, take


@jax.jit
def handicap(f: Array, violation: Array | None) -> Array:
    """What outranks the objectives: 0 if feasible, else the violation, and inf for a NaN in `f`."""
    failed = jnp.isnan(f).any(1)
    if violation is None:
        return jnp.where(failed, np.inf, 0).astype(f.dtype)
    worst = jnp.finfo(violation.dtype).max
    violation = jnp.where(jnp.isnan(violation), worst, jnp.clip(violation, 0, worst))
    return jnp.where(failed, np.inf, violation)


def copies(pairs: Any, keys: Any, handicaps: Array) -> Array:
    """The feasible members that equal an earlier feasible one on every key."""
    feasible = handicaps == 0
    if pairs is ordered:
        return stored(ordered.copies(keys, feasible))
    return stored(feasible & pairs.meets(pairs.earlier_twins(keys), pairs.as_set(feasible)))


def rank(
    pairs: Any,
    objectives: Any,
    handicaps: Array,
    constrained: bool,
    enough: Any,
    counted: Any = True,
) -> Array:
    """Ranks from 1. Once `enough` members are ranked, the other feasible ones may share one.

    Members that are not `counted` get a rank, but have no effect on the others.
    """
    feasible = handicaps == 0
    if pairs is ordered:
        ranks = ordered.ranks(objectives, feasible & counted)
        worst = jnp.where(feasible & counted, ranks, 0).max()
    else:
        ranks, worst = _peeled(pairs, objectives, feasible, enough, counted)
    return jnp.where(feasible, ranks, worst + (_levels(pairs, handicaps) if constrained else 1))


def _peeled(
    pairs: Any, objectives: Any, feasible: Array, enough: Any, counted: Any
) -> tuple[Array, Array]:
    """The ranks of the feasible members, one front after another, and the worst of them."""
    dominators = pairs.dominators(objectives)
    candidates = pairs.as_set(feasible & counted)
    spare = jnp.maximum(pairs.size_of(candidates) - enough, 0)

    def peel(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        ranks, front, unranked = carry
        ranks = stored(
            jnp.where((ranks == front) & pairs.meets(dominators, unranked), front + 1, ranks)
        )
        return ranks, front + 1, pairs.as_set((ranks > front) & counted)

    start = (feasible.astype(np.int32), jnp.int32(1), candidates)
    ranks, front, left = lax.while_loop(lambda c: pairs.size_of(c[2]) > spare, peel, start)
    return ranks, jnp.where(pairs.size_of(left) > 0, front, front - 1)


def _levels(pairs: Any, handicaps: Array) -> Array:
    """1 for the least positive handicap, 2 for the next, and so on. Equal ones share a level."""
    start, _ = pairs.extent(pairs.compare(handicaps[None]))
    opens = put(jnp.zeros_like(start), start, (handicaps > 0).astype(np.int32))
    return take(jnp.cumsum(opens, dtype=np.int32), start)
