import time

import jax
import numpy as np
import pytest
from support import SMALL, Recorder, on_host, two_bowls

import moga_jax as moga
from moga_jax.kernels import stop

NAN = np.nan


def test_spread_equals_the_formula():
    f = np.float32([(0, 4), (1, 2), (2, 1), (3, 0.5), (4, 0), (9, 9)])
    distance = np.float32([np.inf, 0.5, 1, 3, np.inf, 7])
    front = np.arange(6) < 5
    value, extremes = stop.compute_spread(f, front, distance, np.float32([(3, 8), (4, 1)]))
    mu = 5 + 1
    assert value == pytest.approx((mu + np.std([0.5, 1, 3], ddof=1)) / (mu + 4.5))
    assert extremes.tolist() == [[0, 4], [4, 0]]


def test_advance_equals_the_definition():
    before = np.float32([(0, 10), (2, 4), (4, 0), (NAN, NAN)])
    after = np.float32([(0, 10), (1, 3), (2, 1), (NAN, NAN)])
    assert stop.measure_advance(before, after) == pytest.approx((0 + (1 / 4 + 1 / 10) + 0) / 3)
    assert stop.measure_advance(before, before) == 0
    longer = np.float32([(0, 10), (2, 4), (4, 0), (5, -10)])
    assert stop.measure_advance(before, longer) == pytest.approx(10 / 20)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["zdt1", "zdt4"])
def test_default_stop_waits_for_the_true_front(name):
    options = moga.Options(population_size=200, pareto_fraction=0.35)
    runs = moga.minimize_batch(moga.problems.get(name), options, seeds=range(10))
    assert all(run.exitflag == 1 and run.generations < 1000 for run in runs)
    assert np.median([moga.igd(run.f, moga.problems.true_front(name)) for run in runs]) < 0.012


def test_the_window_is_respected_and_can_be_turned_off():
    def solve(**settings):
        return moga.minimize(two_bowls(), SMALL.replace(max_generations=2000, **settings))

    assert 100 <= solve(advance_tolerance=np.inf).generations <= 130
    assert 600 <= solve(max_stall_generations=600, advance_tolerance=np.inf).generations <= 630
    assert solve().exitflag == 1 and "Converged" in solve().message
    for never in (solve(max_stall_generations=None), solve(function_tolerance=0)):
        assert (never.exitflag, never.generations) == (0, 2000)
        assert "max_generations" in never.message


def test_the_default_limit_follows_the_variables():
    options = SMALL.replace(max_generations=None, max_stall_generations=None)
    assert moga.minimize(two_bowls(), options).generations == 400
    assert moga.minimize(two_bowls(), options.replace(max_generations=0)).evaluations == 20


@pytest.mark.filterwarnings("ignore:max_evaluations=.*generation")
def test_the_budget_is_never_exceeded():
    fun = Recorder()
    result = moga.minimize(on_host(fun), moga.Options(population_size=11, max_evaluations=50))
    assert 50 - 11 < len(fun.seen) == result.evaluations <= 50
    assert result.exitflag == 0 and "max_evaluations" in result.message


def test_the_time_limit_stops_an_endless_run():
    endless = SMALL.replace(max_generations=np.inf, max_stall_generations=None, max_time=0.2)
    result = moga.minimize(two_bowls(), endless)
    assert result.exitflag == -5 and "max_time" in result.message and len(result.x)

    def slow(x):
        time.sleep(0.02)
        return x

    assert moga.minimize(on_host(slow), endless).generations == 0


def test_a_callback_sees_every_generation_and_stops_its_own_run():
    seen = []

    def callback(progress):
        seen.append((progress.run, progress.generation, progress.evaluations))
        progress.population.x[:] = NAN
        return progress.run == 1 and progress.generation == 4

    runs = moga.minimize_batch(two_bowls(), SMALL, seeds=[0, 1], callback=callback)
    assert [(run.exitflag, run.generations) for run in runs] == [(0, 30), (-1, 4)]
    for run, last in enumerate([30, 4]):
        own = [call[1:] for call in seen if call[0] == run]
        assert own == [(g, 20 * g + 20) for g in range(last + 1)]
    assert np.isfinite(runs[0].x).all()


def test_history_has_a_row_for_each_generation():
    snapshots = []
    result = moga.minimize(two_bowls(), SMALL, callback=snapshots.append)
    history = result.history
    assert history.evaluations.tolist() == [p.evaluations for p in snapshots]
    assert history.spread.tolist() == [p.spread for p in snapshots]
    assert history.front_size.tolist() == [(p.population.rank == 1).sum() for p in snapshots]
    np.testing.assert_array_equal(history.best, [p.population.f.min(0) for p in snapshots])
    assert not history.violation.any() and not jax.config.jax_enable_x64
