"""Each C++ kernel against the JAX form that defines it, on every instruction set that is here.

`tests/operators` holds the random operators to their distributions in every form, and
`tests/ranking` holds every form to brute force.
"""

import chex
import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from support import NATIVE_FORMS, in_form, sphere, survivors

from moga_jax.kernels import breeding, counts, credit, differential, equal, screening, stop
from moga_jax.kernels.ranking import survival

SEEDS = st.integers(0, 2**32 - 1)
BOTH_PRECISIONS = pytest.mark.parametrize("dtype", [np.float32, np.float64])


def results(kernel, *arrays, **settings):
    """Of the JAX form and of the C++ form, whose instruction sets must give the same bits."""
    with jax.enable_x64(any(a.dtype == np.float64 for a in jax.tree.leaves(arrays))):
        defined, native, *others = (
            jax.device_get(in_form(kernel, form, **settings)(*arrays))
            for form in ("plain", *NATIVE_FORMS)
        )
    for other in others:
        chex.assert_trees_all_equal(native, other)
    chex.assert_trees_all_equal_shapes_and_dtypes(defined, native)
    return defined, native


def assert_agree(kernel, *arrays, **settings):
    chex.assert_trees_all_close(*results(kernel, *arrays, **settings), rtol=2e-4, atol=2e-6)


def spoilt(rng, values, share, kinds=(np.nan, np.inf, -np.inf)):
    bad = rng.choice(kinds, values.shape).astype(values.dtype)
    return np.where(rng.random(values.shape) < share, bad, values)


def words(seed):
    return np.uint32([seed, 1])


@pytest.mark.parametrize(
    ("dtype", "objectives", "by_volume", "more"),
    [
        (np.float32, 2, False, ()),
        (np.float32, 3, True, ()),
        *(
            pytest.param(*case, marks=pytest.mark.slow(older_jax=True))
            for case in [
                (np.float32, 3, False, ("old_ranks",)),
                (np.float64, 2, True, ("old_ranks",)),
                (np.float32, 1, False, ("old_ranks",)),
                (np.float64, 3, True, ("old_ranks",)),
                (np.float64, 5, False, ()),
                (np.float32, 7, True, ("old_ranks",)),
                (np.float32, 2, False, ("space",)),
                (np.float64, 3, False, ("measured",)),
            ]
        ),
    ],
)
@given(
    seed=SEEDS,
    fraction=st.sampled_from([1, 0.8, 0.35, 0.02]),
    thickness=st.sampled_from([0, 0.03, 1]),
    shares=st.tuples(*[st.sampled_from([0, 0, 0.1, 0.9])] * 3),
)
def test_the_same_survivors(dtype, objectives, by_volume, more, seed, fraction, thickness, shares):
    rng, (failed, copied, broken) = np.random.default_rng(seed), shares
    f = (sphere(seed, 61, objectives) * (1 + thickness * rng.random((61, 1))) + 0.1).astype(dtype)
    rows = np.where(rng.random(61) < copied, rng.integers(0, 9, 61), np.arange(61))
    extras = {
        "old_ranks": rng.integers(1, 3, 40, np.int32),
        "space": rng.random((61, 4)).astype(dtype)[rows],
        "measured": spoilt(rng, rng.normal(size=61).astype(dtype), 0.1),
    }
    criteria = survival.Criteria(
        spoilt(rng, f[rows], failed / 3, [np.nan]),
        (rng.integers(1, 9, 61) * (rng.random(61) < broken)).astype(dtype),
        fraction=dtype(fraction),
        **{name: extras[name] for name in more},
    )
    settings = {"size": 30, "iterative": True, "by_volume": by_volume}
    defined, native = results(survival.survive, criteria, (f,), **settings)
    np.testing.assert_array_equal(native.tables[0], f[native.rows])
    np.testing.assert_array_equal(defined.rank, native.rank)
    np.testing.assert_array_equal(np.sort(defined.rows), np.sort(native.rows))
    np.testing.assert_allclose(defined.distance, native.distance, rtol=1e-3, atol=1e-6)
    np.testing.assert_array_equal(np.sort(defined.violation), np.sort(native.violation))


