import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize
from support import SMALL, Recorder, assert_same_run, on_host

import moga_jax as moga

QUIET = {"Display": "off"}


def circle(x):
    return x @ x - 1


def assert_covers_a_quarter(x):
    angles = np.sort(np.degrees(np.arctan2(*np.abs(x).T)))
    assert np.abs((x**2).sum(1) - 1).max() <= 1.001e-3
    assert np.ptp(angles) >= 85 and np.diff(angles).max() <= 15


@pytest.mark.slow
def test_a_circle_in_gamultiobj_with_plain_functions():
    for seed in range(10):
        x = moga.gamultiobj(
            lambda x: x,
            2,
            None,
            None,
            None,
            None,
            [-2, -2],
            [2, 2],
            lambda x: ([], circle(x)),
            QUIET,
            seed=seed,
        ).x
        assert x.max() < 0.05
        assert_covers_a_quarter(x)


def test_a_circle_in_minimize():
    problem = moga.Problem(lambda x: x, n_var=2, lb=0, ub=1, eq=circle)
    for run in moga.minimize_batch(problem, seeds=range(10)):
        assert_covers_a_quarter(run.x)
        assert run.gradient_evaluations == 8 * 100 * run.generations


def by_a_loop(x):
    return jax.lax.while_loop(
        lambda c: c[0] < 2, lambda c: (c[0] + 1, c[1] + x[c[0]] ** 2), (0, -jnp.ones(()))
    )[1]


def by_a_callback(x):
    return jax.pure_callback(lambda x: (x**2).sum(-1) - 1, x[0], x, vmap_method="expand_dims")


@pytest.mark.slow
@pytest.mark.parametrize("eq", [by_a_loop, by_a_callback])
def test_functions_without_reverse_mode(eq):
    problem = moga.Problem(lambda x: x, n_var=2, lb=0, ub=1, eq=eq)
    assert_covers_a_quarter(moga.minimize(problem, moga.Options(max_generations=30)).x)


LOSSES = np.float32([[7.1e-5, 3e-5, 2.5e-5], [3e-5, 6.9e-5, 3.2e-5], [2.5e-5, 3.2e-5, 8e-5]])
LOW, HIGH = np.array([35, 130, 125.0]), np.array([210, 325, 315.0])


def dispatch(p):
    cost = p**2 @ np.float32([0.035, 0.021, 0.018]) + p @ np.float32([38.3, 36.3, 38.3])
    return cost, p**2 @ np.float32([0.0068, 0.0046, 0.0096]) - p @ np.float32([0.55, 0.51, 0.51])


def balance(p):
    return p.sum() - 500 - p @ LOSSES @ p


@pytest.mark.slow
@pytest.mark.parametrize("host", [False, True])
def test_three_generators_match_slsqp(host):
    def best(w):
        found = optimize.minimize(
            lambda p: np.dot(dispatch(p), (w, 1 - w)),
            (LOW + HIGH) / 2,
            method="SLSQP",
            bounds=np.c_[LOW, HIGH],
            constraints={"type": "eq", "fun": balance},
        )
        return dispatch(found.x)

    truth = np.array([best(w) for w in np.linspace(0, 1, 60) ** 2])
    point = truth.max(0) + 0.1 * np.ptp(truth, axis=0)
    problem = moga.Problem(dispatch, lb=LOW, ub=HIGH, eq=balance, host=host)
    fronts = [run.f for run in moga.minimize_batch(problem, seeds=range(5))]
    if host:
        fronts += [
            moga.gamultiobj(
                dispatch,
                3,
                lb=LOW,
                ub=HIGH,
                nonlcon=lambda p: ([], balance(p)),
                options=QUIET,
                seed=seed,
            ).fval
            for seed in range(5)
        ]
    assert min(moga.hypervolume(f, point) for f in fronts) >= 0.93 * moga.hypervolume(truth, point)


@pytest.mark.parametrize("unit", [1, 1e12])
def test_an_equality_is_met_at_its_own_scale(unit):
    def inductance(x):
        return 1e-2 * x[0] ** 2 * x[1]

    problem = on_host(lambda x: x, lb=[0.01, 0.1], eq=lambda x: (inductance(x) - 55e-6) * unit)
    for run in moga.minimize_batch(problem, SMALL, seeds=range(3)):
        np.testing.assert_allclose(inductance(run.x.T), 55e-6, rtol=0.01)
        assert run.exitflag == 0 and len(run.x) > 10


