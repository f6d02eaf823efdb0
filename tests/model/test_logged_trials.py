"""A log starts a run, whatever the function returns and however its trials went."""

import io

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
from support import SMALL, Recorder, brute_rank, line, on_host

import moga_jax as moga

FIRST = SMALL.replace(max_generations=0)
slow = pytest.mark.slow


def beam(x):
    scores = moga.Scores({"mass": x[0], "sag": 1 - x[0] + x[1]}, ineq={"stress": 0.2 - x[0]})
    return scores, {"both": x * 2, "wide": x[0] > 0.5, "mass": 3 * x[0]}


def beams(fun=beam, host=True, lb=0, ub=1, **more):
    return moga.Problem(fun, n_var=2, lb=lb, ub=ub, has_aux=True, host=host, **more)


def from_log(sheet, options=FIRST):
    return options.replace(initial_population=sheet, initial_scores=sheet)


def assert_true(result):
    assert len(result.x) and result.x[:, 0].min() >= 0.2
    np.testing.assert_allclose(result.f.T, line(result.x.T), rtol=1e-5)
    np.testing.assert_allclose(result.aux["both"], 2 * result.x, rtol=1e-5)
    np.testing.assert_allclose(result.aux["mass"], 3 * result.x[:, 0], rtol=1e-5)
    np.testing.assert_array_equal(result.aux["wide"], result.x[:, 0] > 0.5, strict=True)


FORMS = {
    "itself": lambda seen: seen,
    "dict": lambda seen: seen.table(),
    "csv": lambda seen: pd.read_csv(io.StringIO(pd.DataFrame(seen.table()).to_csv())),
    "polars": lambda seen: pl.DataFrame({n: c.tolist() for n, c in seen.table().items()}),
}


@pytest.mark.parametrize("host", [True, pytest.param(False, marks=slow)])
@pytest.mark.parametrize("form", FORMS)
def test_what_a_run_has_evaluated_goes_straight_back_in(host, form):
    options = SMALL.replace(max_generations=2, keep_evaluations=True)
    seen = moga.minimize(beams(host=host), options).evaluated
    result = moga.minimize(beams(host=host), from_log(FORMS[form](seen)))
    assert_true(result)
    best = seen.x[brute_rank(seen.f, seen.ineq[:, 0].clip(0)) == 1]
    assert np.isclose(result.x[:, None], best).all(2).any(1).all() and result.evaluations == host
    assert_true(moga.minimize(beams(host=host), from_log(FORMS[form](seen), options)))


def sheet(count=30):
    """Its rows 0 to 2 lie outside and would beat all others, and rows 3 to 6 have failed."""
    x = np.random.default_rng(0).random((count, 2))
    x[:3, 1] = -0.5
    rows = pd.DataFrame({"x[0]": x[:, 0], "x[1]": x[:, 1], "mass": x[:, 0], "sag": line(x.T)[1]})
    rows = rows.assign(Stress=0.2 - x[:, 0], both=list(2 * x), wide=x[:, 0] > 0.5).astype(object)
    rows["aux.mass"] = 3 * x[:, 0]
    rows.loc[3:6, ["sag", "Stress", "wide"]] = [[w] * 3 for w in (None, "crashed", "#DIV/0!", "")]
    return rows


@pytest.mark.parametrize("how", ["host", *(pytest.param(n, marks=slow) for n in ("loop", "kept"))])
@pytest.mark.parametrize("count", [12, 30])
def test_failed_and_outlying_trials_are_counted_and_never_returned(how, count, tmp_path):
    fun, file = Recorder(beam) if (host := how == "host") else beam, tmp_path / "run.npz"
    options = from_log(sheet(count)).replace(keep_evaluations=how == "kept")
    with pytest.warns(UserWarning, match="never returned|failed evaluation"):
        result = moga.minimize(beams(fun, host), options, checkpoint=file)
    assert_true(result)
    assert result.population.x.min() >= 0 and (not host or fun.points.min() >= 0)
    assert result.evaluations == max(23 - count, host)
    for kept in (result, moga.load(file)):
        assert (kept.failed_trials, kept.trials_outside, kept.failures) == (4, 3, 4)
        assert "4 had failed, and 3 lay outside" in kept.message


@pytest.mark.parametrize("column", ["Stress", "both"])
def test_a_missing_column_is_named_after_one_call(column):
    fun = Recorder(beam)
    with pytest.raises(ValueError, match=f"lacks '{column.lower()}'"):
        moga.minimize(beams(fun), from_log(sheet()[7:].drop(columns=column)))
    assert len(fun.seen) == 1


def test_a_constraint_is_not_called_outside_the_bounds_or_the_linear_rows():
    x, ineq = np.array([[0.1, 0], [2, 0], [0.9, 0.9], [0.5, 0]]), Recorder(lambda x: 0.2 - x[0])
    options = FIRST.replace(initial_population=x, initial_scores=np.stack(line(x.T), 1) - 9)
    with pytest.warns(UserWarning, match="never returned"):
        result = moga.minimize(on_host(line, ineq=ineq, A=[[1, 1]], b=[1]), options)
    assert result.x.tolist() == [[0.5, 0]] and result.trials_outside == 2
    assert ineq.points.sum(1).max() <= 1 + 1e-9


@slow
@pytest.mark.filterwarnings("ignore:initial_")
@pytest.mark.parametrize("how", ["host", "compiled", "own loop"])
def test_surrogate_learns_from_trials_outside(how):
    def valley(x):
        return x[0] + 9 * (x[1] - 0.3) ** 2, 1 - x[0] + 9 * (x[1] - 0.3) ** 2

    x = np.random.default_rng(0).random((60, 2))
    x[:, 0] = np.where(x[:, 0] < 0.5, 0.45 - x[:, 0] / 4, 0.55 + (x[:, 0] - 0.5) / 4)
    x[:8] = np.c_[np.linspace(0.46, 0.54, 8), np.full(8, 0.9)]  # inside, and of little use
    problem = moga.Problem(valley, lb=[0.455, 0], ub=[0.545, 1], host=how == "host")
    options = moga.Options(initial_population=x, initial_scores=np.stack(valley(x.T), 1))
    options = options.replace(max_generations=1)
    if how == "own loop":
        ga, key = moga.surrogate(problem, options), jax.random.key(0)
        result = moga.result_of(problem, ga.run(ga.prepare(key), key))
    else:
        result = moga.minimize(problem, options, algorithm=moga.surrogate)
    assert result.trials_outside == 52 and (jnp.abs(result.x[:, 0] - 0.5) <= 0.0451).all()
    assert np.abs(result.x[:, 1] - 0.3).min() < 0.05 and result.evaluations == 1


@pytest.mark.filterwarnings("ignore:An evaluation")
@pytest.mark.parametrize("asynchronous", [False, True])
def test_a_log_carries_a_run_whose_first_calls_all_fail(asynchronous):
    fun = Recorder(lambda x: 1 / 0 if len(fun.seen) <= 2 else beam(x))
    options = from_log(sheet()[7:25], SMALL.replace(max_generations=1, asynchronous=asynchronous))
    assert_true(result := moga.minimize(beams(fun, on_error="continue"), options))
    assert (result.failures, result.evaluations) == (2, len(fun.seen) - 1)
