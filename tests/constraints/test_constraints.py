import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from support import SMALL

import moga_jax as moga

_INEQUALITIES = {
    "root": lambda x: jnp.sqrt(x[0]) - 1,
    "never": lambda x: 1.0 + 0 * x[0],
    "always": lambda x: -1.0 + 0 * x[0],
    "nan": lambda x: np.nan * x[0],
    "ball": lambda x: jnp.sum((x - 0.7) ** 2) - 0.01**2,
}


def _scores(x, args):
    ineq = lax.switch(args["case"], list(_INEQUALITIES.values()), x)
    return moga.Scores((x[0], x[1] - x[0]), ineq=ineq, eq=args["weight"] * (x[0] + x[1] - 1))


def solve(case, weight=0.0, lb=0, ub=1, **settings):
    args = {"case": list(_INEQUALITIES).index(case), "weight": weight}
    problem = moga.Problem(_scores, n_var=5, lb=lb, ub=ub, args=args)
    return moga.minimize(problem, SMALL.replace(max_generations=1000, **settings))


@pytest.mark.slow
def test_a_nan_constraint_is_the_worst_violation():
    result = solve("root", lb=-1, ub=4)
    assert 0 <= result.x[:, 0].min() < 0.05 and 0.95 < result.x[:, 0].max() <= 1 + 1e-6


def test_no_feasible_point_returns_the_least_violating_and_never_converges():
    result = solve("never")
    assert (result.exitflag, result.violation, result.generations) == (-2, 1, 1000)
    assert "No feasible point" in result.message and len(result.x) > 0
    assert np.isnan(result.history.best).all() and not result.history.front_size.any()
    assert "NaN" in solve("nan").message


def test_a_tiny_feasible_ball_is_found():
    result = solve("ball")
    assert result.exitflag >= 0 and np.linalg.norm(result.x - 0.7, axis=1).max() <= 0.01001
    first_feasible = np.argmax(result.history.violation == 0)
    assert first_feasible > 0 and result.generations >= first_feasible + 100


@pytest.mark.parametrize(("tolerance", "allowed"), [(None, 1e-3), (0.05, 0.05)])
def test_equalities_hold_within_the_tolerance(tolerance, allowed):
    result = solve("always", weight=1.0, constraint_tolerance=tolerance)
    assert allowed / 2 < np.abs(result.x[:, :2].sum(1) - 1).max() <= allowed + 1e-6


def test_the_tolerance_applies_to_inequalities():
    assert solve("never", constraint_tolerance=1.0).exitflag >= 0


@pytest.mark.slow
def test_separate_vectorised_constraint_functions():
    problem = moga.Problem(
        lambda x: x, n_var=2, lb=0, ub=1, ineq=lambda x: 1 - x.sum(1), vectorized=True
    )
    result = moga.minimize(problem, SMALL.replace(max_generations=200))
    assert 1 - 1e-6 <= result.f.sum(1).min() <= np.median(result.f.sum(1)) < 1.03
