import dataclasses
import errno
import functools
import json
import os
import shutil
import time

import jax.numpy as jnp
import numpy as np
import pytest
from support import (
    DATA,
    SMALL,
    Recorder,
    assert_same_run,
    line,
    on_host,
    one_run_at_a_time,
    output,
    python,
    two_bowls,
)

import moga_jax as moga
from moga_jax.storage import files

STALLING = SMALL.replace(
    max_generations=400, max_stall_generations=12, advance_tolerance=0.1, function_tolerance=0.05
)


@pytest.fixture
def file(tmp_path):
    return tmp_path / "run.npz"


@pytest.mark.parametrize("problem", [two_bowls(), on_host(line)], ids=["compiled", "host"])
def test_a_run_in_parts_equals_an_unbroken_one(problem, file):
    unbroken = moga.minimize(problem, STALLING)
    assert unbroken.exitflag == 1
    for limit in (0, 10, 10, 11, 400, 500):
        result = moga.minimize(problem, STALLING.replace(max_generations=limit), checkpoint=file)
        assert_same_run(moga.load(file), result)
    assert_same_run(result, unbroken)
    assert result.message == unbroken.message and os.listdir(file.parent) == [file.name]


@pytest.mark.filterwarnings("ignore:max_evaluations=.*generation")
def test_a_resume_costs_one_call(file):
    fun = Recorder()
    for budget in (100, 250, 250, 400):
        result = moga.minimize(on_host(fun), SMALL.replace(max_evaluations=budget), checkpoint=file)
    assert len(fun.seen) - 3 == result.evaluations > 350


@pytest.mark.slow
def test_the_last_search_is_not_part_of_a_longer_run(file):
    options = SMALL.replace(local_search=moga.GradientSearch(interval=None, final_steps=2))
    fun = Recorder()
    unbroken = moga.minimize(on_host(fun), options.replace(max_generations=4))
    for limit in (2, 4, 4):
        fun.seen.clear()
        result = moga.minimize(
            on_host(fun), options.replace(max_generations=limit), checkpoint=file
        )
    assert_same_run(result, unbroken)
    assert len(fun.seen) == 1  # to recognise the function


def test_a_mended_function_goes_on_after_its_exception(file):
    def faulty(x):
        if len(calls) == 130:
            raise KeyError("my own")
        calls.append(x)
        return line(x)

    calls = []
    with pytest.raises(KeyError) as caught:
        moga.minimize(on_host(faulty), SMALL, checkpoint=file)
    assert_same_run(moga.load(file), caught.value.partial_result)
    assert_same_run(
        moga.minimize(on_host(line), SMALL, checkpoint=file), moga.minimize(on_host(line), SMALL)
    )


def test_a_sweep_resumes_with_runs_finished_begun_and_untouched(file):
    def interrupt(progress):
        if (progress.run, progress.generation) == (2, 7):
            raise KeyboardInterrupt

    call = functools.partial(
        moga.sweep, two_bowls(), SMALL, seeds=[3, 4], pareto_fraction=[0.3, 0.6, 1]
    )
    with pytest.raises(KeyboardInterrupt), one_run_at_a_time():
        call(checkpoint=file, callback=interrupt)
    assert [run.generations for run in moga.load(file)] == [30, 30, 7]
    for resumed, unbroken in zip(call(checkpoint=file).runs, call().runs, strict=True):
        assert_same_run(resumed, unbroken)


def test_time_adds_up_over_the_parts(file):
    options = SMALL.replace(max_generations=10**6, max_stall_generations=None, max_time=0.05)
    first = moga.minimize(two_bowls(), options, checkpoint=file)
    assert first.exitflag == -5
    assert_same_run(moga.minimize(two_bowls(), options, checkpoint=file), first)
    longer = moga.minimize(
        two_bowls(),
        options.replace(max_time=5, max_generations=first.generations + 1),
        checkpoint=file,
    )
    assert longer.generations == first.generations + 1


