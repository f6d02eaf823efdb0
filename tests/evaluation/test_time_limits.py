"""`timeout` ends one call, and `max_time` starts no more."""

import importlib
import os
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import loky
import numpy as np
import psutil
import pytest
from support import SMALL, assert_same_run, line, on_host

import moga_jax as moga

FIRST = moga.Options(population_size=4, max_generations=0, initial_population=[[0.45, 0]])
ENDLESS = SMALL.replace(max_generations=10**6, max_stall_generations=None)


def in_a_hole(action):
    return lambda x: action() if 0.44 < x[0] < 0.46 else (x[0], 1 - x[0] + x[1])


@pytest.mark.parametrize("parallel", [False, pytest.param(2, marks=pytest.mark.slow)])
def test_a_call_that_hangs_counts_like_nan(parallel):
    hangs = in_a_hole(lambda: 10**10**10)  # it never lets another thread run
    options = FIRST.replace(max_generations=1)
    with pytest.warns(UserWarning, match="TimeoutError"):
        problem = on_host(hangs, timeout=1, parallel=parallel, on_error="continue")
        result = moga.minimize(problem, options)
    assert_same_run(result, moga.minimize(on_host(in_a_hole(lambda: [np.nan] * 2)), options))
    assert result.failures == 1


@pytest.mark.skipif(sys.platform == "win32", reason="it uses a shell")
def test_it_raises_and_ends_all_that_the_call_started(tmp_path):
    file = str(tmp_path / "pids")

    def simulate():
        subprocess.run(["sh", "-c", f"sleep 60 & echo $! >> {file}"], start_new_session=True)
        subprocess.run(["sh", "-c", f"echo $$ {os.getpid()} >> {file}; exec sleep 60"])

    with pytest.raises(TimeoutError, match=r"timeout=1 seconds.*on_error"):
        moga.minimize(on_host(in_a_hole(simulate), timeout=1), FIRST)

    def is_alive(pid):
        try:
            return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return False

    pids, patience = [*map(int, (tmp_path / "pids").read_text().split())], time.monotonic() + 20
    while any(map(is_alive, pids)) and time.monotonic() < patience:
        time.sleep(0.01)
    assert len(pids) == 3 and not any(map(is_alive, pids))


@pytest.mark.slow
def test_importing_the_simulator_is_no_part_of_a_call(tmp_path, monkeypatch):
    code = (
        "import time\nHELD = b'1' * 400_000_000\ntime.sleep(1.5)\ndef fun(x): return x[0], 1 - x[0]"
    )
    (tmp_path / "slow_to_import.py").write_text(code)
    monkeypatch.syspath_prepend(tmp_path)
    fun = importlib.import_module("slow_to_import").fun
    assert moga.minimize(on_host(fun, timeout=1), FIRST).failures == 0
    del sys.modules["slow_to_import"]


@pytest.mark.slow
def test_a_dead_worker_fails_only_its_own_call():
    problem = on_host(in_a_hole(lambda: os._exit(1)), timeout=60, parallel=2, on_error="continue")
    with pytest.warns(UserWarning, match="TerminatedWorker"):
        result = moga.minimize(problem, FIRST)
    assert (result.evaluations, result.failures) == (4, 1)


@pytest.mark.slow
def test_what_cannot_be_sent_to_a_worker_is_refused():
    lock = threading.Lock()
    with pytest.raises(TypeError, match="timeout=, the functions"):
        moga.minimize(on_host(lambda x: (lock.locked(), x[0]), timeout=60), FIRST)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"timeout": 0}, "timeout must be above 0"),
        ({"timeout": np.nan}, "timeout must be above 0"),
        ({"timeout": "10 min"}, "timeout must be one number"),
        ({"timeout": 1, "host": False}, "timeout is for host=True"),
        ({"timeout": 1, "parallel": ThreadPoolExecutor(1)}, "ThreadPoolExecutor cannot end"),
    ],
)
def test_a_timeout_that_cannot_work_is_refused(settings, message):
    with pytest.raises((ValueError, TypeError), match=message):
        moga.Problem(line, n_var=2, **{"host": True} | settings)


@pytest.fixture
def slow(monkeypatch):
    """Makes a function whose calls each take a second on a false clock. Lists when they start."""
    starts, lock = [], threading.Lock()
    monkeypatch.setattr(time, "perf_counter", lambda: float(len(starts)))

    def slowed(fun):
        def call(*arguments):
            with lock:
                starts.append(len(starts))
            return fun(*arguments)

        return call

    slowed.starts = starts
    return slowed


