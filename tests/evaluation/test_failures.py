import os
import sys
from concurrent.futures import BrokenExecutor, ThreadPoolExecutor

import loky
import numpy as np
import pytest
from support import SMALL, Recorder, assert_same_run, line, on_host

import moga_jax as moga
from moga_jax.evaluation.workers import pool as workers

SHORT = SMALL.replace(max_generations=2)


def with_a_hole(fail):
    def fun(x):
        return fail() if 0.4 < x[0] < 0.5 else (x[0], 1 - x[0] + x[1])

    return fun


RAISES, DIES = with_a_hole(lambda: 1 / 0), with_a_hole(lambda: os._exit(1))
GIVES_NAN = with_a_hole(lambda: (np.nan, np.nan))


@pytest.mark.parametrize(
    ("fun", "parallel", "kind"),
    [
        (RAISES, False, "ZeroDivision"),
        (RAISES, ThreadPoolExecutor(2), "ZeroDivision"),
        (DIES, 2, "TerminatedWorker"),
        pytest.param(with_a_hole(lambda: sys.exit(1)), 2, "SystemExit", marks=pytest.mark.slow),
    ],
    ids=["here", "executor", "dead worker", "exit in a worker"],
)
def test_a_failure_counts_like_nan(fun, parallel, kind):
    with pytest.warns(UserWarning, match=kind):
        result = moga.minimize(on_host(fun, parallel=parallel, on_error="continue"), SHORT)
    assert_same_run(result, moga.minimize(on_host(GIVES_NAN), SHORT))
    assert result.failures > 0 and f"{result.failures} of" in result.message


@pytest.mark.filterwarnings("ignore:An evaluation")
@pytest.mark.parametrize(
    "fail",
    [
        lambda: sys.exit(1),
        lambda: None,
        lambda: np.nan,
        lambda: [np.nan],
        lambda: (None, None),
        lambda: {"cost": None},
        list,
    ],
)
@pytest.mark.parametrize("first", [False, True], ids=["later", "first"])
def test_every_way_of_giving_up_is_a_failed_evaluation(fail, first):
    def run(fail, **more):
        fun = Recorder(lambda x: fail() if first and len(fun.seen) == 1 else with_a_hole(fail)(x))
        return moga.minimize(on_host(fun, **more), SHORT.replace(keep_evaluations=True))

    result, expected = run(fail, on_error="continue"), run(lambda: (np.nan, np.nan))
    assert_same_run(result, expected)
    np.testing.assert_array_equal(result.evaluated.f, expected.evaluated.f)
    assert result.failures == expected.failures > 0


@pytest.mark.filterwarnings("ignore:An evaluation")
@pytest.mark.parametrize("nothing", [None, np.nan, (np.nan, np.nan), (None, {})])
def test_giving_up_with_names_constraints_and_aux(nothing):
    def fun(x):
        scores = moga.Scores({"a": x[0], "b": x[0] - x[1]}, ineq=x - 0.9)
        return nothing if x[0] > 0.5 else (scores, {"sum": x.sum()})

    result = moga.minimize(on_host(fun, maximize=["b"], has_aux=True, on_error="continue"), SHORT)
    assert result.failures and result.x[:, 0].max() <= 0.5 and result.maximize == (1,)
    np.testing.assert_array_equal(result.aux["sum"], result.x.sum(1))


def test_a_mistake_is_not_forgiven_and_costs_one_call():
    fun = Recorder()
    with pytest.raises(ValueError, match="maximize"):
        moga.minimize(on_host(fun, maximize=["cost"], on_error="continue"), SHORT)
    assert len(fun.seen) == 1


def test_without_continue_an_exit_hands_over_the_front():
    fun = Recorder(lambda x: sys.exit(3) if len(fun.seen) > 30 else line(x))
    with pytest.raises(SystemExit) as caught:
        moga.minimize(on_host(fun), SHORT)
    assert caught.value.partial_result.generations == 0


@pytest.mark.slow
def test_a_dead_worker_hands_over_the_front(tmp_path):
    flag = str(tmp_path / "die")

    def fun(x):
        return os._exit(1) if os.path.exists(flag) else (x[0], 1 - x[0] + x[1])

    def arm(progress):
        if progress.generation == 2:
            (tmp_path / "die").touch()

    with pytest.raises(BrokenExecutor) as caught:
        moga.minimize(on_host(fun, parallel=2), SMALL, callback=arm)
    np.testing.assert_array_equal(
        caught.value.partial_result.x, moga.minimize(on_host(line), SHORT).x
    )


def test_an_executor_that_cannot_be_mended_ends_the_run():
    with loky.ProcessPoolExecutor(1) as pool, pytest.raises(BrokenExecutor):
        moga.minimize(on_host(DIES, parallel=pool, on_error="continue"), SHORT)


def test_a_whole_generation_may_fail_but_not_the_first():
    def flaky(x):
        return 1 / 0 if len(fun.seen) == 2 else np.stack(line(x.T), 1)

    fun = Recorder(flaky)
    with pytest.warns(UserWarning, match="ZeroDivision"):
        result = moga.minimize(on_host(fun, vectorized=True, on_error="continue"), SHORT)
    assert (result.generations, result.failures) == (2, len(fun.seen[1]))
    with pytest.raises(ZeroDivisionError):
        moga.minimize(on_host(lambda x: 1 / 0, on_error="continue"), SHORT)


def test_gamultiobj_goes_on_too():
    options = {"Display": "off", "PopulationSize": 20, "MaxGenerations": 3, "OnError": "continue"}
    with pytest.warns(UserWarning, match="ZeroDivision"):
        solution = moga.gamultiobj(lambda x: 1 / 0 if x[0] > 5 else (x @ x, x[0]), 2, options)
    assert "failed" in solution.output.message and solution.x[:, 0].max() <= 5


def test_on_error_is_for_host_functions():
    with pytest.raises(ValueError, match="on_error is for host=True"):
        moga.Problem(line, n_var=2, on_error="continue")


@pytest.mark.slow
def test_a_dask_cluster_evaluates_a_host_function():
    from distributed import Client, LocalCluster

    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=2, threads_per_worker=3, **local) as cluster,
        Client(cluster) as client,
    ):
        problem = on_host(RAISES, parallel=client.get_executor(pure=False), on_error="continue")
        assert workers.count_workers(problem.parallel) == 6
        with pytest.warns(UserWarning, match="ZeroDivision"):
            result = moga.minimize(problem, SHORT)
    assert_same_run(result, moga.minimize(on_host(GIVES_NAN), SHORT))
