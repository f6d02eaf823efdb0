"""A returned score is the function's own: after a resume, a merge, a log or a change of bounds."""

import dataclasses
import datetime
import functools
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import SMALL, Recorder, assert_same_run, line, on_host

import moga_jax as moga
from moga_jax.backend import xla

KEY = jax.random.key(0)


def edited_on_a_twentieth(shift, xp):
    return lambda x: (x[0], 1 - x[0] + x[1] - xp.where(abs(x[0] - 0.5) < 0.025, shift, 0))


def with_a_limit(limit, xp):
    return lambda x: xp.where(x[0] > 0.1, xp.maximum(limit - x[0], 0), 0)


@pytest.mark.parametrize("host", [False, True])
@pytest.mark.parametrize("edit", ["fun", "ineq"])
def test_a_resume_after_an_edit_is_refused(tmp_path, host, edit):
    def problem(amount):
        make = {"fun": edited_on_a_twentieth, "ineq": with_a_limit}[edit]
        functions = {"fun": line, edit: make(amount, np if host else jnp)}
        return moga.Problem(**functions, n_var=2, lb=0, ub=1, host=host)

    for seed in range(3):
        run = functools.partial(moga.minimize, seed=seed, checkpoint=tmp_path / f"{seed}.npz")
        run(problem(0.0), moga.Options(max_generations=30))
        before = (tmp_path / f"{seed}.npz").read_bytes()
        with pytest.raises(ValueError, match="made for another problem"):
            run(problem(0.2), moga.Options(max_generations=31))
        assert (tmp_path / f"{seed}.npz").read_bytes() == before


def test_an_edit_that_changes_no_score_resumes(tmp_path):
    moga.minimize(on_host(line), SMALL, checkpoint=tmp_path / "run.npz")
    longer = SMALL.replace(max_generations=35)
    resumed = moga.minimize(on_host(lambda x: line(x)), longer, checkpoint=tmp_path / "run.npz")
    assert_same_run(resumed, moga.minimize(on_host(line), longer))


@pytest.mark.parametrize(
    "fun", [lambda x: (1e8 + x[0], 1 - x[0]), lambda x: (1 - 1e-8 * x[0], x[0])]
)
def test_a_host_functions_answers_keep_their_precision(fun):
    result = moga.minimize(on_host(fun), SMALL)
    assert len(result.x) == 20 and np.ptp(result.x[:, 0]) > 0.95
    np.testing.assert_array_equal(result.f, [fun(x) for x in result.x])

    ga = moga.nsga2(on_host(fun), SMALL)
    x = ga.ask(state := ga.prepare(KEY), KEY)
    assert len(moga.result_of(on_host(fun), ga.tell(state, x, [fun(row) for row in x])).x) == 20


def test_work_in_float32_goes_on_in_it(tmp_path):
    single, longer = on_host(line, dtype="float32"), SMALL.replace(max_generations=35)
    moga.minimize(single, SMALL, checkpoint=tmp_path / "run.npz")
    resumed = moga.minimize(on_host(line), longer, checkpoint=tmp_path / "run.npz")
    assert_same_run(resumed, moga.minimize(single, longer))

    ga, state = moga.nsga2(on_host(line), SMALL), moga.nsga2(single, SMALL).prepare(KEY)
    x = ga.ask(state, KEY)
    assert ga.tell(state, x, [line(row) for row in x]).f.dtype == np.float32
    assert jax.jit(ga.ask)(ga.prepare(KEY), KEY).dtype == np.float32


@pytest.mark.parametrize(
    ("limit", "callback"),
    [
        ({"max_generations": 0}, None),
        ({"max_time": 0}, None),
        pytest.param({"max_evaluations": 5}, None, marks=pytest.mark.filterwarnings("ignore:max_")),
        ({}, lambda progress: True),
    ],
)
def test_given_scores_cannot_hide_the_constraints_that_fun_returns(limit, callback):
    x = np.linspace([0, 0], [1, 0], 20)
    options = SMALL.replace(initial_population=x, initial_scores=x, **limit)
    problem = on_host(lambda x: moga.Scores(line(x), ineq=0.5 - x[0]))
    with pytest.raises(ValueError, match="fun returns constraints too"):
        moga.minimize(problem, options, callback=callback)


@pytest.mark.parametrize("vectorized", [False, True])
def test_a_masked_answer_is_a_failure(vectorized):
    def fun(x):
        field = np.where(x[..., :1] > 0.7, np.inf, x[..., :1] + [0, 0])
        cost = np.ma.masked_invalid(field).mean(-1)
        return np.ma.stack([cost, 1 - x[..., 0]], 1) if vectorized else (cost, 1 - x[0])

    result = moga.minimize(on_host(fun, vectorized=vectorized), SMALL)
    assert result.failures and 0.6 < result.x[:, 0].max() <= 0.7


def test_nothing_outside_the_bounds_is_asked_for_or_returned():
    wide, narrow = on_host(line), on_host(line, lb=[0.4, 0], ub=[0.6, 1])
    x = np.random.default_rng(0).random((20, 2))
    f, ga = [line(row) for row in x], moga.nsga2(narrow, SMALL)
    narrowed = moga.nsga2(wide, SMALL).tell(ga.prepare(KEY), x, f)
    with pytest.warns(UserWarning, match="outside the bounds .* never returned"):
        told = ga.tell(ga.prepare(KEY), x, f)
    inside = x[abs(x[:, 0] - 0.5) <= 0.1]
    front = inside[moga.nondominated_rank([line(row) for row in inside]) == 1]
    for state in (narrowed, told):
        assert (abs(ga.ask(state, KEY)[:, 0] - 0.5) <= 0.1 + 1e-12).all()
        result = moga.result_of(narrow, state)
        np.testing.assert_array_equal(result.x, front[front[:, 0].argsort()])
        assert result.failures == 0


