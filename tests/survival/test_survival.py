import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from kit.pools import sphere
from scipy.spatial import KDTree
from support import EVERY_FORM, NATIVE_FORMS, brute_crowding, brute_places, brute_rank, survivors

import moga_jax as moga
from moga_jax.kernels.survival import elitism


def survive(form, f, size, fraction=1.0, violation=None, space=None, iterative=False):
    f = np.float32(f)
    return survivors(form, f, size, iterative, fraction=fraction, violation=violation, space=space)


@EVERY_FORM
def test_the_most_crowded_member_of_the_last_rank_goes(form):
    kept = survive(form, [(-1, -1), (0, 10), (1, 9), (5, 5), (10, 0)], 4).rows
    assert kept.tolist() == [0, 1, 4, 3]


@EVERY_FORM
def test_crowding_among_variables(form):
    f = [(-1, -1), (0, 10), (1, 9), (5, 5), (10, 0)]
    x = np.float32([[-1], [0], [5], [9], [10]])
    assert survive(form, f, 4, space=x).rows.tolist() == [0, 1, 4, 2]


@pytest.mark.parametrize(
    ("fraction", "size", "cap"), [(0.35, 50, 18), (0.35, 200, 70), (0.55, 100, 55), (1e-9, 10, 1)]
)
def test_known_caps(fraction, size, cap):
    assert elitism.cap_first_rank(np.float32(fraction), size) == cap


def test_every_percentage_gives_the_exact_cap():
    percent = np.arange(1, 101)
    for size in (7, 50, 100, 200, 1000, 10_000):
        caps = elitism.cap_first_rank(np.float32(percent / 100), size)
        np.testing.assert_array_equal(caps, -(-percent * size // 100))


@EVERY_FORM
@given(
    seed=st.integers(0, 2**32),
    fraction=st.sampled_from([1.0, 0.93, 0.61, 0.35, 0.11]),
    thickness=st.sampled_from([0.0, 0.02, 0.3, 5.0]),
    infeasible=st.sampled_from([0.0, 0.3, 1.0]),
)
def test_survivors_equal_brute_force(form, seed, fraction, thickness, infeasible):
    rng = np.random.default_rng(seed)
    t = rng.random(50)
    f = np.float32(np.stack([t, 1 - t + thickness * rng.random(50)], 1).round(2))
    violation = np.float32((rng.random(50) < infeasible) * rng.integers(1, 9, 50))
    kept, rank, distance, *_ = survive(form, f, 25, fraction, violation)

    true_rank = brute_rank(f, violation)
    np.testing.assert_array_equal(rank, true_rank[kept])
    _, firsts = np.unique(np.c_[f, (violation > 0) * np.arange(1, 51)], axis=0, return_index=True)
    distinct = np.isin(np.arange(50), firsts)
    expected = np.zeros(50)
    expected[distinct] = brute_crowding(f[distinct], true_rank[distinct])
    np.testing.assert_allclose(distance, expected[kept], rtol=1e-4)
    expected[kept] = distance  # so that rounding cannot decide a tie
    places = brute_places(np.bincount(true_rank[distinct])[1:].tolist(), 25, fraction)
    assert np.bincount(rank, minlength=len(places) + 1)[1:].tolist() == places
    assert kept.tolist() == sorted(kept, key=lambda i: (true_rank[i], -expected[i], i))
    for i in set(np.flatnonzero(distinct)) - set(kept):
        assert (expected[i] <= distance[rank == true_rank[i]] * (1 + 1e-4)).all()
    assert distinct[kept].all() and len(set(kept)) == 25


@EVERY_FORM
@pytest.mark.parametrize("fraction", [1.0, 0.5])
def test_copies_never_push_out_distinct_members(form, fraction):
    kept, rank, *_ = survive(form, [(0, 1), (0, 1), (5, 5), (5, 5), (1, 0)], 4, fraction)
    assert kept.tolist() == [0, 4, 2, 1] and rank.tolist() == [1, 1, 2, 1]


@EVERY_FORM
@pytest.mark.parametrize("valid", [0, 10, 25, 30])
def test_failed_members_only_fill_empty_places(form, valid):
    f = np.stack([np.arange(50.0), -np.arange(50.0)], 1)
    f[: 50 - valid] = np.nan
    kept = survive(form, f, 25, 0.35, np.zeros(50, np.float32)).rows
    assert len(set(kept.tolist())) == 25
    assert np.isfinite(f[kept, 0]).tolist() == [i < valid for i in range(25)]


def one_at_a_time(f, keep, crowding):
    """Kukkonen and Deb's procedure as they state it."""
    alive = np.arange(len(f))
    extremes = {*f.argmin(0), *f.argmax(0)}
    f = (f - f.min(0)) / np.ptp(f, axis=0)
    while len(alive) > keep:
        alive = np.delete(
            alive, np.where([i in extremes for i in alive], np.inf, crowding(f[alive])).argmin()
        )
    return set(alive.tolist())


@pytest.mark.slow(older_jax=True)
@EVERY_FORM
@given(seed=st.integers(0, 2**32))
def test_thinning_two_objectives_equals_dropping_one_at_a_time(form, seed):
    f = sphere(seed, 50, 2) * [1, 1000]
    expected = one_at_a_time(f, 20, lambda f: brute_crowding(f, np.ones(len(f))))
    assert set(survive(form, f, 20, iterative=True).rows.tolist()) == expected


@pytest.mark.parametrize(
    ("form", "size"),
    [
        (NATIVE_FORMS[-1], 80),
        ("matrix", 80),
        *(pytest.param(f, 1100, marks=pytest.mark.slow) for f in ("sorted", NATIVE_FORMS[-1])),
    ],
)
def test_thinning_three_objectives_is_as_even_as_dropping_one_at_a_time(form, size):
    def nearest_two(f):
        return KDTree(f).query(f, 3)[0][:, 1:].prod(1)

    for seed in range(3):
        f = sphere(seed, size, 3)
        kept = survive(form, f, size // 2, iterative=True).rows
        expected = list(one_at_a_time(f, size // 2, nearest_two))
        assert len(set(kept.tolist())) == size // 2 and {*f.argmin(0), *f.argmax(0)} <= set(kept)
        assert moga.igd(f[kept], f) < 1.05 * moga.igd(f[expected], f)


@EVERY_FORM
@pytest.mark.slow
def test_thinning_with_fewer_places_than_extremes(form):
    assert len(set(survive(form, sphere(0, 9, 4), 2, iterative=True).rows.tolist())) == 2