def test_options_that_a_callback_changed_are_not_forgotten_in_silence(file):
    moga.minimize(
        two_bowls(), SMALL, checkpoint=file, callback=lambda p: SMALL.replace(mutation_index=5)
    )
    with pytest.warns(UserWarning, match="callback changed the options"):
        moga.minimize(two_bowls(), SMALL, checkpoint=file)


@pytest.mark.parametrize("xp", [np, jnp], ids=["host", "compiled"])
@pytest.mark.slow
def test_gamultiobj(xp, file):
    def call(generations, shift=1, **more):
        options = {"Display": "off", "PopulationSize": 20, "MaxGenerations": generations}
        return moga.gamultiobj(functions[shift], 2, options | more.pop("options", {}), **more)

    functions = [lambda x, s=s: xp.stack([(x**2).sum(), ((x - s) ** 2).sum()]) for s in (0, 1)]
    call(4, checkpoint=file)
    resumed, unbroken = call(10, checkpoint=file), call(10)
    np.testing.assert_array_equal(resumed.population, unbroken.population)
    assert resumed.output.funccount == unbroken.output.funccount
    with pytest.raises(ValueError, match=r"ParetoFraction: the default there, 0.5 here"):
        call(10, checkpoint=file, options={"ParetoFraction": 0.5})
    with pytest.raises(ValueError, match="another problem"):
        call(10, 0, checkpoint=file)


def scaled(x, centre):
    return jnp.sum(x**2), 1.01 * jnp.sum((x - centre) ** 2)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"seed": 1}, r"seeds: \[0\] there, \[1\] here"),
        ({"problem": two_bowls(ub=3)}, r"ub: \[2, 2\] there, \[3, 3\] here"),
        ({"problem": two_bowls((1, 0))}, "args"),
        ({"problem": two_bowls(maximize=[0])}, "maximize"),
        ({"problem": two_bowls().replace(fun=scaled)}, "another problem"),
        ({"problem": two_bowls(ineq=lambda x, _: x[0])}, "another problem"),
        ({"options": SMALL.replace(crossover_rate=0.5)}, "crossover_rate"),
        ({"options": SMALL.replace(population_size=22)}, "population_size: 20 there, 22 here"),
        ({"options": SMALL.replace(mutation=moga.operators.uniform_mutation)}, "mutation"),
        ({"options": SMALL.replace(max_generations=29)}, "past max_generations=29"),
        ({"algorithm": lambda *both: moga.nsga2(*both)}, "algorithm"),
    ],
)
def test_another_call_is_refused_and_the_file_untouched(changes, words, file):
    call = {"problem": two_bowls(), "options": SMALL, "checkpoint": file}
    moga.minimize(**call)
    before = file.read_bytes()
    with pytest.raises(ValueError, match=words):
        moga.minimize(**call | changes)
    assert file.read_bytes() == before


@dataclasses.dataclass
class Load:
    size: float


SETTINGS, FACTOR = {"k": 1}, 1
# Each gives a problem that depends on k, in a way that its code does not show.
DEPENDING = {
    "default": lambda k: on_host(lambda x, k=k: (x[0], k - x[0])),
    "dataclass": lambda k: on_host(lambda x, load: (x[0], load.size - x[0]), args=Load(k)),
    "global dict": lambda k: (
        SETTINGS.update(k=k) or on_host(lambda x: (x[0], SETTINGS["k"] - x[0]))
    ),
    "generator": lambda k: (
        globals().update(FACTOR=k) or on_host(lambda x: (x[0], sum(FACTOR - v for v in x)))
    ),
    "constraint": lambda k: on_host(line, ineq=lambda x: x[0] - k),
    "categories": lambda k: moga.Problem(
        lambda v: (v["a"], v["b"] - v["a"]),
        variables={"a": moga.Real(0, 1), "b": moga.Categorical({"oak": k, "ash": 3 * k})},
        host=True,
    ),
}


@pytest.mark.parametrize("case", DEPENDING)
def test_host_functions_are_told_apart_by_their_answers(case, file):
    short = SMALL.replace(max_generations=2)
    for _ in range(2):
        moga.minimize(DEPENDING[case](1), short, checkpoint=file)
    before = file.read_bytes()
    with pytest.raises(ValueError, match="another problem"):
        moga.minimize(DEPENDING[case](2), SMALL, checkpoint=file)
    assert file.read_bytes() == before


