"""With `asynchronous=True`, no worker waits for another."""

import threading
import time
from concurrent.futures import Executor, ThreadPoolExecutor

import jax
import numpy as np
import pytest
from support import SMALL, Recorder, brute_rank, line, on_host, two_bowls

import moga_jax as moga

ASYNC = SMALL.replace(max_generations=10, asynchronous=True, keep_evaluations=True)
slow = pytest.mark.slow


@pytest.fixture
def threads():
    with ThreadPoolExecutor(4) as pool:
        yield pool


def uneven(x):
    time.sleep(0.002 * np.random.default_rng().lognormal())
    return line(x)


def assert_true(result, fun=line):
    np.testing.assert_allclose(result.f, [*map(fun, result.x)], rtol=1e-6)
    assert len(result.x) and (brute_rank(result.f) == 1).all()
    assert len(result.evaluated.x) == result.evaluations == result.history.evaluations[-1]


@pytest.mark.parametrize(
    ("algorithm", "options"),
    [
        (moga.nsga2, ASYNC),
        pytest.param(moga.adaptive, ASYNC, marks=slow),
        pytest.param(
            moga.surrogate,
            moga.Options(max_evaluations=40, asynchronous=True, keep_evaluations=True),
            marks=slow,
        ),
    ],
)
def test_a_call_that_hangs_holds_up_no_other(threads, algorithm, options):
    release, fun = threading.Event(), Recorder(uneven)

    def simulate(x):
        if not fun.seen and not release.is_set() and first.acquire(blocking=False):
            assert release.wait(50)
        return fun(x)

    def watch(progress):
        if progress.generation == 4:
            release.set()

    first, problem = threading.Lock(), on_host(simulate, parallel=threads)
    result = moga.minimize(problem, options, algorithm=algorithm, callback=watch)
    assert_true(result)
    assert result.evaluations == len(fun.seen) <= (options.max_evaluations or 220)
    assert len(np.unique(fun.points, axis=0)) >= 0.95 * len(fun.seen)
    assert np.median(result.x[:, 1]) < 0.05


@pytest.mark.filterwarnings("ignore:An evaluation")
@pytest.mark.parametrize("parallel", ["threads", False])
def test_failures_names_constraints_and_extra_outputs(threads, parallel):
    def fun(x):
        f = {"b": -uneven(x)[1], "a": x[0]}
        return 1 / 0 if 0.4 < x[0] < 0.6 else (moga.Scores(f, x[0] - 0.9), {"sum": x.sum()})

    how = {"parallel": parallel and threads, "maximize": "b", "on_error": "continue"}
    result = moga.minimize(on_host(fun, has_aux=True, **how), ASYNC)
    np.testing.assert_array_equal(result.aux["sum"], result.x.sum(1))
    assert result.failures == np.isnan(result.evaluated.f[:, 0]).sum() > 0
    assert result.maximize == (0,) and result.x[:, 0].max() <= 0.9 and len(result.x) > 10


@pytest.mark.filterwarnings("ignore:max_evaluations")
@pytest.mark.parametrize("budget", [20, 39, 130])
def test_the_budget_is_never_passed(threads, budget):
    fun = Recorder(uneven)
    result = moga.minimize(on_host(fun, parallel=threads), ASYNC.replace(max_evaluations=budget))
    assert budget - 20 < len(fun.seen) == result.evaluations <= budget


@pytest.mark.parametrize(("ending", "flag"), [("callback", -1), ("time", -5), ("no time", -5)])
def test_the_calls_under_way_at_the_end_are_told(threads, ending, flag):
    fun, seconds = Recorder(uneven), {"callback": None, "time": 0.3, "no time": 0}[ending]
    options = ASYNC.replace(max_generations=10**6, max_stall_generations=None, max_time=seconds)
    stop = (lambda progress: progress.generation == 2) if ending == "callback" else None
    result = moga.minimize(on_host(fun, parallel=threads), options, callback=stop)
    assert_true(result)
    assert (result.exitflag, result.evaluations, result.failures) == (flag, len(fun.seen), 0)


def test_a_callback_that_changes_the_options_loses_no_answer(threads):
    def steer(progress):
        return ASYNC.replace(mutation_index=5 + progress.generation)

    fun = Recorder(uneven)
    result = moga.minimize(on_host(fun, parallel=threads), ASYNC, callback=steer)
    assert_true(result)
    assert (result.generations, result.evaluations) == (10, len(fun.seen))


