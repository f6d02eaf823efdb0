"""Random numbers that compile quickly.

They are `jax.random`'s own Threefry numbers (Salmon et al., 2011), bit for bit. On a CPU, JAX's
form takes longer to compile than all the rest of a generation.
"""

import enum

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from moga_jax.backend import Array0d, Key, KeyData, PyTree, Vector
from moga_jax.backend.aliases import AnyArray, Scalar
from moga_jax.kernels.native import Shape, kernel, shape_like

_SHUFFLE_ROUNDS = 16
_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))


class Stream(enum.IntEnum):
    """The independent random streams of one generation.

    `breeding.breed` uses the first three too.
    """

    SELECTION = 1
    CROSSOVER = 2
    MUTATION = 3
    REPAIR = 4
    DIFFERENCE_PAIRS = 5
    ORDERS = 6
    RESTARTS = 7
    DIFFERENCES = 8
    LAST_REPAIR = 9
    REPEATS = 10
    EVALUATIONS = 11


def get_key_data(key: PyTree) -> KeyData:
    """Return two uint32 of key data from a JAX key of any kind."""
    typed = jax.dtypes.issubdtype(getattr(key, "dtype", int), jax.dtypes.prng_key)
    raw = getattr(key, "dtype", None) == np.uint32 and key.ndim == 1
    if not (raw or (typed and key.ndim == 0)):
        raise TypeError(f"key must be one JAX key, such as jax.random.key(0), not {key!r}.")
    if raw and key.shape == (4,):
        key, typed = jax.random.wrap_key_data(key, impl="rbg"), True
    data = jax.random.key_data(key) if typed else key
    return data if data.shape == (2,) else jax.random.bits(key, (2,), np.uint32)


def _wrap_key_data(data: KeyData) -> Key:
    """Turn two uint32 into a typed Threefry key."""
    return jax.random.wrap_key_data(data, impl="threefry2x32")


def fold_in(key: AnyArray, number: ArrayLike) -> Key:
    """Derive a new key from a key and a number, exactly as `jax.random.fold_in` does."""
    return _wrap_key_data(_fold_in(get_key_data(key), jnp.asarray(number).astype(np.int32)))


@kernel(lambda data, number: shape_like(data))
def _fold_in(data: KeyData, number: Array0d) -> KeyData:
    """Encrypt a counter with the raw key, which gives the raw data of the new key."""
    return lax.select(
        np.array([True, False]), *_threefry(data, jnp.full(2, number.astype(np.uint32)))
    )


def split(key: AnyArray, count: int) -> Array:
    """Derive (count,) new keys from a key, exactly as `jax.random.split` does."""
    return jax.vmap(fold_in, (None, 0))(key, np.arange(count, dtype=np.int32))


def derive_streams(key: Key, count: int) -> list[Key]:
    """Return the keys of the first `count` independent streams of a key."""
    return [derive_stream(key, number) for number in range(1, count + 1)]


def derive_stream(key: Key, number: int) -> Key:
    """Return the key of an independent stream.

    Flipping bits of a cipher's key gives one for free.
    """
    mask = [0x9E3779B9 * number % 2**32, 0x7F4A7C15 * number % 2**32]
    return _wrap_key_data(get_key_data(key) ^ np.array(mask, np.uint32))


def generate_bits(key: Key, count: int) -> Vector:
    """Return `count` random uint32, exactly as `jax.random.bits` does."""
    return _generate_bits(get_key_data(key), count=count)


@kernel(lambda data, count: Shape((count,), np.uint32))
def _generate_bits(data: KeyData, *, count: int) -> Vector:
    """Encrypt the counters 0 to `count` - 1 with a raw key, to one uint32 each."""
    return lax.bitwise_xor(*_threefry(data, lax.iota(np.uint32, count)))