def test_a_category_that_the_stored_point_does_not_use_is_noticed(file):
    def problem(last):
        kinds = moga.Categorical(dict(enumerate([*range(500), last])))
        return moga.Problem(lambda k: (k, -k), variables=kinds, host=True)

    moga.minimize(problem(1000), SMALL.replace(max_generations=0), checkpoint=file)
    with pytest.raises(ValueError, match="categories of x"):
        moga.minimize(problem(2000), SMALL.replace(max_generations=0), checkpoint=file)


def test_a_function_that_does_not_repeat_itself_resumes_with_a_warning(file):
    rng = np.random.default_rng(0)
    problem = on_host(lambda x: (x[0], rng.random()))
    moga.minimize(problem, SMALL.replace(max_generations=1), checkpoint=file)
    with pytest.warns(UserWarning, match="noise that the seed does not fix"):
        assert moga.minimize(problem, SMALL, checkpoint=file).generations == 30


@pytest.mark.slow(older_jax=True)
@pytest.mark.parametrize("vectorized", [False, True])
def test_a_stochastic_function_is_asked_with_its_old_generator(vectorized, file):
    def problem(k):
        return on_host(
            lambda x, rng: k * x + rng.normal(size=x.shape), stochastic=True, vectorized=vectorized
        )

    for limit in (1, 2):
        moga.minimize(problem(1), SMALL.replace(max_generations=limit), checkpoint=file)
    with pytest.warns(UserWarning, match="fun has changed"):
        moga.minimize(problem(2), SMALL.replace(max_generations=3), checkpoint=file)


def test_the_users_own_scores_are_not_taken_for_answers(file):
    x = np.random.default_rng(0).random((20, 2))
    options = SMALL.replace(initial_population=x, initial_scores=np.stack(line(x.T), 1).round(1))
    for limit in (0, 0, 1, 30):
        result = moga.minimize(
            on_host(line), options.replace(max_generations=limit), checkpoint=file
        )
    assert_same_run(result, moga.minimize(on_host(line), options))


def test_a_sweep_asks_its_function_once(file):
    fun, options = Recorder(), SMALL.replace(max_generations=1)
    for _ in range(2):
        fun.seen.clear()
        moga.sweep(on_host(fun), options, seeds=[0, 1], pareto_fraction=[0.5, 1], checkpoint=file)
    assert len(fun.seen) == 1


def test_foreign_and_newer_files_are_refused_and_untouched(file):
    header = np.array(json.dumps({"format": "moga-jax", "version": files.VERSION + 1}))
    for make, words in (
        (lambda: file.write_text("a,b\n1,2\n"), "not a moga-jax file"),
        (lambda: file.write_bytes(b""), "not a moga-jax file"),
        (lambda: np.savez(file, x=np.arange(3)), "not a moga-jax file"),
        (lambda: np.savez(file, header=np.array([print], object)), "not a moga-jax file"),
        (lambda: np.savez(file, header=header), "newer moga-jax"),
        (lambda: moga.save(file, moga.minimize(two_bowls(), SMALL)), "a saved Result"),
    ):
        make()
        before = file.read_bytes()
        with pytest.raises(ValueError, match=words):
            moga.minimize(two_bowls(), SMALL, checkpoint=file)
        assert file.read_bytes() == before


@pytest.mark.slow(older_jax=True)
def test_damage_gives_our_error_or_the_right_result(file):
    unbroken = moga.minimize(two_bowls(), SMALL)
    moga.minimize(two_bowls(), SMALL.replace(max_generations=9), checkpoint=file)
    whole, rng, outcomes = file.read_bytes(), np.random.default_rng(0), set()
    for trial in range(400):
        damaged = bytearray(whole[: rng.integers(len(whole))] if trial % 4 == 0 else whole)
        for place in rng.integers(len(whole), size=trial % 4):
            damaged[place] ^= rng.integers(1, 256)
        file.write_bytes(damaged)
        try:
            result = moga.minimize(two_bowls(), SMALL, checkpoint=file)
        except ValueError as error:
            assert "left as it is" in str(error) and file.read_bytes() == damaged
            outcomes.add("refused")
        else:
            assert_same_run(result, unbroken)
            outcomes.add("harmless")
    assert outcomes == {"refused", "harmless"}