def test_a_longer_run_goes_on_from_a_checkpoint(threads, tmp_path):
    fun = Recorder(uneven)
    for limit in (0, 3, 3, 10):
        options = ASYNC.replace(max_generations=limit)
        result = moga.minimize(on_host(fun, parallel=threads), options, checkpoint=tmp_path / "a")
    assert_true(result)
    assert (result.generations, result.evaluations) == (10, len(fun.seen) - 3)


@pytest.mark.parametrize("rows", [5, 50])
def test_a_log_starts_it(threads, rows):
    x = np.random.default_rng(0).random((rows, 2)) * [1, 0]
    options = ASYNC.replace(initial_population=x, initial_scores=np.stack(line(x.T), 1))
    fun = Recorder(uneven)
    assert_true(result := moga.minimize(on_host(fun, parallel=threads), options))
    assert result.evaluations == len(fun.seen) and not np.isin(fun.points[:15, 0], x).all()


@slow
def test_a_small_discrete_space_ends(threads):
    problem = on_host(uneven, ub=3, integers=[0, 1], parallel=threads)
    result = moga.minimize(problem, ASYNC.replace(max_generations=None))
    assert result.x.tolist() == [[0, 0], [1, 0], [2, 0], [3, 0]]


@slow
def test_noise_is_averaged_and_resampled(threads):
    def fun(x, rng):
        return uneven(x) + 0.02 * rng.normal(size=2)

    options = ASYNC.replace(max_generations=None, max_evaluations=800)
    result = moga.minimize(on_host(fun, stochastic=True, parallel=threads), options)
    assert (np.abs(result.f - [*map(line, result.x)]) < 6 * result.standard_errors).all()
    assert len(result.evaluated.x) == result.evaluations <= 800


def test_an_executor_that_does_not_say_its_size_is_filled():
    class Silent(Executor):
        def submit(self, task):
            return inner.submit(task)

    def fun(x):
        time.sleep(0.01)
        return line(x), threading.get_ident()

    with ThreadPoolExecutor(12) as inner:
        result = moga.minimize(on_host(fun, has_aux=True, parallel=Silent()), ASYNC)
    assert len(set(result.evaluated.aux)) == 12


@slow
def test_with_a_time_limit_on_each_call():
    def fun(x):
        time.sleep(3600 * (x[0] == 0.45))
        return x[0], 1 - x[0] + x[1]

    problem = on_host(fun, parallel=2, timeout=1, on_error="continue")
    with pytest.warns(UserWarning, match="TimeoutError"):
        options = ASYNC.replace(max_generations=1, initial_population=[[0.45, 0]])
        assert_true(result := moga.minimize(problem, options))
    assert result.failures >= 1


@slow
def test_on_a_dask_cluster():
    from distributed import Client, LocalCluster

    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=2, threads_per_worker=2, **local) as cluster,
        Client(cluster) as client,
    ):
        problem = on_host(
            lambda x: (x[0], 1 - x[0] + x[1]), parallel=client.get_executor(pure=False)
        )
        assert_true(moga.minimize(problem, ASYNC))


@slow
def test_surrogate_keeps_away_from_the_points_under_way():
    ga, key = moga.surrogate(on_host(line)), jax.random.key(0)
    x = np.array([[0, 0], [1, 0], [0.5, 0], *np.random.default_rng(0).random((5, 2))])
    state = ga.tell(ga.prepare(key), x, np.stack(line(x.T), 1))
    first = ga.ask(state._replace(pending=np.full((1, 2), np.nan)), key)
    second = ga.ask(state._replace(pending=first), key)
    assert sorted([first[0, 0], second[0, 0]]) == pytest.approx([0.25, 0.75], abs=0.12)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: moga.minimize(two_bowls(), ASYNC), "for host=True"),
        (lambda: moga.nsga2(on_host(line), moga.Options(asynchronous=True)), "own loop"),
        (
            lambda: moga.minimize(on_host(line), ASYNC, algorithm=moga.baselines.paes),
            "does not use",
        ),
        (lambda: moga.minimize(on_host(line, eq=lambda x: x[1]), ASYNC), "equalities"),
    ],
)
def test_where_it_cannot_work_it_is_refused(call, words):
    with pytest.raises(ValueError, match=words):
        call()