@pytest.mark.parametrize("objectives", [2, 3, 4])
@pytest.mark.parametrize("by_volume", [False, True])
@given(seed=SEEDS, size=st.sampled_from([1, 20, 41]))
def test_any_numbers_give_distinct_survivors_in_order(objectives, by_volume, seed, size):
    rng = np.random.default_rng(seed)
    odd = [np.nan, np.inf, -np.inf, 0, -0.0, 1, 3e38, -3e38, 1e-44]
    f = spoilt(rng, np.float32(sphere(seed, 41, objectives)), rng.random() ** 3, odd)
    more = {
        "old_ranks": rng.integers(1, 3, 41, np.int32),
        "fraction": rng.choice([1, 0.5, 1e-9, 0, np.nan]),
    }
    for form in NATIVE_FORMS:
        chosen = survivors(form, f, size, True, by_volume, **more)
        assert len(set(chosen.rows) & set(range(41))) == size and chosen.rank[0] == 1
        assert not np.isnan(chosen.distance).any()


@pytest.mark.slow
@pytest.mark.parametrize(("objectives", "count"), [(2, 6000), (3, 5000), (6, 1500)])
def test_a_large_pool_keeps_nearly_the_same_members(objectives, count):
    """Rounding decides a few near ties, and each of those changes its neighbours' fate."""
    f = np.float32(sphere(0, count, objectives))
    kept = [set(survivors(form, f, count // 2, True).rows) for form in ("wide", *NATIVE_FORMS)]
    assert all(other == kept[1] for other in kept[2:])
    assert len(kept[0] & kept[1]) > 0.98 * count // 2


@BOTH_PRECISIONS
@given(seed=SEEDS)
def test_equal_rows(dtype, seed):
    x = np.random.default_rng(seed).choice([0.0, -0.0, 1, 2.5, np.inf], (50, 3)).astype(dtype)
    expected = (x[:, None] == x).all(2).argmax(1)
    np.testing.assert_array_equal(results(equal._first_equal, x), [expected] * 2)


@BOTH_PRECISIONS
@given(seed=SEEDS)
def test_differential_steps(dtype, seed):
    rng = np.random.default_rng(seed)
    population = rng.normal(size=(130, 7)).astype(dtype)
    f = spoilt(rng, rng.random((130, 2)).astype(dtype), 0.05)
    rows, kinds = rng.integers(0, 130, 65, np.int32), rng.integers(0, 5, 65, np.int32)
    lb, ub = (spoilt(rng, np.full(7, side, dtype), 0.3, [side * np.inf]) for side in (-5, 5))
    others = rng.integers(0, 130, (2, 65), np.int32)
    assert_agree(differential.stepped, words(seed), population, f, rows, kinds, others, lb, ub)


@pytest.mark.parametrize(("dtype", "known", "k"), [(np.float32, 99, 0), (np.float64, 22, 2)])
@given(seed=SEEDS, share=st.sampled_from([0, 0.05, 1]))
def test_screening(dtype, known, k, seed, share):
    rng = np.random.default_rng(seed)
    x, tried = (rng.normal(size=(rows, 6)).astype(dtype) for rows in (known, 3 * 50))
    x[:, 5] = 0.1
    f = spoilt(rng, np.c_[(x**2).sum(1), np.exp(x[:, 0] * x[:, 1])], share)
    ineq = spoilt(rng, np.c_[x[:, 2] - 1, np.maximum(x[:, 3], 0)][:, :k], share)
    rank = rng.integers(1, 3, known, np.int32)
    defined, native = results(screening.most_promising, x, f, ineq, rank, tried, rows=50)
    assert (defined != native).sum() <= (dtype == np.float32)  # rounding may decide a near tie


@pytest.mark.parametrize(("dtype", "size"), [(np.float32, 37), (np.float64, 300)])
@given(seed=SEEDS, share=st.sampled_from([0, 0.1, 1]), generation=st.integers(-1, 99))
def test_credit(dtype, size, seed, share, generation):
    rng, generation = np.random.default_rng(seed), np.int32(generation)
    success, least = rng.random(4).astype(dtype), dtype([0.2, 0.1, 0.1, 0.05])
    kinds, native = results(credit.step_kinds, success, least, generation, size=size)
    np.testing.assert_array_equal(kinds, native)
    f, children = (spoilt(rng, sphere(seed + n, size, 3).astype(dtype), share) for n in (0, 1))
    rank, violation = 1 + np.int32(rng.random(size) < 0.1), dtype(rng.random(size) < share)
    parents, rows = credit.Parents(f, rank, violation, generation), rng.permutation(2 * size)[:size]
    assert_agree(credit.learned, success, parents, children * dtype(0.9), kinds, np.int32(rows))


def population(rng, size, n, dtype, generation=0):
    distance = spoilt(rng, rng.random(size).astype(dtype), 0.1, [np.inf])
    x = rng.uniform(-1, 1, (size, n)).astype(dtype)
    return breeding.Population(
        x, rng.integers(1, 4, size, np.int32), distance, np.int32(generation)
    )


def limits(dtype):
    sides = [(-1, -np.inf, -1, -np.inf), (1, 1, np.inf, np.inf), (-1,) * 4, (1,) * 4]
    return breeding.Limits(*np.array(sides, dtype))


@BOTH_PRECISIONS
@given(seed=SEEDS, generation=st.integers(0, 80))
def test_the_range_that_follows_a_population(dtype, seed, generation):
    members = population(np.random.default_rng(seed), 30, 4, dtype, generation)
    assert_agree(breeding.following, members, limits(dtype))


@BOTH_PRECISIONS
def test_children_have_the_same_distribution(dtype):
    few = population(np.random.default_rng(0), 7, 4, dtype)
    many = jax.tree.map(lambda a: np.repeat(a, 5001, 0) if a.ndim else a, few)
    rates = breeding.Rates(dtype(0.8), dtype(3)), breeding.Rates(dtype(0.3), dtype(5))
    both = results(breeding.breed, words(0), many, *limits(dtype)[:2], None, *rates)
    # Siblings are alike, so only the first of each pair counts.
    defined, native = (np.c_[x, x.sum(1), x.prod(1)][: len(x) // 2] for x in both)
    assert stats.ks_2samp(defined, native).pvalue.min() > 1e-3


@BOTH_PRECISIONS
def test_integers_mutate_alike(dtype):
    x, (lb, ub) = np.tile(dtype([0, 3, 40, 0.5]), (20_000, 1)), dtype([[0] * 4, [1, 4, 40, 1]])
    integers, rates = np.array([1, 1, 1, 0], bool), breeding.Rates(dtype(0.5), dtype(2))
    both = results(breeding.polynomial_mutation, words(0), x, lb, ub, ub - lb, integers, rates)
    assert stats.ks_2samp(*both).pvalue.min() > 1e-3 and not (both[1][:, :3] % 1).any()


@pytest.mark.parametrize(("dtype", "size"), [(np.float32, 24), (np.float64, 300)])
@given(
    seed=SEEDS,
    generation=st.sampled_from([0, 7, 10, 130, 200]),
    move=st.sampled_from([0, 1e-6, 0.01, -0.01]),
    share=st.sampled_from([0, 0, 0.05, 1]),
    single=st.booleans(),
)
def test_the_stop(dtype, size, seed, generation, move, share, single):
    rng = np.random.default_rng(seed)
    members, on_front = population(rng, size, 4, dtype), 1 if single else rng.integers(2, size + 1)
    rank = 1 + np.int32(np.arange(size) >= on_front)
    f = spoilt(rng, sphere(seed, size, 3).astype(dtype), share, [np.inf, np.inf, -np.inf])
    stall = stop.blank_stall(members.x, 3)._replace(
        extremes=spoilt(rng, f[:3], share),
        change=dtype(rng.choice([0, 1])),
        recent=np.full(stop.RING, rng.choice([0, 9]), dtype),
        snapshot=np.where(rank[:, None] == 1, f + dtype(move), dtype(np.inf)),
        first=spoilt(rng, f[0] + 1, share, [np.inf]),
        leader=members.x[0],
    )
    violation = np.full(size, rng.random() < 0.1, dtype)
    counts = np.int32(generation), np.int32(rng.choice([0, 990]))
    seen = stop.Seen(members.x, f, rank, violation, members.distance, *counts, dtype(0.3), stall)
    options = stop.Limits(*np.int32([200, 1000, rng.choice([5, 2**31 - 1])]), *dtype([5e-3, 1e-3]))
    assert_agree(stop._observe, seen, limits(dtype)[:2], options)


@BOTH_PRECISIONS
@given(seed=SEEDS, share=st.sampled_from([0, 0.2]))
def test_counts_and_history(dtype, seed, share):
    rng = np.random.default_rng(seed)
    f, whole = spoilt(rng, rng.random((20, 3)).astype(dtype), share), np.int32(seed % 1000)
    assert_agree(counts.counted, whole, whole // 2, f)
    rank, violation = rng.integers(1, 3, 20, np.int32), dtype(rng.random(20) < share)
    entry = counts.Entry(whole, 7 * whole, rank, violation, f[4, 0], f[:3], dtype([1, -1, 1]))
    assert_agree(counts.logged, rank[:8], rng.random((8, 6)).astype(dtype), entry)
