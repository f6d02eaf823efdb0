import io
import itertools
import os
import signal
import subprocess
import sys
import threading

import jax
import moocore
import numpy as np
import pandas as pd
import pytest
from support import ROOT, SMALL, assert_same_run, compilations, line, on_host, two_bowls

import moga_jax as moga
from moga_jax.results import history
from moga_jax.run.driver import loop


def test_each_run_of_a_batch_equals_its_own_single_run():
    options = SMALL.replace(max_generations=400)
    runs = moga.minimize_batch(two_bowls(), options, seeds=range(9))
    assert len(runs) == 9 and len({run.generations for run in runs}) > 1
    for seed, run in enumerate(runs):
        assert_same_run(run, moga.minimize(two_bowls(), options, seed=seed))
    assert len(runs[2:5]) == 3 and "9 runs" in repr(runs)


def test_seeds_may_be_keys():
    expected = moga.minimize(two_bowls(), SMALL, seed=5)
    for seed in (jax.random.key(5), jax.random.PRNGKey(5), np.int64(5), jax.numpy.array(5)):
        assert_same_run(moga.minimize(two_bowls(), SMALL, seed=seed), expected)
    keys = jax.random.split(jax.random.key(0, impl="rbg"), 2)
    first, second = moga.minimize_batch(two_bowls(), SMALL, seeds=keys)
    assert not np.array_equal(first.x, second.x)


def test_problems_are_paired_with_seeds():
    problems = [two_bowls((1, 1)), on_host(line), two_bowls((-1, 0), lb=-3)]
    runs = moga.minimize_batch(problems, SMALL, seeds=[7, 8, 9])
    for problem, seed, run in zip(problems, [7, 8, 9], runs, strict=True):
        assert_same_run(run, moga.minimize(problem, SMALL, seed=seed))
    with pytest.raises(ValueError, match="3 problems but 2 seeds"):
        moga.minimize_batch(problems, SMALL, seeds=[0, 1])


def test_chunk_length_and_progress_change_nothing(monkeypatch):
    options = SMALL.replace(max_generations=1100, max_stall_generations=None)
    expected = moga.minimize(two_bowls(), options)
    assert expected.generations > 2 * history.MOST_GENERATIONS
    monkeypatch.setattr(loop, "CHUNK_SECONDS", 0)
    monkeypatch.setattr(sys, "stderr", io.StringIO())
    assert_same_run(moga.minimize(two_bowls(), options, progress=True), expected)
    assert "1100/1100" in sys.stderr.getvalue()


@pytest.mark.slow
def test_a_new_process_gives_the_same_result():
    code = "from support import *; print(moga.minimize(two_bowls(), SMALL).x.tobytes().hex())"
    output = subprocess.check_output([sys.executable, "-c", code], cwd=ROOT / "tests", text=True)
    assert output.strip() == moga.minimize(two_bowls(), SMALL).x.tobytes().hex()


def test_ctrl_c_hands_over_every_run_so_far():
    moga.minimize(two_bowls(), SMALL)
    endless = SMALL.replace(max_generations=np.inf, max_stall_generations=None, max_time=20)
    # A background job inherits a handler that ignores the signal.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    threading.Timer(1.5, os.kill, (os.getpid(), signal.SIGINT)).start()
    with pytest.raises(KeyboardInterrupt) as caught:
        moga.minimize_batch(two_bowls(), endless, seeds=range(8))
    partial = caught.value.partial_result
    assert len(partial) == 8 and partial[0].exitflag == -1 and len(partial[0].x)


def test_sweep_scores_every_run_against_one_point():
    axes = {"pareto_fraction": [0.2, 0.5, 1.0], "population_size": [20, 12]}
    with compilations() as compiled:
        study = moga.sweep(two_bowls(), SMALL, seeds=[4, 5, 6], **axes)
    assert sum("chunk" in name for name in compiled) <= 2

    table = pd.DataFrame(study.table())
    cells = list(table[[*axes, "seed"]].itertuples(index=False, name=None))
    assert cells == list(itertools.product(*axes.values(), [4, 5, 6]))
    assert table.front_size[:6].tolist() == [4, 4, 4, 3, 3, 3]
    volumes = [moocore.hypervolume(run.f, ref=study.reference_point) for run in study.runs]
    np.testing.assert_allclose(table.hypervolume, volumes)
    assert all((run.f < study.reference_point).all() for run in study.runs)
    assert_same_run(
        study.runs[7], moga.minimize(two_bowls(), SMALL.replace(pareto_fraction=0.5), seed=5)
    )

    quartiles = table.groupby(list(axes), sort=False).hypervolume
    for name, share in (("q1", 0.25), ("median", 0.5), ("q3", 0.75)):
        np.testing.assert_allclose(
            study.summary()[f"hypervolume_{name}"], quartiles.quantile(share)
        )
    assert f"{study.reference_point[0]:.6g}" in repr(study)


def test_sweep_takes_a_reference_point_and_axes_of_any_kind():
    study = moga.sweep(
        two_bowls(), SMALL, seeds=[0], reference_point=(3, 3), max_stall_generations=[None, 5]
    )
    assert study.table()["max_stall_generations"].tolist() == [None, 5]
    assert study.hypervolumes[0, 0] == moga.hypervolume(study.runs[0].f, (3, 3))
