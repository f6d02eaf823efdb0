"""Starting from a model or a result."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import SMALL, flax, line, on_host, two_bowls

import moga_jax as moga

KEY, X = jax.random.key(0), np.linspace(-1, 1, 16, dtype=np.float32)[:, None]


def dense():
    linen = flax("linen")
    return linen.Sequential([linen.Dense(4), jnp.tanh, linen.Dense(1)])


MODELS = {
    "equinox": (lambda: eqx.nn.MLP(1, 1, 4, 1, jnp.tanh, key=KEY), lambda m: jax.vmap(m)(X)),
    "linen": (lambda: dense().init(KEY, X), lambda weights: dense().apply(weights, X)),
    "nnx": (lambda: flax("nnx").Linear(1, 1, rngs=flax("nnx").Rngs(0)), lambda m: m(X)),
}


@pytest.mark.slow(older_jax=True)
@pytest.mark.parametrize("name", MODELS)
def test_a_model_is_the_variables_and_the_start(name):
    model, predict = MODELS[name][0](), MODELS[name][1]

    def fit(model):
        weights = (a for a in jax.tree.leaves(model) if eqx.is_inexact_array(a))
        return jnp.mean((predict(model) - 0.7 * X) ** 2), sum(jnp.sum(a**2) for a in weights)

    problem = moga.Problem(fit, variables=model)
    with jax.numpy_rank_promotion("allow"):
        first = moga.minimize(problem, SMALL.replace(initial_population=model, max_generations=0))
        assert np.isclose(first.population.f, np.array(fit(model))[None], 1e-5).all(1).any()
        assert np.abs(first.population.x).max() < 6
        result = moga.minimize(
            problem, SMALL.replace(initial_population=model, max_generations=200)
        )
        best = problem.unflatten(result.x[0])
        assert type(best) is type(model) and fit(best)[0] == pytest.approx(result.f[0, 0], abs=1e-6)
    assert result.f[0, 0] < 0.01


@pytest.mark.slow
def test_a_result_is_a_start():
    problem = on_host(line)
    first = moga.minimize(problem, SMALL)
    again = moga.minimize(problem, SMALL.replace(initial_population=first, max_generations=0))
    assert set(map(tuple, first.x)) <= set(map(tuple, again.population.x))


@pytest.mark.slow
def test_gradients_go_forward_through_a_while_loop():
    def fun(x, centre):
        square = jnp.sum(x**2) + 1
        root = jax.lax.while_loop(
            lambda r: jnp.abs(r * r - square) > 1e-4, lambda r: (r + square / r) / 2, square
        )
        return root, jnp.sum((x - centre) ** 2)

    options = SMALL.replace(max_generations=0, local_search=moga.GradientSearch(interval=None))
    result = moga.minimize(two_bowls().replace(fun=fun), options)
    assert np.ptp(result.x, axis=1).max() < 0.05
