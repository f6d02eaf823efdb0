"""A batch with a callback keeps every core, and runs ahead of it. None of that may show."""

import collections
import sqlite3
import threading
import time

import jax
import numpy as np
import pytest
from support import SMALL, assert_same_run, line, on_host, two_bowls

import moga_jax as moga

LONG = SMALL.replace(max_generations=90, max_stall_generations=None)


def watch(problem, options, answer=lambda progress: None, seeds=range(4), **more):
    seen = collections.defaultdict(list)

    def callback(progress):
        seen[progress.run].append(progress)
        return answer(progress)

    return moga.minimize_batch(problem, options, seeds=seeds, callback=callback, **more), seen


@pytest.mark.parametrize("every", [1, 25, 1000])
def test_each_call_shows_the_population_of_a_run_that_ends_there(every):
    runs, seen = watch(two_bowls(), LONG, callback_every=every)
    for seed, run in enumerate(runs):
        assert_same_run(run, moga.minimize(two_bowls(), LONG, seed=seed))
        assert [p.generation for p in seen[seed]] == [*range(0, 90, every), 90]
        assert (np.diff([p.seconds for p in seen[seed]]) > 0).all()
    for progress in seen[3][::20]:
        shorter = moga.minimize(
            two_bowls(), LONG.replace(max_generations=progress.generation), seed=3
        )
        np.testing.assert_array_equal(progress.population.x, shorter.population.x)
        assert progress.evaluations == shorter.evaluations


@pytest.mark.parametrize("problem", [two_bowls(), on_host(line)], ids=["compiled", "host"])
def test_one_run_has_the_same_calls(problem):
    seen = []
    moga.minimize(problem, SMALL, callback=lambda p: seen.append(p.generation), callback_every=12)
    assert seen == [0, 12, 24, 30]


def noisy(x, key):
    return jax.numpy.stack(line(x)) + 0.01 * jax.random.normal(key, (2,))


@pytest.mark.parametrize("is_noisy", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_stop_or_new_options_take_effect_at_once(is_noisy):
    problem = moga.Problem(noisy, n_var=2, lb=0, ub=1, stochastic=True) if is_noisy else two_bowls()
    options = LONG.replace(record_every=7)

    def steer(progress):
        if progress.generation == 21:
            return options.replace(pareto_fraction=0.5)
        return progress.generation == 57

    runs, seen = watch(problem, options, steer, callback_every=3)
    for seed, run in enumerate(runs):
        alone = moga.minimize(problem, options, seed=seed, callback=steer)
        assert_same_run(run, alone)
        assert (run.exitflag, run.generations, seen[seed][-1].generation) == (-1, 57, 57)
        assert all(map(np.array_equal, run.fronts.f, alone.fronts.f))


def test_calls_come_on_the_callers_thread():
    connection = sqlite3.connect(":memory:")  # which refuses any other thread
    threads = set()

    def note(progress):
        threads.add(threading.current_thread())
        connection.execute("select 1")

    watch(two_bowls(), SMALL, note)
    connection.close()
    assert threads == {threading.current_thread()}


@pytest.mark.slow
def test_an_operator_in_python_that_a_callback_brings_runs_there_too():
    threads = set()

    @moga.operators.on_host
    def mutation(key, x):
        threads.add(threading.current_thread())
        return x

    changed = SMALL.replace(mutation=mutation)
    runs, _ = watch(two_bowls(), SMALL, lambda p: changed if p.generation == 20 else None)
    assert threads == {threading.current_thread()} and {run.generations for run in runs} == {30}


def test_an_error_in_the_callback_keeps_the_run_as_it_was_shown():
    def fail(progress):
        if (progress.run, progress.generation) == (2, 40):
            raise KeyError("mine")

    with pytest.raises(KeyError, match="mine") as caught:
        watch(two_bowls(), LONG, fail)
    expected = moga.minimize(two_bowls(), LONG.replace(max_generations=40), seed=2)
    np.testing.assert_array_equal(caught.value.partial_result[2].x, expected.x)


@pytest.mark.slow
def test_a_slow_callback_counts_toward_the_time_limit():
    runs, seen = watch(two_bowls(), LONG.replace(max_time=0.1), lambda _: time.sleep(0.02))
    assert {run.exitflag for run in runs} == {-5} and max(map(len, seen.values())) <= 6


@pytest.mark.slow
def test_a_watched_batch_resumes(tmp_path):
    file = tmp_path / "runs.npz"
    watch(two_bowls(), LONG.replace(max_generations=40), checkpoint=file, callback_every=25)
    runs, seen = watch(two_bowls(), LONG, checkpoint=file, callback_every=25)
    assert [p.generation for p in seen[1]] == [50, 75, 90]
    assert_same_run(runs[1], moga.minimize(two_bowls(), LONG, seed=1))
    assert moga.load(file).table()["seed"].tolist() == [0, 1, 2, 3]


@pytest.mark.parametrize(
    ("settings", "complaint"),
    [
        ({"callback_every": 5}, "there is no callback"),
        ({"callback_every": 0, "callback": print}, "callback_every"),
        ({"callback_every": 2.5, "callback": print}, "callback_every"),
        ({"callback_every": 2, "callback": lambda p: p.parents()}, "callback_every=1"),
    ],
)
def test_mistakes(settings, complaint):
    with pytest.raises((TypeError, ValueError), match=complaint):
        moga.minimize(two_bowls(), SMALL, **settings)
