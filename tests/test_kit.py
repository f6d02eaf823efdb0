"""The command for an accelerator, rehearsed on the CPU."""

import gc
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from kit import cases, checks, cuda_pools, plan, pools, supervisor
from kit.supervisor import Part
from support import ROOT

import moga_jax as moga
from moga_jax.kernels.cuda import choice
from moga_jax.kernels.native import Kernel


def test_every_kernel_algorithm_and_feature_is_checked():
    kernels = {thing.definition for thing in gc.get_objects() if type(thing) is Kernel}
    checked = {kernel.definition for group in pools.GROUPS.values() for kernel, *_ in group}
    with_cuda = {case.kernel.definition for case in cuda_pools.CASES.values()}
    assert checked | with_cuda == {
        kernel for kernel in kernels if "<locals>" not in kernel.__qualname__
    }
    assert set(plan.KERNELS) == pools.GROUPS.keys()
    assert [name for g in plan.CUDA_KERNELS for name in cuda_pools.GROUPS[g]] == [*cuda_pools.CASES]
    assert plan.IN_A_GRAPH in choice.ONE_GRAPH.values()
    baselines = set(moga.baselines.__all__) - {"convergence", "deviation", "diversity"}
    assert {*baselines, *cases.features()} <= {*plan.ALGORITHMS, *plan.FEATURES}


@pytest.mark.parametrize("platform", ["gpu", "tpu", "cpu"])
def test_each_part_has_its_own_name_and_a_place_in_the_report(platform):
    names = [part.name for part in plan.parts(platform)]
    assert len({plan.order(name) for name in names}) == len(names)
    if platform == "gpu":
        for runs in ("1", "256", "4,096", "32,768"):
            assert {f"generation, TNK, {runs} x 100, {form}" for form in plan.FORMS} <= set(names)


def outcomes(tmp_path, *parts, jobs=1, seconds=60):
    found = supervisor.run(parts, jobs, time.monotonic() + seconds, tmp_path)
    return {outcome.name: outcome[1:] for outcome in found}


def test_a_part_that_fails_crashes_or_hangs_does_not_stop_the_rest(tmp_path, monkeypatch):
    monkeypatch.setattr(supervisor, "PART_SECONDS", 3)
    parts = Part("hangs", "time.sleep", (99,)), Part("fails", "math.sqrt", ("a",))
    found = outcomes(tmp_path, *parts, Part("dies", "os._exit", (7,)), Part("b", "math.sqrt", (4,)))
    assert found.pop("fails")[1].startswith("TypeError: must be real")
    assert found == {
        "hangs": (False, "out of time"),
        "dies": (False, "it crashed with status 7"),
        "b": (True, "2.0"),
    }


def test_it_ends_at_the_deadline(tmp_path):
    found = outcomes(tmp_path, *(Part(name, "time.sleep", (99,)) for name in "ab"), seconds=0.5)
    assert found == {"a": (False, "out of time"), "b": (False, "not started in time")}


BESIDE = """
import os, time, psutil
from kit.supervisor import wait_for_turn

def work(folder):
    while not os.path.exists(f"{folder}/done"):
        time.sleep(0.05)
    return "went on"

def look(folder):
    wait_for_turn()
    others = [p for p in psutil.Process().parent().children() if "beside.work" in str(p.cmdline())]
    while others[0].status() != "stopped":
        time.sleep(0.05)
    open(f"{folder}/done", "w").close()
    return len(others)
"""


def test_the_others_stand_still_while_one_is_timed(tmp_path, monkeypatch):
    (tmp_path / "beside.py").write_text(BESIDE)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    parts = (Part(name, f"beside.{name}", (str(tmp_path),)) for name in ("work", "look"))
    assert outcomes(tmp_path, *parts, jobs=2) == {"look": (True, "1"), "work": (True, "went on")}


def test_a_wrong_kernel_is_caught(monkeypatch):
    kernel, make, compare = pools.GROUPS["stop"][2]
    monkeypatch.setitem(pools.GROUPS, "stop", [(kernel, make, compare)])
    monkeypatch.setattr(kernel, "definition", lambda count, failures, f: (count + len(f), failures))
    with pytest.raises(AssertionError, match=r"count_evaluations on \d+ of 40 pools"):
        checks.kernels("stop")


def test_a_false_score_is_caught():
    result = moga.minimize(problem := moga.problems.fon(), moga.Options(max_generations=0))
    checks.assert_true_scores(problem, [result])
    with pytest.raises(AssertionError, match="f is not fun"):
        checks.assert_true_scores(
            problem.replace(fun=lambda x: np.float32(1.001) * x[:2]), [result]
        )


@pytest.mark.slow
def test_a_rehearsal_of_each_kind_of_part(tmp_path):
    names = (
        *("kernels, breeding", "kernels, stop", "fronts, nsga2, JAX in one graph"),
        "kernels, CUDA, breeding",
        *("1,024, CPU", "batch, ZDT1, 16 x 100, CPU", "first result, CPU", "sweep, CPU"),
    )
    command = [sys.executable, ROOT / "scripts/accelerator.py", *names, "--logs", tmp_path]
    text = subprocess.check_output(command, text=True, cwd=Path(tmp_path))
    assert "0 of 8 parts failed" in text and "µs, to generation" in text and "seeds repeat" in text
