"""Hard arguments for every kernel, and when two forms agree on them. The tests use these too.

Each maker draws one call from a seed and a dtype. Its shapes do not depend on the seed.
"""

import functools
from typing import NamedTuple

import chex
import jax
import numpy as np
from scipy import stats

from moga_jax.kernels import (
    breeding,
    counts,
    credit,
    differential,
    equal,
    noise,
    prng,
    scale,
    screening,
    stop,
    variation,
)
from moga_jax.kernels.survival import crowding, fronts, truncation


class Call(NamedTuple):
    arrays: tuple
    settings: dict


def call(*arrays, **settings):
    return Call(arrays, settings)


def sphere(seed, size, objectives):
    f = np.abs(np.random.default_rng(seed).normal(size=(size, objectives)))
    return f / np.linalg.norm(f, axis=1, keepdims=True)


def spoilt(rng, values, share, kinds=(np.nan, np.inf, -np.inf)):
    bad = rng.choice(kinds, values.shape).astype(values.dtype)
    return np.where(rng.random(values.shape) < share, bad, values)


def _key(seed):
    return np.uint32([seed, 1])


def assert_close(defined, found):
    chex.assert_trees_all_close(defined, found, rtol=2e-4, atol=2e-6)


def assert_same_survivors(defined, found):
    np.testing.assert_array_equal(defined.rank, found.rank)
    orders = np.argsort(defined.rows), np.argsort(found.rows)
    np.testing.assert_array_equal(defined.rows[orders[0]], found.rows[orders[1]])
    np.testing.assert_array_equal(defined.tables[0][orders[0]], found.tables[0][orders[1]])
    np.testing.assert_allclose(defined.distance, found.distance, rtol=1e-3, atol=1e-6)
    np.testing.assert_array_equal(np.sort(defined.violation), np.sort(found.violation))


def assert_nearly_equal(defined, found):
    """Rounding may decide one near tie."""
    assert (defined != found).sum() <= 1


