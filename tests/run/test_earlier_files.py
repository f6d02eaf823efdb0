"""What earlier releases stored still opens, and resumes. Never remake tests/data."""

import json
import shutil

import jax
import numpy as np
import pandas as pd
import pytest
from benchmarks.accelerator_forms import planned_for_an_accelerator
from support import DATA, SMALL, line, on_host

import moga_jax as moga

KEY = jax.random.key(0)
FIVE = SMALL.replace(max_generations=5)


@pytest.mark.slow
def test_a_version_1_checkpoint_with_a_memory_resumes(tmp_path):
    file = shutil.copy(DATA / "version-1-paes.npz", tmp_path)
    before, longer = moga.load(file), FIVE.replace(max_generations=9)
    result = moga.minimize(
        moga.problems.constr(), longer, algorithm=moga.baselines.paes, checkpoint=file
    )
    assert (result.generations, result.evaluations) == (9, 200)
    np.testing.assert_array_equal(result.history.best[:6], before.history.best)


def test_a_version_2_study_opens_and_is_saved_again(tmp_path):
    moga.save(tmp_path / "study.npz", moga.load(DATA / "version-2-study.npz"))
    for study in map(moga.load, (tmp_path / "study.npz", DATA / "version-2-study.npz")):
        assert set(study.table()["pareto_fraction"]) == {0.5, 1} and "p_value" in study.compare()
        run = study.select(pareto_fraction=1)[0]
        np.testing.assert_allclose(run.f[:, 1], (1 + run.x[:, 1]) / run.x[:, 0], rtol=1e-6)


def test_a_version_2_checkpoint_resumes(tmp_path):
    file = shutil.copy(DATA / "version-2-host.npz", tmp_path)
    problem = moga.Problem(
        lambda v: (v["a"], 1 - v["a"] + v["b"]), lb={"a": 0, "b": 0}, ub=1, host=True
    )
    before, result = moga.load(file), moga.minimize(problem, SMALL, checkpoint=file)
    np.testing.assert_array_equal(before.table()["a"], before.variables["a"])
    np.testing.assert_array_equal(result.history.best[:6], before.history.best)
    assert result.generations == moga.load(file).generations == 30


@pytest.mark.slow
def test_a_version_2_sweep_resumes_with_more_seeds(tmp_path):
    file = shutil.copy(DATA / "version-2-sweep.npz", tmp_path)
    before = moga.load(file)
    study = moga.sweep(
        moga.problems.constr(),
        SMALL,
        seeds=range(30, 34),
        pareto_fraction=[0.5, 1],
        algorithm=moga.adaptive,
        checkpoint=file,
    )
    assert len(before) == 6 and len(before.merge().f)
    for old, new in zip(before, (*study.runs[:3], *study.runs[4:7]), strict=True):
        np.testing.assert_array_equal(new.history.best[:6], old.history.best)


@pytest.mark.parametrize("name", ["nsga2", "adaptive"])
def test_a_version_3_batch_resumes(tmp_path, name):
    file = shutil.copy(DATA / f"version-3-{name}.npz", tmp_path)
    before, algorithm = moga.load(file), getattr(moga, name)
    runs = moga.minimize_batch(
        moga.problems.constr(), SMALL, seeds=range(3), algorithm=algorithm, checkpoint=file
    )
    for old, new in zip(before, runs, strict=True):
        np.testing.assert_array_equal(new.history.best[:6], old.history.best)
        assert (new.generations, new.evaluations) == (30, 620)
        assert (new.history.best[-1] <= old.history.best[-1]).all()


@pytest.mark.slow
def test_a_version_3_run_of_adaptive_resumes_beside_one_that_had_not_begun(tmp_path):
    with np.load(DATA / "version-3-adaptive.npz") as stored:
        entries = dict(stored)
    header = json.loads(str(entries["header"]))
    header["call"]["runs"].append([0, 3])
    np.savez(file := tmp_path / "runs.npz", **entries | {"header": json.dumps(header)})
    with planned_for_an_accelerator():  # which puts them all in one group
        runs = moga.minimize_batch(
            moga.problems.constr(), SMALL, seeds=range(4), algorithm=moga.adaptive, checkpoint=file
        )
    assert [run.generations for run in runs] == [30] * 4


def test_a_version_3_host_run_with_types_and_aux_resumes(tmp_path):
    def fun(v):
        aux = {"n": np.arange(2), "t": (v["a"], "s")}
        return {"p": v["a"], "q": 1 - v["a"] + v["b"]["k"]}, aux

    kinds = moga.Categorical({"x": {"k": 0.0}, "y": {"k": np.float32(0.5)}})
    variables = {"a": moga.Real(0, 1, step=0.01), "b": kinds}
    problem = moga.Problem(fun, variables=variables, host=True, has_aux=True)
    file = shutil.copy(DATA / "version-3-typed.npz", tmp_path)
    for result in (moga.load(file), moga.minimize(problem, SMALL, checkpoint=file)):
        assert list(result.table()) == ["a", "b", "p", "q", "n", "t.0", "t.1"]
        np.testing.assert_array_equal(result.table()["t.0"], result.table()["a"])
    assert result.generations == 30


