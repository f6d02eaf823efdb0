import jax
import jax.numpy as jnp
import moocore
import numpy as np
import pytest
from scipy import stats
from support import NATIVE_FORMS, SMALL, Recorder, line, on_host, survivors, two_bowls

import moga_jax as moga
from moga_jax.algorithms.adaptive import operator_selection
from moga_jax.kernels import credit, differential
from moga_jax.reading.settings import fit_settings

KEY = jax.random.key(0)
FIXED = moga.Options(max_generations=249, max_stall_generations=None)


def share_of_true_front(name):
    truth = moga.problems.true_front(name)
    point = truth.max(0) + 0.1 * np.ptp(truth, axis=0)
    runs = moga.minimize_batch(
        moga.problems.get(name), FIXED, seeds=range(10), algorithm=moga.adaptive
    )
    return np.median([moga.hypervolume(run.f, point) for run in runs]) / moga.hypervolume(
        truth, point
    ), runs


@pytest.mark.slow
def test_it_learns_that_differences_suit_coupled_variables():
    share, runs = share_of_true_front("rotated")
    assert share > 0.59 and np.median([run.credit["sbx"] for run in runs]) < 0.5


@pytest.mark.slow
def test_it_still_crosses_local_fronts():
    assert share_of_true_front("zdt4")[0] > 0.9895


@pytest.mark.slow
def test_it_returns_to_a_valley_that_the_population_has_left():
    def two_valleys(x):  # the better one is narrow, and far from the other
        far = jnp.minimum(0.1 + (x[1:] - 0.9) ** 2, 100 * (x[1:] - 0.1) ** 2).sum()
        return x[0] + far, 1 - x[0] + far

    start = np.random.default_rng(0).uniform(0.85, 0.95, (100, 6))
    problem = moga.Problem(two_valleys, n_var=6, lb=0, ub=1)
    options = FIXED.replace(initial_population=start)
    runs = moga.minimize_batch(problem, options, seeds=range(5), algorithm=moga.adaptive)
    assert all(np.median(run.f.sum(1)) < 1.1 for run in runs)  # each wrong valley adds 0.2


def test_a_redraw_takes_one_variable_anywhere_in_its_range():
    which, to = np.random.default_rng(0).random((2, 3000, 1), np.float32)
    x, span = np.full((3000, 3), 4, np.float32), np.float32([5, 20, 6])
    lb, ub = np.float32([(0, -10, 0), (5, 10, np.inf)])
    step = np.asarray(differential.make_reset_step(x, lb, ub, span, which, to))
    assert ((step != 0).sum(1) == 1).all()
    for moves, low, width in zip(step.T, (0, -10, 1), span, strict=True):
        assert len(found := 4 + moves[moves != 0]) == pytest.approx(1000, rel=0.1)
        assert stats.kstest(found, stats.uniform(low, width).cdf).pvalue > 0.01


def test_the_credit_is_shown_and_saved(tmp_path):
    result = moga.minimize(
        two_bowls(), SMALL, algorithm=moga.adaptive, checkpoint=tmp_path / "a.npz"
    )
    assert sum(result.credit.values()) == pytest.approx(1) and "gains by operator" in repr(result)
    moga.save(tmp_path / "b.npz", result)
    assert (
        moga.load(tmp_path / "a.npz").credit
        == moga.load(tmp_path / "b.npz").credit
        == result.credit
    )
    assert moga.minimize(two_bowls(), SMALL).credit is None


def test_children_are_dealt_by_the_square_of_success():
    kinds = credit.assign_step_kinds(
        jnp.array([0.0, 2, 1, 0]), jnp.array([0.3, 0.1, 0.1, 0]), jnp.int32(7), size=1000
    )
    np.testing.assert_allclose(np.bincount(kinds) / 1000, [0.3, 0.1 + 0.4, 0.1 + 0.1], atol=0.003)


def test_a_stalled_or_unfilled_front_gets_more_jumps():
    problem = moga.problems.zdt1()
    state, options = moga.adaptive(problem).init(KEY), fit_settings(problem, moga.Options())

    def jumps(generation, since, rank=1):
        stall = state.stall._replace(since=np.int32(since))
        now = state._replace(generation=np.int32(generation), stall=stall, rank=np.full(100, rank))
        now = now._replace(memory=now.memory._replace(success=np.float32([1, 0, 0, 0, 0, 0])))
        return np.isin(
            operator_selection.assign_kinds(options, now),
            (operator_selection.REDRAW, operator_selection.MUTATION),
        ).sum()

    calm = [jumps(260, 220), jumps(260, 150), jumps(240, 240, rank=2)]
    assert calm == pytest.approx([20] * 3, abs=2)
    assert [jumps(260, 200), jumps(260, 260, rank=2)] == pytest.approx([75] * 2, abs=2)


