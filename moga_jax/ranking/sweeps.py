"""Ranks of members in lexicographic order, where only an earlier member can dominate.

`twins` gives, for each member, the first place of those equal to it. `rest` holds the objectives
after the first, as whole numbers, (objectives - 1, members).
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import sequential_vmap

from moga_jax.backend import stored
from moga_jax.backend.xla import by_device, read, write
from moga_jax.model import INT_MAX


@jax.jit
def ranks(twins: Array, rest: Array, counted: Array) -> Array:
    """Ranks from 1. Members that are not `counted` dominate nothing."""
    on_cpu = functools.partial(in_blocks, block=256 if len(twins) < 8192 else 512)
    # A loop over scalars would leave an accelerator idle.
    elsewhere = functools.partial(in_blocks, block=min(4096, 2 ** (len(twins) - 1).bit_length()))
    cpu = sequential_vmap(along_staircase if len(rest) == 1 else on_cpu)
    return by_device(cpu, elsewhere, twins, rest, counted)


def along_staircase(twins: Array, rest: Array, counted: Array) -> Array:
    """Two objectives in O(N log N) (Jensen, 2003). The best second objective of each front so far
    rises with the rank, so a binary search finds the first front that does not dominate."""
    second = rest[0]
    offered = stored(jnp.where(counted, second, INT_MAX))

    def assign(i: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        best, found, fronts = carry
        value = read(second, i)

        def halve(ends: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = (ends[0] + ends[1]) >> 1
            beaten = read(best, middle) <= value
            return lax.select(beaten, middle + 1, ends[0]), lax.select(beaten, ends[1], middle)

        front, _ = lax.while_loop(lambda e: e[0] < e[1], halve, (jnp.zeros_like(fronts), fronts))
        twin = read(twins, i)
        found = write(found, i, lax.select(twin < i, read(found, twin), front))
        front = read(found, i)  # read back, so that XLA updates both arrays in place
        best = write(best, front, lax.min(read(best, front), read(offered, i)))
        return best, found, lax.max(fronts, front + 1)

    start = (jnp.full_like(second, INT_MAX), jnp.zeros_like(second), jnp.zeros_like(second[0]))
    return lax.fori_loop(np.int32(0), np.int32(len(second)), assign, start)[1] + 1


def in_blocks(twins: Array, rest: Array, counted: Array, block: int) -> Array:
    """Any number of objectives. A rank is one more than the worst among a member's dominators.
    Each block meets the earlier blocks once, and then itself until no rank changes."""
    size, padding = len(twins), -len(twins) % block
    keys = jnp.pad(jnp.concatenate([twins[None], rest]), ((0, 0), (0, padding)))
    own = stored(keys.at[0].add(-1))  # so that a twin does not dominate
    rivals = stored(jnp.where(jnp.pad(counted, (0, padding))[None], keys, INT_MAX))
    # Unrolled, because XLA vectorises this across members but would not vectorise a reduction.
    unrolled = min(block, 32 if len(keys) <= 4 else 8)

    def part(array: Array, number: Array) -> Array:
        return stored(lax.dynamic_slice_in_dim(array, number * block, block, array.ndim - 1))

    def rank_block(number: Array, found: Array) -> Array:
        mine = part(own, number)

        def meet(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            found, other, _ = carry
            theirs = part(rivals, jnp.minimum(other, number)).reshape(len(keys), -1, unrolled, 1)
            ranked = part(found, jnp.minimum(other, number)).reshape(-1, unrolled, 1)
            worst = jnp.zeros((block // unrolled, block), np.int32)
            for i in range(unrolled):
                beats = (theirs[k, :, i] <= mine[k][None] for k in range(len(keys)))
                beaten = functools.reduce(lax.bitwise_and, beats)
                worst = jnp.where(beaten, jnp.maximum(worst, ranked[:, i]), worst)
            worst = stored(worst)
            worst = functools.reduce(jnp.maximum, worst) if len(worst) <= 16 else worst.max(0)
            old = part(found, number)
            new = stored(jnp.maximum(old, worst + 1))
            found = lax.dynamic_update_slice_in_dim(found, new, number * block, 0)
            return found, other + 1, (other < number) | (new != old).any()

        start = (found, jnp.zeros_like(twins[0]), jnp.ones_like(counted[0]))
        return lax.while_loop(lambda carry: carry[2], meet, start)[0]

    blocks = np.int32((size + padding) // block)
    return lax.fori_loop(np.int32(0), blocks, rank_block, jnp.ones_like(own[0]))[:size]


def running_max(values: Array) -> Array:
    """`lax.cummax`, which on a CPU takes ten times as long to compile and to run."""

    @sequential_vmap
    def by_loop(values: Array) -> Array:
        def onward(i: Array, found: Array) -> Array:
            return write(found, i, lax.max(read(found, i - 1), read(found, i)))

        return lax.fori_loop(np.int32(1), np.int32(len(values)), onward, values)

    return by_device(by_loop, lax.cummax, stored(values))
