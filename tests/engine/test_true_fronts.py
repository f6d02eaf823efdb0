"""Problems on which a poor front was once called converged."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import SMALL, brute_rank, line, on_host, two_bowls

import moga_jax as moga
from moga_jax.kernels.survival import nearest, rounding

FIXED = moga.Options(max_generations=250, max_stall_generations=None)
QUIET = {"Display": "off"}


def dtlz2(x, args):
    """As textbooks write it, then scaled and shifted."""
    c, s, r = (
        jnp.cos(x[:2] * jnp.pi / 2),
        jnp.sin(x[:2] * jnp.pi / 2),
        1 + jnp.sum((x[2:] - 0.5) ** 2),
    )
    return r * jnp.array([c[0] * c[1], c[0] * s[1], s[0]]) * args[0] + args[1]


@pytest.mark.slow
@pytest.mark.parametrize("thinning", ["iterative", "once"])
def test_rounding_noise_is_no_trade_off(thinning):
    for scale, shift in ((1, 0), (1, 1), (1, -1), ((1e6, 1, 1e-6), 0)):
        args = np.float32([np.broadcast_to(scale, 3), np.broadcast_to(shift, 3)])
        problem = moga.Problem(dtlz2, n_var=12, lb=0, ub=1, args=args)
        for run in moga.minimize_batch(problem, FIXED.replace(thinning=thinning), seeds=range(10)):
            assert (np.linalg.norm((run.f - args[1]) / args[0], axis=1) > 1.2).sum() <= 3


def test_an_objective_that_falls_over_decades_keeps_its_whole_front():
    problem = on_host(lambda x: (x[0], 10 ** (-9 * x[0]) * (1 + x[1])))
    x = moga.minimize(problem, SMALL.replace(max_generations=100)).x[:, 0]
    assert x.max() > 0.99 and np.diff(x).max() < 0.25


@given(
    st.lists(
        st.lists(st.floats(-1e6, 1e6, width=32) | st.just(np.inf), min_size=3, max_size=3),
        min_size=8,
        max_size=8,
    )
)
def test_the_charge_for_noise_keeps_what_dominates(rows):
    f = np.float32(rows)
    charged = np.asarray(
        jax.jit(rounding.discount_rounding)(f, brute_rank(f) == 1, np.int32([0, 0, 1]))
    )
    assert (charged[:, None] <= charged).all(2)[(f[:, None] <= f).all(2)].all()


@pytest.mark.parametrize(
    ("search", "size"), [(nearest.make_direct_search, 40), (nearest.make_sweep_search, 300)]
)
def test_shifted_distances_equal_brute_force(search, size):
    points = np.random.default_rng(0).random((4, size), np.float32)
    squares = (np.maximum(points[:, :, None] - points[:, None], 0) ** 2).sum(0) + np.diag(
        [np.inf] * size
    )
    found = jax.jit(lambda p: search(p, True)(jnp.ones(size, bool))[0])(points)
    np.testing.assert_allclose(found, np.sort(squares, 0)[:2], rtol=1e-4, atol=1e-30)


@pytest.mark.slow
@pytest.mark.parametrize("m", [5, 8])
def test_many_objectives_converge_and_keep_the_ends(m):
    for run in moga.minimize_batch(moga.problems.dtlz2(m), FIXED, seeds=range(5)):
        assert np.median(np.linalg.norm(run.f, axis=1)) < 1.05 and run.f.max(0).min() > 0.95


@pytest.mark.slow
def test_dtlz1_with_five_objectives():
    runs = moga.minimize_batch(moga.problems.dtlz1(5), seeds=range(5))
    assert all(np.median(run.f.sum(1)) < 0.52 for run in runs)


def far(x, scale):
    return (x[0] / scale - 2) ** 2 + (x[1] - 1) ** 2, (x[0] / scale - 4) ** 2 + (x[1] - 2) ** 2


@pytest.mark.slow
@pytest.mark.parametrize("scale", [1e5, 1e-6])
def test_an_open_range_finds_its_scale(scale):
    found = [
        moga.gamultiobj(lambda x: far(x, scale), 2, lb=[0, 0], options=QUIET, seed=s).x
        for s in range(10)
    ]
    for lb in (0, None):
        problem = moga.Problem(far, n_var=2, lb=lb, args=scale)
        found += [run.x for run in moga.minimize_batch(problem, seeds=range(10))]
    ends = np.array([(x[:, 0].min(), x[:, 0].max()) for x in found]) / scale
    np.testing.assert_allclose(ends, np.broadcast_to((2, 4), ends.shape), atol=0.3)


def test_an_open_variable_without_effect_stays_small():
    problem = two_bowls(lb=None, ub=None).replace(fun=lambda x, _: (x[0] ** 2, (x[0] - 1) ** 2))
    runs = moga.minimize_batch(
        problem, SMALL.replace(max_generations=300, max_stall_generations=None), seeds=range(8)
    )
    assert np.median([np.abs(run.x).max() for run in runs]) < 1e3


@pytest.mark.parametrize("f", [(np.inf, np.inf), (0.5, np.inf)])
def test_a_front_of_penalties_is_a_failure(f):
    result = moga.minimize(on_host(lambda x: f), SMALL.replace(max_stall_generations=5))
    assert (result.exitflag, len(result.x)) == (-2, 0) and "infinite objective" in result.message


def test_an_unbounded_front_never_converges():
    problem = on_host(lambda x: (x[0], -np.inf if x[0] > 0.9 else 1 - x[0]))
    assert moga.minimize(problem, SMALL.replace(max_stall_generations=5)).exitflag == 0
    marching = on_host(lambda x: (x[0], x[1] - x[0]), ub=[np.inf, 1])
    assert moga.minimize(marching, SMALL.replace(max_generations=400)).exitflag == 0


def test_a_shorter_window_never_stops_later():
    windows = [1, 3, 5, 20, 100, 300]
    study = moga.sweep(
        two_bowls(), SMALL.replace(max_generations=2000), max_stall_generations=windows
    )
    table = study.table()
    assert (table["exitflag"] == 1).all() and table["generations"].min() >= 10
    assert (np.diff(table["generations"].reshape(len(windows), -1), axis=0) >= 0).all()


@pytest.mark.slow
def test_objectives_that_agree_converge():
    for seed in range(5):
        found = moga.gamultiobj(lambda x: (x @ x, 2 * x @ x), 2, QUIET, seed=seed)
        assert found.exitflag == 1 and found.fval.max() < 1e-8
    runs = moga.minimize_batch(two_bowls((0, 0)), seeds=range(10))
    assert all(run.exitflag == 1 and run.f.max() < 1e-6 for run in runs)


def test_the_messages_say_what_a_stop_shows():
    runs = moga.minimize_batch(two_bowls(), SMALL.replace(max_generations=2000), seeds=range(4))
    assert "does not show" in runs[0].message and "minimize_batch" in runs[0].message
    early = moga.minimize_batch(on_host(line), SMALL.replace(max_generations=0), seeds=range(4))
    assert "the runs differ" in repr(early) and "the runs agree" in repr(moga.Batch([runs[0]] * 2))
    best = [run.f[:, 0].min() for run in early]
    assert f"median {np.median(best):.4g}, from {min(best):.4g} to {max(best):.4g}" in repr(early)


def rescaled(x, units):
    """The front of CONSTR, cut by an equality, in other units."""
    x = x / units["x"]
    f = jnp.array([x[0], (1 + x[1]) / x[0]])
    ineq = jnp.array([6 - x[1] - 9 * x[0], 1 + x[1] - 9 * x[0]])
    return moga.Scores(f * units["f"], ineq * units["ineq"], (x[2] ** 2 - x[0]) * units["eq"])


def quality(units, **more):
    plain = {"x": np.ones(3), "f": np.ones(2), "ineq": np.ones(2), "eq": np.ones(())}
    units = {name: np.float32(value) for name, value in (plain | units).items()}
    problem = moga.Problem(
        rescaled, lb=[0.1, 0, 0] * units["x"], ub=[1, 5, 2] * units["x"], args=units, **more
    )
    runs = moga.minimize_batch(problem, seeds=range(5))
    assert all(run.exitflag == 1 for run in runs)
    return np.median([moga.hypervolume(run.f / units["f"], (1.1, 10)) for run in runs])


@pytest.mark.slow
@given(st.sampled_from(["x", "f", "ineq", "eq"]), st.integers(0, 2), st.sampled_from([1e-6, 1e6]))
def test_units_do_not_change_the_quality(name, place, factor):
    unit = np.ones({"x": 3, "eq": 1}.get(name, 2))
    unit[place % len(unit)] = factor
    assert quality({name: unit.squeeze()}) == pytest.approx(quality({}), rel=3e-3)


@pytest.mark.slow
def test_maximising_the_negative_does_not_change_the_quality():
    assert quality({"f": [1, -1]}, maximize=[1]) == pytest.approx(quality({}), rel=1e-3)


def test_the_order_of_names_does_not_change_the_front():
    def fun(v):
        return v["a"], 1 - v["a"] + v["b"]

    fronts = [
        moga.minimize(on_host(fun, ub=ub), SMALL).f for ub in ({"a": 1, "b": 3}, {"b": 3, "a": 1})
    ]
    np.testing.assert_array_equal(*fronts)
