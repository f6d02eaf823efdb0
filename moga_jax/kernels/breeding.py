"""The default operators: binary tournaments, SBX and polynomial mutation.

`moga_jax.operators` explains them. Their C++ form in `cpp/breeding.h` draws other random numbers
from the same distributions, and their CUDA form in `cuda/breed.cuh` draws the same numbers. `key`
is the raw data of a key, two uint32.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from moga_jax.backend import Array0d, KeyData, PerMember, PerVariable, Points, RowIndices, take
from moga_jax.kernels import prng, scale
from moga_jax.kernels.cuda.source import MOST_MEMBERS, Plan
from moga_jax.kernels.native import Shape, kernel, shape_like
from moga_jax.model.bounds import choose_initial_range

_DECADES = 9
_COLUMNS_FOR_A_BLOCK = 32  # on a GPU, so that a thread has at most 64 genes
_ARRIVED = 2.0**-23  # the distance to a bound, as a share of the range
_NARROW = 1e-4  # the front's spread in a variable, as a share of its range
_ORDINARY = 1e3  # a range, at whose bound a front is taken to belong
_LEAST_SIZE, _LEAST_SPREAD = 1e-6, 1e-5  # as shares of a variable's range, and of its size


class Population(NamedTuple):
    """The parts of a state that breeding reads."""

    x: Points
    rank: PerMember
    distance: PerMember
    generation: Array0d


class MutationRange(NamedTuple):
    """The bounds, and a finite range that stands in where they are infinite."""

    lb: PerVariable
    ub: PerVariable
    low: PerVariable
    high: PerVariable

    def compute_widths(self) -> PerVariable:
        """Return each variable's width: between its bounds, or else of the finite range."""
        return jnp.where(jnp.isfinite(self.ub - self.lb), self.ub - self.lb, self.high - self.low)


class Rates(NamedTuple):
    """The probability and the distribution index of SBX or of polynomial mutation."""

    rate: Array0d
    eta: Array0d  # the distribution index


class Operators(NamedTuple):
    """The settings of SBX and polynomial mutation."""

    lb: PerVariable
    ub: PerVariable
    initial_range: Array | None  # (2, n)
    crossover: Rates
    mutation: Rates


