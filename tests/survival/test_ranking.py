import jax
import moocore
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from pymoo.operators.survival.rank_and_crowding.metrics import calc_crowding_distance
from support import EVERY_FORM, brute_crowding, brute_rank, in_form

import moga_jax as moga
from moga_jax.kernels.survival import crowding, fronts

INF, NAN = np.inf, np.nan
AWKWARD = st.sampled_from([0.0, -0.0, 1.0, 2.0, 3.0, -1.5, 7.25, INF, -INF])


def check(form, f, violation=None):
    rank = np.asarray(in_form(fronts._rank, form)(f, violation))
    distance = in_form(crowding.compute_crowding, form)(f, rank.astype(f.dtype))
    np.testing.assert_array_equal(rank, brute_rank(f, violation))
    valid = ~np.isnan(f).any(1)
    expected = brute_crowding(f[valid], np.asarray(rank)[valid])
    np.testing.assert_allclose(np.asarray(distance)[valid], expected, rtol=1e-5)
    assert not np.asarray(distance)[~valid].any()


@pytest.mark.parametrize(
    ("f", "ranks"),
    [
        ([(1, 1), (1, 2), (1, 1), (2, 1)], [1, 2, 1, 2]),
        ([(0, 1), (1, 0), (NAN, 0), (2, 2)], [1, 1, 3, 2]),
        ([(0, INF), (1, 2), (2, 1), (3, 0)], [1, 1, 1, 1]),
        ([(0.0, 1), (-0.0, 1), (0.0, 2), (-0.0, 2)], [1, 1, 2, 2]),
        ([(1, 1), (1 + 1e-12, 1), (1, 1 + 1e-12), (2, 2)], [1, 2, 2, 3]),
        (np.zeros((0, 2)), []),
    ],
)
def test_known_ranks(f, ranks):
    assert moga.nondominated_rank(f).tolist() == ranks


def test_infeasible_rows_follow_by_violation_alone():
    f = [(9, 9), (0, 0), (1, 1), (5, 5)]
    assert moga.nondominated_rank(f, [0, 2, 0.5, 0.5]).tolist() == [1, 3, 2, 2]
    assert moga.nondominated_rank(f, [0, NAN, 1e300, 0]).tolist() == [2, 4, 3, 1]


def test_known_distances():
    flat = moga.crowding_distance([(1, 2, 5), (0, 3, 5), (3, 0, 5), (2, 1, 5)])
    np.testing.assert_allclose(flat, [4 / 3, INF, INF, 4 / 3], rtol=1e-6)
    endless = moga.crowding_distance([(0, INF), (1, 2), (2, 1), (3, 0)])
    np.testing.assert_allclose(endless, [INF, INF, 2 / 3 + 1, INF], rtol=1e-6)
    huge = moga.crowding_distance(np.float32([(-3e38, 3e38), (0, 0), (1, -1), (3e38, -3e38)]))
    np.testing.assert_allclose(huge, [INF, 1, 1, INF], rtol=1e-6)


@pytest.mark.slow(older_jax=True)
@EVERY_FORM
@pytest.mark.parametrize("size", [1, 31, 32, 33, 257])
def test_sizes_around_a_word(form, size):
    rng = np.random.default_rng(size)
    check(form, rng.random((size, 2), np.float32))
    check(form, rng.integers(0, 6, (size, 2)).astype(np.float32))
    check(form, np.repeat(rng.permutation(size), 2).reshape(size, 2).astype(np.float32))


@pytest.mark.slow(older_jax=True)
@EVERY_FORM
@pytest.mark.parametrize("size", [400, 600])
def test_five_objectives_with_many_ties(form, size):
    check(form, np.random.default_rng(0).integers(0, 3, (size, 5)).astype(np.float32))


@EVERY_FORM
@given(
    arrays(np.float32, (37, 3), elements=AWKWARD | st.just(NAN), fill=st.nothing()),
    arrays(np.float32, 37, elements=st.sampled_from([0, 0, 0, 0.5, 2, INF, NAN])),
)
def test_any_input_equals_brute_force(form, f, violation):
    check(form, f, violation)
    check(form, np.where(np.isnan(f), np.float32(1), f), violation)


def test_agrees_with_moocore_and_pymoo():
    f = np.random.default_rng(1).random((120, 3))
    rank = moocore.pareto_rank(f)
    np.testing.assert_array_equal(moga.nondominated_rank(f), rank - rank.min() + 1)
    np.testing.assert_allclose(moga.crowding_distance(f), 3 * calc_crowding_distance(f), rtol=1e-5)


def test_under_vmap():
    f = np.random.default_rng(2).integers(0, 5, (6, 40, 2))
    np.testing.assert_array_equal(jax.vmap(moga.nondominated_rank)(f), [brute_rank(a) for a in f])


def test_bad_shapes_are_refused():
    with pytest.raises(ValueError, match=r"shape \(points, objectives\)"):
        moga.nondominated_rank([1, 2, 3])
    with pytest.raises(ValueError, match=r"rank must have shape \(2,\)"):
        moga.crowding_distance([(1, 2), (2, 1)], [1])


@pytest.mark.parametrize("pair", [(1e-310, 2e-310), (2**53, 2**53 + 1), np.float32([1e-44, 2e-44])])
def test_any_two_numbers_are_told_apart(pair):
    column = np.array(pair)[:, None]
    assert moga.nondominated_rank(column).tolist() == [1, 2]
    assert moga.nondominated_rank(np.zeros((2, 1)), column[::-1, 0]).tolist() == [2, 1]
    assert moga.crowding_distance(column).tolist() == [np.inf] * 2


@pytest.mark.parametrize("zeros", [(0.0, -0.0), (-0.0, 0.0)])
def test_the_sign_of_zero_changes_no_crowding_distance(zeros):
    found, expected = (moga.crowding_distance(np.c_[[*z, np.inf]]) for z in (zeros, (0.0, 0.0)))
    np.testing.assert_array_equal(found, expected)
