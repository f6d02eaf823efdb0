"""Time limits and Ctrl-C in every phase, and what follows the runs. Without these the calls here
would go on for hours, so the tests need no clock."""

import _thread
import contextlib
import os
import signal
import threading
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import SMALL, line, on_host, two_bowls

import moga_jax as moga
from moga_jax.engine.task import Task
from moga_jax.metrics import indicators
from moga_jax.run.driver import memory

ENDLESS = SMALL.replace(max_generations=np.inf, max_stall_generations=None)


@contextlib.contextmanager
def interrupted(seconds):
    """As Ctrl-C arrives on Windows."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    threading.Timer(seconds, _thread.interrupt_main).start()
    try:
        with pytest.raises(KeyboardInterrupt) as caught:
            yield caught
    finally:
        signal.signal(signal.SIGINT, before)


def long_valleys(x):
    """No local search gets to their ends within a second."""
    floor = 100 * ((x[1:] - x[:-1] ** 2) ** 2).sum()
    return floor + ((1 - x) ** 2).sum(), floor + (x**2).sum()


def market_split():
    A = np.random.default_rng(1).integers(0, 100, (6, 50))
    return on_host(line, 50, integers=range(50), A_eq=A, b_eq=A.sum(1) // 2)


@pytest.mark.slow
@pytest.mark.parametrize(
    "search", [{"steps": 10**9, "interval": 2}, {"final_steps": 10**9, "interval": None}]
)
def test_the_time_limit_holds_in_a_gradient_search(search):
    options = SMALL.replace(max_time=0.2, local_search=moga.GradientSearch(**search))
    result = moga.minimize(moga.Problem(long_valleys, n_var=500, lb=-2, ub=2), options)
    assert (
        (result.exitflag == -5 or search["interval"])
        and len(result.x)
        and np.isfinite(result.f).all()
    )


@pytest.mark.slow
def test_a_last_search_that_gets_no_time_is_reported():
    search = moga.GradientSearch(interval=None)
    options = SMALL.replace(max_generations=0, max_time=0, local_search=search)
    assert moga.minimize(two_bowls(), options).exitflag == -5


def test_the_time_limit_holds_in_the_search_for_a_first_point():
    result = moga.minimize(market_split(), SMALL.replace(max_time=0.3))
    assert (result.exitflag, result.evaluations) == (
        -5,
        0,
    ) and "linear constraints" in result.message


def test_ctrl_c_stops_that_search():
    with interrupted(0.5):
        moga.minimize(market_split(), SMALL.replace(max_time=3))


def test_ctrl_c_stops_a_batch():
    moga.minimize(two_bowls(), SMALL)
    with interrupted(0.7) as caught:
        moga.minimize_batch(two_bowls(), ENDLESS.replace(max_time=60), seeds=range(4))
    assert caught.value.partial_result[0].exitflag == -1


def test_a_huge_bound_is_no_contradiction():
    problem = on_host(lambda x: x / 1e21, lb=1e21, ub=5e21, A=[1, -1], b=0, dtype="float64")
    from moga_jax.constraints.region import find_feasible_region

    anchors = find_feasible_region(problem.space).anchors
    assert (anchors >= 1e21).all() and (anchors[:, 0] <= anchors[:, 1]).all()


@pytest.mark.parametrize("m", [7, 12, 32])
@pytest.mark.parametrize("copies", [1, 20])
def test_hypervolume_in_a_long_thin_box(m, copies):
    found = moga.hypervolume(np.zeros((copies, m)), [1000] + [1] * (m - 1))
    assert found == pytest.approx(1000, rel=0.02) and ("estimated" in repr(found)) == (copies > 1)


def test_the_estimates_agree_with_the_exact_hypervolume():
    import moocore

    f = np.random.default_rng(0).random((12, 7))
    exact = moocore.hypervolume(f, ref=np.ones(7))
    assert moga.hypervolume(f, np.ones(7)) == pytest.approx(exact)
    assert indicators._estimate_by_sampling(f) == pytest.approx(exact, rel=0.03)
    with pytest.raises(TypeError, match="not under jit"):
        jax.jit(lambda f: moga.hypervolume(f, jnp.ones(7)))(f)


@pytest.mark.slow
def test_a_sweep_of_32_objectives():
    problem = on_host(lambda x: np.cos(np.arange(32) + 6 * x[0]) + x[1])
    study = moga.sweep(problem, SMALL.replace(max_generations=2), seeds=[0], mutation_index=[5, 20])
    assert (study.hypervolumes > 0).all() and "estimated" in repr(study)


def test_a_failure_after_the_runs_keeps_them(monkeypatch):
    monkeypatch.setattr(indicators, "choose_reference_point", lambda f: 1 / 0)
    with pytest.raises(ZeroDivisionError) as caught:
        moga.sweep(two_bowls(), SMALL, seeds=[0, 1], pareto_fraction=[0.5, 1])
    assert [run.generations for run in caught.value.partial_result] == [30] * 4


def test_a_rewritten_file_keeps_its_mode(tmp_path):
    (file := tmp_path / "result.npz").touch(0o600)
    moga.save(file, moga.minimize(two_bowls(), SMALL))
    assert os.stat(file).st_mode & 0o777 == 0o600


def test_a_state_is_read_as_its_feasible_front_in_the_users_signs():
    ga = moga.nsga2(on_host(line, maximize=[1]), SMALL.replace(population_size=4))
    state = ga.prepare(jax.random.key(0))
    f = [(0, 1), (1, 5), (4, 6), (0.5, 9)]
    state = ga.tell(state, state.x, f, ineq=[0, 0, 0, 1])
    assert state.f[moga.choose(state)].tolist() == [1, 5]
    assert state.f[moga.choose(state, "weighted_sum", weights=(0, 1))].tolist() == [4, 6]
    assert len(moga.plot.front(state).collections[0].get_offsets()) == 3


def test_the_chosen_device_sets_the_memory():
    small = mock.Mock(platform="gpu", memory_stats=lambda: {"bytes_limit": 50_000})
    task = Task.create(two_bowls(), moga.Options(), moga.nsga2)
    memory.check({task: 1}, False)
    chosen = mock.patch.object(type(jax.config), "jax_default_device", small)
    with chosen, pytest.raises(ValueError, match="Lower population_size"):
        memory.check({task: 1}, False)
