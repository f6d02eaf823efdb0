"""Each rule of thinning, against its statement in NumPy."""

import moocore
import numpy as np
import pytest
from kit.pools import sphere
from support import NATIVE_FORMS, survivors


@pytest.fixture(params=["matrix", *NATIVE_FORMS])
def thinned(request):
    def rows_and_distances(f, size, by_volume=False):
        chosen = survivors(request.param, f, size, True, by_volume)
        return chosen.rows, chosen.distance

    return rows_and_distances


def scaled(f):
    return (f - f.min(0)) / np.ptp(f, axis=0)


def corners(f):
    z = scaled(f)
    return np.unique(((z**2).sum(1, keepdims=True) - 0.999 * z**2).argmin(0))


def extremes(f):
    return np.unique([f.argmin(0), f.argmax(0)])


def squares(z, shifted):
    gaps = z[None] - z[:, None]
    return ((np.maximum(gaps, 0) if shifted else gaps) ** 2).sum(2) + np.diag([np.inf] * len(z))


def by_nearest(z, shifted):
    """Each point's crowding distance, and the points that set it."""
    nearest = np.argsort(found := squares(z, shifted), 1)[:, :2]
    return np.take_along_axis(found, nearest, 1).prod(1) ** 0.25, nearest


def by_boxes(z):
    """The volume that each point adds to the few that bound its box or cut the most from it."""
    gaps, other = z[None] - z[:, None], ~np.eye(len(z), dtype=bool)
    blocks = [(np.delete(gaps, k, 2) <= 0).all(2) & other for k in range(3)]
    lengths = np.where(np.stack(blocks, 2), np.abs(gaps), np.inf)
    sides = np.minimum(lengths.min(1), 1.1 - z)[:, None]
    inside = np.clip(sides - gaps, 0, sides)
    areas = np.stack([np.delete(inside, k, 2).prod(2) * (gaps[..., k] <= 0) for k in range(3)], 2)
    cuts = len(z) - 1 - np.where(other[..., None], areas, -1)[:, ::-1].argmax(1)
    near = np.c_[np.where(lengths.min(1) < np.inf, lengths.argmin(1), cuts), cuts]
    counts = np.c_[lengths.min(1) < np.inf, (areas * other[..., None]).max(1) > 0]
    volumes = [
        moocore.hypervolume(z[[i, *rows]], ref=1.1) - moocore.hypervolume(z[rows], ref=1.1)
        for i, rows in enumerate(map(np.compress, counts, near))
    ]
    return np.cbrt(volumes), near


@pytest.mark.slow(older_jax=True)
def test_boxes_keep_as_much_as_exact_contributions(thinned):
    for seed in range(3):
        z = scaled(f := sphere(seed, 120, 3))
        left = np.arange(120)
        while len(left) > 60:
            left = np.delete(left, moocore.hv_contributions(z[left], ref=1.1).argmin())
        found, exact = (
            moocore.hypervolume(z[rows], ref=1.1) for rows in (thinned(f, 60, True)[0], left)
        )
        assert found > 0.998 * exact


def in_rounds(f, size, measure, fixed):
    """The members that stay, and their crowding distance in the last round."""
    alive, z = np.arange(len(f)), scaled(f)
    while excess := len(alive) - size:
        crowding, neighbours = measure(z[alive])
        crowding[np.isin(alive, fixed)] = np.inf
        position = np.argsort(np.argsort(crowding, kind="stable"))
        tightest = (position[:, None] < position[neighbours]).all(1) & (crowding < np.inf)
        wide = excess + 3 * excess // 4 + 1
        drop = tightest & (
            position < (wide if (tightest & (position < wide)).sum() <= excess else excess)
        )
        alive, crowding = alive[~drop], crowding[~drop]
    return alive, crowding


@pytest.mark.slow(older_jax=True)
@pytest.mark.parametrize(
    ("objectives", "by_volume", "measure", "fixed"),
    [
        (3, False, lambda z: by_nearest(z, False), extremes),
        (5, False, lambda z: by_nearest(z, True), corners),
        (3, True, by_boxes, corners),
        (4, True, lambda z: by_nearest(z, True), corners),
    ],
    ids=["nearest", "shifted, with corners", "boxes, with corners", "by volume past three"],
)
def test_rounds_drop_what_the_rule_says(thinned, objectives, by_volume, measure, fixed):
    for seed in range(5):
        f = sphere(seed, 60, objectives) * 10.0 ** np.arange(objectives)
        kept, distance = thinned(f, 25, by_volume)
        expected, crowding = in_rounds(f, 25, measure, fixed(f))
        np.testing.assert_array_equal(np.sort(kept), expected)
        np.testing.assert_allclose(distance[np.argsort(kept)], crowding, rtol=1e-3)
        assert set(kept[distance == np.inf]) == set(fixed(f))


@pytest.mark.slow(older_jax=True)
@pytest.mark.parametrize(("count", "boxes"), [(448, True), (449, False)])
def test_boxes_serve_up_to_448_members(thinned, count, boxes):
    f = sphere(0, count, 3)
    measure = by_boxes if boxes else lambda z: by_nearest(z, True)
    expected = in_rounds(f, 440, measure, corners(f))[0]
    np.testing.assert_array_equal(np.sort(thinned(f, 440, True)[0]), expected)


@pytest.mark.slow(older_jax=True)
def test_what_is_left_after_100_rounds_is_cut_once(thinned):
    t = np.cumsum(1.003 ** np.arange(2000))  # The gaps grow along the front, so a round drops few
    f = np.c_[t, -t]
    alive = np.arange(len(f))
    for _ in range(100):
        crowding = np.r_[np.inf, t[alive[2:]] - t[alive[:-2]], np.inf]
        position = np.argsort(np.argsort(crowding, kind="stable"))
        drop = (position < np.roll(position, 1)) & (position < np.roll(position, -1))
        drop &= position < len(alive) - 500
        alive, crowding = alive[~drop], crowding[~drop]
    assert len(alive) > 500
    kept = thinned(f, 500)[0]
    np.testing.assert_array_equal(np.sort(kept), np.sort(alive[np.argsort(-crowding)[:500]]))
