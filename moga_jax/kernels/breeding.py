"""The default operators. `operators` explains them, and `cpp/breeding.h` is their C++ form.

That form draws other random numbers from the same distributions, and `cuda/breed.cuh` the same
numbers. `key` is two words.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from moga_jax.backend import PerMember, Points, take
from moga_jax.kernels import draws
from moga_jax.kernels.cuda.source import MOST_MEMBERS, Plan
from moga_jax.kernels.native import Shape, kernel, like
from moga_jax.kernels.ranking import scale
from moga_jax.model.bounds import choose_initial_range

_DECADES = 9
_COLUMNS_FOR_A_BLOCK = 32  # on a GPU, so that a thread has at most 64 genes
_ARRIVED = 2.0**-23  # the distance to a bound, as a share of the range
_NARROW = 1e-4  # the front's spread in a variable, as a share of its range
_ORDINARY = 1e3  # a range, at whose bound a front is taken to belong
_LEAST_SIZE, _LEAST_SPREAD = 1e-6, 1e-5  # as shares of a variable's range, and of its size


class Population(NamedTuple):
    x: Points
    rank: PerMember
    distance: PerMember
    generation: Array


class Limits(NamedTuple):
    """The bounds, and a finite range that stands in where they are infinite."""

    lb: Array
    ub: Array
    low: Array
    high: Array

    def span(self) -> Array:
        return jnp.where(jnp.isfinite(self.ub - self.lb), self.ub - self.lb, self.high - self.low)


class Rates(NamedTuple):
    rate: Array
    eta: Array  # the distribution index


class Operators(NamedTuple):
    """The settings of SBX and polynomial mutation."""

    lb: Array
    ub: Array
    initial_range: Array | None
    crossover: Rates
    mutation: Rates


def _plan(key: Array, population: Population, *_: object) -> Plan | None:
    size, n_var = population.x.shape
    if not 2 <= size <= MOST_MEMBERS:
        return None
    blocks = -(-n_var // _COLUMNS_FOR_A_BLOCK)
    columns = -(-n_var // blocks)
    threads = min(max(size, size * columns // 2), 256)
    return Plan("breed.cuh", threads, {"kSize": size, "kColumns": columns}, blocks)


@kernel(lambda key, population, *_: like(population.x), cuda=_plan)
def breed(
    key: Array,
    population: Population,
    lb: Array,
    ub: Array,
    initial_range: Array | None,
    crossover: Rates,
    mutation: Rates,
) -> Points:
    """As many children as there are members: the five kernels below, one after another."""
    x, pairs = population.x, (len(population.x) + 1) // 2
    keys = [draws.key_words(stream) for stream in draws.streams(key, 3)]
    chosen = shuffled_tournament(keys[0], population.rank, population.distance, count=2 * pairs)
    first, second = take(x, chosen[:pairs]), take(x, chosen[pairs:])
    children = jnp.concatenate(sbx(keys[1], first, second, lb, ub, crossover, jnp.bool_(True)))
    span = find_mutation_span(population, lb, ub, initial_range)
    return polynomial_mutation(keys[2], children[: len(x)], lb, ub, span, None, mutation)


def find_mutation_span(
    population: Population, lb: Array, ub: Array, initial_range: Array | None
) -> Array:
    """Give the (n,) lengths that set the size of mutations."""
    limits = Limits(lb, ub, *choose_initial_range(lb, ub, initial_range))
    return Limits(lb, ub, *following(population, limits)).span() * zoom(population, lb, ub)


@kernel(lambda key, rank, distance, count: Shape((count,), np.int32))
def shuffled_tournament(key: Array, rank: PerMember, distance: PerMember, *, count: int) -> Array:
    pairs = len(rank) // 2
    orders = draws.shuffles(key, -(-count // pairs), len(rank))[:, : 2 * pairs]
    return winners(orders.reshape(-1, 2)[:count].T, rank, distance)


def winners(rivals: Array, rank: PerMember, distance: PerMember) -> Array:
    """The best of each column of `rivals`. A tie goes to the earlier row."""
    best = rivals[0]
    for other in rivals[1:]:
        roomier = take(distance, best) >= take(distance, other)
        lead = take(rank, other) - take(rank, best)
        best = jnp.where((lead > 0) | ((lead == 0) & roomier), best, other)
    return best


@kernel(lambda key, first, *_: (like(first), like(first)))
def sbx(
    key: Array, first: Points, second: Points, lb: Array, ub: Array, rates: Rates, exchange: Array
) -> tuple[Points, Points]:
    bits = draws.words(key, first.size + len(first))
    mated = draws.unit(bits[first.size :], first.dtype) < rates.rate
    bits = jnp.where(mated[:, None], bits[: first.size].reshape(first.shape), 0)
    # Both children in one array, so that the arithmetic is compiled once.
    sibling = np.array([False, True])[:, None, None]
    bits, a, b, lb, ub = (
        jnp.broadcast_to(v, first.shape)[None] for v in (bits, first, second, lb, ub)
    )
    upper = jnp.where(exchange, bits & 2 == 2, a > b) ^ sibling
    width, exponent = jnp.abs(a - b), rates.eta + 1

    room = jnp.maximum(jnp.where(upper, ub - jnp.maximum(a, b), jnp.minimum(a, b) - lb), 0)
    t = draws.unit(bits, first.dtype) * (2 - (1 + 2 * room / width) ** -exponent)
    beta = jnp.minimum(t, 2 - t) ** jnp.where(t <= 1, 1 / exponent, -1 / exponent)
    moved = jnp.clip(0.5 * (a + b + jnp.where(upper, beta, -beta) * width), lb, ub)
    children = jnp.where((bits & 1 == 1) & (width > 0), moved, jnp.where(sibling, b, a))
    return children[0], children[1]


@kernel(lambda key, x, *_: like(x))
def polynomial_mutation(
    key: Array, x: Points, lb: Array, ub: Array, span: Array, integers: Array | None, rates: Rates
) -> Points:
    chance, bits = draws.words(key, 2 * x.size).reshape(2, *x.shape)
    lb, ub, span, exponent = lb[None], ub[None], span[None], rates.eta + 1
    down, u = bits & 1 == 1, draws.unit(bits, x.dtype)
    room = jnp.clip(jnp.where(down, x - lb, ub - x) / span, 0, 1)
    step = 1 - (u + (1 - u) * (1 - room) ** exponent) ** (1 / exponent)
    # Very near a bound 1 - room rounds to 1, and the variable could never get any nearer.
    series = (1 - u) * room * (1 - u * room * rates.eta / 2)
    step = jnp.where(room * exponent < 0.01, series, step)
    # At last it arrives. Endless tiny gains at an end of the front keep poor points alive.
    step = jnp.where(room < _ARRIVED, 1, step)
    moved = jnp.clip(x + jnp.where(down, -step, step) * span, lb, ub)
    if integers is not None:
        start, length = jnp.round(x), jnp.maximum(jnp.round(step * span), 1)
        down = jnp.where(down, start - 1 >= lb, start + 1 > ub)  # turn back at a bound
        jumped = jnp.clip(start + jnp.where(down, -length, length), jnp.ceil(lb), jnp.floor(ub))
        moved = jnp.where(integers[None], jumped, moved)
    return jnp.where((draws.unit(chance, x.dtype) < rates.rate) & (span > 0), moved, x)


@kernel(lambda population, limits: (like(limits.low), like(limits.high)))
def following(state: Population, limits: Limits) -> tuple[Array, Array]:
    """The range that sets the size of mutations. For a variable that lacks a bound it follows the
    population, and is alternately as wide as its values are large and far narrower."""
    lb, ub, low, high = limits
    unbounded = ~jnp.isfinite(ub - lb)

    def moved() -> tuple[Array, Array]:
        origin = jnp.where(jnp.isfinite(lb), lb, jnp.where(jnp.isfinite(ub), ub, (low + high) / 2))
        away = jnp.abs(state.x - origin[None])
        # Not the largest of all: that would feed on itself in a variable that has no effect.
        ends = ((state.rank == 1) & (state.distance == np.inf))[:, None]
        mean, least, most, mean_away, farthest_end = _by_column(
            state.x, away, jnp.where(ends, away, 0)
        )
        size = jnp.maximum(mean_away, farthest_end)
        wide = jnp.clip(4 * size, high - low, float(jnp.finfo(lb.dtype).max) ** 0.5)
        narrow = jnp.minimum(4 * (most - least), wide)
        # Where all members sit on a bound, nothing shows a small scale, so each decade gets a try.
        decade = 0.1 ** (1 + state.generation // 4 % _DECADES).astype(lb.dtype)
        narrow = jnp.where((state.generation % 4 == 1) & (narrow > 0), narrow, wide * decade)
        width = jnp.where(state.generation % 2 == 0, wide, narrow)
        start = jnp.clip(mean - width / 2, lb, ub - width)
        return jnp.where(unbounded, start, low), jnp.where(unbounded, start + width, high)

    return lax.cond(unbounded.any(), moved, lambda: (low, high))


@kernel(lambda population, lb, ub: like(lb))
def zoom(state: Population, lb: Array, ub: Array) -> Array:
    """Give the share of each bounded variable's range that sets the size of mutations.

    It is 1, unless the front lies in so small a part of the range that no mutation would land
    there. Then every other generation zooms in: by turns to the size of the front's values, and to
    one of four scales between that and their spread.
    """
    _, low, high, _ = scale.whole_ranges(jnp.where(state.rank[:, None] == 1, state.x, np.nan))
    low, high, width, turn = 2 * low, 2 * high, ub - lb, state.generation % 16
    belongs = (jnp.minimum(low - lb, ub - high) < _NARROW * width) & (width <= _ORDINARY)
    zooms = (high - low < _NARROW * width) & jnp.isfinite(width) & ~belongs & (turn % 2 == 1)
    size = jnp.maximum(jnp.maximum(-low, high), jnp.minimum(_LEAST_SIZE * width, 1))
    depth = jnp.where(turn % 4 == 1, 0, 1 + turn // 4).astype(lb.dtype) / 4
    wanted = 4 * size * jnp.clip((high - low) / size, _LEAST_SPREAD, 1) ** depth
    return jnp.where(zooms, jnp.minimum(wanted / width, 1), 1)


def _by_column(x: Points, away: Points, at_ends: Points) -> tuple[Array, ...]:
    """The five figures that `following` needs, in one pass, which a GPU runs as one kernel."""
    steps = lax.add, lax.min, lax.max, lax.add, lax.max
    return lax.reduce(
        (x / len(x), x, x, away / len(x), at_ends),
        tuple(np.array(start, x.dtype) for start in (0, np.inf, -np.inf, 0, 0)),
        lambda a, b: tuple(step(*pair) for step, *pair in zip(steps, a, b, strict=True)),
        (0,),
    )


@kernel(lambda later, *_: like(later), updates=[0])
def either(later: Points, first: Points, generation: Array) -> Points:
    """The points to evaluate. As a kernel it keeps XLA from copying the code that made them into
    each part of the user's function, where it would be slow and might round differently."""
    return jnp.where(generation < 0, first, later)
