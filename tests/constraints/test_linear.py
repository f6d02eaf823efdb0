"""Linear constraints and integer variables."""

import functools
import itertools

import jax
import moocore
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, stats
from support import SMALL, Recorder, fit, line, on_host

import moga_jax as moga
from moga_jax import operators
from moga_jax.constraints.repair import repair

KEY = jax.random.key(0)
LONGER = SMALL.replace(max_generations=150)


def corners(x):
    return x[0], x[1] + 2 * x[2]


def on_simplex(fun, scale=(1, 1), **more):
    rows = {"A_eq": np.outer(scale, np.ones(3)), "b_eq": scale}
    return on_host(fun, n_var=3, **rows | more)


@pytest.mark.slow(older_jax=True)
@pytest.mark.parametrize("scale", [(1, 0), (1e6, 0), (1, 1), (1e-9, 3e7)])
def test_an_equality_holds_at_every_point_however_it_is_written(scale):
    fun = Recorder(corners)
    result = moga.minimize(on_simplex(fun, scale), LONGER)
    assert np.abs(fun.points.sum(1) - 1).max() < 2e-6 and fun.points.min() >= 0
    assert np.median(result.x[:, 2]) < 0.002 and np.diff(result.x[:, 0]).max() < 0.2
    np.testing.assert_allclose(result.x[[0, -1]], [(0, 1, 0), (1, 0, 0)], atol=1e-3)


def test_an_unbounded_region_far_from_the_origin():
    fun = Recorder(lambda x: (((x - 1000) ** 2).sum(), ((x - [1002, 1000, 998]) ** 2).sum()))
    result = moga.minimize(
        on_simplex(fun, lb=None, ub=None, b_eq=[3000, 3000], A_eq=np.ones((2, 3))),
        LONGER.replace(max_generations=1500),
    )
    assert np.abs(fun.points.sum(1) - 3000).max() < 0.01 and result.f.min(0).max() < 0.5


def test_the_start_is_spread_over_the_boundary_and_the_inside():
    fun = Recorder(corners)
    moga.minimize(on_simplex(fun), SMALL.replace(max_generations=0))
    assert len(np.unique(fun.points, axis=0)) == 20 and np.ptp(fun.points, axis=0).min() > 0.4


@pytest.mark.slow
def test_an_infeasible_initial_row_is_repaired_with_a_warning():
    fun = Recorder(corners)
    with pytest.warns(UserWarning, match="linear constraints, first in row 1"):
        moga.minimize(
            on_simplex(fun),
            SMALL.replace(max_generations=0, initial_population=[(0.5, 0.5, 0), (1, 1, 1)]),
        )
    np.testing.assert_allclose(fun.points[:2], [(0.5, 0.5, 0), (1 / 3,) * 3], atol=1e-6)


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        ({"A": [[1, 1], [-1, -1]], "b": [1, -1.5]}, "contradict"),
        ({"A_eq": [1, 1], "b_eq": 3}, "contradict"),
        ({"A": [0, 0], "b": -1}, "contradict"),
        ({"A_eq": [2, 2], "b_eq": 1, "integers": [0, 1]}, "whole numbers"),
    ],
)
def test_contradictions_get_flag_minus_two_before_any_evaluation(rows, cause):
    fun = Recorder()
    result = moga.minimize(on_host(fun, **rows))
    assert (result.exitflag, result.x.shape, fun.seen) == (
        -2,
        (0, 2),
        [],
    ) and cause in result.message
    study = moga.sweep(
        moga.Problem(line, n_var=2, lb=0, ub=1, **rows), seeds=[0], pareto_fraction=[0.5]
    )
    assert study.table()["hypervolume"].tolist() == [0]


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@settings(max_examples=12)
@given(seed=st.integers(0, 2**32), bounded=st.booleans())
def test_repair_of_any_system_is_feasible_and_keeps_feasible_points(dtype, seed, bounded):
    rng = np.random.default_rng(seed)
    units, inside = 10 ** rng.uniform(-3, 3, 6), rng.uniform(0.1, 0.9, 6)
    A = rng.normal(size=(8, 6)) * 10 ** rng.uniform(-6, 6, (8, 1))
    A_eq = np.outer([1, -3], rng.normal(size=6))
    b, b_eq = A @ inside + np.abs(A).sum(1) * rng.choice([0.01, 0.2], 8), A_eq @ inside
    box = {"lb": 0, "ub": units} if bounded else {"n_var": 6}
    problem = moga.Problem(line, A=A / units, b=b, A_eq=A_eq / units, b_eq=b_eq, dtype=dtype, **box)
    wild = np.r_[[inside], inside + rng.normal(size=(49, 6))]
    with jax.enable_x64(dtype == "float64"):
        x = (
            np.asarray(repair(fit(problem, SMALL)[0].space, KEY, (wild * units).astype(dtype)))
            / units
        )
    slack = 1e-5 if dtype == "float32" else 1e-9
    assert ((x @ A.T - b) / np.abs(A).sum(1)).max() < slack and np.abs(
        x @ A_eq.T - b_eq
    ).max() < 10 * slack
    np.testing.assert_allclose(x[0], inside, rtol=1e-4)


