"""The caller's JAX, whatever its settings and whatever it lacks."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import SMALL, compilations, output, python, two_bowls

import moga_jax as moga
from moga_jax.backend import machine

KEY = jax.random.key(0)


@pytest.mark.slow
def test_every_thread_has_the_callers_settings():
    def fun(x):
        return x + jax.random.uniform(KEY, (2,))

    problem = moga.Problem(fun, n_var=2, lb=0, ub=1)
    with jax.threefry_partitionable(False), compilations() as names:
        runs = moga.minimize_batch(problem, SMALL, seeds=range(4))
        for run in runs:
            np.testing.assert_allclose(run.f, jax.vmap(fun)(run.x), rtol=1e-6)
    assert sum("chunk" in name for name in names) == 1


@pytest.mark.slow
def test_debug_nans_finds_only_the_users_nan():
    with jax.debug_nans(True):
        assert moga.minimize(two_bowls(), SMALL).exitflag == 0
        ga = moga.nsga2(two_bowls(), SMALL)
        assert jax.jit(ga.step)(ga.init(KEY), KEY).generation == 1
        with pytest.raises(FloatingPointError, match="sqrt"):
            moga.minimize(two_bowls().replace(fun=lambda x, _: jnp.sqrt(x)), SMALL)


def test_a_transfer_guard():
    with jax.transfer_guard("disallow"):
        runs = moga.minimize_batch(two_bowls(), SMALL, seeds=[0, KEY])
        assert len(runs.merge(5).x) == 5


MESH = """
mesh = jax.make_mesh((2,), ("data",))
with jax.set_mesh(mesh):
    runs = moga.minimize_batch(two_bowls(), SMALL, seeds=range(3))
    print(moga.minimize(two_bowls(), SMALL).generations, len(runs.merge(5).x))
"""
ON_THE_PATH = """
import site
site.getsitepackages = lambda: []
data = jnp.arange(2.0)
problem = moga.Problem(lambda x: jnp.sin(x) + data, n_var=2)
print(moga.nsga2(problem).prepare(jax.random.key(0)).f.shape)
"""


@pytest.mark.slow
def test_under_a_mesh():
    flags = {"XLA_FLAGS": "--xla_force_host_platform_device_count=2"}
    assert output(python(MESH, **flags)).split() == ["30", "5"]


@pytest.mark.slow
def test_with_jax_outside_site_packages():
    assert output(python(ON_THE_PATH)).strip() == "(100, 2)"


def test_nested_limits_of_a_batch_system(tmp_path):
    files = {
        "proc/self/cgroup": "0::/slurm/job/step\n",
        "sys/fs/cgroup/slurm/job/memory.max": "1000000\n",
        "sys/fs/cgroup/slurm/job/step/memory.max": "max\n",
        "sys/fs/cgroup/slurm/cpu.max": "100000 100000\n",
        "sys/fs/cgroup/slurm/job/cpu.max": "max 100000\n",
    }
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert (machine.find_memory_limit(tmp_path), machine.count_cores(tmp_path)) == (1_000_000, 1)
