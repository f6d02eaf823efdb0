import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import SMALL

import moga_jax as moga


def hyperbola(**more):
    """x0 x1 >= c, so that x1 = c / x0 along the front."""
    return moga.Problem(
        lambda x, c: x, n_var=2, lb=0.1, ub=5, ineq=lambda x, c: c - x[0] * x[1], args=1.0, **more
    )


def refined(problem, points=12):
    return moga.refine(problem, moga.minimize(problem, SMALL), points)


@pytest.mark.parametrize("host", [False, True])
def test_an_argument_of_an_active_constraint_counts(host):
    problem = hyperbola(dtype="float64", host=host)
    front = refined(problem)
    np.testing.assert_allclose(moga.sensitivity(problem, front), 1 / front.x[:, 0], rtol=1e-4)
    np.testing.assert_allclose(moga.sensitivity(problem, front, 0), 1 / front.x[:, 1], rtol=1e-4)


def test_a_tree_of_arguments_and_a_maximised_objective():
    def fun(x, args):
        far = (x[args["index"]] - args["at"][1]) ** 2
        return {"near": (x[0] - args["at"][0]) ** 2, "gain": args["bonus"] - far}

    args = {"at": np.array([0.0, 2.0]), "bonus": 3, "index": 0}
    problem = moga.Problem(fun, n_var=1, lb=-5, ub=5, args=args, maximize="gain", dtype="float64")
    front = refined(problem)
    found, inner = moga.sensitivity(problem, front, "gain"), slice(1, None)
    np.testing.assert_allclose(found["at"][inner], (2 - front.x[inner]) * [2, -2], atol=1e-4)
    np.testing.assert_allclose(found["bonus"], 1, atol=1e-4)
    assert np.isnan(found["index"]).all() and found["at"].shape == (12, 2)


@pytest.mark.slow
def test_three_objectives_on_a_sphere_that_is_an_equality():
    problem = moga.Problem(
        lambda x, r: x,
        n_var=3,
        lb=-3,
        ub=0,
        eq=lambda x, r: x @ x - r**2,
        args=2.0,
        dtype="float64",
    )
    front = refined(problem, 30)
    inner = front.x[:, 2] < -0.1
    found = moga.sensitivity(problem, front)
    np.testing.assert_allclose(found[inner], 2 / front.x[inner, 2], rtol=1e-4)
    assert inner.sum() > 15 and not np.isfinite(found[front.x[:, 2] > -1e-6]).any()


def test_what_has_no_sensitivity():
    problem = hyperbola()
    rough = moga.minimize(problem, SMALL.replace(max_generations=1))
    with pytest.raises(ValueError, match="refine"):
        moga.sensitivity(problem, rough)
    with pytest.raises(ValueError, match="has none"):
        moga.sensitivity(moga.Problem(lambda x: x, n_var=2, lb=0, ub=1), rough)


@pytest.mark.parametrize("is_closure", [False, True])
def test_differentiating_a_run_names_sensitivity(is_closure):
    def least_sum(c):
        problem = hyperbola().replace(args=c)
        if is_closure:
            problem = problem.replace(args=1.0, ineq=lambda x, _: c - x[0] * x[1])
        ga, keys = moga.nsga2(problem, SMALL), jax.random.split(jax.random.key(0), 3)
        last = jax.lax.scan(lambda state, key: (ga.step(state, key), None), ga.init(keys[0]), keys)
        return last[0].f.sum(1).min()

    with pytest.raises(TypeError, match="sensitivity"):
        jax.grad(least_sum)(jnp.float32(1))
