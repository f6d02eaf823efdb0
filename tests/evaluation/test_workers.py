"""What goes to another process, and what comes back."""

import concurrent.futures
import importlib
import multiprocessing
import os
import sys
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import SMALL, assert_same_run, line, on_host

import moga_jax as moga

pytestmark = pytest.mark.slow
ONE = SMALL.replace(max_generations=1)
SOURCE = """
import os
K = {}
def fun(x):
    with open(os.path.join(os.path.dirname(__file__), "calls"), "a") as file:
        print(os.getpid(), file=file)
    return x[0], K - x[0] + float(os.environ.get("SIM_OFFSET", 0))
"""


@pytest.fixture
def sim(tmp_path, monkeypatch):
    (tmp_path / "sim.py").write_text(SOURCE.format(1))
    monkeypatch.syspath_prepend(tmp_path)
    yield importlib.import_module("sim")
    del sys.modules["sim"]


def sums(fun, **more):
    return moga.minimize(on_host(fun, parallel=2, **more), ONE).f.sum(1)


def test_workers_follow_a_reloaded_module_and_the_environment(sim, tmp_path, monkeypatch):
    np.testing.assert_allclose(sums(sim.fun), 1, rtol=1e-6)
    (tmp_path / "sim.py").write_text(SOURCE.format(70))
    np.testing.assert_allclose(sums(importlib.reload(sim).fun), 70, rtol=1e-6)
    monkeypatch.setenv("SIM_OFFSET", "5")
    np.testing.assert_allclose(sums(sim.fun), 75, rtol=1e-6)


@pytest.mark.parametrize("reach", ["by name", "through a lambda", "by a late import"])
def test_workers_that_answer_differently_draw_a_warning(sim, reach):
    sim.K = 7
    fun = {
        "by name": sim.fun,
        "through a lambda": lambda x: sim.fun(x),
        "by a late import": lambda x: __import__("sim").fun(x),
    }[reach]
    with pytest.warns(UserWarning, match="workers answer differently.*import sim from disk"):
        sums(fun)


def test_the_comparison_costs_one_call_for_a_whole_batch(sim, tmp_path):
    runs = moga.minimize_batch(on_host(sim.fun, parallel=2), ONE, seeds=range(3))
    callers = (tmp_path / "calls").read_text().split()
    assert callers.count(str(os.getpid())) == 1
    assert len(callers) == sum(run.evaluations for run in runs) + 1


def test_the_comparison_leaves_the_function_as_it_was(sim):
    engine = []

    def fun(x):
        engine[:] = engine or [threading.Lock()]
        return sim.fun(x)

    np.testing.assert_allclose(sums(fun), 1, rtol=1e-6)
    assert not engine


@pytest.mark.parametrize("fun", [line, lambda x: (x[0], 1 - x[0] + x[1])], ids=["module", "lambda"])
def test_pythons_own_process_pool(fun):
    with concurrent.futures.ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        result = moga.minimize(on_host(fun, parallel=pool), ONE)
    assert_same_run(result, moga.minimize(on_host(line), ONE))


def test_jax_arrays_keep_their_precision_both_ways():
    with jax.enable_x64():
        offset = jnp.asarray(3e7 + 0.25)

    def fun(x, offset):
        return offset + jnp.array([x[0], 1 - x[0]]), {"own": offset + x[0]}

    problem = on_host(fun, args=offset, dtype="float64", has_aux=True)
    far, near = (moga.minimize(problem.replace(parallel=p), ONE) for p in (2, False))
    assert_same_run(far, near)
    np.testing.assert_array_equal(far.aux["own"], 3e7 + 0.25 + far.x[:, 0])
    assert len(far.x) == 20


def test_an_array_that_the_function_fills_again():
    def fun(x, out):
        out[:] = x[0], 1 - x[0] + x[1]
        return out

    with pytest.warns(UserWarning, match="changes a value of its own"):
        result = moga.minimize(on_host(fun, args=np.zeros(2), parallel=2), ONE)
    assert_same_run(result, moga.minimize(on_host(line), ONE))


def test_what_cannot_travel_is_refused_with_the_remedy():
    lock = threading.Lock()
    with pytest.raises(TypeError, match=r"sent to other processes.*ThreadPoolExecutor"):
        sums(lambda x: lock and (x[0], x[1]), on_error="continue")
    with pytest.raises(TypeError, match=r"sent back.*ThreadPoolExecutor"):
        sums(lambda x: (x, threading.Lock()), has_aux=True)


def test_an_exception_that_has_no_pickle_keeps_its_words():
    class Stubborn(Exception):
        def __init__(self, code, reason):
            super().__init__(f"{reason} ({code})")

    def fun(x):
        raise Stubborn(3, "no mesh")

    with pytest.raises(RuntimeError, match=r"no mesh \(3\)") as caught:
        sums(fun)
    assert "in fun" in caught.value.__notes__[0]
