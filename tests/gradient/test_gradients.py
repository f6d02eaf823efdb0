import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from benchmarks import exact
from support import SMALL, Recorder, fit, two_bowls

import moga_jax as moga
from moga_jax.gradient.descent import attain_goal

SEARCH = SMALL.replace(local_search=moga.GradientSearch(interval=10))


def assert_no_worse(after, before):
    reference = before.max(0) + 0.1 * np.ptp(before, axis=0)
    assert not ((before[:, None] <= after).all(2) & (before[:, None] < after).any(2)).any()
    assert moga.hypervolume(after, reference) >= moga.hypervolume(before, reference)


@pytest.mark.slow
@pytest.mark.parametrize("case", ["convex, 100", "concave, 30", "constrained, 50"])
def test_many_coupled_variables(case):
    problem, (front,), _ = exact.CASES[case]()
    problem = problem.replace(dtype="float32")
    options = moga.Options(max_generations=250)
    plain, helped = (
        moga.minimize(problem, options.replace(local_search=s))
        for s in (None, moga.GradientSearch())
    )
    assert helped.exitflag >= 0 and 20 * moga.igd(helped.f, front) < moga.igd(plain.f, front)


@pytest.mark.slow
def test_the_unit_sphere_as_an_equality():
    sphere = moga.Problem(lambda x: x[:2], n_var=10, lb=-1, ub=1, eq=lambda x: jnp.sum(x**2) - 1)
    angle = np.linspace(0, np.pi / 2, 500)
    for run in moga.minimize_batch(
        sphere, moga.Options(local_search=moga.GradientSearch()), seeds=range(4)
    ):
        assert np.abs((np.float64(run.x) ** 2).sum(1) - 1).max() < 1e-5
        assert moga.igd(run.f, -np.stack([np.cos(angle), np.sin(angle)], 1)) < 0.006


@pytest.mark.slow
def test_with_an_equality_the_children_of_a_search_meet_a_narrow_inequality_too():
    problem = moga.Problem(
        lambda x: x[:2],
        n_var=8,
        lb=-2,
        ub=2,
        eq=lambda x: x @ x - 2,
        ineq=lambda x: jnp.sum((x[4:] - 0.5) ** 2) - 0.01,
    )
    search = moga.GradientSearch(interval=None, final_steps=1)
    result = moga.minimize(problem, moga.Options(max_generations=1, local_search=search))
    assert (result.population.violation == 0).mean() > 0.9


def _awkward(x, scale):
    """ZDT1, whose slope is infinite at x[0] = 0, plus a norm that has none at its minimum."""
    x = x / scale
    g = 1 + 9 * x[1:4].mean() + jnp.linalg.norm(x[4:])
    return scale * x[0], scale**2 * g * (1 - jnp.sqrt(x[0] / g))


@pytest.mark.slow
def test_bad_gradients_any_scale_and_the_counts():
    for scale in (1.0, 1e-4, 1e4):
        problem = moga.Problem(_awkward, n_var=6, lb=0, ub=scale, args=scale)
        options = SEARCH.replace(initial_population=np.zeros(6) + np.eye(6)[1] * scale)
        result = moga.minimize(problem, options)
        f = result.f / [scale, scale**2]
        assert np.ptp(f[:, 0]) > 0.95 and np.median(f[:, 1] - 1 + np.sqrt(f[:, 0])) < 1e-3
        unpolished = options.replace(local_search=SEARCH.local_search.replace(final_steps=0))
        rough = moga.minimize(problem, unpolished)
        assert (rough.evaluations, rough.gradient_evaluations) == (620, 20 * 3 * 100)
        assert result.gradient_evaluations > rough.gradient_evaluations
        assert_no_worse(result.f, rough.f)


def descend(problem, start, goal, optimizer=None):
    problem, options = fit(problem, SMALL.replace(local_search=moga.GradientSearch(optimizer)))
    ones = np.ones(problem.n_var, np.float32)

    def one(start):
        return attain_goal(
            problem, options, np.int32(300), ones, start, np.float32(goal), ones[:2]
        ).x

    return np.asarray(jax.jit(jax.vmap(one))(np.float32([start])))[0]


@pytest.mark.parametrize(
    "optimizer", [None, optax.sgd(0.01), optax.lbfgs()], ids=["default", "sgd", "lbfgs"]
)
def test_any_optimiser_attains_the_goal(optimizer):
    np.testing.assert_allclose(descend(two_bowls(), (-1, 1.5), (0, 0), optimizer), 0.5, atol=0.03)


@pytest.mark.slow
def test_descent_keeps_integers_and_ends_on_the_constraints():
    problem = moga.Problem(
        lambda x: (x[0] + x[3], x[1] + x[3]),
        n_var=4,
        lb=-2,
        ub=2,
        integers=[3],
        A_eq=[1, -1, -1, 0],
        b_eq=0,
        ineq=lambda x: x[0] ** 2 + x[1] ** 2 - 1,
    )
    x = descend(problem, (0.5, 0.1, 0.4, 1), (0, 0))
    np.testing.assert_allclose(x, (-(0.5**0.5), -(0.5**0.5), 0, 1), atol=5e-3)
    assert x[3] == 1 and x[0] ** 2 + x[1] ** 2 <= 1 and abs(x[0] - x[1] - x[2]) < 1e-6


