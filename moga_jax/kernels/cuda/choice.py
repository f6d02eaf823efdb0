"""Deciding whether this process uses the CUDA kernels, and warning once if they fail."""

import functools
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from moga_jax.backend import context, xla
from moga_jax.backend.primitives import Shape
from moga_jax.kernels import library
from moga_jax.kernels.cuda import driver
from moga_jax.kernels.cuda.source import Plan, Source, write_source

ONE_GRAPH: dict[str, object] = {
    # That pass has no use for these calls, and would print a warning about some.
    "xla_gpu_enable_dynamic_slice_fusion": False,
    # XLA leaves loops out of CUDA graphs unless it is given this list, which replaces its own.
    "xla_gpu_enable_command_buffer": (
        "FUSION,CUSTOM_CALL,CONDITIONAL,WHILE,CUBLAS,CUBLASLT,CUDNN,DYNAMIC_SLICE_FUSION"
    ),
}
_lock = threading.RLock()
_causes: list[Exception] = []


def uses_cuda() -> bool:
    """Tell whether `MOGA_JAX_KERNELS` asks for the CUDA kernels, and a test kernel has passed
    here."""
    with _lock:
        return _test_cuda_once()


def get_graph_options() -> dict[str, object] | None:
    """Return the compiler options that put a whole loop into one CUDA graph, if CUDA is in use."""
    return ONE_GRAPH if uses_cuda() and xla.get_platform() != "cpu" else None


def is_loaded(source: Source) -> bool:
    """Wait for a kernel to be compiled and loaded, and tell whether that succeeded."""
    try:
        driver.start_loading(source).result()
    except Exception as error:
        _warn_once("a CUDA kernel, so it runs that part", error)
        return False
    return True


@functools.cache
def _test_cuda_once() -> bool:
    """Run a test kernel if the CUDA kernels are asked for, and tell whether they may be used."""
    if library.read_switch() != "cuda":
        return False
    try:
        with ThreadPoolExecutor(1) as thread:  # which is outside any trace or mesh of the caller's
            thread.submit(_run_test_kernel).result()
    except Exception as error:  # NVRTC, the driver and XLA may each fail in any way
        _warn_once("its CUDA kernels, so a GPU runs", error)
        return False
    return True


def _warn_once(what: str, cause: Exception) -> None:
    """Warn that the JAX form stands in for a CUDA kernel, unless that was said before."""
    _causes.append(cause)
    if _causes[0] is cause:
        warnings.warn(
            f"moga-jax cannot use {what} in the slower JAX form. The kernels need an NVIDIA GPU "
            f'and `pip install "moga-jax[cuda]"`. Leave {library.SWITCH} unset to silence this. '
            f"The cause: {cause!r}",
            RuntimeWarning,
            stacklevel=1,
        )


def _run_test_kernel() -> None:
    """Run one kernel in a loop in a CUDA graph, twice to cover XLA's replay, and check the
    result."""
    device, count = driver.find_gpu(), Shape((), np.int32)
    driver.register_launcher()
    arguments = count, count, Shape((3, 1), np.float32)
    source = write_source("count_evaluations", Plan("counts.cuh", 3), arguments, (count, count))
    assert source is not None
    driver.start_loading(source).result()

    def count_in_loop(f: Array) -> list[Array]:
        """Launch the test kernel repeatedly in a `lax.while_loop`, as a run would."""

        def add(counts: list[Array]) -> list[Array]:
            """Launch the test kernel once, which adds to the counts."""
            shapes = [Shape((2,), np.int32)] * 2
            return driver.launch(source, 2, [*counts, f], [True] * 3, shapes, {})

        return lax.while_loop(lambda counts: counts[0][0] < 9, add, [jnp.zeros(2, np.int32)] * 2)

    f = np.array([[[0], [np.nan], [0]], [[np.nan], [np.nan], [1]]], np.float32)
    with jax.default_device(device), context.configure_for_driver(), jax.disable_jit(False):
        program = jax.jit(count_in_loop, compiler_options=ONE_GRAPH)
        found = [np.array(program(f)).tolist() for _ in range(2)]
    if found != [[[9, 9], [3, 6]]] * 2:
        raise RuntimeError(f"A kernel gave the counts {found} in place of [[9, 9], [3, 6]].")
