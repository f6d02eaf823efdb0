"""The engine is compiled once for all functions, and how a run is compiled never changes it."""

import functools
import io
import os
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from support import SMALL, assert_same_run, bowls, compilations, output, python, two_bowls

import moga_jax as moga
from moga_jax.backend import disk, machine
from moga_jax.run.driver import fusion, loop
from moga_jax.run.task import Task

MATRIX = np.random.default_rng(0).normal(size=(40, 2)).astype(np.float32)
FUNCTIONS = {
    "products and sums": lambda x, c: (x[0] * x[1] + 0.3 * x[0], (x[0] * c[0] + 1.1) * x[1] - x[0]),
    "constants from args": lambda x, c: (x * (c[0] * 1.7 + jnp.sin(c[1])) + c * 0.1) * x[::-1],
    "matrices": lambda x, c: jnp.tanh(MATRIX @ x) @ MATRIX,
    "special": lambda x, c: (jnp.exp(x[0]) / (3 + jnp.cos(x[1])), jnp.log1p(x @ x) ** 0.7 - x[0]),
    "a scan": lambda x, c: jax.lax.scan(
        lambda y, _: (y + 0.1 * jnp.sin(y[::-1] * x), None), c, length=9
    )[0],
    "a sort and a solve": lambda x, c: jnp.linalg.solve(
        5 * jnp.eye(2) + jnp.outer(x, c), jnp.sort(x) * jnp.array([1.0, -1])
    ),
    "failures": lambda x, c: (jnp.sqrt(x[0]), x[1] ** 2 - x[0]),
    "constraints": lambda x, c: moga.Scores(x, ineq=x[0] * 1.3 - 2, eq=x @ x - 1),
}


def test_a_new_function_compiles_only_itself():
    moga.minimize(two_bowls(), SMALL)
    problem = two_bowls().replace(fun=lambda x, centre: bowls(2 * x, centre))
    with compilations() as names:
        moga.minimize(problem, SMALL)
        moga.minimize_batch(problem, SMALL, seeds=range(40))
        moga.sweep(problem, SMALL, seeds=range(3), pareto_fraction=[0.3, 1])
    assert len(names) == 1 and "evaluation" in names[0]


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.slow] * (i > 0)) for i, n in enumerate(FUNCTIONS)]
)
def test_a_seed_gives_one_result_alone_in_a_batch_and_in_one_loop(name, monkeypatch):
    problem = two_bowls().replace(fun=FUNCTIONS[name])
    options = SMALL.replace(max_generations=300, max_stall_generations=40, pareto_fraction=0.6)
    batch = moga.minimize_batch(problem, options, seeds=range(35))
    for seed in (0, 17, 34):
        assert_same_run(moga.minimize(problem, options, seed=seed), batch[seed])
    # The loop takes over after the first generation.
    monkeypatch.setattr(fusion, "IN_ALL", 1e-9)
    monkeypatch.setattr(fusion, "IN_ONE_CALL", np.inf)
    monkeypatch.setattr(fusion, "_CHEAP_SECONDS", np.inf)
    with loop.context.for_the_driver():
        account = fusion.account(Task.of(problem, options))
    account.lost = 0
    for pair in zip(moga.minimize_batch(problem, options, seeds=range(35)), batch, strict=True):
        assert_same_run(*pair)
    assert account.fused or (name != "products and sums" and account.fused is False)


def test_problems_with_their_own_data_share_a_group():
    problems = [two_bowls((i / 10, 1), ub=2 + i) for i in range(20)]
    for problem, run in zip(problems, moga.minimize_batch(problems, SMALL, seeds=0), strict=True):
        assert_same_run(run, moga.minimize(problem, SMALL))


def test_the_bar_says_when_it_compiles(monkeypatch):
    monkeypatch.setattr("sys.stderr", text := io.StringIO())
    moga.minimize(two_bowls().replace(fun=lambda x, c: bowls(3 * x, c)), SMALL, progress=True)
    assert "compiling" in text.getvalue() and "compiling" not in text.getvalue().split("\r")[-1]


RUN = """
before = dict(jax.config.values)
with compilations() as names:
    x = moga.minimize(two_bowls(), SMALL).x
assert before == jax.config.values
print(len(names), x.tobytes().hex())
"""


