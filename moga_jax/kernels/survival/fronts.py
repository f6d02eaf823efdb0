"""Non-dominated sorting under constrained domination (Deb et al., 2002)."""

from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from moga_jax.backend import Objectives, PerMember, RowMask, put, take, xla
from moga_jax.kernels.native import Shape, kernel
from moga_jax.kernels.survival import pairs_bits, pairs_matrix, pairs_sorted

Pairs = ModuleType  # one of the `pairs_*` modules, which compare all pairs of members
Comparison = pairs_sorted.Order | Array  # what its `prepare_keys` returns
MOST_FOR_A_MATRIX, MOST_FOR_BITS = 2048, 65_536  # members; memory is the limit


def choose_pairs(size: int) -> Pairs:
    """Choose how to compare all pairs of so many members: by a matrix, by bit sets or by
    sorting."""
    return (
        pairs_matrix
        if size <= MOST_FOR_A_MATRIX
        else pairs_bits
        if size <= MOST_FOR_BITS
        else pairs_sorted
    )


@jax.jit
def measure_infeasibility(f: Objectives, violation: PerMember | None) -> PerMember:
    """Return what outranks the objectives: 0 if feasible, else the violation, and inf for a NaN."""
    failed = jnp.isnan(f).any(1)
    if violation is None:
        return jnp.where(failed, np.inf, 0).astype(f.dtype)
    worst = jnp.finfo(violation.dtype).max
    violation = jnp.where(jnp.isnan(violation), worst, jnp.clip(violation, 0, worst))
    return jnp.where(failed, np.inf, violation)


def find_duplicates(pairs: Pairs, keys: Comparison, infeasibility: PerMember) -> RowMask:
    """Flag the feasible members that equal an earlier feasible one in every key."""
    feasible = infeasibility == 0
    if pairs is pairs_sorted:
        return pairs.find_duplicates(keys, feasible)
    return feasible & pairs.intersects(
        pairs.find_earlier_duplicates(keys), pairs.make_set(feasible)
    )


def assign_ranks(
    pairs: Pairs,
    objectives: Comparison,
    infeasibility: PerMember,
    constrained: bool,
    enough: Array | int,
    counted: Array | bool = True,
) -> PerMember:
    """Rank the members from 1.

    Once `enough` are ranked, the other feasible ones may share a rank.

    Members that are not `counted` get a rank, but have no effect on the others.
    """
    feasible = infeasibility == 0
    if pairs is pairs_sorted:
        found = pairs.assign_ranks(objectives, feasible & counted)
    else:
        found = _peel_fronts(pairs, objectives, feasible, enough, counted)
    worst = jnp.where(feasible & counted, found, 0).max()
    return jnp.where(
        feasible, found, worst + (_rank_infeasibility(pairs, infeasibility) if constrained else 1)
    )


def compute_ranks(f: Objectives, violation: PerMember | None) -> PerMember:
    """Return the non-dominated rank of every row, from 1, under constrained domination."""
    violation = None if violation is None else violation.astype(f.dtype)
    return _rank(*lax.stop_gradient((f, violation)))


@kernel(lambda f, violation: Shape((len(f),), np.int32))
def _rank(f: Objectives, violation: PerMember | None) -> PerMember:
    """Rank all rows by constrained domination. This is the kernel behind `compute_ranks`."""
    pairs, outranking = choose_pairs(len(f)), measure_infeasibility(f, violation)
    return assign_ranks(pairs, pairs.prepare_keys(f.T), outranking, violation is not None, len(f))


def _peel_fronts(
    pairs: Pairs,
    objectives: Comparison,
    feasible: RowMask,
    enough: Array | int,
    counted: Array | bool,
) -> PerMember:
    """Rank the feasible members by removing one non-dominated front after another."""
    dominators = pairs.find_dominators(objectives)
    candidates = pairs.make_set(feasible & counted)
    spare = jnp.maximum(pairs.count_set(candidates) - enough, 0)

    def peel_one_front(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        """Move every member that an unranked one dominates on to the next rank."""
        ranks, front, unranked = carry
        ranks = jnp.where(
            (ranks == front) & pairs.intersects(dominators, unranked), front + 1, ranks
        )
        return ranks, front + 1, pairs.make_set((ranks > front) & counted)

    start = (feasible.astype(np.int32), jnp.int32(1), candidates)
    return xla.run_unrolled_loop(
        lambda c: pairs.count_set(c[2]) > spare, peel_one_front, start, pairs.PEELS_AT_ONCE
    )[0]


def _rank_infeasibility(pairs: Pairs, infeasibility: PerMember) -> PerMember:
    """Number the distinct positive infeasibilities from 1, smallest first, for each member."""
    start, _ = pairs.find_group_bounds(pairs.prepare_keys(infeasibility[None]))
    opens = put(jnp.zeros_like(start), start, (infeasibility > 0).astype(np.int32))
    return take(jnp.cumsum(opens, dtype=np.int32), start)
