"""Each C++ kernel against the JAX form that defines it, on every instruction set that is here.

`tests/operators` holds the random operators to their distributions in every form, and
`tests/survival` holds every form to brute force.
"""

import chex
import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from kit import pools
from kit.pools import sphere
from scipy import stats
from support import NATIVE_FORMS, in_form, survivors

from moga_jax.kernels import (
    breeding,
    counts,
    credit,
    differential,
    equal,
    noise,
    scale,
    screening,
    stop,
    variation,
)
from moga_jax.kernels.survival import truncation

SEEDS = st.integers(0, 2**32 - 1)
BOTH_PRECISIONS = pytest.mark.parametrize("dtype", [np.float32, np.float64])


def results(kernel, call):
    """Of the JAX form and of the C++ form, whose instruction sets must give the same bits."""
    with jax.enable_x64(any(a.dtype == np.float64 for a in jax.tree.leaves(call.arrays))):
        defined, native, *others = (
            jax.device_get(in_form(kernel, form, **call.settings)(*call.arrays))
            for form in ("matrix", *NATIVE_FORMS)
        )
    for other in others:
        chex.assert_trees_all_equal(native, other)
    chex.assert_trees_all_equal_shapes_and_dtypes(defined, native)
    return defined, native


def assert_agree(kernel, call):
    pools.assert_close(*results(kernel, call))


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
@given(seed=SEEDS)
def test_the_same_survivors(dtype, objectives, by_volume, more, seed):
    call = pools.pool(seed, dtype, objectives, by_volume, more)
    defined, native = results(truncation.survive, call)
    np.testing.assert_array_equal(native.tables[0], call.arrays[1][0][native.rows])
    pools.assert_same_survivors(defined, native)


@pytest.mark.parametrize("objectives", [1, 2, 3, 6])
@BOTH_PRECISIONS
@given(seed=SEEDS)
def test_a_first_front_that_fills_the_population(dtype, objectives, seed):
    """The C++ form then ranks no other. Brute force tells its members, without their copies."""
    rng = np.random.default_rng(seed)
    grid = rng.choice([8, 64, 2**20])
    f = np.round(sphere(seed, 90, objectives) * grid) + 3 * rng.integers(0, 2, (90, 1))
    f = pools.spoilt(rng, f.astype(dtype)[rng.integers(0, 90, 90)], rng.choice([0, 0.02]), [np.inf])
    covers, is_equal = (f[:, None] <= f).all(2), (f[:, None] == f).all(2)
    front = np.flatnonzero(~(covers & ~is_equal).any(0) & (is_equal.argmax(0) == np.arange(90)))
    criteria = truncation.Criteria(f, fraction=dtype(1), old_ranks=np.ones(5, np.int32))
    with jax.enable_x64(dtype == np.float64):
        for form in NATIVE_FORMS:
            choose = in_form(truncation.survive, form, size=12, iterative=False, by_volume=False)
            chosen = jax.device_get(choose(criteria, ()))
            firsts = chosen.rows[: len(front)]
            assert len(set(firsts)) == len(firsts) and set(firsts) <= set(front)
            assert (chosen.rank[: len(front)] == 1).all()