@pytest.mark.slow
def test_a_later_process_compiles_only_the_function(tmp_path):
    def start(cache):
        return python(RUN, MOGA_JAX_CACHE=str(cache), XDG_CACHE_HOME=str(tmp_path / "usual"))

    together = [start(tmp_path / "cache") for _ in range(2)]
    (_, x), (_, again) = (output(process).split() for process in together)
    assert again == x and output(start(tmp_path / "cache")).split() == ["1", x]
    assert output(start("off")).split() == ["3", x] and not (tmp_path / "usual").exists()


SOLVE = """
from moga_jax.backend import disk
name, args = disk.name_of("solve"), (np.diag(np.float32([2, 4])), np.ones(2, np.float32))
if program := disk.load(name, args):
    print(*np.asarray(program(*args)))
else:
    disk.save(name, jax.jit(jnp.linalg.solve).lower(*args).compile())
"""


@pytest.mark.slow
def test_a_later_process_can_run_a_stored_program_that_calls_lapack(tmp_path):
    """The engine does for linear constraints, and in `nsga3`."""
    printed = [output(python(SOLVE, MOGA_JAX_CACHE=str(tmp_path / "cache"))) for _ in range(2)]
    assert printed == ["", "0.5 0.25\n"]


@pytest.fixture
def stored(tmp_path, monkeypatch):
    monkeypatch.setenv("MOGA_JAX_CACHE", str(tmp_path / "cache"))
    name, args = disk.name_of("double"), (np.float32(2),)
    disk.save(name, program := jax.jit(lambda x: 2 * x).lower(*args).compile())
    assert disk.load(name, args)(*args) == 4
    return tmp_path / "cache" / name, args, program


def test_nothing_is_stored_while_jax_has_a_cache_of_its_own(stored, tmp_path):
    file, _, program = stored
    moga.use_compilation_cache(tmp_path / "jax")
    try:
        disk.save(disk.name_of("other"), program)
    finally:
        moga.use_compilation_cache(None)
    assert list(file.parent.iterdir()) == [file]


def test_the_cache_is_private(stored):
    file, args, _ = stored
    assert (file.parent.stat().st_mode & 0o777, file.stat().st_mode & 0o777) == (0o700, 0o600)
    file.chmod(0o666)
    assert disk.load(file.name, args) is None


def test_a_damaged_file_is_passed_over(stored):
    file, args, _ = stored
    data = file.read_bytes()
    for damaged in (b"", data[:-9], data[:999] + b"?" + data[1000:], pickle.dumps(None)):
        file.write_bytes(damaged)
        assert disk.load(file.name, args) is None


def test_a_folder_that_cannot_be_written_does_no_harm(stored, monkeypatch):
    file, args, program = stored

    def full(*_):
        raise OSError(28, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", full)
        disk.save(disk.name_of("other"), program)
    assert list(file.parent.iterdir()) == [file]
    monkeypatch.setenv("MOGA_JAX_CACHE", str(file / "below a file"))
    disk.save(file.name, program)
    assert disk.load(file.name, args) is None


def test_the_oldest_programs_go_and_other_files_stay(stored, monkeypatch):
    file, _, program = stored
    (notes := file.parent / "notes.program").write_text("mine")
    os.utime(file, (0, 0))
    monkeypatch.setattr(disk, "MOST_BYTES", 1.5 * file.stat().st_size)
    disk.save(newer := disk.name_of("newer"), program)
    assert set(file.parent.iterdir()) == {notes, file.parent / newer}


def test_what_a_name_depends_on(monkeypatch):
    names = [disk.name_of(moga.nsga2), disk.name_of(Partial(moga.operators.sbx))]
    with jax.threefry_partitionable(False):
        names.append(disk.name_of(moga.nsga2))
    monkeypatch.setattr(machine, "processor", lambda: ["another"])
    monkeypatch.setattr(disk, "_surroundings", disk._surroundings.__wrapped__)
    names.append(disk.name_of(moga.nsga2))
    assert all(names) and len(set(names)) == 4
    assert disk.name_of(functools.partial(moga.operators.sbx, lb=np.zeros(2))) is None
    assert disk.name_of(bowls) is None and disk.name_of(Partial(lambda key, x: x)) is None