@pytest.mark.parametrize("seconds", [0, 7, 33])
@pytest.mark.parametrize(
    "algorithm", [moga.nsga2, pytest.param(moga.baselines.paes, marks=pytest.mark.slow)]
)
def test_no_call_starts_after_max_time(slow, seconds, algorithm):
    options = SMALL.replace(max_generations=1, max_time=seconds, keep_evaluations=True)
    result = moga.minimize(on_host(slow(line)), options, algorithm=algorithm)
    calls = max(seconds, 1)
    if algorithm is moga.nsga2 or seconds < 20:  # many of PAES's mutants are repeats
        assert (len(slow.starts), result.exitflag) == (calls, -5)
    assert result.evaluations == result.history.evaluations[-1] == len(slow.starts) <= calls
    assert result.failures == 0 and len(result.evaluated.x) == result.evaluations
    np.testing.assert_allclose(result.f.T, line(result.x.T), rtol=1e-6)


def test_nor_does_a_call_that_waits_in_an_executor(slow):
    with ThreadPoolExecutor(3) as pool:
        result = moga.minimize(on_host(slow(line), parallel=pool), ENDLESS.replace(max_time=25))
    assert 25 <= result.evaluations == len(slow.starts) <= 27 and result.failures == 0


@pytest.mark.slow
def test_nor_does_one_that_waits_for_another_process():
    def fun(x):
        time.sleep(0.5)
        return line(x)

    with loky.ProcessPoolExecutor(1) as pool:
        result = moga.minimize(on_host(fun, parallel=pool), ENDLESS.replace(max_time=2))
    assert 1 <= result.evaluations <= 4 and (result.exitflag, result.failures) == (-5, 0)


@pytest.mark.slow
@pytest.mark.parametrize("seconds", [30, 50, 90])
def test_nor_do_the_steps_onto_equalities_or_the_last_search_go_on(slow, seconds):
    problem = on_host(slow(lambda x: moga.Scores(x, eq=x @ x - 1)))
    result = moga.minimize(problem, ENDLESS.replace(max_time=seconds))
    assert (result.evaluations, len(slow.starts), result.failures) == (seconds, seconds, 0)
    slow.starts.clear()
    search = moga.GradientSearch(interval=None)
    options = SMALL.replace(max_generations=0, max_time=seconds - 7, local_search=search)
    result = moga.minimize(on_host(slow(lambda x: (x @ x, (x - 1) @ (x - 1)))), options)
    assert result.evaluations == len(slow.starts) <= seconds - 7 and result.failures == 0


@pytest.mark.slow
@pytest.mark.parametrize("slower_from", [365, 400, 425])
def test_nor_does_a_fresh_scoring_that_turns_out_slow(monkeypatch, slower_from):
    clock, starts = [0.0], []

    def fun(x, rng):
        starts.append(clock[0])
        clock[0] += 1 if clock[0] < slower_from else 10
        return line(x) + 0.01 * rng.normal(size=2)

    monkeypatch.setattr(time, "perf_counter", lambda: clock[0])
    result = moga.minimize(on_host(fun, stochastic=True), ENDLESS.replace(max_time=450))
    assert starts[-1] < 450 and (result.evaluations, result.failures) == (len(starts), 0)
    assert result.exitflag == -5 and len(result.x)
    np.testing.assert_allclose(result.f.T, line(result.x.T), atol=0.05)
    assert np.isfinite(result.standard_errors).all() or "not resampled" in result.message


def test_a_run_that_was_cut_goes_on_with_more_time(slow, tmp_path):
    problem, file = on_host(slow(line)), tmp_path / "run.npz"
    moga.minimize(problem, SMALL.replace(max_time=5), checkpoint=file)
    result = moga.minimize(problem, SMALL.replace(max_time=10_000), checkpoint=file)
    assert (result.generations, result.failures) == (30, 0) and len(result.x) == 20
    assert result.evaluations == len(slow.starts) - 1  # one call recognises the function


def test_compilation_is_left_out_of_the_time_only_once():
    def fun(x):
        time.sleep(0.001)
        return line(x)

    assert moga.minimize(on_host(fun), FIRST).seconds >= 0.004