def assert_alike(defined, found):
    """The rows have one distribution. Siblings are alike, so only the first of each pair counts."""
    halves = (np.concatenate(jax.tree.leaves(x)) for x in (defined, found))
    rows = (x.reshape(len(x), -1)[: len(x) // 2] for x in halves)
    assert stats.ks_2samp(*(np.c_[x, x.sum(1), x.prod(1)] for x in rows)).pvalue.min() > 1e-3


def pool(seed, dtype, objectives=2, by_volume=False, more=(), count=61):
    """Members with NaN, copies and violations, and the criteria that `more` names."""
    rng = np.random.default_rng(seed)
    failed, copied, broken = rng.choice([0, 0, 0.1, 0.9], 3)
    radii = 1 + rng.choice([0, 0.03, 1]) * rng.random((count, 1))
    f = (sphere(seed, count, objectives) * radii + 0.1).astype(dtype)
    f[f[:, 0].argmin(), -1] *= rng.choice([1, 1, 1e6])  # a penalty
    f[f[:, 0].argmax(), -1] -= rng.choice([0, 0, 0.2, 1e6])
    f[f[:, 0].argsort()[: rng.choice([0, 3])], 0] *= -1e-7  # rounding noise
    originals = rng.random(count) < copied, rng.integers(0, min(9, count), count)
    rows = np.where(*originals, np.arange(count))
    extras = {
        "old_ranks": rng.integers(1, 3, 2 * count // 3, np.int32),
        "space": rng.random((count, 4)).astype(dtype)[rows],
        "measured": spoilt(rng, rng.normal(size=count).astype(dtype), 0.1),
    }
    criteria = truncation.Criteria(
        spoilt(rng, f[rows], failed / 3, [np.nan]),
        (rng.integers(1, 9, count) * (rng.random(count) < broken)).astype(dtype),
        fraction=dtype(rng.choice([1, 0.8, 0.35, 0.02])),
        goes_negative=rng.integers(0, 2, objectives, np.int32),
        **{name: extras[name] for name in more},
    )
    return call(criteria, (f,), size=count // 2, iterative=True, by_volume=by_volume)


def ties(seed, dtype):
    """Objectives on a coarse grid, and a column that serves as violations or as ranks."""
    rng = np.random.default_rng(seed)
    f = spoilt(rng, rng.integers(1, 20, (200, 3)).astype(dtype), 0.02, [np.nan, np.inf])
    return call(f, rng.choice([0, 0, 0, 1, 2], 200).astype(dtype))


def outliers(seed, dtype):
    """Objectives with light and heavy tails at either end, and some that are flat."""
    rng = np.random.default_rng(seed)
    f = (rng.choice([-1, 1], 4) * rng.uniform(0.01, 1, (50, 4)) ** rng.integers(-4, 5, 4)).astype(
        dtype
    )
    return call(spoilt(rng, f, rng.choice([0, 0.1, 0.95, 1])))


def repeated_rows(seed, dtype):
    return call(
        np.random.default_rng(seed).choice([0.0, -0.0, 1, 2.5, np.inf], (50, 3)).astype(dtype)
    )


def differences(seed, dtype):
    rng = np.random.default_rng(seed)
    population = rng.normal(size=(130, 7)).astype(dtype)
    f = spoilt(rng, rng.random((130, 2)).astype(dtype), 0.05)
    rows, kinds = rng.integers(0, 130, 65, np.int32), rng.integers(0, 5, 65, np.int32)
    lb, ub = (spoilt(rng, np.full(7, side, dtype), 0.3, [side * np.inf]) for side in (-5, 5))
    others = rng.integers(0, 130, (2, 65), np.int32)
    return call(_key(seed), population, f, rows, kinds, others, lb, ub)


def candidates(seed, dtype, known=99, constraints=0):
    rng = np.random.default_rng(seed)
    x, tried = (rng.normal(size=(rows, 6)).astype(dtype) for rows in (known, 3 * 50))
    x[:, 5], share = 0.1, rng.choice([0, 0.05, 1])
    f = spoilt(rng, np.c_[(x**2).sum(1), np.exp(x[:, 0] * x[:, 1])], share)
    ineq = spoilt(rng, np.c_[x[:, 2] - 1, np.maximum(x[:, 3], 0)][:, :constraints], share)
    return call(x, f, ineq, rng.integers(1, 3, known, np.int32), tried, rows=50)


def successes(seed, dtype, size=37):
    rng = np.random.default_rng(seed)
    least, generation = dtype([0.2, 0.1, 0.1, 0.05]), rng.integers(-1, 100, dtype=np.int32)
    return call(rng.random(4).astype(dtype), least, generation, size=size)


def gains(seed, dtype, size=37):
    success, _, generation = successes(seed, dtype).arrays
    rng = np.random.default_rng(seed)
    share = rng.choice([0, 0.1, 1])
    f, children = (spoilt(rng, sphere(seed + n, size, 3).astype(dtype), share) for n in (0, 1))
    rank, violation = 1 + np.int32(rng.random(size) < 0.1), dtype(rng.random(size) < share)
    kinds, rows = rng.integers(0, 4, size, np.int32), np.int32(rng.permutation(2 * size)[:size])
    parents = credit.Parents(f, rank, violation, generation)
    return call(success, parents, children * dtype(0.9), kinds, rows)


def _population(rng, size, dtype, generation=0):
    distance = spoilt(rng, rng.random(size).astype(dtype), 0.1, [np.inf])
    x = rng.uniform(-1, 1, (size, 4)).astype(dtype)
    return breeding.Population(
        x, rng.integers(1, 4, size, np.int32), distance, np.int32(generation)
    )


def _limits(dtype):
    sides = [(-1, -np.inf, -1, -np.inf), (1, 1, np.inf, np.inf), (-1,) * 4, (1,) * 4]
    return breeding.MutationRange(*np.array(sides, dtype))


def open_range(seed, dtype):
    rng = np.random.default_rng(seed)
    return call(_population(rng, 30, dtype, rng.integers(0, 81)), _limits(dtype))


def wide_bounds(seed, dtype):
    rng = np.random.default_rng(seed)
    ub = dtype(10.0 ** rng.choice([0, 3, 5, 12, np.inf], 4))
    return call(_population(rng, 30, dtype, rng.integers(-1, 81)), -ub, ub)


def many_parents(seed, dtype):
    few = _population(np.random.default_rng(seed), 7, dtype)
    many = jax.tree.map(lambda a: np.repeat(a, 5001, 0) if a.ndim else a, few)
    rates = breeding.Rates(dtype(0.8), dtype(3)), breeding.Rates(dtype(0.3), dtype(5))
    return call(_key(seed), many, *_limits(dtype)[:2], None, *rates)


def broods(seed, dtype, kinds=(1, 2, 3, 4), size=65):
    """Two populations, whose children take these `kinds` of step."""
    rng = np.random.default_rng(seed)
    key, _, *operators = many_parents(seed, dtype).arrays
    population, second = (_population(rng, size, dtype) for _ in range(2))
    breeders = np.r_[population.x, second.x], rng.random((2 * size, 2)).astype(dtype)
    parents = tuple(rng.integers(0, 7, (2, (size + 1) // 2), np.int32))
    rows = np.int32(rng.choice(kinds, size)), np.int32(rng.choice([0, size], size))
    return call(key, population, breeders, parents, *rows, breeding.Operators(*operators))


def _rivals(seed, dtype):
    key, many, *_ = many_parents(seed, dtype).arrays
    return call(key, many.rank, many.distance, count=30_000)


def _pairs(seed, dtype):
    key, many, lb, ub, _, rates, _ = many_parents(seed, dtype).arrays
    return call(key, many.x, many.x[::-1], lb, ub, rates, np.bool_(True))


def many_integers(seed, dtype):
    x, (lb, ub) = np.tile(dtype([0, 3, 40, 0.5]), (20_000, 1)), dtype([[0] * 4, [1, 4, 40, 1]])
    integers, rates = np.array([1, 1, 1, 0], bool), breeding.Rates(dtype(0.5), dtype(2))
    return call(_key(seed), x, lb, ub, ub - lb, integers, rates)


def _first_or_later(seed, dtype):
    later, first = np.random.default_rng(seed).random((2, 9, 4)).astype(dtype)
    return call(later, first, np.int32(seed % 3 - 1))


def stalls(seed, dtype, size=24):
    rng = np.random.default_rng(seed)
    share, move = rng.choice([0, 0, 0.05, 1]), rng.choice([0, 1e-6, 2e-4, 0.01, -0.01])
    members, on_front = _population(rng, size, dtype), rng.choice([1, rng.integers(2, size + 1)])
    rank = 1 + np.int32(np.arange(size) >= on_front)
    f = spoilt(rng, sphere(seed, size, 3).astype(dtype), share, [np.inf, np.inf, -np.inf])
    stall = stop.make_empty_stall(members.x, 3)._replace(
        extremes=spoilt(rng, f[:3], share),
        change=dtype(rng.choice([0, 1])),
        recent=np.full(stop.RING, rng.choice([0, 9]), dtype),
        snapshot=np.where(rank[:, None] == 1, f + dtype(move), dtype(np.inf)),
        since=np.int32(rng.choice([0, 0, 990])),
        first=spoilt(rng, f[0] + 1, share, [np.inf]),
        leader=members.x[0],
    )
    f[-1] *= rng.choice([-1, 1], 3)
    members.x[-1] = rng.choice([-1, 0, 1], 4)
    violation = np.full(size, rng.random() < 0.1, dtype)
    counted = np.int32(rng.choice([0, 7, 10, 130, 200, 1000])), np.int32(rng.choice([0, 990]))
    seen = stop.Observation(
        members.x, f, rank, violation, members.distance, *counted, dtype(0.3), stall
    )
    options = stop.StopLimits(
        *np.int32([200, 1000, rng.choice([5, 2**31 - 1])]), *dtype([5e-3, 1e-3])
    )
    return call(seen, _limits(dtype)[:2], rng.random(4) < 0.5, options)


def _snapshots(seed, dtype):
    seen = stalls(seed, dtype).arrays[0]
    return call(seen.stall.snapshot, np.where(seen.rank[:, None] == 1, seen.f, dtype(np.inf)))


def failures(seed, dtype):
    rng, whole = np.random.default_rng(seed), np.int32(seed % 1000)
    f = spoilt(rng, rng.random((20, 3)).astype(dtype), rng.choice([0, 0.2]))
    return call(whole, whole // 2, f)


def history(seed, dtype):
    rng, (whole, _, f) = np.random.default_rng(seed + 1), failures(seed, dtype).arrays
    rank, violation = rng.integers(1, 3, 20, np.int32), dtype(rng.random(20) < rng.choice([0, 0.2]))
    entry = counts.Entry(whole, 7 * whole, rank, violation, f[4, 0], f[:3], dtype([1, -1, 1]))
    return call(rank[:8], rng.random((8, 6)).astype(dtype), entry)


def noisy_rows(seed, dtype):
    rng = np.random.default_rng(seed)
    values = spoilt(rng, rng.normal(5, 1, (50, 3)).astype(dtype), rng.choice([0, 0.1, 0.9]))
    return call(repeated_rows(seed, dtype).arrays[0], values, rng.integers(0, 9, 30, np.int32))


def new_draws(seed, dtype):
    rng, values = np.random.default_rng(seed + 1), noisy_rows(seed, dtype).arrays[1]
    tally, base = noise.Tally(dtype(rng.random((50, 7))), np.int32(3)), dtype(rng.random((50, 3)))
    return call(tally, rng.integers(0, 20, 50, np.int32), base, values, objectives=2)


def fresh_means(seed, dtype):
    """A front whose points have few or many draws, with like or unlike variances."""
    rng = np.random.default_rng(seed)
    sigma = rng.choice([1e-3, 0.1]) * np.exp(rng.choice([0, 2]) * rng.normal(size=(40, 1, 3)))
    counted = np.arange(9)[:, None] < rng.integers(0, rng.choice([3, 10]), (2, 40, 1, 1))
    away = sigma * rng.normal(size=(2, 40, 9, 3)) * counted
    tables = np.concatenate([counted.sum(2), away.sum(2), (away**2).sum(2)], 2).astype(dtype)
    f = spoilt(rng, dtype(sphere(seed, 40, 2) + 0.05 * rng.normal(size=(40, 2))), 0.02)
    violation = dtype(rng.random(40) * (rng.random(40) < rng.choice([0, 0.2, 1])))
    ranks, count = rng.integers(1, 4, 40, np.int32), rng.integers(1, 41, dtype=np.int32)
    return call(f, violation, ranks, count, tuple(tables))


def _survival(*cases):
    makers = (functools.partial(pool, objectives=m, by_volume=v, more=more) for m, v, more in cases)
    return [(truncation.survive, make, assert_same_survivors) for make in makers]


# Each group is one part of the kit: kernels, each with a maker and a comparison.
GROUPS = {
    "survival": [
        *_survival((2, False, ("old_ranks",)), (3, False, ("old_ranks",))),
        (fronts._rank, ties, np.testing.assert_array_equal),
        (crowding.compute_crowding, ties, assert_close),
        (scale.compute_robust_ranges, outliers, assert_close),
    ],
    "survival in float64": _survival((2, False, ("space",)), (5, False, ())),
    "breeding": [
        (breeding.breed, many_parents, assert_alike),
        (breeding.shuffled_tournament, _rivals, assert_alike),
        (breeding.sbx, _pairs, assert_alike),
        (breeding.polynomial_mutation, many_integers, assert_alike),
        (breeding.adapt_mutation_range, open_range, assert_close),
        (breeding.zoom_mutation_range, wide_bounds, assert_close),
        (breeding.select_points, _first_or_later, assert_close),
        (equal._find_first_equal, repeated_rows, np.testing.assert_array_equal),
        (prng._fold_in, lambda n, _: call(_key(n), np.int32(n)), np.testing.assert_array_equal),
        (prng._generate_bits, lambda n, _: call(_key(n), count=99), np.testing.assert_array_equal),
    ],
    "stop": [
        (stop._check_convergence, stalls, assert_close),
        (stop.measure_advance, _snapshots, assert_close),
        (counts.count_evaluations, failures, assert_close),
        (counts.record_history, history, assert_close),
        (noise.average_copies, noisy_rows, assert_close),
        (noise.add_samples, new_draws, assert_close),
        (noise.rank_resampled, fresh_means, assert_close),
    ],
    "adaptive": [
        *_survival((3, True, ())),
        (differential.take_differential_steps, differences, assert_close),
        (variation.vary, broods, assert_close),
        (screening.screen_candidates, candidates, assert_nearly_equal),
        (credit.assign_step_kinds, successes, np.testing.assert_array_equal),
        (credit.update_credit, gains, assert_close),
    ],
}