def test_a_tolerance_that_voids_a_constraint_is_named():
    problem = on_host(lambda x: x, eq=lambda x: 1e-5 * (x[0] + x[1] - 1))
    with pytest.warns(UserWarning, match=r"eq\[0\] are only about 1e-05"):
        moga.minimize(problem, SMALL.replace(constraint_tolerance=1e-3))


@pytest.mark.parametrize("budget", [20, 45, 90, 500])
@pytest.mark.parametrize("together", [False, True])
@pytest.mark.filterwarnings("ignore:max_evaluations=.*generation")
def test_every_call_is_counted_within_the_budget(budget, together):
    fun, eq = Recorder(lambda x: moga.Scores(x, eq=circle(x)) if together else x), Recorder(circle)
    problem = on_host(fun, eq=None if together else eq)
    result = moga.minimize(problem, SMALL.replace(max_evaluations=budget))
    assert max(len(fun.seen), len(eq.seen)) == result.evaluations <= budget
    assert together or len(fun.seen) <= 20 * (result.generations + 1)


def test_a_run_with_equalities_resumes(tmp_path):
    problem = on_host(lambda x: x, eq=circle)
    for limit in (10, 30):
        resumed = moga.minimize(
            problem, SMALL.replace(max_generations=limit), checkpoint=tmp_path / "a.npz"
        )
    assert_same_run(resumed, moga.minimize(problem, SMALL))


@pytest.mark.slow
def test_starting_on_the_equality_does_not_tighten_it():
    problem = on_host(lambda x: x, eq=circle)
    first = moga.minimize(problem, SMALL).population.x
    assert (
        moga.minimize(problem, SMALL.replace(initial_population=first, max_generations=0)).exitflag
        == 0
    )


@pytest.mark.slow
@pytest.mark.parametrize("host", [False, True])
def test_linear_rows_and_integers_hold_on_the_way(host):
    eq = (
        Recorder(lambda x: x[0] ** 2 + x[1] ** 2 - x[3])
        if host
        else lambda x: x[0] ** 2 + x[1] ** 2 - x[3]
    )
    problem = moga.Problem(
        lambda x: x[:2],
        lb=[0, 0, 0, 1],
        ub=3,
        A_eq=[1, 1, 1, 0],
        b_eq=3,
        integers=[3],
        eq=eq,
        host=host,
    )
    x = moga.minimize(problem, SMALL.replace(population_size=40, max_generations=60)).x
    assert_covers_a_quarter(x[x[:, 3] == 1, :2])
    # A point on a wider circle is not dominated if it is nearer to an axis than the ends are.
    assert (x[x[:, 3] > 1, :2].min(1) < 1e-3).all()
    np.testing.assert_allclose((x[:, :2] ** 2).sum(1), x[:, 3], atol=2e-3)
    np.testing.assert_allclose(x[:, :3].sum(1), 3, atol=1e-4)
    if host:
        assert np.abs(eq.points[:, :3].sum(1) - 3).max() < 1e-5 and not (eq.points[:, 3] % 1).any()
        assert eq.points.min() >= 0


def can(x):
    return 2 * np.pi * x[0] * (x[0] + x[1]), x[1]


def volume(x):
    return np.pi * x[0] ** 2 * x[1]


@pytest.mark.slow
@pytest.mark.parametrize("host", [False, True])
@pytest.mark.parametrize("wanted", [3.3e-4, 2e-7])
def test_the_scale_follows_a_population_that_starts_far_away(host, wanted):
    problem = moga.Problem(
        lambda x, _: can(x), n_var=2, lb=1e-3, eq=lambda x, v: volume(x) - v, args=wanted, host=host
    )
    for run in moga.minimize_batch(problem, SMALL.replace(max_generations=150), seeds=range(3)):
        np.testing.assert_allclose(volume(run.x.T), wanted, rtol=0.02)
        assert run.exitflag >= 0 and len(run.x) > 10
        assert run.f[0, 0] == pytest.approx(3 * (2 * np.pi * wanted**2) ** (1 / 3), rel=0.03)
