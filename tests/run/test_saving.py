import json
from typing import NamedTuple

import chex
import jax
import numpy as np
import pytest
from support import DATA, SMALL, assert_same_run, line, on_host, output, python, two_bowls

import moga_jax as moga


@pytest.fixture
def again(tmp_path):
    def through_a_file(value):
        moga.save(tmp_path / "saved.npz", value)
        return moga.load(tmp_path / "saved.npz")

    return through_a_file


def assert_equal(a, b):
    assert type(a) is type(b)
    jax.tree.map(
        lambda *pair: np.testing.assert_array_equal(*pair, strict=True), *(vars(r) for r in (a, b))
    )


def test_results_of_every_kind(again):
    impossible = on_host(line, A=[[1, 0], [-1, 0]], b=[0.2, -0.8])
    runs = moga.minimize_batch([two_bowls(), two_bowls(), impossible, on_host(line)], SMALL)
    for pair in zip(again(runs), runs, strict=True):
        assert_equal(*pair)
    assert_equal(again(runs[0]), runs[0])
    assert len(again(runs[:0])) == 0


def test_a_study(again):
    study = moga.sweep(
        two_bowls(),
        SMALL,
        seeds=[0, 2**64 - 1],
        max_stall_generations=[None, 5],
        max_time=[np.inf],
        initial_range=[(0, 1)],
    )
    loaded = again(study)
    assert (loaded.settings, loaded.seeds, repr(loaded)) == (
        study.settings,
        study.seeds,
        repr(study),
    )
    np.testing.assert_array_equal(loaded.hypervolumes, study.hypervolumes)


class Pair(NamedTuple):
    second: float
    first: float


def test_structured_variables_need_no_class(again):
    like = {"a": [Pair(0.0, 0.0), None], "b": (np.zeros((2, 2)),)}
    problem = moga.Problem(lambda v: line(v["a"][0]), variables=like, lb=0, ub=1, host=True)
    result = moga.minimize(problem, SMALL.replace(max_generations=1))
    variables, loaded = result.variables, again(result).variables
    expected = variables | {"a": [variables["a"][0]._asdict(), None]}
    chex.assert_trees_all_equal(loaded, expected)


@pytest.mark.slow
def test_the_outputs_of_gamultiobj(again):
    options = {"Display": "off", "PopulationSize": 20, "MaxGenerations": 3}
    solution = moga.gamultiobj(lambda x: (x @ x, (x - 1) @ (x - 1)), 2, options)
    loaded = again(solution)
    jax.tree.map(
        np.testing.assert_array_equal,
        *(s._replace(output=dict(s.output)) for s in (loaded, solution)),
    )


def test_numpy_alone_reads_the_file(tmp_path):
    result = moga.minimize(two_bowls(), SMALL)
    moga.save(tmp_path / "result.npz", result)
    with np.load(tmp_path / "result.npz", allow_pickle=False) as file:
        assert json.loads(file["header"].item())["version"] == 5
        np.testing.assert_array_equal(file["results/0/f"], result.f)


def test_mistakes(tmp_path):
    result = moga.minimize(two_bowls(), SMALL, checkpoint=tmp_path / "run.npz")
    with pytest.raises(ValueError, match="is a checkpoint"):
        moga.save(tmp_path / "run.npz", result)
    with pytest.raises(TypeError, match="path must be a file name"):
        moga.save(result, tmp_path / "result.npz")
    with pytest.raises(TypeError, match="not ndarray"):
        moga.save(tmp_path / "result.npz", result.x)
    with pytest.raises(FileNotFoundError):
        moga.load(tmp_path / "result.npz")
    assert_same_run(moga.load(tmp_path / "run.npz"), result)


def test_version_1_files_open():
    study = moga.load(DATA / "version-1-study.npz")
    assert study.table()["pareto_fraction"].tolist() == [0.5, 1]
    for run, volume in zip(study.runs, study.hypervolumes.ravel(), strict=True):
        np.testing.assert_allclose(run.f[:, 1], ((run.x - 1) ** 2).sum(1), atol=1e-6)
        assert volume == pytest.approx(moga.hypervolume(run.f, study.reference_point))
        assert (run.generations, len(run.history.spread), len(run.population.x)) == (10, 11, 20)
    state = moga.load(DATA / "version-1-state.npz")
    assert moga.nsga2(two_bowls(), SMALL).step(state, jax.random.key(0)).generation == 1


def one_round(state):
    ga = moga.nsga2(on_host(line), SMALL)
    x = np.asarray(ga.ask(state, jax.random.key(int(state.generation) + 1)))
    return ga.tell(state, x, np.stack(line(x.T), 1))


@pytest.mark.slow
def test_ask_and_tell_across_processes(tmp_path):
    state = moga.nsga2(on_host(line), SMALL).prepare(jax.random.key(0))
    moga.save(file := tmp_path / "state.npz", state)
    for _ in range(2):
        state = one_round(state)
        code = "from run.test_saving import *\n"
        code += "moga.save(sys.argv[1], one_round(moga.load(sys.argv[1])))"
        output(python(code, file))
    chex.assert_trees_all_equal(moga.load(file), state)