@pytest.mark.slow
def test_vmap_over_the_right_hand_side():
    def first_population(b):
        problem = moga.Problem(line, n_var=2, lb=0, ub=1, A=[1, 1], b=b)
        return moga.nsga2(problem, SMALL).prepare(KEY).x.sum(1).max()

    np.testing.assert_allclose(
        jax.vmap(first_population)(np.float32([0.2, 0.7])), [0.2, 0.7], rtol=1e-5
    )


@pytest.mark.slow
def test_portfolio_reaches_the_exact_front():
    rng, n = np.random.default_rng(1), 50
    factors, returns = 0.1 * rng.normal(size=(n, 5)), rng.uniform(0.02, 0.2, n)
    risk = factors @ factors.T + np.diag(rng.uniform(0.01, 0.09, n))
    sectors, caps = np.kron(np.eye(5), np.ones(10)), np.full(5, 0.3)
    rows = optimize.LinearConstraint(sectors, ub=caps), optimize.LinearConstraint(np.ones(n), 1, 1)

    def exact(greed):
        def cost(w):
            return w @ risk @ w - greed * returns @ w, 2 * risk @ w - greed * returns

        w = optimize.minimize(
            cost, np.full(n, 1 / n), jac=True, bounds=[(0, 1)] * n, constraints=rows, tol=1e-12
        ).x
        return w @ risk @ w, returns @ w

    front = np.array([exact(greed) for greed in (0, *np.geomspace(1e-3, 50, 150))])
    reference = (front[:, 0].max(), front[:, 1].min()) + 0.1 * np.ptp(front, axis=0) * (1, -1)
    volume = functools.partial(moga.hypervolume, reference_point=reference, maximize=[1])
    problem = moga.Problem(
        lambda w: (w @ risk @ w, w @ returns),
        n_var=n,
        lb=0,
        ub=1,
        A=sectors,
        b=caps,
        A_eq=np.ones(n),
        b_eq=1,
        maximize=[1],
    )
    options = moga.Options(max_generations=1000, max_stall_generations=None)
    for run in moga.minimize_batch(problem, options, seeds=range(10)):
        assert volume(run.f) >= 0.97 * volume(front)
        assert np.abs(run.x.sum(1) - 1).max() < 1e-5 and (run.x @ sectors.T).max() < 0.3 + 1e-5


@pytest.mark.slow
def test_knapsack_finds_the_enumerated_front():
    values, weights = np.random.default_rng(2).integers(10, 100, (2, 2, 16))
    capacity, picks = weights.sum(1) // 2, np.array(list(itertools.product([0, 1], repeat=16)))
    worth = picks[(picks @ weights.T <= capacity).all(1)] @ values.T
    front = set(map(tuple, worth[moocore.is_nondominated(-worth)]))
    problem = moga.Problem(
        lambda x: np.float32(values) @ x,
        n_var=16,
        lb=0,
        ub=1,
        integers=range(16),
        A=weights,
        b=capacity,
        maximize=[0, 1],
    )
    for run in moga.minimize_batch(problem, seeds=range(10)):
        assert len(front & set(map(tuple, run.f))) >= 0.9 * len(front)
        assert len(np.unique(run.x, axis=0)) == len(run.x)
        assert (run.population.x @ weights.T <= capacity).all()