@pytest.mark.parametrize("xp", [np, jnp], ids=["differences", "gradients"])
@pytest.mark.slow
def test_hybrid_fcn(xp):
    fun = Recorder(lambda x: xp.stack([(x**2).sum(), ((x - 1) ** 2).sum()]))
    options = {"Display": "off", "PopulationSize": 20, "MaxGenerations": 10}
    before = moga.gamultiobj(fun, 2, options | {"Compile": False})
    fun.seen.clear()
    after = moga.gamultiobj(fun, 2, options | {"HybridFcn": "fgoalattain"})
    assert np.abs(np.sqrt(after.fval).sum(1) - 2**0.5).max() < 1e-3 and len(after.x) <= 7
    assert after.output.generations == 10 and after.output.funccount > before.output.funccount
    if xp is np:
        assert_no_worse(after.fval, before.fval)
        assert after.output.funccount == len(fun.seen)


@pytest.mark.slow
def test_the_last_search_of_a_host_function_keeps_to_the_linear_constraints():
    fun = Recorder(lambda x: (((x - 1) ** 2).sum(), ((x - [2, 0, 1]) ** 2).sum()))
    rows = {"A": [1, 1, 1], "b": 1, "A_eq": [0, 0, 1], "b_eq": 0.25}
    problem = moga.Problem(fun, n_var=3, lb=-2, ub=2, host=True, **rows)
    search = moga.GradientSearch(interval=None)
    result = moga.minimize(problem, SMALL.replace(max_generations=2, local_search=search))
    assert fun.points.sum(1).max() < 1 + 1e-5 and np.abs(fun.points[:, 2] - 0.25).max() < 1e-5
    np.testing.assert_allclose(result.x.sum(1), 1, atol=1e-3)  # the whole front lies on that face


@pytest.mark.slow
def test_the_last_search_on_a_plane_takes_about_as_many_calls_in_float32():
    def bowls(x):
        return ((x - 1) ** 2).sum(), ((x - [-1, -1, 1, 0, 0]) ** 2).sum()

    rows = {"A": np.ones(5), "b": 1, "A_eq": [0, 0, 0, 1, -2], "b_eq": 0.1}
    search, calls = moga.GradientSearch(interval=None), {}
    options = moga.Options(population_size=12, max_generations=5, local_search=search)
    for dtype in ("float32", "float64"):
        problem = moga.Problem(bowls, n_var=5, lb=-2, ub=2, host=True, dtype=dtype, **rows)
        calls[dtype] = sum(moga.minimize(problem, options, seed=s).evaluations for s in range(8))
    assert calls["float32"] < 1.6 * calls["float64"]


def test_a_host_function_has_no_gradient():
    with pytest.raises(ValueError, match="interval=None"):
        moga.minimize(two_bowls(host=True), SEARCH)


@pytest.mark.slow
@pytest.mark.parametrize("settings", [{"archive_size": 30}, {"subpopulations": 2}], ids=str)
def test_with_an_archive_or_islands(settings):
    runs = moga.minimize_batch(two_bowls(), SEARCH.replace(**settings), seeds=range(41))
    assert np.median([len(run.x) for run in runs]) > 0.8 * settings.get("archive_size", 20)
    errors = [np.abs(np.sqrt(run.f).sum(1) - 2**0.5).max() for run in runs]
    assert np.quantile(errors, 0.8) < 1e-3


@pytest.mark.slow
def test_a_network_s_weights_under_the_user_s_own_vmap():
    t = np.linspace(-1, 1, 20, dtype=np.float32)

    def error_and_size(net):
        hidden = jnp.tanh(t[:, None] * net["w"][None] + net["b"][None])
        return jnp.mean((hidden @ net["v"] - t**2) ** 2), sum(jnp.sum(a**2) for a in net.values())

    problem = moga.Problem(error_and_size, variables=dict.fromkeys("wbv", np.zeros(4)), lb=-3, ub=3)
    ga = moga.nsga2(problem, SEARCH)
    keys = jax.random.split(jax.random.key(0), 41)
    states = jax.vmap(lambda key: ga.run(ga.prepare(key), key))(keys)
    assert (np.median(np.asarray(states.f).min(1), 0) < [1e-3, 1e-3]).all()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["lookahead", "sam", "opaque sam"])
def test_optimisers_with_an_interface_of_their_own(name):
    import optax

    adam, ascent = optax.adam(0.1), optax.chain(optax.contrib.normalize(), optax.sgd(0.01))
    optimizer = (
        optax.lookahead(adam, 5, 0.5)
        if name == "lookahead"
        else optax.contrib.sam(adam, ascent, opaque_mode=name != "sam")
    )
    options = SMALL.replace(
        max_generations=2, local_search=moga.GradientSearch(optimizer, interval=None)
    )
    f = moga.minimize(two_bowls(), options).f
    assert np.median(np.sqrt(f).sum(1)) < 2**0.5 + 0.005
