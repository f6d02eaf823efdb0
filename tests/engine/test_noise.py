"""Stochastic functions."""

import time
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import SMALL, assert_same_run, brute_rank, line, on_host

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
@pytest.mark.parametrize("algorithm", [moga.adaptive, moga.nsga3, moga.baselines.spea])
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


@pytest.mark.parametrize("budget", [300, 2000])
@pytest.mark.parametrize(
    "size", [lambda x: 0.1, pytest.param(lambda x: 0.01 + 0.1 * truth(x), marks=pytest.mark.slow)]
)
def test_the_errors_cover_the_truth_as_often_as_they_say(size, budget):
    problem = NOISY.replace(fun=lambda x, key: truth(x) + size(x) * jax.random.normal(key, (2,)))
    options = BUDGET.replace(max_evaluations=budget)
    runs = moga.minimize_batch(problem, options, seeds=range(300_000 // budget + 50))
    x, f, errors = (
        np.concatenate([getattr(r, n) for r in runs]) for n in ("x", "f", "standard_errors")
    )
    z = (f - np.asarray(truth(x))) / errors
    assert abs(z.mean()) < 0.1 and 0.8 < z.std() < 1.1 and 0.93 < (abs(z) < 1.96).mean() < 0.975
    assert all((brute_rank(run.f) == 1).all() for run in runs)


@pytest.mark.slow(older_jax=True)
def test_an_objective_without_noise_has_no_error():
    problem = NOISY.replace(fun=lambda x, key: (measured(x, key)[0], truth(x)[1]))
    errors = moga.minimize(problem, BUDGET).standard_errors
    assert errors[:, 0].min() > 0.01 and errors[:, 1].max() < 1e-6


@pytest.mark.slow(older_jax=True)
def test_blocks_of_noisy_points_do_not_depend_on_the_workers():
    def run(parallel):
        problem = on_host(
            lambda x, rng: x + rng.normal(size=x.shape),
            stochastic=True,
            vectorized=True,
            parallel=parallel,
        )
        return moga.minimize(problem, SMALL.replace(max_generations=3))

    for count in (1, 2, 3):
        with ThreadPoolExecutor(count) as pool:
            assert_same_run(run(pool), run(False))


@pytest.mark.parametrize(("seconds", "scored"), [(1, True), (4, True), (6, False), (20, False)])
def test_the_fresh_scoring_is_within_the_time_limit_and_counted(seconds, scored, monkeypatch):
    clock = [0.0]

    def fun(x, rng):
        clock[0] += seconds
        return drawn(x, rng)

    monkeypatch.setattr(time, "perf_counter", lambda: clock[0])
    result = moga.minimize(
        on_host(fun, stochastic=True), BUDGET.replace(max_evaluations=None, max_time=450)
    )
    assert 300 <= result.seconds == clock[0] <= 450 and result.exitflag == -5
    assert (
        np.isfinite(result.standard_errors).all()
        == scored
        == ("not resampled" not in result.message)
    )


@pytest.mark.filterwarnings("ignore:max_evaluations=.*generation")
def test_mistakes():
    with pytest.raises(TypeError, match="stochastic=True"):
        moga.Problem(measured, n_var=2)
    with pytest.raises(ValueError, match="resampling"):
        moga.minimize(NOISY, SMALL.replace(max_evaluations=50))


@pytest.mark.slow
def test_a_noisy_front_is_scored_with_crowding_in_python():
    problem = on_host(lambda x, rng: line(x) + 0.01 * rng.normal(size=2), stochastic=True)
    crowding = moga.operators.on_host(lambda x, f, rank: np.ones(len(x)))
    result = moga.minimize(problem, SMALL.replace(max_generations=2, crowding=crowding))
    assert np.isfinite(result.standard_errors).all()