def _plan_cuda(key: KeyData, population: Population, *_: object) -> Plan | None:
    """Choose the thread blocks of the CUDA form of `breed`, or return None if it does not fit."""
    size, n_var = population.x.shape
    if not 2 <= size <= MOST_MEMBERS:
        return None
    blocks = -(-n_var // _COLUMNS_FOR_A_BLOCK)
    columns = -(-n_var // blocks)
    threads = min(max(size, size * columns // 2), 256)
    return Plan("breed.cuh", threads, {"kSize": size, "kColumns": columns}, blocks)


@kernel(lambda key, population, *_: shape_like(population.x), cuda=_plan_cuda)
def breed(
    key: KeyData,
    population: Population,
    lb: PerVariable,
    ub: PerVariable,
    initial_range: Array | None,
    crossover: Rates,
    mutation: Rates,
) -> Points:
    """Make as many children as there are members, by tournaments, SBX and polynomial mutation.

    `initial_range` is (2, n).
    """
    x, pairs = population.x, (len(population.x) + 1) // 2
    keys = [prng.get_key_data(stream) for stream in prng.derive_streams(key, 3)]
    chosen = shuffled_tournament(keys[0], population.rank, population.distance, count=2 * pairs)
    first, second = take(x, chosen[:pairs]), take(x, chosen[pairs:])
    children = jnp.concatenate(sbx(keys[1], first, second, lb, ub, crossover, jnp.bool_(True)))
    span = find_mutation_span(population, lb, ub, initial_range)
    return polynomial_mutation(keys[2], children[: len(x)], lb, ub, span, None, mutation)


def find_mutation_span(
    population: Population, lb: PerVariable, ub: PerVariable, initial_range: Array | None
) -> PerVariable:
    """Return the length in each variable to which mutation steps are scaled in this generation."""
    limits = MutationRange(lb, ub, *choose_initial_range(lb, ub, initial_range))
    return MutationRange(
        lb, ub, *adapt_mutation_range(population, limits)
    ).compute_widths() * zoom_mutation_range(population, lb, ub)


@kernel(lambda key, rank, distance, count: Shape((count,), np.int32))
def shuffled_tournament(
    key: KeyData, rank: PerMember, distance: PerMember, *, count: int
) -> RowIndices:
    """Pick `count` parents by binary tournaments between neighbours in a shuffled population."""
    pairs = len(rank) // 2
    orders = prng.draw_permutations(key, -(-count // pairs), len(rank))[:, : 2 * pairs]
    return pick_winners(orders.reshape(-1, 2)[:count].T, rank, distance)


def pick_winners(rivals: Array, rank: PerMember, distance: PerMember) -> RowIndices:
    """Return the winner of each column of `rivals`, (tournament size, tournaments).

    Lower rank wins, then larger crowding distance, and then the earlier row.
    """
    best = rivals[0]
    for other in rivals[1:]:
        less_crowded = take(distance, best) >= take(distance, other)
        lead = take(rank, other) - take(rank, best)
        best = jnp.where((lead > 0) | ((lead == 0) & less_crowded), best, other)
    return best


@kernel(lambda key, first, *_: (shape_like(first), shape_like(first)))
def sbx(
    key: KeyData,
    first: Points,
    second: Points,
    lb: PerVariable,
    ub: PerVariable,
    rates: Rates,
    exchange: Array0d,
) -> tuple[Points, Points]:
    """Cross pairs of parents by bounded simulated binary crossover (Deb and Agrawal, 1995).

    With `exchange`, a coin decides in each variable which child gets the upper value.
    """
    bits = prng.generate_bits(key, first.size + len(first))
    mated = prng.to_uniform(bits[first.size :], first.dtype) < rates.rate
    bits = jnp.where(mated[:, None], bits[: first.size].reshape(first.shape), 0)
    # Both children in one array, so that the arithmetic is compiled once.
    sibling = np.array([False, True])[:, None, None]
    bits, a, b, lb, ub = (
        jnp.broadcast_to(v, first.shape)[None] for v in (bits, first, second, lb, ub)
    )
    upper = jnp.where(exchange, bits & 2 == 2, a > b) ^ sibling
    width, exponent = jnp.abs(a - b), rates.eta + 1

    to_bound = jnp.maximum(jnp.where(upper, ub - jnp.maximum(a, b), jnp.minimum(a, b) - lb), 0)
    t = prng.to_uniform(bits, first.dtype) * (2 - (1 + 2 * to_bound / width) ** -exponent)
    beta = jnp.minimum(t, 2 - t) ** jnp.where(t <= 1, 1 / exponent, -1 / exponent)
    moved = jnp.clip(0.5 * (a + b + jnp.where(upper, beta, -beta) * width), lb, ub)
    children = jnp.where((bits & 1 == 1) & (width > 0), moved, jnp.where(sibling, b, a))
    return children[0], children[1]


@kernel(lambda key, x, *_: shape_like(x))
def polynomial_mutation(
    key: KeyData,
    x: Points,
    lb: PerVariable,
    ub: PerVariable,
    span: PerVariable,
    integers: PerVariable | None,
    rates: Rates,
) -> Points:
    """Mutate points by bounded polynomial mutation (Deb and Goyal, 1996), with steps scaled to
    `span`.

    A variable in the mask `integers` moves by at least 1.
    """
    chance, bits = prng.generate_bits(key, 2 * x.size).reshape(2, *x.shape)
    lb, ub, span, exponent = lb[None], ub[None], span[None], rates.eta + 1
    down, u = bits & 1 == 1, prng.to_uniform(bits, x.dtype)
    to_bound = jnp.clip(jnp.where(down, x - lb, ub - x) / span, 0, 1)
    step = 1 - (u + (1 - u) * (1 - to_bound) ** exponent) ** (1 / exponent)
    # Very near a bound 1 - to_bound rounds to 1, and the variable could never get any nearer.
    series = (1 - u) * to_bound * (1 - u * to_bound * rates.eta / 2)
    step = jnp.where(to_bound * exponent < 0.01, series, step)
    # Finally it lands on the bound: endless tiny gains at an end keep poor points alive.
    step = jnp.where(to_bound < _ARRIVED, 1, step)
    moved = jnp.clip(x + jnp.where(down, -step, step) * span, lb, ub)
    if integers is not None:
        start, length = jnp.round(x), jnp.maximum(jnp.round(step * span), 1)
        down = jnp.where(down, start - 1 >= lb, start + 1 > ub)  # turn back at a bound
        jumped = jnp.clip(start + jnp.where(down, -length, length), jnp.ceil(lb), jnp.floor(ub))
        moved = jnp.where(integers[None], jumped, moved)
    return jnp.where((prng.to_uniform(chance, x.dtype) < rates.rate) & (span > 0), moved, x)


@kernel(lambda population, limits: (shape_like(limits.low), shape_like(limits.high)))
def adapt_mutation_range(
    state: Population, limits: MutationRange
) -> tuple[PerVariable, PerVariable]:
    """Return the lower and upper ends of the range to which mutation steps are scaled.

    For an unbounded variable the range follows the population. In even generations it is as wide as
    the values are large, and in odd ones far narrower.
    """
    lb, ub, low, high = limits
    unbounded = ~jnp.isfinite(ub - lb)

    def follow_population() -> tuple[PerVariable, PerVariable]:
        """Derive the mutation's range from where the population lies now."""
        origin = jnp.where(jnp.isfinite(lb), lb, jnp.where(jnp.isfinite(ub), ub, (low + high) / 2))
        away = jnp.abs(state.x - origin[None])
        # Not the largest of all: that would feed on itself in a variable that has no effect.
        ends = ((state.rank == 1) & (state.distance == np.inf))[:, None]
        mean, least, most, mean_away, farthest_end = _reduce_columns(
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

    return lax.cond(unbounded.any(), follow_population, lambda: (low, high))


@kernel(lambda population, lb, ub: shape_like(lb))
def zoom_mutation_range(state: Population, lb: PerVariable, ub: PerVariable) -> PerVariable:
    """Return the fraction of each bounded variable's range to which mutation steps are scaled.

    It is 1, unless the front lies in so small a part of the range that no mutation would land
    there. Then every other generation zooms in: by turns to the size of the front's values, and to
    one of four scales between that and their spread.
    """
    _, low, high, _ = scale.find_full_ranges(jnp.where(state.rank[:, None] == 1, state.x, np.nan))
    low, high, width, turn = 2 * low, 2 * high, ub - lb, state.generation % 16
    belongs = (jnp.minimum(low - lb, ub - high) < _NARROW * width) & (width <= _ORDINARY)
    zooms = (high - low < _NARROW * width) & jnp.isfinite(width) & ~belongs & (turn % 2 == 1)
    size = jnp.maximum(jnp.maximum(-low, high), jnp.minimum(_LEAST_SIZE * width, 1))
    depth = jnp.where(turn % 4 == 1, 0, 1 + turn // 4).astype(lb.dtype) / 4
    wanted = 4 * size * jnp.clip((high - low) / size, _LEAST_SPREAD, 1) ** depth
    return jnp.where(zooms, jnp.minimum(wanted / width, 1), 1)


def _reduce_columns(x: Points, away: Points, at_ends: Points) -> tuple[PerVariable, ...]:
    """Return the mean, minimum and maximum of `x`, the mean of `away` and the maximum of `at_ends`.

    All five take one pass, which a GPU runs as one kernel.
    """
    steps = lax.add, lax.min, lax.max, lax.add, lax.max
    return lax.reduce(
        (x / len(x), x, x, away / len(x), at_ends),
        tuple(np.array(start, x.dtype) for start in (0, np.inf, -np.inf, 0, 0)),
        lambda a, b: tuple(step(*pair) for step, *pair in zip(steps, a, b, strict=True)),
        (0,),
    )


@kernel(lambda later, *_: shape_like(later), updates=[0])
def select_points(later: Points, first: Points, generation: Array0d) -> Points:
    """Return the `first` population before generation 0, and else the `later` points.

    As a kernel it keeps XLA from copying the code that made them into each part of the user's
    function, where that would be slow and might round differently.
    """
    return jnp.where(generation < 0, first, later)
