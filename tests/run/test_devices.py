"""Several devices and several processes. Each needs a new process, so all are slow."""

import socket
import subprocess
import sys

import numpy as np
import pytest
from support import ROOT, SMALL, assert_same_run, output, python, two_bowls

import moga_jax as moga

pytestmark = pytest.mark.slow


def assert_each_run_once_and_in_order(runs, problems, seeds):
    """A run is known by its first population, which no rounding can change."""
    for run, problem, seed in zip(runs, problems, seeds, strict=True):
        alone = moga.minimize(problem, SMALL, seed=seed)
        np.testing.assert_allclose(run.history.best[0], alone.history.best[0], rtol=1e-5)
        np.testing.assert_allclose(run.f[:, 1], ((run.x - problem.args) ** 2).sum(1), atol=1e-5)


FOUR_DEVICES = """
from jax.sharding import Mesh, PartitionSpec
from moga_jax.engine.task import Task
from moga_jax.results.runs import Run
from moga_jax.run.driver import clock, devices, groups, steps
folder = Path(sys.argv[1])
options = SMALL.replace(max_generations=400)
with compilations() as names:
    runs = moga.minimize_batch(two_bowls(), options, seeds=range(10))
    for limit in (5, 400):
        again = moga.minimize_batch(
            two_bowls(), options.replace(max_generations=limit), seeds=range(10),
            checkpoint=folder / "run.npz",
        )
assert sum("across_runs" in name for name in names) == 2, names
for pair in zip(runs, again):
    assert_same_run(*pair)
moga.save(folder / "seeds.npz", runs)
problems = [two_bowls((i / 4, 1)) for i in range(5)]
moga.save(folder / "problems.npz", moga.minimize_batch(problems, SMALL))

task = Task.create(two_bowls(), options, moga.nsga2)
four = [Run(task, np.zeros(2, np.uint32))] * 4
group = groups.Group(four, devices.choose_placement(task, 10), clock.Stopwatch())
group.start()
group.advance([1] * 4)
assert len(group._state.x.devices()) == 4
arguments = (group._keys, group._put_on_devices(group._state), group._join([np.int32(1)]))
text = group.lower(steps.run_chunk, *arguments).compile().as_text()
assert not any(word in text for word in ("all-reduce", "all-gather", "collective", "all-to-all"))

ga, spec = moga.nsga2(two_bowls(), SMALL), PartitionSpec("own")
def own_loop(key):
    state = jax.lax.scan(lambda s, _: (ga.step(s, key), None), ga.init(key), length=2)[0]
    state = ga.run(state, key)
    return state.generation * moga.nondominated_rank(state.f).min(), state.x
own = jax.shard_map(
    jax.vmap(own_loop),
    mesh=Mesh(np.array(jax.devices()), ("own",)), in_specs=spec, out_specs=spec,
)
generations, x = jax.jit(own)(jax.random.split(jax.random.key(0), 4))
assert generations.tolist() == [30] * 4 and len(np.unique(np.asarray(x), axis=0)) == 4

def with_a_loop(x, centre):
    return x[0], jax.lax.fori_loop(0, 2, lambda i, total: total + x[i] ** 2, 0.0) * centre
def first_scores(centre):
    problem = moga.Problem(with_a_loop, n_var=2, lb=0, ub=1, args=centre[0])
    state = moga.nsga2(problem, SMALL).init(jax.random.key(0))
    return state.f[:, 1], moga.operators.polynomial_mutation(key, state.x, 0, 1, 1.0, 20.0)
key, centres = jax.random.key(1), jnp.arange(4.0)
sharded = jax.shard_map(
    first_scores, mesh=Mesh(np.array(jax.devices()), ("own",)), in_specs=spec, out_specs=spec
)
(f, mutants), (slopes, _) = jax.jvp(jax.jit(sharded), (centres,), (jnp.ones(4),))
alone = jax.jvp(first_scores, (centres[3:],), (jnp.ones(1),))
last = f[60:], mutants[60:], slopes[60:]
chex.assert_trees_all_close(last, (*alone[0], alone[1][0]), rtol=1e-5)
"""