@pytest.mark.slow
def test_mixed_variables_with_an_equality_that_rounding_cannot_meet():
    fun = Recorder(lambda x: (x[0] + x[3], x[1]))
    problem = on_host(
        fun,
        n_var=4,
        ub=[60, 60, 60, 5],
        integers=[0, 1, 2],
        A_eq=[13, 17, 29, 0],
        b_eq=1000,
        A=[0, 0, 0.1, -1],
        b=0,
        ineq=lambda x: 3 - x[0],
    )
    result = moga.minimize(problem, LONGER)
    x = fun.points
    assert (x[:, :3] % 1 == 0).all() and (x[:, :3] @ [13, 17, 29] == 1000).all()
    assert (0.1 * x[:, 2] - x[:, 3]).max() < 1e-5 and len(np.unique(x[:20], axis=0)) > 10
    assert result.x[:, 0].min() == 3 and result.x[:, 1].min() == 0


def test_integer_values_get_equal_shares_of_tightened_bounds():
    problem = moga.Problem(line, lb=[0, 0.5], ub=[2, 2.5], integers=[True, True])
    x = np.asarray(moga.nsga2(problem, moga.Options(population_size=6000)).prepare(KEY).x)
    for column, values in zip(x.T, ([0, 1, 2], [1, 2]), strict=True):
        found, counts = np.unique(column, return_counts=True)
        assert found.tolist() == values and stats.chisquare(counts).pvalue > 1e-3


@pytest.mark.slow
def test_two_bits_from_all_zeros():
    problem = on_host(lambda x: (x @ [1, 2], -x @ [1, 2]), integers=[0, 1])
    result = moga.minimize(problem, SMALL.replace(initial_population=np.zeros((20, 2))))
    assert result.x.tolist() == [[0, 0], [1, 0], [0, 1], [1, 1]]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"ub": 2**24 + 1, "integers": [0]}, "float64"),
        ({"lb": 0.2, "ub": 0.8, "integers": [1]}, r"lb\[1\].*no whole number"),
        ({"integers": [2]}, "count from 0"),
        ({"A": [1, 1]}, "b is missing"),
        ({"A": [1, 1, 1], "b": 1}, r"shape \(1, 2\)"),
        ({"A_eq": [[1, np.nan]], "b_eq": 1}, "row 0, column 1"),
        ({"parallel": True}, "host=True"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(ValueError, match=message):
        moga.Problem(line, n_var=2, **arguments)


@pytest.mark.slow(older_jax=True)
@pytest.mark.parametrize("host", [False, True])
def test_nonlinear_feasible_creation(host):
    problem = moga.Problem(
        line, n_var=2, lb=0, ub=1, ineq=lambda x: ((x - 0.8) ** 2).sum() - 1e-4, host=host
    )
    options = SMALL.replace(creation=operators.nonlinear_feasible_creation)
    x = np.asarray(moga.nsga2(problem, options).prepare(KEY).x)
    assert np.linalg.norm(x - 0.8, axis=1).max() < 0.01001 and len(np.unique(x, axis=0)) == 20


@pytest.mark.slow
def test_projection_onto_many_more_rows_than_variables():
    rng = np.random.default_rng(0)
    A, inside = rng.normal(size=(120, 10)), rng.uniform(0.3, 0.7, 10)
    b, wild = A @ inside + rng.uniform(0.1, 0.5, 120), inside + 0.2 * rng.normal(size=(50, 10))
    problem = fit(on_host(line, 10, A=A, b=b), SMALL)[0].space
    x = np.asarray(repair(problem, KEY, np.float32(wild), np.float32([inside] * 50)))
    slack = (b - x @ A.T).min(1)
    # Solving for each row, as with fewer rows, also projects 46 of these; the rest fall back.
    assert slack.min() > -1e-5 and np.mean(np.abs(x - inside).max(1) > 1e-3) >= 0.92


def test_a_limit_of_inf_is_no_constraint():
    problem = on_host(line, A=[[1, 0], [1, 1]], b=[0.5, np.inf])
    assert 0.49 < moga.minimize(problem, SMALL).x[:, 0].max() <= 0.5 + 1e-12
    assert (
        0.29 < moga.minimize(problem.replace(b=[np.inf, 0.3]), SMALL).x[:, 0].max() <= 0.3 + 1e-12
    )