def test_a_bad_path_fails_before_the_run(tmp_path):
    fun = Recorder()
    for path in (tmp_path / "no" / "run.npz", tmp_path):
        with pytest.raises(OSError, match=r"checkpoint=.* cannot be written"):
            moga.minimize(on_host(fun), SMALL, checkpoint=path)
    with pytest.raises(TypeError, match="checkpoint must be a file name"):
        moga.minimize(on_host(fun), SMALL, checkpoint=True)
    with pytest.raises(ValueError, match="checkpoint_interval needs a file"):
        moga.minimize(on_host(fun), SMALL, checkpoint_interval=5)
    assert not fun.seen


def test_a_full_disk_keeps_the_file_and_the_run(file, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    moga.minimize(two_bowls(), SMALL.replace(max_generations=5), checkpoint=file)
    before = file.read_bytes()
    monkeypatch.setattr(os, "fsync", full)
    with pytest.warns(UserWarning, match="No space left"), pytest.raises(OSError) as found:
        moga.minimize(two_bowls(), SMALL, checkpoint=file, checkpoint_interval=0)
    assert_same_run(found.value.partial_result, moga.minimize(two_bowls(), SMALL))
    assert file.read_bytes() == before and os.listdir(file.parent) == [file.name]


def test_a_version_1_checkpoint_resumes(file):
    shutil.copy(DATA / "version-1-checkpoint.npz", file)
    stored = moga.load(file)
    options = SMALL.replace(pareto_fraction=0.5)
    resumed = moga.minimize_batch(two_bowls(), options, seeds=[1, 2], checkpoint=file)
    for old, new in zip(stored, resumed, strict=True):
        assert (old.generations, new.generations, new.evaluations) == (10, 30, 620)
        np.testing.assert_array_equal(new.history.best[:11], old.history.best)
        assert (new.history.best[-1] <= old.history.best[-1]).all()


KILLED = """
moga.use_compilation_cache(sys.argv[2])
options = SMALL.replace(max_generations=250, max_stall_generations=None)
problems = [two_bowls(), on_host(line), two_bowls((0, 1))]
moga.minimize_batch(problems, options.replace(max_generations=2))
print("ready", flush=True)
moga.minimize_batch(problems, options, checkpoint=sys.argv[1], checkpoint_interval=0)
"""


@pytest.mark.slow
def test_kill_9_at_random_moments(tmp_path):
    options = SMALL.replace(max_generations=250, max_stall_generations=None)
    problems = [two_bowls(), on_host(line), two_bowls((0, 1))]
    unbroken, rng = moga.minimize_batch(problems, options), np.random.default_rng(0)
    file, copy, reached, mid_write = tmp_path / "run.npz", tmp_path / "copy.npz", set(), 0
    for trial in range(6):
        with python(KILLED, file, tmp_path / "cache") as process:
            assert process.stdout.readline() == "ready\n"
            time.sleep(rng.uniform(0.3, 1))
            while process.poll() is None and not (
                file.exists() and (trial % 2 or any(tmp_path.glob(".*.partial")))
            ):
                pass
            process.kill()
        mid_write += any(tmp_path.glob(".*.partial"))
        reached.add(sum(run.generations for run in moga.load(file)))
        shutil.copy(file, copy)
        for pair in zip(
            moga.minimize_batch(problems, options, checkpoint=copy), unbroken, strict=True
        ):
            assert_same_run(*pair)
    assert mid_write and len(reached) > 1
    output(python(KILLED, file, tmp_path / "cache"))
    for pair in zip(moga.load(file), unbroken, strict=True):
        assert_same_run(*pair)
    assert not any(tmp_path.glob(".*.partial"))
