"""Operators for permutations of 0, ..., n - 1, and for categories."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from moga_jax.backend import AnyArray, Key, PerMember, PerVariable, Point, Points, Scalar
from moga_jax.kernels import prng


def permutation_creation(key: Key, count: int, lb: PerVariable) -> Points:
    """Draw `count` uniformly random permutations, each as long as `lb`."""
    return jnp.argsort(prng.generate_bits(key, count * len(lb)).reshape(count, -1), 1).astype(
        lb.dtype
    )


@jax.jit
def order_crossover(key: Key, first: Points, second: Points) -> tuple[Points, Points]:
    """Keep a random segment of one parent, and fill in the rest in the other parent's order."""

    @jax.vmap
    def make_child(own: PerVariable, other: PerVariable, kept: PerVariable) -> Point:
        """Keep the `kept` positions of one parent, and fill the rest in the other's order."""
        taken = jnp.zeros_like(kept).at[own.astype(np.int32)].set(kept)
        is_left = ~taken[other.astype(np.int32)]
        positions = jnp.where(is_left, jnp.cumsum(is_left.astype(np.int32)) - 1, len(other))
        rest = other.at[positions].set(other, mode="drop")
        return jnp.where(kept, own, rest[jnp.cumsum((~kept).astype(np.int32)) - 1])

    kept = prng.draw_segments(key, *first.shape)[0]
    return make_child(first, second, kept), make_child(second, first, kept)


@jax.jit
def inversion_mutation(key: Key, x: Points) -> Points:
    """Reverse a random segment of each row."""
    inside, start, stop = prng.draw_segments(key, *x.shape)
    position = np.arange(x.shape[1], dtype=np.int32)[None]
    return jnp.take_along_axis(x, jnp.where(inside, start + stop - 1 - position, position), 1)


_REVERSED, _EXCHANGED = 1 / 3, 1 / 6  # of the moves
_GUIDED = 0.9


def mutate_categories(key: Key, x: Points, last: AnyArray, rate: Scalar) -> Points:
    """Change each entry, a category from 0 to `last`, to any other with probability `rate`."""
    chance, choice = prng.draw_uniform(key, (2, *x.shape), x.dtype)
    return jnp.where(chance < rate, (x + 1 + jnp.floor(choice * last[None])) % (last[None] + 1), x)


def mutate_permutations(
    key: Key, x: Points, guides: Points | None = None, moves: PerMember | None = None
) -> Points:
    """Change each permutation by an inversion, an insertion or a swap.

    Inversion suits a tour, insertion of a segment a schedule, and a swap an assignment. With
    `guides`, most moves give an entry the neighbour or the position that it has in that row.
    `moves` picks a row's move by 1, 2 or 3, in that order. Any other number leaves it to chance.
    """
    ends_key, kind_key, entry_key = prng.derive_streams(key, 3)
    first, second = prng.draw_distinct_pairs(ends_key, *x.shape)[:, :, None]
    kind, length, coin, side, trust = prng.draw_uniform(kind_key, (5, len(x), 1), np.float32)
    reverses, exchanges = kind < _REVERSED, kind > 1 - _EXCHANGED
    if moves is not None:
        moves = moves[:, None]
        by_chance = (moves < 1) | (moves > 3)
        reverses = jnp.where(by_chance, reverses, moves == 1)
        exchanges = jnp.where(by_chance, exchanges, moves == 3)
    position = np.arange(x.shape[1], dtype=np.int32)[None]
    if guides is not None:
        there = jnp.take_along_axis(_invert_rows(guides), x.astype(np.int32), 1)
        beside = jnp.clip(jnp.where(side < 0.5, there - 1, there + 1), 0, x.shape[1] - 1)
        neighbours = jnp.take_along_axis(guides, beside, 1).astype(np.int32)
        aims = jnp.where(exchanges, there, jnp.take_along_axis(_invert_rows(x), neighbours, 1))
        # Only an entry that differs from the guide's can learn from it.
        differs = jnp.abs(aims - position) > jnp.where(exchanges, 0, 1)
        lots = jnp.where(differs, prng.generate_bits(entry_key, x.size).reshape(x.shape), 0)
        entry = lax.argmax(lots, 1, np.int32)[:, None]
        aim = jnp.take_along_axis(aims, entry, 1)
        guided = (trust < _GUIDED) & jnp.take_along_axis(differs, entry, 1)
        first, second = jnp.where(guided, entry, first), jnp.where(guided, aim, second)
        # To join two entries, a reversal leaves one of them where it is.
        inward = jnp.where(guided & reverses, jnp.sign(aim - first), 0)
        first = jnp.where(coin < 0.5, first + inward, first)
        second = jnp.where(coin < 0.5, second, second - inward)
    # Positions count from `first` toward `second`. Short segments are moved most often.
    way, span = jnp.sign(second - first), jnp.abs(second - first)
    at = (position - first) * way
    count = jnp.minimum(((span + 1).astype(np.float32) ** length).astype(np.int32), span)
    within = at - (span + 1 - count)
    moved = jnp.where(within < 0, at + count, jnp.where(coin < 0.5, within, count - 1 - within))
    exchanged = jnp.where((at == 0) | (at == span), span - at, at)
    source = first + way * jnp.where(reverses, span - at, jnp.where(exchanges, exchanged, moved))
    return jnp.take_along_axis(x, jnp.where((at >= 0) & (at <= span), source, position), 1)


def _invert_rows(x: Points) -> Points:
    """Return the position of each value in its row, or -1 for one that is missing."""
    position = np.arange(x.shape[1], dtype=np.int32)
    invert = jax.vmap(lambda row: jnp.full_like(position, -1).at[row].set(position, mode="drop"))
    return invert(x.astype(np.int32))


def repair_permutations(x: Points) -> Points:
    """Replace each entry by its rank within its row, which leaves a permutation as it is."""
    # Sorting is slow, and the built-in steps never need it.
    is_valid = ((_invert_rows(x) >= 0) & (x >= 0) & (x == jnp.floor(x))).all()
    return lax.cond(is_valid, lambda: x, lambda: jnp.argsort(jnp.argsort(x, 1), 1).astype(x.dtype))
