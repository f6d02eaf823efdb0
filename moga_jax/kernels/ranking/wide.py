"""The operations of `plain` for thousands of members.

All pairs are still compared at once, but only a bit is kept for each, since every front reads them
again. Member j is bit j % 32 of word j // 32. Sorting replaces counting.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from moga_jax.kernels.ranking import ordered, plain

PEELS_AT_ONCE, THINNINGS_AT_ONCE = 16, 8
compare, extent = plain.compare, plain.extent
_BITS = np.uint32(1) << np.arange(32, dtype=np.uint32)


def as_set(members: Array) -> Array:
    flags = jnp.pad(members, (0, -len(members) % 32)).reshape(-1, 32)
    bits = jnp.where(flags, _BITS[None], np.uint32(0))
    return lax.reduce(bits, np.uint32(0), lax.bitwise_or, (1,))[:, None]


def meets(sets: Array, other: Array) -> Array:
    return lax.reduce(sets & other, np.uint32(0), lax.bitwise_or, (0,)) != 0


def size_of(members: Array) -> Array:
    return lax.population_count(members).sum(dtype=np.int32)


def _sets(keys: Array, relation: Callable[[Array, Array, Array], Array]) -> Array:
    """For each member, the rivals for which `relation(rival, own, is the rival earlier)` holds."""
    size = keys.shape[1]
    rivals = jnp.pad(keys, ((0, 0), (0, -size % 32)), constant_values=np.nan).reshape(
        len(keys), -1, 32, 1
    )
    word, bit, own = (
        lax.broadcasted_iota(np.uint32, (rivals.shape[1], 32, size), k) for k in range(3)
    )
    holds = relation(rivals, keys[:, None, None], 32 * word + bit < own)
    return lax.reduce(holds.astype(np.uint32) << bit, np.uint32(0), lax.bitwise_or, (1,))


def dominators(objectives: Array) -> Array:
    return _sets(objectives, lambda rival, own, _: plain.dominates(rival, own))


def earlier_twins(keys: Array) -> Array:
    return _sets(keys, lambda a, b, earlier: plain.every(a, b, jnp.equal) & earlier)


def place(groups: Array, keys: Array) -> Array:
    def by(key: Array) -> Array:
        columns = (key,) if groups is keys else (groups[0], key)
        order = lax.sort((*columns, lax.iota(np.int32, len(key))), num_keys=len(columns))[-1]
        return ordered.inverse(order)

    return jax.vmap(by)(keys)
