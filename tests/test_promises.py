"""What was released keeps working, and what it stored still opens. Never remake tests/data."""

import json
import pickle
import shutil

import jax
import numpy as np
import pandas as pd
import public_names
import pytest
from benchmarks.accelerator_forms import planned_for_an_accelerator
from support import DATA, SMALL, line, on_host

import moga_jax as moga

KEY = jax.random.key(0)
FIVE = SMALL.replace(max_generations=5)


@pytest.fixture(scope="module")
def pickled():
    return pickle.loads((DATA / "first-release.pickle").read_bytes())


@pytest.mark.parametrize("release", ["first", "second", "third"])
def test_every_released_name_and_signature_remains(release):
    now = public_names.describe()
    for name, before in json.loads((DATA / f"{release}-release.json").read_text()).items():
        assert set(before) <= set(now[name]), name
        positional = [parameter for parameter in before if " POSITIONAL" in parameter]
        assert now[name][: len(positional)] == positional, name
        added = set(now[name]) - set(before)
        assert not [p for p in added if p.endswith(" ") and " VAR_" not in p], f"{name} needs more"


def test_pickled_results_open(pickled):
    result, batch, study = (pickled[name] for name in ("result", "batch", "study"))
    assert (type(result), type(batch), type(study)) == (moga.Result, moga.Batch, moga.Study)
    np.testing.assert_allclose(result.f[:, 1], (1 + result.x[:, 1]) / result.x[:, 0], rtol=1e-6)
    assert len(result.history.spread) == 6 and len(batch.merge().f) >= 2
    assert study.table()["pareto_fraction"].tolist() == [0.5, 0.5, 1, 1]
    assert all(repr(value) for value in (result, batch, study))
    assert pickled["options"].replace(population_size=30).local_search.steps == 7


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        pytest.param(
            "nsga2", {"archive_size": 8, "constraint_handling": "penalty"}, marks=pytest.mark.slow
        ),
        ("paes", {}),
        pytest.param("spea", {}, marks=pytest.mark.slow),
    ],
)
def test_pickled_states_go_on_in_a_scan(pickled, name, settings):
    algorithm = getattr(moga.baselines, name, moga.nsga2)
    ga, state = algorithm(moga.problems.constr(), FIVE.replace(**settings)), pickled["states"][name]
    later = jax.lax.scan(lambda s, key: (ga.step(s, key), None), state, jax.random.split(KEY))[0]
    assert (later.generation, later.evaluations) == (3, 80)


@pytest.mark.slow
def test_a_version_1_checkpoint_with_a_memory_resumes(tmp_path):
    file = shutil.copy(DATA / "version-1-paes.npz", tmp_path)
    before, longer = moga.load(file), FIVE.replace(max_generations=9)
    result = moga.minimize(
        moga.problems.constr(), longer, algorithm=moga.baselines.paes, checkpoint=file
    )
    assert (result.generations, result.evaluations) == (9, 200)
    np.testing.assert_array_equal(result.history.best[:6], before.history.best)


def test_the_second_releases_pickles_and_study_open(tmp_path):
    pickled = pickle.loads((DATA / "second-release.pickle").read_bytes())
    moga.save(tmp_path / "study.npz", pickled["study"])
    for study in (
        pickled["study"],
        *map(moga.load, (tmp_path / "study.npz", DATA / "version-2-study.npz")),
    ):
        assert set(study.table()["pareto_fraction"]) == {0.5, 1} and "p_value" in study.compare()
        run = study.select(pareto_fraction=1)[0]
        np.testing.assert_allclose(run.f[:, 1], (1 + run.x[:, 1]) / run.x[:, 0], rtol=1e-6)
    assert repr(pickled["result"]) and pickled["result"].table()
    assert pickled["problem"].replace(has_aux=True).labels == pickled["problem"].labels
    assert pickled["options"].replace(max_generations=1).record_every is None


def test_the_third_releases_pickles_open():
    pickled = pickle.loads((DATA / "third-release.pickle").read_bytes())
    for result in (pickled["result"], moga.minimize(pickled["problem"], pickled["options"])):
        np.testing.assert_allclose(result.table()["r"], result.f[:, 0], rtol=1e-6)
    assert "generation" in pickled["result"].evaluated.table() and len(pickled["batch"]) == 2
    assert len(pickled["study"].runs) == 4 and pickled["solution"].output.generations == 2
    ga = moga.adaptive(moga.problems.constr(), pickled["options"])
    assert jax.eval_shape(ga.step, pickled["states"]["adaptive"], KEY).x.shape == (8, 2)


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


@pytest.mark.slow
def test_the_first_manuals_algorithm_runs():
    from moga_jax.algorithm import assemble
    from moga_jax.generation import Rules
    from moga_jax.state import Members

    from moga_jax import breeding, survivors

    def propose(problem, options, state, key):
        return breeding.mutants(problem, options, state, key, state.x)

    def accept(problem, options, state, children):
        kept = survivors.of_one(problem, options, children, Members.of(state))
        return survivors.next_generation(problem, options, state, children, kept)

    rules = Rules("mutation_only", ("pareto_fraction", "archive_size"), propose, accept)
    result = moga.minimize(
        moga.problems.fon(),
        SMALL.replace(max_generations=200),
        algorithm=lambda problem, options=None: assemble(rules, problem, options),
    )
    assert moga.igd(result.f, moga.problems.true_front("fon")) < 0.06
