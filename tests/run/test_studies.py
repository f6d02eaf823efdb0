"""Sweeps over problems and algorithms, recorded fronts, comparisons and partial studies."""

import dataclasses
import functools
import pickle

import numpy as np
import pytest
from jax.tree_util import Partial
from scipy import stats
from support import SMALL, Recorder, assert_same_run, line, on_host, one_run_at_a_time, two_bowls

import moga_jax as moga
from moga_jax.results import comparison, history
from moga_jax.results.grid import label_values

PROBLEMS = {"near": two_bowls(), "far": two_bowls((2, 2))}


@pytest.fixture(scope="module")
def study():
    return moga.sweep(
        PROBLEMS,
        SMALL.replace(record_every=10),
        seeds=range(12),
        reference_point={"near": (3, 3)},
        algorithm={"first": moga.nsga2, "second": moga.nsga2},
        pareto_fraction=[0.1, 1],
    )


def test_each_run_is_in_its_cell(study, tmp_path):
    table = study.table()
    assert table["problem"].tolist() == ["near"] * 48 + ["far"] * 48
    assert table["algorithm"].tolist() == (["first"] * 24 + ["second"] * 24) * 2
    assert (table["seconds"] > 0).all() and not table["gradient_evaluations"].any()
    run = study.select(problem="far", algorithm="second", pareto_fraction=0.1)[5]
    assert_same_run(run, moga.minimize(PROBLEMS["far"], SMALL.replace(pareto_fraction=0.1), seed=5))
    assert study.hypervolumes[6, 5] == moga.hypervolume(run.f, study.reference_point["far"])
    assert study.reference_point["near"].tolist() == [3, 3]
    moga.save(tmp_path / "study.npz", study)
    for copy in (moga.load(tmp_path / "study.npz"), pickle.loads(pickle.dumps(study))):
        assert repr(copy) == repr(study)
        np.testing.assert_array_equal(copy.runs[7].fronts.f[2], study.runs[7].fronts.f[2])
    with pytest.raises(ValueError, match="Did you mean 'far'"):
        study.select(problem="fra")


@pytest.mark.parametrize("problem", [two_bowls(), on_host(line)], ids=["compiled", "host"])
def test_a_recorded_front_is_that_of_a_shorter_run(problem, tmp_path):
    options = SMALL.replace(record_every=3, max_stall_generations=None)
    last = 4 * history.count_front_slots(options) + 1
    for limit in (10, last):
        result = moga.minimize(
            problem, options.replace(max_generations=limit), checkpoint=tmp_path / "run.npz"
        )
    plain = options.replace(record_every=None)
    assert_same_run(result, moga.minimize(problem, plain.replace(max_generations=last)))
    assert result.fronts.generations.tolist() == [*range(0, last, 3), last]
    for i in (0, 4, 70, -1):
        shorter = moga.minimize(
            problem, plain.replace(max_generations=int(result.fronts.generations[i]))
        )
        assert set(map(tuple, result.fronts.f[i])) == set(map(tuple, shorter.f))
        assert result.fronts.evaluations[i] == shorter.evaluations


def test_no_two_values_share_a_label():
    def jitter(key, x, size=0):
        return x

    values = [Partial(jitter, size=0.1), functools.partial(jitter, size=0.2), lambda: 0, lambda: 1]
    assert list(label_values("mutation", values)) == [
        "jitter(size=0.1)",
        "jitter(size=0.2)",
        "<lambda>",
        "<lambda> #2",
    ]


def test_compare_finds_the_real_difference_alone(study):
    found = study.compare()
    assert found["significant"].tolist() == [True, False] * 4
    assert (found["effect_size"][::2] == -1).all() and (found["high"][::2] < 0).all()
    assert repr(study).count(" * ") == 4 + 1  # and the note
    named = study.compare("first")
    assert (named["p_value"] == 1).all() and not named["difference"].any()
    assert study.compare(pareto_fraction=0.1)["effect_size"].tolist() == [0, 1] * 4


@pytest.mark.parametrize("seeds", [5, 6])
def test_a_study_says_when_its_seeds_are_too_few(seeds):
    study = moga.sweep(two_bowls(), SMALL, seeds=range(seeds), pareto_fraction=[0.1, 1])
    assert ("Run at least 6" in repr(study)) == (seeds == 5)
    assert study.compare()["significant"].any() == (seeds == 6)


@pytest.mark.parametrize("family", [1, 3, 6, 66])
def test_the_seeds_needed_are_the_fewest_that_can_show_a_difference(family):
    needed = comparison.count_seeds_needed(family, 0.05)
    p = [family * stats.wilcoxon(np.arange(1, n + 1)).pvalue for n in (needed - 1, needed)]
    assert p[0] >= 0.05 > p[1]