@jax.jit
def _threefry(data: KeyData, counter: Vector) -> tuple[Vector, Vector]:
    """Apply the 20 rounds of the Threefry-2x32 cipher to a vector of counters."""
    first, second = data[0], data[1]
    keys = (first, second, first ^ second ^ np.uint32(0x1BD11BDA))
    a, b = lax.broadcast(first, counter.shape), lax.add(counter, second)
    for group in range(1, 6):
        for turn in _ROTATIONS[(group - 1) % 2]:
            a = lax.add(a, b)
            left = lax.shift_left(b, np.uint32(turn))
            right = lax.shift_right_logical(b, np.uint32(32 - turn))
            b = lax.bitwise_xor(a, lax.bitwise_or(left, right))
        a = lax.add(a, keys[group % 3])
        b = lax.add(lax.add(b, keys[(group + 1) % 3]), np.uint32(group))
    return a, b


def to_uniform(bits: Array, dtype: DTypeLike) -> Array:
    """Turn random uint32 of any shape into uniform numbers strictly inside (0, 1).

    The two lowest bits stay free for coin flips.
    """
    used = 23 if dtype == np.float32 else 30
    return ((bits >> (32 - used)).astype(np.int32).astype(dtype) + 0.5) * 2.0**-used


def draw_uniform(key: Key, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """Draw uniform numbers strictly inside (0, 1)."""
    return to_uniform(generate_bits(key, int(np.prod(shape))), dtype).reshape(shape)


def to_integers(bits: Array, limit: Scalar) -> Array:
    """Turn random uint32 of any shape into integers in [0, limit), with a bias below limit /
    2^31."""
    return lax.rem((bits >> 1).astype(np.int32), jnp.asarray(limit, np.int32))


def draw_normal(key: Key, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """Draw standard normal numbers."""
    return 2**0.5 * lax.erf_inv(2 * draw_uniform(key, shape, dtype) - 1)


def draw_distinct_pairs(key: Key, count: int, limit: int) -> Array:
    """Draw (2, count) integers below `limit`, different within each column."""
    bits = generate_bits(key, 2 * count)
    a, b = to_integers(bits[:count], limit), to_integers(bits[count:], limit - 1)
    return jnp.stack([a, jnp.where(b >= a, b + 1, b)])


def draw_permutations(key: Key, count: int, size: int) -> Array:
    """Draw (count, size) permutations, by swap-or-not (Hoang, Morris and Rogaway, 2012).

    It needs no sort and no loop over the entries. Each round mirrors the entries about a random
    point, and a hash of each pair decides whether the two swap.
    """
    bits = generate_bits(key, 2 * count * _SHUFFLE_ROUNDS).reshape(2, _SHUFFLE_ROUNDS, count, 1)
    points, salts = to_integers(bits[0], size), bits[1]
    x = lax.broadcasted_iota(np.int32, (count, size), 1)

    def swap_or_not(x: Array, drawn: tuple[Array, Array]) -> tuple[Array, None]:
        partner = jnp.where(drawn[0] < x, drawn[0] - x + size, drawn[0] - x)
        mixed = (jnp.maximum(x, partner).astype(np.uint32) ^ drawn[1]) * np.uint32(0x9E3779B1)
        mixed = (mixed ^ (mixed >> 15)) * np.uint32(0x85EBCA6B)
        return jnp.where(mixed >> 31 == 1, partner, x), None

    # A first turn of the whole ring makes every position equally likely.
    x = jnp.where(x + points[0] < size, x + points[0], x + points[0] - size)
    return lax.scan(swap_or_not, x, (points[1:], salts[1:]), unroll=True)[0]


def draw_segments(key: Key, rows: int, n: int) -> tuple[Array, Array, Array]:
    """Draw a segment [start, stop) of each row.

    Return its (rows, n) mask, and both ends as (rows, 1).
    """
    start, stop = jnp.sort(draw_distinct_pairs(key, rows, n + 1), 0)[:, :, None]
    place = np.arange(n, dtype=np.int32)[None]
    return (start <= place) & (place < stop), start, stop