def test_how_far_children_reach_past_a_front():
    front, f = (
        np.float32([(0, 4), (2, 2), (4, 0), (np.nan, np.nan)]),
        np.float32([(1, 1), (1, 3), (3, 3), (2, 2)]),
    )
    assert [a.tolist() for a in credit.measure_leads(front, f)] == [[1, 1, -1, 0], [1, 0, 0, 0]]


def test_thinning_two_objectives_equals_dropping_the_least_hypervolume():
    rng = np.random.default_rng(0)
    f = np.float32(np.c_[np.sort(rng.random(40)), np.sort(rng.random(40))[::-1]])
    left = list(range(40))
    while len(left) > 15:
        left.pop(1 + moocore.hv_contributions(f[left], ref=(2, 2))[1:-1].argmin())
    for form in ("matrix", *NATIVE_FORMS):
        assert sorted(survivors(form, np.float32(f), 15, True, True).rows) == left


@pytest.mark.slow
def test_it_crosses_infeasible_ground():
    def walled(x):
        distance = jnp.sum((x[1:] - 0.5) ** 2)
        f = (1 + 10 * distance) * jnp.array([x[0], 1 - x[0]])
        return moga.Scores(f, ineq=(distance - 0.01) * (0.7 - distance))

    problem = moga.Problem(walled, n_var=12, lb=0, ub=1)
    runs = moga.minimize_batch(problem, FIXED, seeds=range(5), algorithm=moga.adaptive)
    assert all(np.median(run.f.sum(1)) < 1.05 for run in runs)


@pytest.mark.slow
def test_with_integers_linear_rows_an_equality_an_archive_and_a_fraction():
    fun = Recorder(lambda x: (x[0], x[1] + x[3]))
    problem = on_host(
        fun, 4, ub=3, integers=[3], A=[1, 0, 1, 0], b=2, eq=lambda x: x[0] ** 2 + x[1] ** 2 - 1
    )
    options = SMALL.replace(pareto_fraction=0.5, archive_size=30, max_generations=40)
    result = moga.minimize(problem, options, algorithm=moga.adaptive)
    assert (fun.points @ [1, 0, 1, 0]).max() < 2 + 1e-5 and not (fun.points[:, 3] % 1).any()
    assert len(result.x) == 30 and (result.population.rank == 1).sum() == 10
    np.testing.assert_allclose((result.f**2).sum(1), 1, atol=1.1e-3)


@pytest.mark.slow
def test_with_a_gradient_search():
    options = SMALL.replace(max_generations=6, local_search=moga.GradientSearch(interval=5))
    result = moga.minimize(two_bowls(), options, algorithm=moga.adaptive)
    assert np.median(np.sqrt(result.f).sum(1)) < 2**0.5 + 1e-3 and result.gradient_evaluations


@pytest.mark.slow
def test_in_gamultiobj(tmp_path):
    seen, options = [], {"Algorithm": "adaptive", "Display": "off", "PopulationSize": 20}
    watched = options | {"OutputFcn": lambda options, state, flag: seen.append(state.Selection)}
    found = moga.gamultiobj(
        lambda x: (x @ x, (x - 1) @ (x - 1)),
        2,
        nonlcon=lambda x: ([0.2 - x[0]], []),
        options=watched,
    )
    assert found.exitflag == 1 and found.x[:, 0].min() == pytest.approx(0.2, abs=0.01)
    assert np.concatenate(seen).min() >= 0 and "adaptive" not in found.output.message
    moga.save(tmp_path / "a.npz", found)
    assert moga.load(tmp_path / "a.npz").output.credit == found.output.credit


def test_settings_that_it_would_ignore_are_refused():
    with pytest.raises(ValueError, match="adaptive does not use crossover_index"):
        moga.adaptive(two_bowls(), SMALL.replace(crossover_index=5))
    with pytest.raises(ValueError, match="Leave out CrossoverFraction"):
        moga.gamultiobj(line, 2, {"Algorithm": "adaptive", "CrossoverFraction": 0.5})