def test_a_case_from_the_textbook():
    """Hollander and Wolfe's depression scores: p is 20 / 512, and the estimate 0.46."""
    before = np.array([1.83, 0.50, 1.62, 2.48, 1.68, 1.88, 1.55, 3.06, 1.30])
    after = np.array([0.878, 0.647, 0.598, 2.05, 1.06, 1.29, 1.06, 3.14, 1.29])
    found = comparison.compare_paired(before, after, 0.05)
    assert found[:5] == pytest.approx((0.46, 0.01, 0.786, 35 / 45, 20 / 512))
    for end, outward in ((found.low, -1e-6), (found.high, 1e-6)):
        p = [stats.wilcoxon(before - after - end - k * outward).pvalue for k in (-1, 1)]
        assert p[0] > 0.05 >= p[1]
    np.testing.assert_allclose(
        comparison.correct_by_holm(np.array([0.04, 0.01, 0.03]), 3), [0.06, 0.03, 0.06]
    )


@pytest.mark.slow(older_jax=True)
def test_settings_that_are_alike_seldom_raise_an_alarm(study):
    rng, alarms = np.random.default_rng(0), []
    for _ in range(150):
        volumes = 5 * rng.normal(size=12) + rng.standard_t(3, (8, 12))  # a seed's luck is shared
        alarms += [
            *dataclasses.replace(study, hypervolumes=volumes)
            .compare()["significant"]
            .reshape(2, 4)
            .any(1)
        ]
    assert 0 < np.mean(alarms) <= 0.06


def test_an_interrupted_sweep_is_a_study_and_a_sequence(tmp_path):
    def interrupt(progress):
        if (progress.run, progress.generation) == (4, 3):
            raise KeyboardInterrupt

    call = functools.partial(
        moga.sweep,
        two_bowls(),
        SMALL,
        seeds=range(3),
        pareto_fraction=[0.3, 1],
        checkpoint=tmp_path / "run.npz",
    )
    with pytest.raises(KeyboardInterrupt) as caught, one_run_at_a_time():
        call(callback=interrupt)
    raised, loaded = caught.value.partial_result, moga.load(tmp_path / "run.npz")
    moga.save(tmp_path / "partial.npz", raised)
    assert (len(raised), raised[5], len(loaded)) == (6, None, 5) and isinstance(loaded, moga.Batch)
    for partial in (raised, loaded, moga.load(tmp_path / "partial.npz")):
        assert isinstance(partial, moga.Study) and "Only 4 of 6 runs" in repr(partial)
        assert partial.table()["seed"].tolist() == [0, 1, 2, 0, 1] and len(partial.merge().f)
    assert_same_run(call().runs[4], moga.minimize(two_bowls(), SMALL, seed=1))


def test_a_checkpoint_takes_more_seeds_and_values(tmp_path):
    fun, options = Recorder(), SMALL.replace(max_generations=3)
    call = functools.partial(moga.sweep, on_host(fun), options, checkpoint=tmp_path / "run.npz")
    call(seeds=[1, 2], pareto_fraction=[1])
    study = call(seeds=range(4), pareto_fraction=[0.5, 1])
    assert len(fun.seen) == study.table()["evaluations"].sum() + 1  # to recognise the function
    assert_same_run(study.runs[5], moga.minimize(on_host(line), options, seed=1))
    with pytest.raises(ValueError, match="seeds"):
        call(seeds=range(2), pareto_fraction=[0.5, 1])


def test_curves_of_hypervolume_and_igd(study):
    import matplotlib.pyplot as plt

    plt.switch_backend("Agg")
    near, far = moga.plot.convergence(study, "hypervolume", by="evaluations")
    assert (near.get_title(), len(far.lines)) == ("near", 4)
    assert far.lines[1].get_xdata().tolist() == [20, 220, 420, 620]
    assert far.lines[1].get_ydata()[-1] == pytest.approx(np.median(study.hypervolumes[5]))
    igd = moga.plot.convergence(study, "igd", problem="near").lines[1].get_ydata()
    assert igd[-1] < igd[0] / 3
    plt.close("all")
    with pytest.raises(ValueError, match="record_every"):
        moga.plot.convergence(moga.minimize(two_bowls(), SMALL), "hypervolume")


def test_axes_as_users_write_them():
    short = SMALL.replace(max_generations=0)
    study = moga.sweep(on_host(line), short, seeds=[0], crossover_rate=np.arange(0.1, 0.4, 0.1))
    assert list(study.select(crossover_rate=0.3)) == [study.runs[2]]
    axes = {"constraint_handling": ["domination", "penalty"], "penalty": [1.0, 10.0]}
    study = moga.sweep(on_host(line, ineq=lambda x: 0.5 - x[0]), short, seeds=[0], **axes)
    assert_same_run(*study.select(constraint_handling="domination"))
    assert len(study.runs) == 4
