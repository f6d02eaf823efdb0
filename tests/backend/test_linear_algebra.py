"""Functions that factorise matrices, which JAX batches over the population."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import output, python

from moga_jax.backend import lapack
from moga_jax.backend.program_cache import Program

TRUSS = """
import faulthandler
import jax.numpy as jnp, numpy as np, moga_jax as moga

faulthandler.dump_traceback_later(120, exit=True)
rng = np.random.default_rng(0)
bars, load = rng.normal(size=(30, 90)), rng.normal(size=30)

def truss(areas):
    # Two systems that can be solved side by side hang even a lone run on two cores.
    works = [load @ jnp.linalg.solve((bars * (areas + n)) @ bars.T, load) for n in (0, 1)]
    return areas.sum(), *works

problem = moga.Problem(truss, n_var=90, lb=0.1, ub=1)
options = moga.Options(population_size=100, max_generations=40)
for run in moga.minimize_batch(problem, options, seeds=range(16), progress=False):
    compliance = [load @ np.linalg.solve((bars * x) @ bars.T, load) for x in run.x]
    np.testing.assert_allclose(run.f[:, 1], compliance, rtol=1e-3)
print("done")
"""


def within_control_flow(a):
    def step(a, _):
        return jax.lax.cond(a[0, 0] > 0, jnp.linalg.inv, jnp.negative, a), None

    return jax.lax.scan(jax.checkpoint(step), a, length=2)[0]


ROUTINES = {
    "solve": lambda a: jnp.linalg.solve(a, a[0] + 1),
    "cholesky": jnp.linalg.cholesky,
    "eigh": jnp.linalg.eigvalsh,
    "eig": jnp.linalg.eigvals,
    "qr": lambda a: jnp.linalg.qr(a[:, :5]),
    "svd": jnp.linalg.pinv,
    "tridiagonal": lambda a: jax.lax.linalg.tridiagonal_solve(a[1] / 9, a[0] + 9, a[2] / 9, a),
    "gradient": jax.grad(lambda a: jnp.linalg.slogdet(a)[1]),
    "control flow": within_control_flow,
}


@pytest.mark.slow(older_jax=True)
@pytest.mark.skipif(not lapack._HANGS, reason="a later jaxlib needs no loop")
@pytest.mark.parametrize("name", ROUTINES)
def test_looping_over_a_batch_of_matrices_changes_no_value(name):
    roots = np.random.default_rng(0).normal(size=(3, 20, 16, 16)).astype(np.float32)
    matrices = roots @ roots.swapaxes(-1, -2) / 16 + np.eye(16, dtype=np.float32)
    function = jax.vmap(jax.vmap(ROUTINES[name]))
    trace = jax.make_jaxpr(function)(matrices).jaxpr
    assert lapack.unbatch_lapack_calls(trace) is not trace
    found, expected = Program(function)(matrices), jax.jit(function)(matrices)
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-5, atol=1e-6)


@pytest.mark.slow(older_jax=True)
@pytest.mark.parametrize("devices", [1, 2])
def test_a_batch_of_runs_that_solve_linear_systems_ends(devices):
    flags = f"--xla_force_host_platform_device_count={devices}"
    assert output(python(TRUSS, XLA_FLAGS=flags)).strip() == "done"
