import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from support import NATIVE_FORMS, kernels_as

from moga_jax import operators
from moga_jax.kernels import prng

KEY = jax.random.key(7)
ROWS = 20_000
sbx = jax.jit(operators.sbx)
mutate = jax.jit(operators.polynomial_mutation)


@pytest.fixture(scope="module", autouse=True, params=[None, *NATIVE_FORMS])
def in_every_form(request):
    with kernels_as(request.param):
        yield


def tiled(*row):
    return np.tile(np.float32(row), (ROWS, 1))


def bound(value):
    return np.full(3, value, np.float32)


def assert_follows(sample, cdf):
    assert stats.kstest(np.float64(sample), cdf).pvalue > 1e-3


def assert_share(flags, chance):
    assert stats.binomtest(int(np.sum(flags)), np.size(flags), chance).pvalue > 1e-3


def test_random_words_are_those_of_jax():
    np.testing.assert_array_equal(prng.generate_bits(KEY, 40_001), jax.random.bits(KEY, (40_001,)))
    assert prng.fold_in(KEY, 123) == jax.random.fold_in(KEY, 123)
    assert (prng.split(KEY, 37) == jax.random.split(KEY, 37)).all()


def test_streams_are_uncorrelated():
    samples = [
        prng.draw_uniform(key, (ROWS,), np.float32) for key in [KEY, *prng.derive_streams(KEY, 3)]
    ]
    assert np.abs(np.corrcoef(samples) - np.eye(4)).max() < 4 / ROWS**0.5


@pytest.mark.parametrize("index", [0.0, 2.0, 20.0])
@pytest.mark.parametrize(("lb", "ub"), [(-np.inf, np.inf), (0.9, 4.0), (1.0, np.inf)])
def test_sbx_follows_its_distribution(index, lb, ub):
    children = np.stack(sbx(KEY, tiled(1, 1, 1), tiled(3, 3, 3), bound(lb), bound(ub), 1.0, index))
    crossed = (children[0] != 1) | (children[1] != 3)
    assert_share(crossed, 0.5)
    assert_share((children[0] > children[1])[crossed], 0.5)

    def cdf(beta):
        return np.where(
            beta <= 1, beta ** (index + 1) / 2, 1 - np.maximum(beta, 1) ** -(index + 1) / 2
        )

    for beta, limit in ((2 - children.min(0), 2 - lb), (children.max(0) - 2, ub - 2)):
        assert_follows(beta[crossed], lambda b, limit=limit: cdf(b) / cdf(np.float64(limit)))


def test_sbx_crosses_pairs_at_its_rate():
    first, _ = sbx(KEY, tiled(1, 1, 1), tiled(3, 3, 3), bound(0), bound(4), 0.3, 20.0)
    assert_share((np.asarray(first) != 1).any(1), 0.3 * (1 - 0.5**3))


def test_without_exchange_each_child_stays_near_its_parent():
    a, b = tiled(-1, 1, -1), tiled(1, -1, 1)
    first, second = sbx(KEY, a, b, bound(-5), bound(5), 1.0, 1000.0, exchange=False)
    assert 0 < np.abs(first - a).max() < 0.05
    assert 0 < np.abs(second - b).max() < 0.05


@pytest.mark.parametrize("index", [0.0, 5.0, 20.0])
@pytest.mark.parametrize("start", [0.05, 0.5, 0.9])
def test_mutation_follows_its_distribution(index, start):
    x = tiled(*[2 + 4 * start] * 3)
    step = (np.asarray(mutate(KEY, x, bound(2), bound(6), 1.0, index)) - x).ravel() / 4
    assert_share(step > 0, 0.5)
    for moves, room in ((-step[step < 0], start), (step[step > 0], 1 - start)):
        whole = 1 - (1 - room) ** (index + 1)
        assert_follows(moves, lambda d, whole=whole: (1 - (1 - d) ** (index + 1)) / whole)


@pytest.mark.parametrize("rate", [0.0, 1e-4, 0.01, 1 / 3, 0.9])
def test_mutation_picks_variables_independently_at_any_rate(rate):
    changed = np.asarray(mutate(KEY, tiled(3, 3, 3), bound(2), bound(6), rate, 0.0)) != 3
    for part in (*changed.T, changed[:100], changed[-100:]):
        assert_share(part, rate)
    assert_share(changed[:, 0] & changed[:, 1], rate**2)


@given(st.floats(-1e6, 1e6, width=32), st.floats(0, 1e6, width=32), st.floats(0, 100, width=32))
def test_children_stay_inside_any_bounds(low, width, index):
    lb, ub = bound(low), bound(low + width)
    a, b = np.clip(
        np.random.default_rng(0)
        .uniform(low - 0.1 * width, low + 1.1 * width, (2, ROWS, 3))
        .astype(np.float32),
        lb,
        ub,
    )
    for x in (*sbx(KEY, a, b, lb, ub, 1.0, index), mutate(KEY, a, lb, ub, 0.5, index)):
        assert ((lb <= np.asarray(x)) & (np.asarray(x) <= ub)).all()


def test_tournament_prefers_rank_then_distance():
    rank, distance = jnp.array([2, 1, 1, 3]), jnp.array([np.inf, 0.1, 0.2, np.inf])
    winners = np.asarray(operators.tournament(KEY, ROWS, rank, distance))
    for member, rivals_beaten in enumerate([1, 2, 3, 0]):
        assert_share(winners == member, rivals_beaten / 6)


def test_creation_is_uniform():
    x = np.asarray(operators.uniform_creation(KEY, ROWS, np.float32([0, -5]), np.float32([1, 15])))
    assert_follows(x[:, 0], stats.uniform(0, 1).cdf)
    assert_follows(x[:, 1], stats.uniform(-5, 20).cdf)


@pytest.mark.parametrize("gap", [1e-4, 1e-6, 2e-7])
def test_mutation_keeps_closing_in_on_a_bound(gap):
    x = np.full((4000, 1), gap, np.float32)
    moved = np.asarray(operators.polynomial_mutation(KEY, x, 0, 1, 1.0))
    nearer = moved[moved < x] / gap  # so near the bound, the density is flat
    assert 1900 < len(nearer) < 2100
    np.testing.assert_allclose(np.quantile(nearer, [0.1, 0.5, 0.9]), [0.1, 0.5, 0.9], atol=0.04)


def test_mutation_arrives_at_a_bound():
    moved = operators.polynomial_mutation(KEY, np.full((4000, 1), 1e-8, np.float32), 0, 1, 1.0)
    assert 1900 < (np.asarray(moved) == 0).sum() < 2100


@pytest.mark.parametrize("size", [2, 5, 100])
def test_shuffles_are_even(size):
    orders = np.asarray(jax.jit(prng.draw_permutations, static_argnums=(1, 2))(KEY, 60_000, size))
    assert (np.sort(orders) == np.arange(size)).all()
    pairs = np.bincount(orders[:, 0] * size + orders[:, 1], minlength=size**2)
    assert stats.chisquare(pairs[~np.eye(size, dtype=bool).ravel()]).pvalue > 1e-3


def test_every_member_competes_twice():
    rank, distance = np.int32([1, 1, 2, 2, 3, 3]), np.float32([2, 1, 2, 1, 2, 1])
    winners = np.asarray(operators.shuffled_tournament(KEY, 60_000, rank, distance))
    copies = (winners.reshape(-1, 6, 1) == np.arange(6)).sum(1)
    assert (copies[:, 0] == 2).all() and not copies[:, 5].any()
    np.testing.assert_allclose(copies.mean(0), 2 * np.arange(5, -1, -1) / 5, atol=0.03)
