"""With a checkpoint, no answer of a host function is paid for twice."""

import collections
import json
import os
import shutil
import time
from typing import NamedTuple

import numpy as np
import psutil
import pytest
from support import (
    SMALL,
    Recorder,
    assert_same_run,
    is_alive,
    line,
    on_host,
    output,
    python,
    two_bowls,
    wait_until,
)

import moga_jax as moga
from moga_jax.storage import files

KEPT = SMALL.replace(max_generations=4, keep_evaluations=True)
SEARCH = moga.GradientSearch(interval=None, final_steps=2)
slow = pytest.mark.slow


def circle(x):
    return moga.Scores(x, eq=x @ x - 1)


def holed(x):
    return 1 / 0 if 0.4 < x[0] < 0.6 else (line(x), {"sum": x.sum()})


class Case(NamedTuple):
    fun: object = line
    problem: dict = {}  # noqa: RUF012
    options: moga.Options = KEPT
    algorithm: object = moga.nsga2


CASES = {
    "plain": Case(),
    "blocks": Case(lambda x: np.stack(line(x.T), 1), {"vectorized": True}),
    "failures": Case(holed, {"has_aux": True, "on_error": "continue"}),
    "noise": Case(lambda x, rng: line(x) + rng.normal(size=2), {"stochastic": True}),
    "equality": Case(circle),
    "own equality": Case(np.array, {"eq": lambda x: x @ x - 1}),
    "search": Case(options=KEPT.replace(local_search=SEARCH)),
    "adaptive": Case(algorithm=moga.adaptive),
    "paes": Case(algorithm=moga.baselines.paes),
}
QUICK = ("plain", "blocks", "failures")


@pytest.mark.filterwarnings("ignore:An evaluation")
@pytest.mark.parametrize("name", [pytest.param(n, marks=[slow] * (n not in QUICK)) for n in CASES])
def test_the_files_at_any_call_resume_to_the_unbroken_run(tmp_path, name):
    """What is on disk as a call begins is what a kill during that call would leave."""
    case, calls, copies = CASES[name], [], {}
    (folder := tmp_path / "live").mkdir()

    def run(fun, **more):
        problem = on_host(fun, **case.problem)
        return moga.minimize(problem, case.options, algorithm=case.algorithm, **more)

    class Counting:
        """A closure would count as edited whenever its count has changed."""

        __slots__ = ()

        def __call__(self, *arguments):
            return watch(*arguments)

    def watch(*arguments):
        if len(calls) in copies and copies[len(calls)] is None:
            copies[len(calls)] = shutil.copytree(folder, tmp_path / str(len(calls)))
        calls.append(0)
        return case.fun(*arguments)

    unbroken, total = run(Counting()), len(calls)
    copies |= dict.fromkeys([*np.random.default_rng(0).integers(2, total, 3).tolist(), total - 1])
    calls.clear()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("moga_jax.evaluation.source.hash_problem", lambda *_: "the same")
        assert_same_run(run(Counting(), checkpoint=folder / "run.npz"), unbroken)
        for made, copy in copies.items():
            calls.clear()
            resumed = run(Counting(), checkpoint=copy / "run.npz")
            assert_same_run(resumed, unbroken)
            np.testing.assert_equal(resumed.evaluated.table(), unbroken.evaluated.table())
            np.testing.assert_equal(resumed.aux, unbroken.aux)
            assert len(calls) <= total - made + 1  # one call recognises the function
            assert os.listdir(copy) == ["run.npz"]


def copy_midway(tmp_path, options):
    def copy(progress):
        if progress.generation == 2:
            shutil.copytree(tmp_path / "live", tmp_path / "copy")

    (tmp_path / "live").mkdir()
    how = {"checkpoint": tmp_path / "live/run.npz", "checkpoint_interval": 0, "callback": copy}
    return moga.minimize(on_host(line), options, **how), *(tmp_path / "copy").glob("*.log")


def test_a_torn_or_damaged_line_is_dropped(tmp_path):
    unbroken, log = copy_midway(tmp_path, KEPT)
    text = bytearray(log.read_bytes()[:-20])
    text[-400] ^= 1
    log.write_bytes(text)
    resumed = moga.minimize(on_host(line), KEPT, checkpoint=tmp_path / "copy/run.npz")
    assert_same_run(resumed, unbroken)
    np.testing.assert_array_equal(resumed.evaluated.x, unbroken.evaluated.x)


def test_a_checkpoint_without_its_log_says_what_it_lacks(tmp_path):
    unbroken, log = copy_midway(tmp_path, KEPT)
    assert len(moga.load(tmp_path / "copy/run.npz").evaluated.x) == unbroken.history.evaluations[2]
    log.unlink()
    with pytest.warns(UserWarning, match="is missing, so `evaluated` lacks"):
        resumed = moga.minimize(on_host(line), KEPT, checkpoint=tmp_path / "copy/run.npz")
    assert_same_run(resumed, unbroken)