def noisy_line(x, key):
    return jnp.array(line(x)) + 0.3 * jax.random.normal(key, (2,))


@pytest.mark.slow
def test_merged_noisy_runs_are_not_flattered():
    problem = moga.Problem(noisy_line, n_var=2, lb=0, ub=1, stochastic=True)
    runs = moga.minimize_batch(problem, moga.Options(max_evaluations=10_000), seeds=range(256))
    misses = []
    for start in range(0, 256, 64):
        front = runs[start : start + 64].merge()
        assert (moga.nondominated_rank(front.f) == 1).all() and len(front.x) > 5
        misses.append((front.f - np.transpose(line(front.x.T))) / front.standard_errors)
    misses = np.concatenate(misses)
    assert abs(misses.mean()) < 0.35 and (abs(misses) < 2).mean() > 0.9
    assert "f[0]_standard_error" in front.table()
    poor = dataclasses.replace(runs[0], f=runs[0].f + 1)
    assert set(moga.Batch([poor, runs[1]]).merge().run) == {1}


def test_sums_by_group_without_a_scatter(monkeypatch):
    rng = np.random.default_rng(0)
    values, groups = rng.random((13, 2), np.float32), rng.integers(0, 7, 13, np.int32)
    monkeypatch.setattr(xla, "get_platform", lambda: "gpu")
    add = jax.jit(lambda *arrays: xla.sum_by_group(*arrays, 9))
    assert "scatter-add" not in str(add.trace(values, groups).jaxpr)
    np.testing.assert_allclose(add(values, groups), np.eye(9)[groups].T @ values, rtol=1e-6)


@pytest.mark.parametrize("by_args", [False, True])
def test_different_problems_are_kept_apart(tmp_path, by_args):
    def problem(c):
        if by_args:
            return on_host(lambda x, c: x, ub=3, ineq=lambda x, c: c - x[0] * x[1], args=c)
        return on_host(lambda x: x, ub=3, ineq=lambda x: c - x[0] * x[1])

    limits, path = [0.25, 1, 2, 1], tmp_path / "runs.npz"
    runs = moga.minimize_batch([*map(problem, limits)], SMALL, checkpoint=path)
    moga.save(tmp_path / "saved.npz", runs)
    for batch in (runs, moga.load(path), moga.load(tmp_path / "saved.npz")):
        with pytest.raises(ValueError, match=r"3 different problems.*by_problem"):
            batch.merge()
        assert [len(part) for part in batch.by_problem()] == [1, 2, 1]
        for part, c in zip(batch.by_problem(), limits, strict=False):
            assert c <= part.merge().x.prod(1).min() < 1.2 * c
        assert "\n  the runs" not in repr(batch) and "problem 1: the runs" in repr(batch)


@pytest.mark.parametrize("host", [False, True])
def test_a_problem_keeps_the_data_that_it_was_given(host):
    def fun(x, data):
        return [(x[0] - data["target"][0]) ** 2 + data["shift"]]

    data, problems = {"target": np.zeros(1)}, []
    for target in (1, 2, 3):
        data["target"][:], data["shift"] = target, float(target)
        first = problems[0].replace(args=data) if target == 3 else None
        problems.append(first or moga.Problem(fun, n_var=1, lb=0, ub=4, args=data, host=host))
    data["target"][:] = 0
    runs = moga.minimize_batch(problems, SMALL)
    np.testing.assert_allclose([(r.x[0, 0], r.f[0, 0]) for r in runs], np.c_[1:4, 1:4], atol=0.02)


def test_problems_share_one_copy_of_an_array_and_keep_other_objects():
    data, simulator = np.ones(1000), Recorder()
    a, b = (on_host(lambda x, args: x, args=(data, simulator, n)) for n in range(2))
    assert a.args[0] is b.args[0] is not data and a.args[1] is simulator


def test_options_keep_the_table_that_they_were_given():
    log = {"a": [0.1, 0.2], "b": np.array([0.3, 0.4])}
    options = moga.Options(population_size=2, initial_population=log, max_generations=0)
    log["a"][0], log["b"][:] = 0.9, 0.9
    problem = moga.Problem(lambda v: (v["a"], -v["b"]), lb={"a": 0, "b": 0}, ub=1, host=True)
    assert moga.minimize(problem, options).x.tolist() == [[0.1, 0.3], [0.2, 0.4]]


def test_a_noisy_front_is_scored_again_after_an_edit(tmp_path):
    def problem(shift):
        fun = edited_on_a_twentieth(shift, np)
        return on_host(lambda x, rng: fun(x) + 1e-3 * rng.normal(size=2), stochastic=True)

    options = moga.Options(max_generations=10)
    before, after = (moga.minimize(problem(s), options, checkpoint=tmp_path / "a") for s in (0, -1))
    assert (abs(before.x[:, 0] - 0.5) < 0.025).any()
    np.testing.assert_allclose(after.f, [*map(edited_on_a_twentieth(-1, np), after.x)], atol=0.01)


@pytest.mark.parametrize("make", [Path, lambda text: datetime.date(2020, 1, len(text)), np.array])
def test_problems_differ_by_any_kind_of_data(make):
    problems = [on_host(lambda x, _: line(x), args=make(text)) for text in ("a", "bb", "a")]
    runs = moga.minimize_batch(problems, SMALL.replace(max_generations=0))
    assert [run.instance for run in runs] == [0, 1, 0]