@pytest.mark.parametrize("objectives", [2, 3, 4])
@pytest.mark.parametrize("by_volume", [False, True])
@given(seed=SEEDS, size=st.sampled_from([1, 20, 41]))
def test_any_numbers_give_distinct_survivors_in_order(objectives, by_volume, seed, size):
    rng = np.random.default_rng(seed)
    odd = [np.nan, np.inf, -np.inf, 0, -0.0, 1, 3e38, -3e38, 1e-44]
    f = pools.spoilt(rng, np.float32(sphere(seed, 41, objectives)), rng.random() ** 3, odd)
    more = {
        "old_ranks": rng.integers(1, 3, 41, np.int32),
        "goes_negative": rng.integers(0, 2, objectives, np.int32),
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
    kept = [set(survivors(form, f, count // 2, True).rows) for form in ("bits", *NATIVE_FORMS)]
    assert all(other == kept[1] for other in kept[2:])
    assert len(kept[0] & kept[1]) > 0.98 * count // 2


@BOTH_PRECISIONS
@given(seed=SEEDS)
def test_equal_rows(dtype, seed):
    (x,), _ = call = pools.repeated_rows(seed, dtype)
    expected = (x[:, None] == x).all(2).argmax(1)
    np.testing.assert_array_equal(results(equal._find_first_equal, call), [expected] * 2)


@BOTH_PRECISIONS
@given(seed=SEEDS)
def test_differential_steps(dtype, seed):
    assert_agree(differential.take_differential_steps, pools.differences(seed, dtype))


@given(seed=SEEDS)
def test_all_differential_steps_in_one_call(seed):
    call = pools.broods(seed, np.float32, range(6))
    steps = np.isin(call.arrays[4], [1, 2, 3, 4])
    pools.assert_close(*(children[steps] for children in results(variation.vary, call)))


@pytest.mark.slow
@BOTH_PRECISIONS
def test_crossed_children_in_one_call_have_the_same_distribution(dtype):
    call = pools.broods(0, dtype, [0, 2, 5], 40_001)
    both, kinds, is_elder = (
        results(variation.vary, call),
        call.arrays[4],
        np.arange(40_001) <= 20_000,
    )
    for kind in (0, 5):
        for rows in (is_elder & (kinds == kind), ~is_elder & (kinds == kind)):
            assert stats.ks_2samp(*(x[rows] for x in both)).pvalue.min() > 1e-3
    # Only a child that was neither crossed nor mutated is a copy of its own parent.
    own = call.arrays[2][0][np.concatenate(call.arrays[3])[:-1]]
    copies = [[(x == own)[kinds == kind].mean() for kind in (0, 5)] for x in both]
    np.testing.assert_allclose(*copies, atol=0.015)


@pytest.mark.parametrize(("dtype", "known", "k"), [(np.float32, 99, 0), (np.float64, 22, 2)])
@given(seed=SEEDS)
def test_screening(dtype, known, k, seed):
    defined, native = results(screening.screen_candidates, pools.candidates(seed, dtype, known, k))
    assert (defined != native).sum() <= (dtype == np.float32)  # rounding may decide a near tie


@pytest.mark.parametrize(("dtype", "size"), [(np.float32, 37), (np.float64, 300)])
@given(seed=SEEDS)
def test_credit(dtype, size, seed):
    np.testing.assert_array_equal(
        *results(credit.assign_step_kinds, pools.successes(seed, dtype, size))
    )
    assert_agree(credit.update_credit, pools.gains(seed, dtype, size))


@BOTH_PRECISIONS
@given(seed=SEEDS)
def test_the_range_that_follows_a_population(dtype, seed):
    assert_agree(breeding.adapt_mutation_range, pools.open_range(seed, dtype))
    assert_agree(breeding.zoom_mutation_range, pools.wide_bounds(seed, dtype))


@BOTH_PRECISIONS
@given(seed=SEEDS)
def test_the_ranges_of_objectives(dtype, seed):
    assert_agree(scale.compute_robust_ranges, pools.outliers(seed, dtype))


@BOTH_PRECISIONS
def test_children_have_the_same_distribution(dtype):
    pools.assert_alike(*results(breeding.breed, pools.many_parents(0, dtype)))


@BOTH_PRECISIONS
def test_integers_mutate_alike(dtype):
    both = results(breeding.polynomial_mutation, pools.many_integers(0, dtype))
    assert stats.ks_2samp(*both).pvalue.min() > 1e-3 and not (both[1][:, :3] % 1).any()


@pytest.mark.parametrize(("dtype", "size"), [(np.float32, 24), (np.float64, 300)])
@given(seed=SEEDS)
def test_the_stop(dtype, size, seed):
    assert_agree(stop._check_convergence, pools.stalls(seed, dtype, size))


@BOTH_PRECISIONS
@given(seed=SEEDS)
def test_counts_and_history(dtype, seed):
    assert_agree(counts.count_evaluations, pools.failures(seed, dtype))
    assert_agree(counts.record_history, pools.history(seed, dtype))


@BOTH_PRECISIONS
@given(seed=SEEDS)
def test_the_statistics_of_noise(dtype, seed):
    assert_agree(noise.average_copies, pools.noisy_rows(seed, dtype))
    assert_agree(noise.add_samples, pools.new_draws(seed, dtype))


@given(seed=SEEDS)
def test_ranks_and_errors_from_fresh_draws(seed):
    assert_agree(noise.rank_resampled, pools.fresh_means(seed, np.float64))
