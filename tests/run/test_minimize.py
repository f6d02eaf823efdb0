"""What a run returns, on ordinary problems and on the small ones that trip optimisers."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.tree_util import Partial
from support import SMALL, Recorder, assert_same_run, brute_rank, line, on_host, two_bowls

import moga_jax as moga

LONGER = SMALL.replace(max_generations=200)


def test_the_front_keeps_its_promises():
    result = moga.minimize(two_bowls(), LONGER)
    assert type(result.x) is type(result.f) is np.ndarray
    assert (brute_rank(result.f) == 1).all() and (np.diff(result.f[:, 0]) >= 0).all()
    assert len(np.unique(result.x, axis=0)) == len(result.x) > 10
    np.testing.assert_allclose(result.f[:, 1], ((result.x - 1) ** 2).sum(1), rtol=1e-5)
    assert np.abs(np.sqrt(result.f).sum(1) - 2**0.5).max() < 0.15
    assert result.violation == 0 and "exitflag" in repr(result)


def test_maximised_objectives_keep_the_users_signs():
    low = moga.minimize(on_host(line), SMALL)
    high = moga.minimize(on_host(lambda x: (x[0], -line(x)[1]), maximize=[False, True]), SMALL)
    np.testing.assert_array_equal(high.f, low.f * [1, -1])
    np.testing.assert_array_equal(high.history.best, low.history.best * [1, -1])


@pytest.mark.slow
def test_one_objective_and_a_one_point_front():
    for fun, columns in ((lambda x: x[0], 1), (lambda x: (x[0], x[0]), 2)):
        result = moga.minimize(on_host(fun, ub=[1, 0]), LONGER)
        assert result.x.shape == (1, 2) and result.f.shape == (1, columns) and result.f.max() < 1e-4


@pytest.mark.slow
def test_five_objectives_with_constraints():
    result = moga.minimize(moga.problems.water(), moga.Options(max_generations=100))
    truth = moga.problems.true_front("water")
    assert moga.igd(result.f / np.ptp(truth, axis=0), truth / np.ptp(truth, axis=0)) < 0.15
    assert (result.population.ineq[result.population.rank == 1] <= 0).all()


def test_failed_evaluations_are_counted_and_never_returned():
    fun = Recorder(lambda x: (np.nan if x[0] > 0.5 else x[0], -x[0]))
    result = moga.minimize(on_host(fun), SMALL.replace(pareto_fraction=0.35))
    assert result.failures == (fun.points[:, 0] > 0.5).sum() > 0
    assert np.isfinite(result.population.f).all() and "NaN" in result.message


def test_every_evaluation_failing_is_named():
    result = moga.minimize(on_host(lambda x: (np.nan, 0)), SMALL)
    assert result.exitflag == -2 and "Every evaluation gave NaN" in result.message
    assert result.x.shape == result.f.shape == (0, 2) and "0 points" in repr(result)


def test_infinite_objectives_bring_no_nan():
    result = moga.minimize(on_host(lambda x: (x[0], np.inf if x[0] < 0.2 else 1 - x[0])), LONGER)
    assert result.f[0, 1] == np.inf and len(result.f) > 10
    assert (
        np.isfinite(result.history.spread).all() and not np.isnan(result.population.distance).any()
    )


def _offset(x):
    return 1e8 + x[0], 1 - x[0]


@pytest.mark.slow
def test_float32_warns_where_float64_finds_the_front():
    with pytest.warns(UserWarning, match="float64") as caught:
        moga.minimize(on_host(_offset, dtype="float32"), SMALL)
    assert caught[0].filename == __file__
    runs = moga.minimize_batch(
        moga.Problem(_offset, lb=[0], ub=1, dtype="float64"), SMALL, seeds=[0, 1]
    )
    assert all(
        run.x.dtype == np.float64 and np.ptp(run.x) > 0.99 and len(run.x) > 10 for run in runs
    )
    assert not jax.config.jax_enable_x64 and jnp.zeros(1).dtype == np.float32


@pytest.mark.parametrize("lb", [(0, 1), (1, 1)])
def test_fixed_variables_are_exact(lb):
    fun = Recorder()
    moga.minimize(on_host(fun, lb=lb, ub=(1, 1)), SMALL)
    assert (fun.points[:, np.equal(lb, 1)] == 1).all()


@pytest.mark.parametrize(
    ("lb", "ub", "low", "high"), [(None, None, -10, 10), (-3, None, -3, 17), (None, 50, 30, 50)]
)
def test_missing_bounds(lb, ub, low, high):
    first = []
    options = SMALL.replace(max_generations=300)
    result = moga.minimize(two_bowls((25, 25), lb, ub), options, callback=first.append)
    x = first[0].population.x
    assert low <= x.min() < low + 4 and high - 4 < x.max() <= high
    assert result.f[:, 1].min() < 1


def test_no_point_leaves_the_bounds_as_given():
    fun = Recorder(lambda x: (x[0] - x[1], -x[0] - x[1]))
    options = LONGER.replace(initial_population=[(-0.1, 0.1)])
    moga.minimize(on_host(fun, lb=-0.1, ub=0.1), options)
    assert 0.1 - 1e-7 < np.abs(fun.points).max() <= 0.1


def test_initial_rows_come_first_and_are_clipped_with_a_warning():
    fun = Recorder()
    with pytest.warns(UserWarning, match="row 0, column 1"):
        moga.minimize(on_host(fun), SMALL.replace(initial_population=[0.25, 1.5]))
    assert fun.points[0].tolist() == [0.25, 1] and len(np.unique(fun.points[:20], axis=0)) == 20


@pytest.mark.slow
def test_identical_initial_rows_spread_out():
    result = moga.minimize(on_host(line), LONGER.replace(initial_population=np.full((20, 2), 0.5)))
    assert np.ptp(result.x[:, 0]) > 0.9


@pytest.mark.slow
def test_initial_range():
    fun = Recorder()
    moga.minimize(on_host(fun), SMALL.replace(initial_range=([0.2, -5], [0.3, 0.1])))
    assert ((fun.points[:20] >= [0.2, 0]) & (fun.points[:20] <= [0.3, 0.1])).all()


@pytest.mark.parametrize(
    "size", [2, *(pytest.param(n, marks=pytest.mark.slow) for n in (3, 7, 25))]
)
def test_any_population_size(size):
    result = moga.minimize(on_host(line), SMALL.replace(population_size=size, pareto_fraction=0.5))
    assert result.population.x.shape == (size, 2) and len(result.x) >= 1


def test_untidy_input_gives_the_same_run():
    clean = moga.minimize(on_host(line, lb=np.zeros(2), ub=np.ones(2)), SMALL)
    for lb in ([0, 0], (0, 0), np.zeros((2, 1), int), pd.Series([0, 0], index=["a", "b"]), 0):
        assert_same_run(moga.minimize(on_host(line, lb=lb), SMALL), clean)
    for wrap in (
        list,
        np.array,
        lambda f: np.array(f)[:, None],
        lambda f: [np.array([v]) for v in f],
    ):
        assert_same_run(moga.minimize(on_host(lambda x, w=wrap: w(line(x))), SMALL), clean)
    rows = on_host(lambda x: np.stack(line(x.T), 1), vectorized=True)
    assert_same_run(moga.minimize(rows, SMALL), clean)


def test_a_host_function_may_overwrite_its_argument():
    def vandal(x):
        f = line(x)
        x[:] = 99
        return f

    assert_same_run(moga.minimize(on_host(vandal), SMALL), moga.minimize(on_host(line), SMALL))


@pytest.mark.parametrize("error", [ZeroDivisionError, KeyboardInterrupt])
def test_an_exception_arrives_with_the_work_so_far(error):
    def fragile(x):
        if len(fun.seen) > 110:
            raise error("mine")
        return line(x)

    fun = Recorder(fragile)
    with pytest.raises(error, match="mine") as caught:
        moga.minimize(on_host(fun), SMALL)
    partial = caught.value.partial_result
    whole = moga.minimize(on_host(line), SMALL.replace(max_generations=partial.generations))
    assert partial.exitflag == -1 and 90 < partial.evaluations <= 110
    np.testing.assert_array_equal(partial.x, whole.x)


def test_swapped_operators_get_what_they_name_and_cannot_leave_the_bounds():
    def blend(key, first, second):
        return (first + second) / 2, first

    def jump(key, x, lb, generation, size):
        assert lb.shape == (2,) and generation.shape == ()
        return x + size * jax.random.normal(key, x.shape)

    def fittest(key, count):
        return jnp.arange(count) // 2

    def corner(key, count, high):
        return jnp.tile(high, (count, 1))

    options = SMALL.replace(
        creation=corner, selection=fittest, crossover=blend, distance_space="variables"
    )
    for size, distinct in ((0.0, False), (0.5, True)):
        fun = Recorder()
        moga.minimize(on_host(fun), options.replace(mutation=Partial(jump, size=size)))
        assert (
            fun.points != 1
        ).any() == distinct and 0 <= fun.points.min() <= fun.points.max() <= 1
