"""What goes to another process, and what comes back."""

import concurrent.futures
import importlib
import multiprocessing
import os
import signal
import subprocess
import sys
import threading

import jax
import jax.numpy as jnp
import numpy as np
import psutil
import pytest
from support import SMALL, assert_same_run, is_alive, line, on_host, python, wait_until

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
def test_workers_see_a_module_as_the_caller_has_changed_it(sim, tmp_path, reach):
    sim.K = 7
    fun = {
        "by name": sim.fun,
        "through a lambda": lambda x: sim.fun(x),
        "by a late import": lambda x: __import__("sim").fun(x),
    }[reach]
    result = moga.minimize(on_host(fun, timeout=60), ONE)
    np.testing.assert_allclose(result.f.sum(1), 7, rtol=1e-6)
    callers = (tmp_path / "calls").read_text().split()
    assert len(callers) == result.evaluations and str(os.getpid()) not in callers


RICH = """
import os, tempfile, threading
import numpy as np
import rich_helper
from rich_helper import SHARED

SCRATCH = f"{tempfile.gettempdir()}/{os.getpid()}"
TABLE, NAMES = np.zeros(10**6), {"ash", "oak", "elm"}
CONFIG = {"k": 0, "lock": threading.Lock()}

class Model:
    k = 0
    def __init__(self): self.lock, self.own = threading.Lock(), 0
    def value(self): return self.k + self.own

MODEL = Model()
def defaulted(k=0): return k
def patched(): return 0
def edited(): return 0

def fun(x):
    parts = [TABLE[5], len(NAMES) - 3, CONFIG["k"], Model.k, MODEL.own, defaulted(), patched()]
    parts += [edited(), rich_helper.offset(), len(SHARED)]
    return (x[0], 1 - x[0]), {"parts": np.array(parts), "own": SCRATCH.endswith(str(os.getpid()))}
"""


def test_every_kind_of_change_reaches_them_but_what_is_each_ones_own_stays(tmp_path, monkeypatch):
    (tmp_path / "rich_helper.py").write_text("K, SHARED = 0, []\ndef offset(): return K")
    (tmp_path / "rich_sim.py").write_text(RICH)
    monkeypatch.syspath_prepend(tmp_path)
    sim = importlib.import_module("rich_sim")
    (tmp_path / "rich_sim.py").write_text(RICH.replace("edited(): return 0", "edited(): return 99"))
    sim.TABLE[5] = sim.CONFIG["k"] = sim.Model.k = sim.MODEL.own = sim.rich_helper.K = 1
    sim.NAMES.add("yew")
    sim.SHARED.append(0)
    sim.defaulted.__defaults__, sim.patched = (1,), lambda: 1
    aux = moga.minimize(on_host(sim.fun, has_aux=True, parallel=2), ONE).aux
    assert (aux["parts"] == [1, 1, 1, 1, 1, 1, 1, 0, 1, 1]).all() and aux["own"].all()


def test_an_executor_that_outlives_a_change_follows_it_back(sim):
    with concurrent.futures.ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        for sim.K in (7, 1):
            f = moga.minimize(on_host(sim.fun, parallel=pool), ONE).f
            np.testing.assert_allclose(f.sum(1), sim.K, rtol=1e-6)


FAMILY = """
def fun(x):
    import subprocess, time
    note = f"echo $! {os.getpid()} >> {path}"
    subprocess.run(["sh", "-c", f"sleep 600 & {note}"], start_new_session=True)
    subprocess.run(["/bin/sh", "-c", f"/bin/sleep 600 & {note}"], env={})
    return 10**10**10  # it never lets another thread run

path = sys.argv[1]
moga.minimize(on_host(fun, parallel=2), SMALL)
"""


@pytest.mark.skipif(sys.platform == "win32", reason="it uses a shell and signals")
@pytest.mark.parametrize("how", ["SIGKILL", "SIGTERM", "SIGINT"])
def test_workers_and_their_children_end_with_the_caller(tmp_path, how):
    (file := tmp_path / "pids").touch()
    with python(FAMILY, file) as caller:
        wait_until(lambda: len(file.read_text().split()) == 8)
        family = {*psutil.Process(caller.pid).children(recursive=True)}
        family |= {psutil.Process(int(pid)) for pid in file.read_text().split()}
        caller.send_signal(getattr(signal, how))
        caller.communicate(timeout=60)  # which also waits until nothing holds its output open
    wait_until(lambda: not any(map(is_alive, family)))


@pytest.mark.skipif(sys.platform == "win32", reason="it uses a shell")
def test_a_helper_in_the_background_leaves_no_zombie():
    def fun(x):
        subprocess.run(["sh", "-c", "true &"])
        states = [child.status() for child in psutil.Process().children()]
        return line(x), states.count(psutil.STATUS_ZOMBIE)

    assert not moga.minimize(on_host(fun, has_aux=True, timeout=60), ONE).aux.any()


def test_workers_that_die_at_once_fail_only_their_own_calls():
    problem = on_host(
        lambda x: os._exit(1) if x[0] < 0.5 else (x[0], 1 - x[0]), parallel=3, on_error="continue"
    )
    with pytest.warns(UserWarning, match="TerminatedWorker"):
        seen = moga.minimize(problem, ONE.replace(keep_evaluations=True)).evaluated
    np.testing.assert_array_equal(np.isnan(seen.f[:, 0]), seen.x[:, 0] < 0.5)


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
