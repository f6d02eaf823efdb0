"""A function is compiled once for any number of runs, and their company never changes them."""

import io

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import SMALL, assert_same_run, bowls, brute_rank, compilations, two_bowls

import moga_jax as moga

MATRIX = np.random.default_rng(0).normal(size=(40, 2)).astype(np.float32)
FUNCTIONS = {
    "products and sums": lambda x, c: (x[0] * x[1] + 0.3 * x[0], (x[0] * c[0] + 1.1) * x[1] - x[0]),
    "constants from args": lambda x, c: (x * (c[0] * 1.7 + jnp.sin(c[1])) + c * 0.1) * x[::-1],
    "matrices": lambda x, c: jnp.tanh(MATRIX @ x) @ MATRIX,
    "special": lambda x, c: (jnp.exp(x[0]) / (3 + jnp.cos(x[1])), jnp.log1p(x @ x) ** 0.7 - x[0]),
    "a scan": lambda x, c: jax.lax.scan(
        lambda y, _: (y + 0.1 * jnp.sin(y[::-1] * x), None), c, length=9
    )[0],
    "a sort and a solve": lambda x, c: jnp.linalg.solve(
        5 * jnp.eye(2) + jnp.outer(x, c), jnp.sort(x) * jnp.array([1.0, -1])
    ),
    "failures": lambda x, c: (jnp.sqrt(x[0]), x[1] ** 2 - x[0]),
    "constraints": lambda x, c: moga.Scores(x, ineq=x[0] * 1.3 - 2, eq=x @ x - 1),
}


def test_a_new_function_compiles_one_loop():
    moga.minimize(two_bowls(), SMALL)
    problem = two_bowls().replace(fun=lambda x, centre: bowls(2 * x, centre))
    with compilations() as names:
        moga.minimize(problem, SMALL)
        moga.minimize_batch(problem, SMALL, seeds=range(40))
        moga.sweep(problem, SMALL, seeds=range(3), pareto_fraction=[0.3, 1])
    assert len(names) == 1 and "chunk" in names[0]


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.slow] * (i > 0)) for i, n in enumerate(FUNCTIONS)]
)
def test_each_front_of_a_batch_is_what_the_function_gives(name):
    problem = two_bowls().replace(fun=FUNCTIONS[name])
    options = SMALL.replace(max_generations=300, max_stall_generations=40, pareto_fraction=0.6)
    batch = moga.minimize_batch(problem, options, seeds=range(35))
    for run in (batch[0], batch[17], batch[34]):
        answers = (problem.fun(jnp.asarray(x), problem.args) for x in run.x)
        f = [np.ravel(a.f if isinstance(a, moga.Scores) else a) for a in answers]
        np.testing.assert_allclose(run.f, f, rtol=1e-4, atol=1e-5)
        assert len(f) and (brute_rank(run.f) == 1).all()


def test_problems_with_their_own_data_share_a_program():
    problems = [two_bowls((i / 10, 1), ub=2 + i) for i in range(20)]
    for problem, run in zip(problems, moga.minimize_batch(problems, SMALL, seeds=0), strict=True):
        assert_same_run(run, moga.minimize(problem, SMALL))


def test_the_bar_says_when_it_compiles(monkeypatch):
    monkeypatch.setattr("sys.stderr", text := io.StringIO())
    moga.minimize(two_bowls().replace(fun=lambda x, c: bowls(3 * x, c)), SMALL, progress=True)
    assert "compiling" in text.getvalue() and "compiling" not in text.getvalue().split("\r")[-1]
