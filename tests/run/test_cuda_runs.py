"""Whole runs on the CUDA kernels, through the real launcher and a stand-in for NVIDIA's driver."""

import ctypes
import warnings

import emulator
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from benchmarks.accelerator_forms import as_an_accelerator
from kit.checks import assert_true_scores
from support import SMALL, assert_same_run, two_bowls

import moga_jax as moga
from moga_jax.kernels import counts, library
from moga_jax.kernels.cuda import choice

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(not emulator.is_available(), reason="it needs g++ and Linux"),
]
KERNELS_IN_A_GENERATION = 6


@pytest.mark.parametrize(
    ("algorithm", "name"),
    [(moga.nsga2, "zdt1"), (moga.nsga2, "dtlz2"), (moga.nsga2, "tnk"), (moga.adaptive, "zdt1")],
)
def test_runs_reach_the_fronts_of_the_cpu(algorithm, name):
    problem, options = moga.problems.get(name), moga.Options(max_generations=200)
    on_cpu = moga.minimize_batch(problem, options, seeds=range(16), algorithm=algorithm)
    with emulator.as_a_gpu():
        before = emulator.count_launches()
        runs = moga.minimize_batch(problem, options, seeds=range(4), algorithm=algorithm)
    kernels = KERNELS_IN_A_GENERATION - (algorithm is moga.adaptive)  # which breeds in JAX
    assert emulator.count_launches() - before >= kernels * max(run.generations for run in runs)
    assert_true_scores(problem, runs)
    truth = moga.problems.true_front(name)
    here, there = (np.median([moga.igd(run.f, truth) for run in b]) for b in (runs, on_cpu))
    assert here == pytest.approx(there, rel=0.1)


def test_a_run_is_the_same_alone_in_a_sweep_and_resumed(tmp_path):
    problem = moga.problems.constr().replace(dtype="float64")
    options = SMALL.replace(thinning="iterative", pareto_fraction=0.35, record_every=7)
    axes = {"seeds": [0], "pareto_fraction": [0.35, 1]}
    with emulator.as_a_gpu():
        alone = moga.minimize(problem, options, seed=0)
        short, _, whole, other = moga.sweep(problem, options, max_generations=[9, 30], **axes).runs
        for limit in (4, 30):
            limited = options.replace(max_generations=limit)
            resumed = moga.minimize(problem, limited, seed=0, checkpoint=tmp_path / "run.npz")
    assert (short.generations, len(alone.x), len(other.x)) == (9, 7, 20)
    np.testing.assert_array_equal(short.history.spread, alone.history.spread[:10])
    assert_same_run(whole, alone)
    assert_same_run(resumed, alone)


def test_ones_own_operator_and_loop_leave_the_rest_to_the_kernels():
    def mutation(key, x):
        return x + 0.05 * jax.random.normal(key, x.shape, x.dtype)

    def first_steps():
        ga = moga.nsga2(two_bowls(), SMALL.replace(mutation=mutation))
        keys = jax.random.split(jax.random.key(0), (2, 3))
        return jax.vmap(jax.vmap(lambda key: ga.step(ga.init(key), key)))(keys)

    with as_an_accelerator():
        defined = jax.device_get(first_steps())
    with emulator.as_a_gpu():
        before = emulator.count_launches()
        found = jax.device_get(first_steps())
    assert emulator.count_launches() - before >= 6  # counting, survival and the stop, twice
    np.testing.assert_allclose(found.x, defined.x, atol=1e-5)
    np.testing.assert_array_equal(found.rank, defined.rank)


def count_failures():
    f = jnp.array([[1], [np.nan], [2]], np.float32)
    return [
        int(counts.count_evaluations(np.int32(0), np.int32(0), f[:rows])[1]) for rows in (1, 2, 3)
    ]


def refuse(*_):
    raise RuntimeError("no way")


def build_only_the_first(source, built=[]):  # noqa: B006
    built.append(source)
    return emulator.build_image(source) if source == built[0] else refuse()


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        ({"find_gpu": refuse}, "no way"),
        ({"build_image": refuse}, "no way"),
        ({"build_image": build_only_the_first}, "no way"),
        ({"build_image": lambda _: b"no image"}, "cuLibraryLoadData gave the CUDA error 200"),
        ({"ENTRY": "another"}, "cuLibraryGetKernel gave the CUDA error 500"),
    ],
)
def test_a_failure_gives_the_jax_form_and_one_warning(fault, cause):
    with emulator.as_a_gpu(**fault), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert count_failures() == [0, 1, 1]
    (warning,) = caught
    assert "slower JAX form" in str(warning.message) and cause in str(warning.message)


def test_a_launch_that_fails_is_never_silent():
    error = ctypes.c_int.in_dll(emulator.open_driver(), "launch_error")
    try:
        with emulator.as_a_gpu():
            assert count_failures() == [0, 1, 1]
            error.value = 701
            with pytest.raises(Exception, match="cuLaunchKernel gave the CUDA error 701"):
                count_failures()
        with emulator.as_a_gpu(), pytest.warns(RuntimeWarning, match="CUDA error 701"):
            assert count_failures() == [0, 1, 1]
    finally:
        error.value = 0


def test_the_switch_alone_chooses_the_kernels_and_one_graph(monkeypatch):
    def lower_for_cuda(export=False):
        count = jax.jit(lambda f: counts.count_evaluations(np.int32(0), np.int32(0), f))
        f = np.ones((3, 1), np.float32)
        if export:
            return jax.export.export(count, platforms=["cuda"])(f).mlir_module()
        return count.trace(f).lower(lowering_platforms=("cuda",)).as_text()

    monkeypatch.delenv(library.SWITCH, raising=False)
    with emulator.planned_for_an_accelerator():
        assert "moga_cuda" not in lower_for_cuda() and choice.get_graph_options() is None
        with emulator.with_a_stand_in_driver():
            assert "moga_cuda" in lower_for_cuda() and "moga_cuda" not in lower_for_cuda(True)
            assert moga.environment()["cuda"]
            assert "WHILE" in choice.get_graph_options()["xla_gpu_enable_command_buffer"]