def test_a_torn_line_of_keep_evaluations_is_dropped(tmp_path):
    options = KEPT.replace(max_generations=0, keep_evaluations=(path := tmp_path / "a.jsonl"))
    for cut, lines in ((0, 20), (9, 39), (1, 59)):
        if cut:
            path.write_bytes(path.read_bytes()[:-cut])
        moga.minimize(on_host(line), options)
        assert len([*map(json.loads, path.read_text().splitlines())]) == lines


def test_a_write_does_not_grow_with_the_evaluations(tmp_path, monkeypatch):
    sizes, write = [], files.write

    def measure(path, contents):
        write(path, contents)
        sizes.append(path.stat().st_size)

    monkeypatch.setattr(files, "write", measure)
    options = KEPT.replace(max_generations=30)
    moga.minimize(on_host(line), options, checkpoint=tmp_path / "a", checkpoint_interval=0)
    assert sizes[-2] - sizes[1] < 30 * 50 < sizes[-1] - sizes[-2]  # only the history grows


def test_a_first_population_that_failed_is_tried_again(tmp_path):
    def fun(x):
        return line(x) if (tmp_path / "licence").exists() else 1 / 0

    problem = on_host(fun, on_error="continue")
    with pytest.raises(ZeroDivisionError):
        moga.minimize(problem, KEPT, checkpoint=tmp_path / "a")
    (tmp_path / "licence").touch()
    assert moga.minimize(problem, KEPT, checkpoint=tmp_path / "a").failures == 0


def test_an_exception_loses_no_earlier_answer(tmp_path):
    fun = Recorder(lambda x: 1 / 0 if len(fun.seen) == 35 else line(x))
    with pytest.raises(ZeroDivisionError):
        moga.minimize(on_host(fun), KEPT, checkpoint=tmp_path / "a")
    result = moga.minimize(on_host(fun), KEPT, checkpoint=tmp_path / "a")
    assert len(fun.seen) == result.evaluations + 2  # the one that raised, and one to recognise it


@slow
def test_a_compiled_function_keeps_its_classes_in_the_log(tmp_path):
    Extra = collections.namedtuple("Extra", "second first")
    problem = two_bowls(has_aux=True).replace(fun=lambda x, c: (x - c, Extra(x[1], x[0])))
    for limit in (1, 4):
        options = KEPT.replace(max_generations=limit)
        seen = moga.minimize(problem, options, checkpoint=tmp_path / "a").evaluated
    np.testing.assert_array_equal(np.stack(seen.aux[::-1], 1), seen.x)
    assert len(seen.x) == 100


KILLED = """
def fun(x):
    import time
    time.sleep(0.01)
    with open(calls, "a") as file:
        print(x.tobytes().hex(), file=file)
    return x[0], 1 - x[0] + x[1]

calls = sys.argv[1] + "/calls"
moga.use_compilation_cache(sys.argv[1] + "/cache")
options = SMALL.replace(max_generations=75, asynchronous=sys.argv[2] == "True", keep_evaluations=True)
moga.minimize(on_host(fun, parallel=2), options, checkpoint=sys.argv[1] + "/run.npz", checkpoint_interval=0.2)
"""  # noqa: E501


@slow
@pytest.mark.parametrize("asynchronous", [False, True])
def test_kills_lose_only_the_calls_under_way_and_leave_no_process(tmp_path, asynchronous):
    (calls := tmp_path / "calls").touch()
    rng, kills = np.random.default_rng(0), int(os.environ.get("KILLS", 3))
    for _ in range(kills):
        wanted = len(calls.read_text().split()) + rng.integers(3, 1000 / kills)
        with python(KILLED, tmp_path, asynchronous) as caller:
            wait_until(lambda wanted=wanted: len(calls.read_text().split()) >= wanted)
            family = psutil.Process(caller.pid).children(recursive=True)
            time.sleep(rng.uniform(0, 0.02))
            caller.kill()
        wait_until(lambda family=family: not any(map(is_alive, family)))
    output(python(KILLED, tmp_path, asynchronous))
    result = moga.load(tmp_path / "run.npz")
    assert result.generations == 75 and len(result.evaluated.x) == result.evaluations
    # Each kill may cost a call that is ending and one that begins on each worker, and each resume
    # makes one.
    assert len(calls.read_text().split()) <= result.evaluations + 5 * kills
    if not asynchronous:
        assert_same_run(result, moga.minimize(on_host(line), SMALL.replace(max_generations=75)))
