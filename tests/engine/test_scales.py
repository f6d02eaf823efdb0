"""What a run covers of the front depends on no unit, offset, sign, outlier or wide bound."""

import functools

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from support import kernels_as

import moga_jax as moga

ALGORITHMS = pytest.mark.parametrize("algorithm", [moga.nsga2, moga.adaptive, moga.nsga3])
SEEDS = range(3)


def disguised(x, d, xp=jnp):
    """The front is (t, 1 - t^2) for t = x[0] in [0, 1], before `d` changes how it is scored."""
    t, away = xp.clip(x[0], 0, 1), xp.sum((x[1:] - 0.3) ** 2) + (x[0] - xp.clip(x[0], 0, 1)) ** 2
    f = xp.stack([t + away, 1 - t**2 + away])
    f = f + xp.stack([0 * t, xp.where(t < 0.02, d["penalty"], 0) + d["pole"] / (t + 1e-9) ** 2])
    return (f + d["offset"]) * d["unit"]


def holes(t):
    """The widest stretch of [0, 1] without a point."""
    return np.diff(np.r_[0, np.sort(np.clip(t, 0, 1)), 1]).max()


@pytest.fixture(scope="module", params=["native", pytest.param("jax", marks=pytest.mark.slow)])
def form(request):
    if request.param == "native":
        yield
    else:
        with kernels_as(None):
            yield


def pair(*values):
    return st.tuples(*[st.sampled_from(values)] * 2).map(np.float32)


@pytest.mark.parametrize(
    "algorithm",
    [moga.nsga2, *(pytest.param(a, marks=pytest.mark.slow) for a in (moga.adaptive, moga.nsga3))],
)
@settings(max_examples=25, phases=[Phase.generate])  # each example is a run
@given(
    unit=pair(1, 1e-9, 1e9),
    offset=pair(0, -0.5, -1, 100),
    outlier=st.sampled_from([(0, 0), (1e8, 0), (1e20, 0), (0, 1e-6)]),
    sign=st.sampled_from([1, -1]),
    width=st.sampled_from([1, 1e6]),
    seed=st.integers(0, 1000),
)
def test_what_is_covered(form, algorithm, unit, offset, outlier, sign, width, seed):
    data = {"unit": unit * np.float32([1, sign]), "offset": offset}
    data |= {"penalty": np.float32(outlier[0]), "pole": np.float32(outlier[1])}
    problem = moga.Problem(
        disguised, n_var=3, lb=-width, ub=2 * width, args=data, maximize=[1] * (sign < 0),
        ineq=constraint,
    )  # fmt: skip
    result = moga.minimize(
        problem, moga.Options(population_size=60), algorithm=algorithm, seed=seed
    )
    close = np.abs(result.x[:, 1:] - 0.3).max(1) < 0.15
    assert holes(result.x[close, 0]) < 0.15 and close.mean() > 0.8
    assert (result.x >= -width).all() and (result.x <= 2 * width).all()
    assert (constraint(result.x.T, None) <= 0).all()
    expected = np.array([disguised(x, data, np) for x in result.x.astype(float)])
    np.testing.assert_allclose(result.f / unit, expected / unit, rtol=1e-4, atol=1e-5)


def constraint(x, _):
    return 0.2 - x[1]


def penalised_profit(x):
    return x[0], jnp.where(x[0] < 0.05, -1e8, 100 * jnp.sqrt(x[0]))


def margin(x):
    return x[0] ** 2, 1 - 0.01 / x[0] ** 3


@pytest.mark.parametrize(
    "algorithm",
    [moga.nsga2, *(pytest.param(a, marks=pytest.mark.slow) for a in (moga.adaptive, moga.nsga3))],
)
@pytest.mark.parametrize(("fun", "lb", "best"), [(penalised_profit, 0, 100), (margin, 1e-3, 0.99)])
def test_a_far_point_removes_no_trade_off(algorithm, fun, lb, best):
    problem = moga.Problem(fun, n_var=1, lb=lb, ub=1, maximize=[1])
    for run in moga.minimize_batch(problem, seeds=SEEDS, algorithm=algorithm):
        assert len(run.x) >= (90 if algorithm is moga.nsga3 else 100)  # which keeps copies
        assert run.f[:, 1].max() > 0.999 * best and holes(run.x[:, 0]) < 0.25


def sphere_with_a_penalty(x, m):
    f = jnp.asarray(moga.problems.dtlz2(n_objectives=m).fun(x))
    return f.at[0].add(jnp.where(f[0] > 0.97 * jnp.linalg.norm(f), 1e8, 0))


@pytest.mark.slow
@ALGORITHMS
@pytest.mark.parametrize("m", [2, 3, 5])
def test_the_sphere_is_reached_in_float32_with_and_without_a_penalty(algorithm, m):
    plain = moga.problems.dtlz2(n_objectives=m)
    penalised = plain.replace(fun=functools.partial(sphere_with_a_penalty, m=m))
    options, volumes = moga.Options(max_generations=300, max_stall_generations=None), []
    for problem in (plain, penalised):
        runs = moga.minimize_batch(problem, options, seeds=SEEDS, algorithm=algorithm)
        radii = np.concatenate([np.linalg.norm(r.f[r.f[:, 0] < 1e7], axis=1) for r in runs])
        assert np.quantile(radii, 0.95) < 1.06
        spared = (r.f[r.f[:, 0] <= 0.97 * np.linalg.norm(r.f, axis=1)] for r in runs)
        volumes.append(np.median([moga.hypervolume(f, [1.1] * m) for f in spared]))
    assert volumes[1] > 0.97 * volumes[0]


