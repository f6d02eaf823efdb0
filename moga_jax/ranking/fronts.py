"""Non-dominated ranks under constrained domination."""

from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from moga_jax.backend import put, stored, take, xla
from moga_jax.ranking import ordered, packed

Pairs = ModuleType  # `packed`, `plain`, `wide` or `ordered`: ways to compare all pairs of members
Comparison = packed.Comparison | ordered.Order | Array  # what its `compare` gives


@jax.jit
def infeasibility(f: Array, violation: Array | None) -> Array:
    """What outranks the objectives: 0 if feasible, else the violation, and inf for a NaN in `f`."""
    failed = jnp.isnan(f).any(1)
    if violation is None:
        return jnp.where(failed, np.inf, 0).astype(f.dtype)
    worst = jnp.finfo(violation.dtype).max
    violation = jnp.where(jnp.isnan(violation), worst, jnp.clip(violation, 0, worst))
    return jnp.where(failed, np.inf, violation)


def copies(pairs: Pairs, keys: Comparison, infeasibility: Array) -> Array:
    """The feasible members that equal an earlier feasible one on every key."""
    feasible = infeasibility == 0
    if pairs is ordered:
        return stored(pairs.copies(keys, feasible))
    return stored(feasible & pairs.meets(pairs.earlier_twins(keys), pairs.as_set(feasible)))


def rank(
    pairs: Pairs,
    objectives: Comparison,
    infeasibility: Array,
    constrained: bool,
    enough: Array | int,
    counted: Array | bool = True,
) -> Array:
    """Ranks from 1. Once `enough` members are ranked, the other feasible ones may share one.

    Members that are not `counted` get a rank, but have no effect on the others.
    """
    feasible = infeasibility == 0
    if pairs is ordered:
        ranks = pairs.ranks(objectives, feasible & counted)
        worst = jnp.where(feasible & counted, ranks, 0).max()
    else:
        ranks, worst = _peeled(pairs, objectives, feasible, enough, counted)
    return jnp.where(feasible, ranks, worst + (_levels(pairs, infeasibility) if constrained else 1))


def _peeled(
    pairs: Pairs,
    objectives: Comparison,
    feasible: Array,
    enough: Array | int,
    counted: Array | bool,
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
    at_once = pairs.PEELS_AT_ONCE
    ranks, front, left = xla.loop(lambda c: pairs.size_of(c[2]) > spare, peel, start, at_once)
    if at_once > 1:  # the last rounds may have found nothing
        return ranks, jnp.where(feasible & counted, ranks, 0).max()
    return ranks, jnp.where(pairs.size_of(left) > 0, front, front - 1)


def _levels(pairs: Pairs, infeasibility: Array) -> Array:
    """1 for the least positive one, 2 for the next, and so on. Equal ones share a level."""
    start, _ = pairs.extent(pairs.compare(infeasibility[None]))
    opens = put(jnp.zeros_like(start), start, (infeasibility > 0).astype(np.int32))
    return take(jnp.cumsum(opens, dtype=np.int32), start)
