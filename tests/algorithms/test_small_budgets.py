import numpy as np
import pytest
from support import SMALL, Recorder, line, on_host

import moga_jax as moga


def run(budget, **more):
    options = moga.Options(max_evaluations=budget, **more.pop("settings", {}))
    return moga.minimize(on_host(line), options, algorithm=moga.adaptive, **more)


def test_adaptive_fits_its_population_and_still_returns_a_whole_front():
    result = run(100)
    assert len(result.population.x) == 10 and result.generations >= 9 and len(result.x) > 10


@pytest.mark.slow
def test_it_keeps_a_size_that_is_given_or_that_the_starting_points_need():
    assert len(run(300, settings={"population_size": 100}).population.x) == 100
    rows = np.random.default_rng(0).uniform(size=(25, 2))
    assert len(run(100, settings={"initial_population": rows}).population.x) == 25


@pytest.mark.parametrize("budget", [400, None])
def test_a_run_keeps_its_size_when_it_resumes_with_a_larger_budget(tmp_path, budget):
    first = run(100, checkpoint=(file := tmp_path / "run.npz"))
    with pytest.raises(ValueError, match="leave population_size out"):
        run(400, settings={"population_size": 100}, checkpoint=file)
    longer = run(budget, checkpoint=file)
    assert len(longer.population.x) == 10 and longer.evaluations > 390
    np.testing.assert_array_equal(longer.history.best[: first.generations + 1], first.history.best)


def test_and_when_a_callback_raises_the_budget():
    def more(progress):
        return moga.Options(max_evaluations=400) if progress.generation == 2 else None

    result = run(100, callback=more)
    assert len(result.population.x) == 10 and result.evaluations > 390


def test_nsga2_warns_of_under_ten_generations_before_any_call():
    fun = Recorder()
    with pytest.raises(UserWarning, match=r"only 9 generations.*population_size.*surrogate"):
        moga.minimize(on_host(fun), SMALL.replace(max_evaluations=219))
    assert not fun.seen
    for settings in ({"max_evaluations": 220}, {"max_evaluations": 100, "max_generations": 3}):
        assert moga.minimize(on_host(fun), SMALL.replace(**settings)).exitflag == 0