@pytest.mark.slow(older_jax=True)
def test_four_simulated_devices(tmp_path):
    output(python(FOUR_DEVICES, tmp_path, JAX_NUM_CPU_DEVICES="4"))
    runs = moga.load(tmp_path / "seeds.npz")
    assert_each_run_once_and_in_order(runs, [two_bowls()] * 10, range(10))
    assert len({run.generations for run in runs}) > 1
    problems = [two_bowls((i / 4, 1)) for i in range(5)]
    assert_each_run_once_and_in_order(moga.load(tmp_path / "problems.npz"), problems, range(5))


# JAX's collectives would listen at the address of the machine's name, and no setting changes that.
ON_LOOPBACK = """
import functools, sys
from jax._src.lib import _jax
_jax.make_gloo_tcp_collectives = functools.partial(
    _jax.make_gloo_tcp_collectives, hostname="127.0.0.1"
)
"""
TWO_PROCESSES = """
import pytest
address, number, folder = sys.argv[1], int(sys.argv[2]), Path(sys.argv[3])
jax.distributed.initialize(address, 2, number, coordinator_bind_address=address)
seen = set()
runs = moga.minimize_batch(
    two_bowls(), SMALL, seeds=range(5), checkpoint=folder / "run.npz",
    callback=lambda progress: seen.add(progress.run),
)
assert seen == set(range(number, 5, 2))
moga.save(folder / f"seeds-{number}.npz", runs)
assert len(moga.minimize_batch(two_bowls(), SMALL, seeds=[0])) == 1
with pytest.raises(ValueError, match="made another call"):
    moga.minimize_batch(two_bowls(), SMALL, seeds=[0, number])
with pytest.raises((RuntimeError, ZeroDivisionError)[number], match="division by zero"):
    moga.minimize_batch(two_bowls(), SMALL, seeds=[0, 1], callback=lambda p: 1 / (1 - p.run))
study = moga.sweep(two_bowls(), SMALL, seeds=range(3), pareto_fraction=[0.3, 1])
moga.save(folder / f"study-{number}.npz", study)
"""


def free_address():
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        return f"127.0.0.1:{free.getsockname()[1]}"


def outputs(processes):
    try:
        return [output(process) for process in processes]
    finally:
        for process in processes:
            process.kill()


def test_the_launch_example():
    code = f"{ON_LOOPBACK}exec({(ROOT / 'scripts/launch.py').read_text()!r})"
    command = [sys.executable, "-c", code, free_address(), "2"]
    first, second = outputs(
        [subprocess.Popen([*command, n], stdout=subprocess.PIPE, text=True) for n in "01"]
    )
    assert first[first.index("Batch: 64 runs") :] == second[second.index("Batch: 64 runs") :]


def test_two_processes(tmp_path):
    address = free_address()
    outputs([python(ON_LOOPBACK + TWO_PROCESSES, address, number, tmp_path) for number in (0, 1)])
    runs = moga.minimize_batch(two_bowls(), SMALL, seeds=range(5))
    study = moga.sweep(two_bowls(), SMALL, seeds=range(3), pareto_fraction=[0.3, 1])
    for number in (0, 1):
        found = (
            *moga.load(tmp_path / f"seeds-{number}.npz"),
            *moga.load(tmp_path / f"study-{number}.npz").runs,
        )
        for pair in zip(found, (*runs, *study.runs), strict=True):
            assert_same_run(*pair)
        assert len(moga.load(tmp_path / f"run.{number}-of-2.npz")) == 3 - number


WITHOUT_COLLECTIVES = """
address, number, folder = sys.argv[1], int(sys.argv[2]), Path(sys.argv[3])
jax.config.update("jax_cpu_collectives_implementation", None)
jax.distributed.initialize(address, 2, number, coordinator_bind_address=address)
with pytest.warns(UserWarning, match="each does all the runs"):
    moga.minimize_batch(two_bowls(), SMALL, seeds=range(3), checkpoint=folder / "run.npz")
"""


def test_without_collectives_each_process_does_every_run(tmp_path):
    address = free_address()
    outputs([python(WITHOUT_COLLECTIVES, address, number, tmp_path) for number in (0, 1)])
    runs = moga.minimize_batch(two_bowls(), SMALL, seeds=range(3))
    for number in (0, 1):
        for pair in zip(moga.load(tmp_path / f"run.{number}-of-2.npz"), runs, strict=True):
            assert_same_run(*pair)
