import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from benchmarks import exact
from scipy.optimize import nnls
from support import SMALL, Recorder, two_bowls

import moga_jax as moga
from moga_jax.refinement.quadratic import solve_least_distance


def refined(problem, points=20, seed=0, **more):
    return moga.refine(problem, moga.minimize(problem, SMALL, seed=seed), points, **more)


def off_the_bowls(f):
    return np.abs(np.sqrt(np.float64(f)).sum(1) - 2**0.5).max()


def bowls(x):
    return (x**2).sum(), ((x - 1) ** 2).sum()


@pytest.mark.parametrize(
    "case",
    [
        name if "pieces" in name else pytest.param(name, marks=pytest.mark.slow)
        for name in exact.CASES
    ],
)
def test_a_known_front_is_exact_even_and_whole(case):
    known = exact.CASES[case]()
    result = moga.refine(
        known.problem, moga.minimize(known.problem, moga.Options(max_generations=100))
    )
    off, ends, gap = exact.measure(known, result.f)
    assert off < 1e-6 and ends < 1e-4 and gap < 1.5
    assert len(result.x) == 100 and result.converged.all() and result.exitflag == 1


@pytest.mark.slow
@pytest.mark.parametrize("shape", ["convex", "concave", "sphere"])
def test_beyond_200_variables(shape):
    known = {
        "convex": lambda: exact.make_bowls(300),
        "concave": lambda: exact.make_bowls(300, lambda s: 1 - 1 / (1 + 4 * s)),
        "sphere": lambda: exact.make_sphere(250),
    }[shape]()
    result = refined(known.problem, 30)
    off, ends, gap = exact.measure(known, result.f)
    assert off < 1e-6 and ends < 1e-4 and gap < 1.5 and result.converged.all()


def measure_kkt_residual(gradients, normals):
    """The least length of a convex mix of `gradients` plus a non-negative one of `normals`."""
    columns = np.vstack([gradients, normals]).T
    total = np.arange(columns.shape[1]) < len(gradients)
    return nnls(np.vstack([columns, total]), np.eye(len(columns) + 1)[-1])[1]


@pytest.mark.parametrize("n", [5, pytest.param(220, marks=pytest.mark.slow)])
def test_random_convex_problems_meet_the_kkt_conditions_and_are_never_worse(n):
    def values(x, centres):
        return moga.Scores(
            ((x[None] - centres[:2]) ** 2).mean(1), ((x - centres[2]) ** 2).mean() - 1
        )

    for seed in range(6 if n < 100 else 2):
        rng = np.random.default_rng(seed)
        centres, rows = rng.normal(size=(3, n)) * [[1], [1], [0.6]], rng.normal(size=(3, n))
        linear = {"A": rows[:2], "b": [0.3, 0.3], "A_eq": rows[2], "b_eq": 0.1}
        problem = moga.Problem(
            values, n_var=n, lb=-1, ub=1, args=centres, dtype="float64", **linear
        )
        start = moga.minimize(problem, SMALL, seed=seed)
        result = moga.refine(problem, start, 20)
        assert result.converged.mean() >= (1 if n < 100 else 0.8)
        assert not ((start.f[:, None] < result.f).all(2)).any()
        for x, f in zip(result.x[result.converged], result.f[result.converged], strict=True):
            ball = ((x - centres[2]) ** 2).mean()
            slack = np.r_[1 - ball, 0.3 - rows[:2] @ x, 1 - x, 1 + x]
            assert slack.min() > -1e-12 and abs(rows[2] @ x - 0.1) < 1e-9
            np.testing.assert_allclose(f, ((x - centres[:2]) ** 2).mean(1), rtol=1e-12)
            normals = np.vstack([x - centres[2], rows[:2], np.eye(n), -np.eye(n)])[slack < 1e-5]
            normals = np.vstack([normals, rows[2], -rows[2]])
            assert measure_kkt_residual(x - centres[:2], normals) < 1e-6 * n