@pytest.mark.slow(older_jax=True)
def test_version_3_probes_that_were_no_answers_do_not_stop_a_resume(tmp_path):
    file = shutil.copy(DATA / "version-3-scored.npz", tmp_path)
    scores = pd.DataFrame({"a": [-1.0], "b": [-1.0]})
    options = SMALL.replace(initial_population=[[0.0, 0.0]], initial_scores=scores)
    result = moga.minimize(on_host(line), options, checkpoint=file)
    assert (result.generations, result.f.tolist()) == (30, [[-1, -1]])
    with pytest.raises(ValueError, match="another problem"):
        moga.minimize(on_host(lambda x: (x[0], 9)), options, checkpoint=file)

    file = shutil.copy(DATA / "version-3-noisy.npz", tmp_path)
    noisy = on_host(lambda x, rng: line(x) + 0.1 * rng.normal(size=2), stochastic=True)
    with pytest.warns(UserWarning, match="earlier release"):
        assert moga.minimize(noisy, SMALL, checkpoint=file).generations == 30


TWELVE = moga.Options(population_size=12, max_generations=7)
HYPERBOLA = moga.Problem(lambda x: (x[0], x[1]), n_var=2, lb=0, ub=2, eq=lambda x: x[0] * x[1] - 1)


@pytest.mark.slow
def test_a_version_1_checkpoint_with_an_equality_resumes(tmp_path):
    file = shutil.copy(DATA / "version-1-equality.npz", tmp_path)
    before, result = moga.load(file), moga.minimize(HYPERBOLA, TWELVE, checkpoint=file)
    np.testing.assert_array_equal(result.history.best[:4], before.history.best)
    np.testing.assert_allclose(result.x.prod(1), 1, atol=1e-2)
    assert result.generations == 7


@pytest.mark.slow
@pytest.mark.parametrize("name", ["early", "adaptive"])
def test_a_version_4_batch_of_adaptive_resumes(tmp_path, name):
    file = shutil.copy(DATA / f"version-4-{name}.npz", tmp_path)
    before = moga.load(file)
    runs = moga.minimize_batch(
        moga.problems.constr(), TWELVE, seeds=[1, 2], algorithm=moga.adaptive, checkpoint=file
    )
    for old, new in zip(before, runs, strict=True):
        np.testing.assert_array_equal(new.history.best[:4], old.history.best)
        assert (new.generations, new.evaluations) == (7, 96)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "algorithm", "problem"),
    [("3-state", moga.adaptive, moga.problems.constr()), ("4-from-1", moga.nsga2, HYPERBOLA)],
)
def test_a_saved_state_goes_on_in_a_scan(name, algorithm, problem):
    ga, state = algorithm(problem, TWELVE), moga.load(DATA / f"version-{name}.npz")
    later = jax.lax.scan(lambda s, key: (ga.step(s, key), None), state, jax.random.split(KEY))[0]
    assert later.generation == state.generation + 2
    assert later.evaluations == state.evaluations + 24


@pytest.mark.parametrize("name", ["3-arrays", "4-from-3"])
def test_arrays_that_were_stored_without_a_dtype_open(name):
    result = moga.load(DATA / f"version-{name}.npz")
    values = [{"x": [1, 2], "y": [3, 4]}[label] for label in result.table()["b"]]
    np.testing.assert_array_equal(result.variables["b"], np.float64(values), strict=True)
    np.testing.assert_array_equal(result.aux["array"], [[0, 1]] * len(result.x))
    assert [*result.aux["o"]["array"][0]] == [1, "s"]


def test_a_version_4_host_run_resumes_in_the_precision_that_it_had(tmp_path):
    file = shutil.copy(DATA / "version-4-host.npz", tmp_path)
    before, result = moga.load(file), moga.minimize(on_host(line), SMALL, checkpoint=file)
    np.testing.assert_array_equal(result.history.best[:6], before.history.best)
    assert (result.generations, result.f.dtype) == (30, np.float32)


@pytest.mark.parametrize("name", ["nsga2", pytest.param("surrogate", marks=pytest.mark.slow)])
def test_the_evaluations_that_version_4_has_kept_stay(tmp_path, name):
    """Each run was interrupted in its 18th call."""
    file = shutil.copy(DATA / f"version-4-kept-{name}.npz", tmp_path)
    before = moga.load(file).evaluated
    problem = on_host(lambda x: (line(x), {"sum": x.sum()}), has_aux=True)
    options = moga.Options(population_size=4, max_generations=6, keep_evaluations=True)
    result = moga.minimize(problem, options, algorithm=getattr(moga, name), checkpoint=file)
    assert len(before.x) == 17 and result.generations == 6
    for seen in (result.evaluated, moga.load(file).evaluated):
        assert {*map(bytes, before.x)} <= {*map(bytes, seen.x)}
        np.testing.assert_allclose(seen.aux["sum"], seen.x.sum(1), rtol=1e-6)
        np.testing.assert_allclose(seen.f.T, line(seen.x.T), atol=1e-6)
