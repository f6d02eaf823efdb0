"""Stochastic functions."""

from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import SMALL, assert_same_run, on_host

import moga_jax as moga

BUDGET = SMALL.replace(max_generations=1000, max_evaluations=2000)


def truth(x):
    return jnp.stack([jnp.sum(x**2, -1), jnp.sum((x - 1) ** 2, -1)], -1)


def measured(x, key):
    return truth(x) + 0.1 * jax.random.normal(key, (2,))


def drawn(x, rng):
    return np.array([x[0], 1 - x[0] + x[1]]) + 0.1 * rng.normal(size=2)


NOISY = moga.Problem(measured, n_var=2, lb=-2, ub=2, stochastic=True)


def assert_unbiased(runs):
    z = np.concatenate([(run.f - np.asarray(truth(run.x))) / run.standard_errors for run in runs])
    assert np.abs(z.mean(0)).max() < 0.3 and 0.8 < z.std() < 1.4


def test_the_front_is_unbiased_and_within_the_budget():
    runs = moga.minimize_batch(NOISY, BUDGET, seeds=range(30))
    assert_unbiased(runs)
    assert all(1900 <= run.evaluations <= 2000 for run in runs)
    assert_same_run(runs[3], moga.minimize(NOISY, BUDGET, seed=3))
    assert "f[0]_standard_error" in runs[0].table() and "standard error" in repr(runs[0])


def test_a_checkpoint_changes_nothing(tmp_path):
    for limit in (10, 30):
        options = SMALL.replace(max_generations=limit)
        result = moga.minimize(NOISY, options, checkpoint=tmp_path / "run.npz")
    assert_same_run(result, moga.minimize(NOISY, SMALL))
    np.testing.assert_array_equal(
        moga.load(tmp_path / "run.npz").standard_errors, result.standard_errors
    )


@pytest.mark.slow
def test_each_call_has_its_own_generator_in_any_worker():
    firsts = []

    def fun(x, rng):
        firsts.append(rng.random())
        return drawn(x, rng)

    options = BUDGET.replace(max_evaluations=500)
    alone = moga.minimize(on_host(fun, stochastic=True), options)
    assert len(set(firsts)) == len(firsts) == alone.evaluations <= 500
    with ThreadPoolExecutor(3) as pool:
        assert_same_run(moga.minimize(on_host(fun, stochastic=True, parallel=pool), options), alone)


@pytest.mark.slow
def test_a_lucky_draw_does_not_last():
    calls = []

    def fun(x, rng):
        calls.append(x)
        return drawn(x, rng) - 3 * (len(calls) == 1)

    result = moga.minimize(on_host(fun, stochastic=True), BUDGET)
    assert result.history.best[0].max() < -1.5 and result.history.best[-1].min() > -0.4


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", [moga.adaptive, moga.nsga3])
def test_the_other_algorithms_are_unbiased_too(algorithm):
    assert_unbiased(moga.minimize_batch(NOISY, BUDGET, seeds=range(30), algorithm=algorithm))


@pytest.mark.slow
def test_the_true_front_is_better_than_when_the_noise_is_ignored():
    zdt1, rng = moga.problems.zdt1(10), np.random.default_rng(0)
    exact, options = (
        jax.jit(jax.vmap(lambda x: jnp.asarray(zdt1.fun(x)))),
        moga.Options(max_evaluations=10_000),
    )
    told = zdt1.replace(
        fun=lambda x, key: jnp.asarray(zdt1.fun(x)) + 0.1 * jax.random.normal(key, (2,)),
        stochastic=True,
    )

    def rows(x):
        return np.asarray(exact(np.resize(x, (100, 10))))[: len(x)]

    ignored = zdt1.replace(
        fun=lambda x: rows(x) + rng.normal(0, 0.1, (len(x), 2)), host=True, vectorized=True
    )
    with_it, without = (
        np.median(
            [
                moga.hypervolume(rows(run.x), (1.1, 1.1))
                for run in moga.minimize_batch(p, options, seeds=range(10))
            ]
        )
        for p in (told, ignored)
    )
    assert with_it > without


def test_mistakes():
    with pytest.raises(TypeError, match="stochastic=True"):
        moga.Problem(measured, n_var=2)
    with pytest.raises(ValueError, match="fresh scoring"):
        moga.minimize(NOISY, SMALL.replace(max_evaluations=50))