def test_the_nearest_point_of_a_polyhedron_is_the_best_of_every_active_set():
    rng = np.random.default_rng(0)
    for _ in range(100):
        rows, limits, equal = rng.normal(size=(5, 3)), rng.normal(size=5), rng.random(5) < 0.15
        lengths = []
        for active in map(np.array, itertools.product([False, True], repeat=5)):
            z = np.linalg.pinv(rows[active]) @ limits[active]
            miss = rows @ z - limits
            if np.where(equal, np.abs(miss), miss).max() < 1e-9:
                lengths.append(z @ z)
        found = solve_least_distance(rows, limits, equal)
        assert (found is None) == (not lengths)
        if found:
            assert found[0] @ found[0] == pytest.approx(min(lengths))
            np.testing.assert_allclose(found[1] @ rows, -found[0], atol=1e-6)


def test_float32_with_names_a_maximised_objective_and_extra_outputs():
    def fun(v):
        near, far = bowls(jnp.stack([v["a"], v["b"]]))
        return {"near": near, "gain": -far}, {"total": v["a"] + v["b"]}

    variables = {"a": moga.Real(-2, 2), "b": moga.Real(-2, 2)}
    problem = moga.Problem(fun, variables=variables, maximize="gain", has_aux=True)
    start = moga.minimize(problem, SMALL)
    result = moga.refine(problem, start, 30)
    table = result.table()
    assert result.f.dtype == np.float32 and result.converged.all() and len(result.x) == 30
    assert off_the_bowls(np.column_stack([table["near"], -table["gain"]])) < 1e-3
    np.testing.assert_allclose(
        [table["a"], table["total"]], [table["b"], 2 * table["a"]], atol=1e-4
    )
    assert (table["near"].min(), table["gain"].max()) == pytest.approx((0, 0), abs=1e-6)
    assert result.gradient_evaluations > 0 and result.seconds > start.seconds


def test_discrete_variables_keep_their_values():
    problem = moga.Problem(
        lambda x: (x[0] + (x[2] - 0.3) ** 2, (x[0] - 4) ** 2 + x[1] ** 2 + (x[2] - 0.3) ** 2),
        lb=[0, -1, -1],
        ub=[4, 1, 1],
        integers=[0],
        dtype="float64",
    )
    result = refined(problem)
    np.testing.assert_allclose(result.x, [(i, 0, 0.3) for i in range(5)], atol=1e-5)
    assert (result.x[:, 0] % 1 == 0).all()


def test_a_kink_gets_its_best_points_and_no_false_claim():
    def fun(x):
        return x[0], 1 - x[0] + jnp.abs(x[1] - x[0] ** 2) + jnp.abs(x[2] - 0.3)

    result = refined(moga.Problem(fun, n_var=3, lb=0, ub=1, dtype="float64"))
    errors = result.f.sum(1) - 1
    assert errors.max() < 1e-4 and np.ptp(result.f[:, 0]) > 0.999
    assert (errors[result.converged] < 1e-6).all()
    assert (result.exitflag == 1) == result.converged.all()


def test_too_few_steps_claim_nothing_that_is_not_so():
    known = exact.CASES["concave, 30"]()
    result = refined(known.problem, steps=1)
    assert result.exitflag == 0 and "`converged` tells which" in result.message
    assert not result.converged.any() or exact.measure(known, result.f[result.converged])[0] < 1e-6


@pytest.mark.parametrize("xp", [np, jnp], ids=["host", "NaN derivative"])
def test_finite_differences_stand_in(xp):
    def fun(x):
        trap = xp.where(x > 1.5, xp.sqrt(x - 1.5 if xp is jnp else abs(x - 1.5)), 0).sum()
        return [value + trap for value in bowls(x)]

    fun = Recorder(fun) if xp is np else fun
    problem = moga.Problem(fun, n_var=2, lb=-2, ub=2, host=xp is np, dtype="float64")
    result = refined(problem)
    assert result.converged.all() and np.abs(result.x[:, 0] - result.x[:, 1]).max() < 1e-5
    assert result.f.min(0).max() < 1e-8
    assert xp is jnp or result.evaluations == len(fun.seen)


@pytest.mark.parametrize("budget", [20, 60, 150])
def test_a_budget_holds_and_loses_nothing(budget):
    fun = Recorder(bowls)
    problem = moga.Problem(fun, n_var=2, lb=-2, ub=2, host=True)
    start = moga.minimize(problem, SMALL)
    fun.seen.clear()
    result = moga.refine(problem, start, max_evaluations=budget)
    assert len(fun.seen) <= budget and result.exitflag == 0 and "max_evaluations" in result.message
    assert moga.hypervolume(result.f, (2.2, 2.2)) >= moga.hypervolume(start.f, (2.2, 2.2)) - 1e-6