def two_bowls(x):
    return jnp.sum(x**2), jnp.sum((x - 1) ** 2)


@pytest.mark.parametrize(("lb", "ub"), [(-1e6, 1e6), (0, 1e6), (-1e10, 1e10), (0, 1e18)])
def test_very_wide_bounds_are_as_good_as_none(lb, ub):
    """Even without bounds, one run in 40 misses an end by more than 1e-3."""
    runs = moga.minimize_batch(moga.Problem(two_bowls, n_var=3, lb=lb, ub=ub), seeds=range(40))
    assert all(len(run.x) == 100 and holes(run.x.mean(1)) < 0.05 for run in runs)
    misses = np.percentile([run.f.min(0).max() for run in runs], [50, 75, 100])
    assert (misses < [5e-4, 1e-3, 1e-2]).all()


@pytest.mark.slow
def test_gamultiobj_takes_bounds_of_a_million():
    x, f, *_ = moga.gamultiobj(
        two_bowls, 3, lb=[-1e6] * 3, ub=[1e6] * 3, options={"Display": "off"}
    )
    assert f.min(0).max() < 0.01 and holes(x.mean(1)) < 0.2


def truss(x):
    return x[0] * jnp.sqrt(1 + x[1] ** 2), jnp.sqrt(1 + x[1] ** 2) / (x[0] * x[1])


@pytest.mark.slow
def test_adaptive_does_not_fall_into_a_pole():
    problem = moga.Problem(truss, lb=[0, 0.3], ub=[1, 3])
    for run in moga.minimize_batch(problem, seeds=SEEDS, algorithm=moga.adaptive):
        assert (run.x[:, 0] < 1e-3).sum() <= 10 and holes(run.x[:, 0]) < 0.1


def test_a_pole_does_not_set_the_reference_point():
    def fun(x):
        return x[0] + jnp.sum(x[1:] ** 2), 1 / x[0] + jnp.sum(x[1:] ** 2)

    study = moga.sweep(moga.Problem(fun, n_var=10, lb=0, ub=1), max_generations=[30, 300])
    compared = study.compare()
    assert study.reference_point.max() < 1e3
    assert compared["significant"].tolist() == [True, False] and compared["difference"][0] < 0


@pytest.mark.parametrize("far", [(0, 1e8), (1 + 1e-9, -1e8)])
def test_an_outlier_does_not_move_the_knee(far):
    t = np.linspace(0.01, 1, 100)
    front = np.c_[t, (1 - t) ** 2]
    assert abs(moga.choose(np.r_[front, [far]]) - moga.choose(front)) <= 1


@pytest.mark.parametrize(("size", "order"), [(1e10, 4), (1e-6, 8)])
def test_the_distance_is_the_same_in_any_unit(size, order):
    problem = moga.Problem(
        lambda x, s: s * jnp.array([x[0], 1 - x[0] + x[1]]), n_var=2, lb=0, ub=1, args=size
    )
    found = moga.solve(problem, "distance", demand=[0, 0], order=order)
    np.testing.assert_allclose(found.x, [0.5, 0], atol=0.01)
    front = np.linspace([0, 1], [1, 0], 11) * size**20
    assert moga.choose(front, "distance", demand=[0, 0], order=order) == 5


@pytest.mark.slow
def test_slow_and_steady_gains_are_not_convergence():
    n, costs = 200, np.random.default_rng(0).random((2, 200))

    def best_for(weight):  # the cheapest items take all that they can
        x, order = np.zeros(n), np.argsort(np.array([weight, 1 - weight]) @ costs)
        x[order[:33]], x[order[33]] = 30, 10
        return costs @ x

    problem = moga.Problem(
        lambda x: jnp.asarray(costs, np.float32) @ x, n_var=n, lb=0, ub=30, integers=range(n),
        A_eq=np.ones(n), b_eq=1000,
    )  # fmt: skip
    truth = np.array([*map(best_for, np.linspace(0, 1, 500))])
    point = truth.max(0) + 0.1 * np.ptp(truth, axis=0)
    result = moga.minimize(problem, moga.Options(max_generations=1200, record_every=400))
    *_, before, last = (moga.hypervolume(f, point) for f in result.fronts.f)
    assert result.exitflag == 0 and before < last < 0.95 * moga.hypervolume(truth, point)


def test_an_easy_problem_still_stops_soon():
    runs = moga.minimize_batch(moga.Problem(two_bowls, n_var=3, lb=-2, ub=2), seeds=SEEDS)
    assert all(run.exitflag == 1 and run.generations < 200 for run in runs)


def profit_at_a_corner(x, steepness):
    """Every good design has all but one variable on a bound, and most of the box is penalised."""
    return x[0], 25 * (jnp.sqrt(x[0]) + x[1:].sum()) - steepness * jnp.maximum(0.8 - x[0], 0)


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", [moga.nsga2, moga.adaptive])
@pytest.mark.parametrize("steepness", [1e6, 1e12])
def test_a_wall_of_penalties_removes_no_trade_off(algorithm, steepness):
    problem = moga.Problem(profit_at_a_corner, n_var=4, lb=0, ub=1, maximize=[1], args=steepness)
    for run in moga.minimize_batch(problem, seeds=SEEDS, algorithm=algorithm):
        assert run.f[:, 1].max() > 99.5
