"""Non-dominated ranks under constrained domination."""

from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from moga_jax.backend import put, take, xla
from moga_jax.kernels.native import Shape, kernel
from moga_jax.kernels.ranking import ordered, plain, wide

Pairs = ModuleType  # `plain`, `wide` or `ordered`: ways to compare all pairs of members
Comparison = ordered.Order | Array  # what its `compare` gives
MOST_FOR_A_MATRIX, MOST_FOR_BITS = 2048, 65_536  # members; memory is the limit


def pairs_for(size: int) -> Pairs:
    return plain if size <= MOST_FOR_A_MATRIX else wide if size <= MOST_FOR_BITS else ordered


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
        return pairs.copies(keys, feasible)
    return feasible & pairs.meets(pairs.earlier_twins(keys), pairs.as_set(feasible))


def ranks(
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
        found = pairs.ranks(objectives, feasible & counted)
    else:
        found = _peeled(pairs, objectives, feasible, enough, counted)
    worst = jnp.where(feasible & counted, found, 0).max()
    return jnp.where(feasible, found, worst + (_levels(pairs, infeasibility) if constrained else 1))


def rank_of(f: Array, violation: Array | None) -> Array:
    """The rank of every row."""
    violation = None if violation is None else violation.astype(f.dtype)
    return _rank(*lax.stop_gradient((f, violation)))


@kernel(lambda f, violation: Shape((len(f),), np.int32))
def _rank(f: Array, violation: Array | None) -> Array:
    pairs, outranking = pairs_for(len(f)), infeasibility(f, violation)
    return ranks(pairs, pairs.compare(f.T), outranking, violation is not None, len(f))


def _peeled(
    pairs: Pairs,
    objectives: Comparison,
    feasible: Array,
    enough: Array | int,
    counted: Array | bool,
) -> Array:
    """The ranks of the feasible members, one front after another."""
    dominators = pairs.dominators(objectives)
    candidates = pairs.as_set(feasible & counted)
    spare = jnp.maximum(pairs.size_of(candidates) - enough, 0)

    def peel(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        ranks, front, unranked = carry
        ranks = jnp.where((ranks == front) & pairs.meets(dominators, unranked), front + 1, ranks)
        return ranks, front + 1, pairs.as_set((ranks > front) & counted)

    start = (feasible.astype(np.int32), jnp.int32(1), candidates)
    return xla.run_unrolled_loop(
        lambda c: pairs.size_of(c[2]) > spare, peel, start, pairs.PEELS_AT_ONCE
    )[0]


def _levels(pairs: Pairs, infeasibility: Array) -> Array:
    """1 for the least positive one, 2 for the next, and so on. Equal ones share a level."""
    start, _ = pairs.extent(pairs.compare(infeasibility[None]))
    opens = put(jnp.zeros_like(start), start, (infeasibility > 0).astype(np.int32))
    return take(jnp.cumsum(opens, dtype=np.int32), start)