def test_no_time_leaves_the_front_as_it_is():
    start = moga.minimize(two_bowls(), SMALL)
    result = moga.refine(two_bowls(), start, max_time=0)
    np.testing.assert_array_equal(result.x, start.x)
    assert result.exitflag == -5 and not result.converged.any()


def test_an_interrupt_carries_the_front_so_far():
    def fun(x):
        if next(calls) == 750:
            raise KeyboardInterrupt
        return bowls(x)

    calls, problem = itertools.count(), moga.Problem(fun, n_var=2, lb=-2, ub=2, host=True)
    start = moga.minimize(problem, SMALL)
    with pytest.raises(KeyboardInterrupt) as caught:
        moga.refine(problem, start)
    assert caught.value.partial_result.interrupted and len(caught.value.partial_result.x) >= 20


def test_a_merged_front_under_new_bounds_and_its_file(tmp_path):
    merged = moga.minimize_batch(two_bowls(), SMALL, seeds=range(2)).merge()
    result = moga.refine(two_bowls().replace(ub=0.5), merged, 11)
    np.testing.assert_allclose(result.x[[0, -1]], [[0, 0], [0.5, 0.5]], atol=1e-3)
    moga.save(tmp_path / "exact.npz", result)
    assert moga.load(tmp_path / "exact.npz").converged.tolist() == [True] * 11


def test_no_feasible_point_is_said():
    start = moga.minimize(two_bowls(), SMALL)
    result = moga.refine(two_bowls().replace(ineq=lambda x, _: x @ x + 1), start)
    assert (result.exitflag, len(result.x)) == (-2, 0)


def test_bad_input():
    problem = two_bowls()
    start = moga.minimize(problem, SMALL)
    for arguments, named, error, match in [
        ((problem, start.x), {}, TypeError, "result of one run"),
        ((problem, start, 0), {}, ValueError, "points"),
        ((problem, start, 10**6), {}, ValueError, "points"),
        ((problem, start), {"max_evaluations": 3}, ValueError, "does not cover"),
        ((moga.problems.zdt1(), start), {}, ValueError, "2 variables"),
    ]:
        with pytest.raises(error, match=match):
            moga.refine(*arguments, **named)


@pytest.mark.slow
def test_a_network_is_trained_along_its_whole_front():
    """For targets a mean square distance d apart, the front is sqrt(f0) + sqrt(f1) = sqrt(d)."""
    rng = np.random.default_rng(0)
    inputs = np.float32(rng.normal(size=(64, 4)))
    targets = np.sin(inputs[:, :2].T)
    net = {"w": rng.normal(size=(4, 50)) / 2, "b": np.zeros(50), "v": rng.normal(size=50) / 10}
    net = jax.tree.map(np.float32, net)

    def errors(net):
        output = jnp.tanh(inputs @ net["w"] + net["b"][None]) @ net["v"]
        return jnp.mean((output[None] - targets) ** 2, 1)

    problem = moga.Problem(errors, variables=net)
    start = moga.minimize(problem, SMALL.replace(max_generations=0, initial_population=net))
    result = moga.refine(problem, start, 20)
    shares = np.sqrt(result.f / np.mean((targets[0] - targets[1]) ** 2))
    assert len(shares) == 20 and shares.sum(1).max() < 1.01 and shares.min(0).max() < 0.02
    assert result.variables["w"].shape == (20, 4, 50)


@pytest.mark.parametrize("term", [False, True], ids=["plain", "NaN derivative"])
def test_a_gradient_search_ends_exactly(term):
    def fun(x):
        return [f + jnp.where(x > 1.5, jnp.sqrt(x - 1.5), 0).sum() for f in bowls(x)]

    options = SMALL.replace(max_generations=3, local_search=moga.GradientSearch(interval=None))
    result = moga.minimize(moga.Problem(fun if term else bowls, n_var=6, lb=-2, ub=2), options)
    assert np.ptp(result.x, axis=1).max() < 0.01 and result.f.min(0).max() < 1e-4
    assert len(result.x) == 20 and result.converged.all() and "KKT" in result.message
