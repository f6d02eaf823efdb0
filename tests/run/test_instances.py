"""Instances as an axis of a sweep, IGD as its measure, and the table of a batch."""

import moocore
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist
from support import SMALL, assert_same_run, compilations, line, on_host, two_bowls

import moga_jax as moga
from moga_jax.results.study import compute_quartiles

CENTRES = {"near": np.float32([0.1, 0.1]), "far": np.float32([2, 2])}
SHARE = np.linspace(0, 1, 50)[:, None]
FRONTS = {n: float(c @ c) * np.hstack([SHARE, 1 - SHARE]) ** 2 for n, c in CENTRES.items()}


def sweep(**more):
    axes = {"args": CENTRES, "max_generations": [0, 30]} | more
    return moga.sweep(two_bowls(), SMALL, seeds=range(8), **axes)


def test_instances_share_a_program_and_are_compared_each_on_its_own():
    moga.minimize(two_bowls(), SMALL)
    with compilations() as names:
        study = sweep()
    assert not names and [*study.reference_point] == ["near", "far"]
    for name, centre in CENTRES.items():
        run = study.select(args=name, max_generations=30)[5]
        assert_same_run(run, moga.minimize(two_bowls(centre), SMALL, seed=5))
        table = pd.DataFrame(study.table()).query("args == @name and max_generations == 30")
        volume = moocore.hypervolume(run.f, ref=study.reference_point[name])
        assert table.hypervolume.iloc[5] == pytest.approx(volume)
    assert study.compare()["significant"].tolist() == [True, False, True, False]
    with pytest.raises(ValueError, match="leave args out"):
        study.compare(args="near")


def test_instances_of_several_problems():
    problems = {"a": two_bowls(), "b": two_bowls(ub=3)}
    points = {"a": [9, 9], "b, far": [8, 8], "near": [7, 7]}
    study = moga.sweep(problems, SMALL, seeds=[0], args=CENTRES, reference_point=points)
    found = {name: point[0] for name, point in study.reference_point.items()}
    assert found == {"a, near": 9, "a, far": 9, "b, near": 7, "b, far": 8}


def test_a_true_front_makes_igd_the_measure(tmp_path):
    study = sweep(true_front=FRONTS, checkpoint=tmp_path / "work.npz")
    table = study.table()
    pairs = zip(table["args"], study.runs, strict=True)
    expected = [cdist(FRONTS[name], run.f).min(1).mean() for name, run in pairs]
    np.testing.assert_allclose(table["igd"], expected, rtol=1e-6)
    medians = np.median(np.reshape(expected, (4, 8)), 1)
    np.testing.assert_allclose(study.summary()["igd_median"], medians, rtol=1e-6)
    assert study.measure == "igd" and "IGD (quartiles)" in repr(study)
    assert (study.compare()["difference"][::2] > 0).all()
    assert (study.compare(measure="hypervolume")["difference"][::2] < 0).all()
    moga.save(tmp_path / "study.npz", study)
    for file in ("study.npz", "work.npz"):
        assert repr(moga.load(tmp_path / file)) == repr(study)


def test_a_host_functions_true_front_is_matched_by_name():
    problem = on_host(lambda x: {"b": x[0], "a": 2 * line(x)[1]})
    front = pd.DataFrame({"a": 2 - 2 * SHARE[:, 0], "b": SHARE[:, 0]})
    study = moga.sweep(problem, SMALL, seeds=[0], true_front=front)
    assert study.table()["igd"][0] == pytest.approx(moga.igd(study.runs[0], front))
    np.testing.assert_array_equal(study.true_front, front[["b", "a"]])


@pytest.mark.parametrize(
    ("settings", "complaint"),
    [
        ({"true_front": {"near": FRONTS["near"]}}, "none for 'far'"),
        ({"true_front": FRONTS | {"farr": SHARE}}, "farr"),
        ({"true_front": np.ones((5, 3))}, r"shape \(points, 2\)"),
        ({"true_front": [[0, np.inf]]}, "NaN or inf"),
        ({"args": 1.0}, "must list the values"),
    ],
)
def test_mistakes(settings, complaint):
    with pytest.raises((TypeError, ValueError), match=complaint):
        sweep(**settings)


def test_the_keys_of_args_are_no_instances():
    problem = moga.Problem(lambda x, a: x * a["load"], n_var=2, lb=0, ub=1, args={"load": 1.0})
    with pytest.raises(ValueError, match="is one of its keys"):
        moga.sweep(problem, args={"load": [1.0, 2.0]})
    with pytest.raises(ValueError, match="Pass true_front= to sweep"):
        sweep().compare(measure="igd")


def test_a_batch_has_a_row_for_each_run(tmp_path):
    flipped = on_host(lambda x: {"gain": -x[0], "cost": line(x)[1]}, maximize="gain")
    hopeless = on_host(line, ineq=lambda x: 1.0)
    problems, seeds = [two_bowls(), flipped, two_bowls(), hopeless], [7, 2**63 + 1, 9, 0]
    runs = moga.minimize_batch(problems, SMALL, seeds=seeds)
    table = pd.DataFrame(runs.table())
    assert table.problem.tolist() == [0, 1, 0, 2] and table.seed.tolist() == seeds
    assert table.front_size.tolist() == [len(run.x) for run in runs]
    assert table["best_gain"][1] == runs[1].f[:, 0].max() and table["best_gain"].count() == 1
    assert table["best_f[1]"][2] == runs[2].f[:, 1].min()
    both = np.float64(np.vstack([runs[0].f, runs[2].f]))
    volume = moocore.hypervolume(runs[2].f, ref=both.max(0) + 0.1 * np.ptp(both, axis=0))
    assert table.hypervolume[2:].tolist() == pytest.approx([volume, 0])
    moga.save(tmp_path / "runs.npz", runs)
    pd.testing.assert_frame_equal(pd.DataFrame(moga.load(tmp_path / "runs.npz").table()), table)


def test_the_seed_of_a_result_repeats_it():
    run = moga.minimize(two_bowls(), SMALL, seed=None)
    assert_same_run(run, moga.minimize(two_bowls(), SMALL, seed=run.seed))


@given(seed=st.integers(0, 2**32 - 1), count=st.integers(1, 9))
def test_quartiles(seed, count):
    rng = np.random.default_rng(seed)
    values = np.where(rng.random((5, count)) < 0.2, np.nan, rng.normal(size=(5, count)))
    expected = pd.DataFrame(values).quantile([0.25, 0.5, 0.75], axis=1)
    np.testing.assert_allclose(compute_quartiles(values), expected, atol=1e-12)


def test_quartiles_beside_an_infinite_igd():
    assert compute_quartiles(np.array([[1, 2, 3, np.inf, np.inf]])).ravel().tolist() == [
        2,
        3,
        np.inf,
    ]
