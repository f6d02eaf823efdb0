"""Loading compiled kernels with NVIDIA's driver, and calling them through `cpp/launcher.h`."""

import ctypes
import functools
import threading
from collections.abc import Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor

import jax
import numpy as np
from jax import Array

from moga_jax.backend.primitives import Shape
from moga_jax.kernels import library
from moga_jax.kernels.cuda.compiler import compile_source
from moga_jax.kernels.cuda.source import ENTRY, Source

TARGET = "moga_cuda_launcher"
_lock = threading.Lock()
_loading: dict[Source, Future[bytes]] = {}  # the driver may read an image again at any time
_compilers = ThreadPoolExecutor(thread_name_prefix="moga-jax")


def find_gpu() -> jax.Device:
    """Return the first of the local NVIDIA GPUs, which must all be of one architecture."""
    devices = jax.local_devices(backend="cuda")
    if len({device.compute_capability for device in devices}) > 1:
        raise RuntimeError("The GPUs are of several architectures. Set CUDA_VISIBLE_DEVICES.")
    return devices[0]


def register_launcher() -> None:
    """Register with XLA the C++ handler that launches every CUDA kernel."""
    jax.ffi.register_ffi_target(TARGET, jax.ffi.pycapsule(library.load().moga_launcher), "CUDA")


@functools.cache
def open_driver() -> ctypes.CDLL:
    """Load NVIDIA's driver library."""
    return ctypes.CDLL("libcuda.so.1")


def build_image(source: Source) -> bytes:
    """Compile a kernel to machine code for the local GPU."""
    architecture = f"sm_{find_gpu().compute_capability.replace('.', '')}"
    return compile_source(source.text, architecture).cubin


def start_loading(source: Source) -> Future[bytes]:
    """Compile and load a kernel on another thread, once in each process."""
    with _lock:
        if source not in _loading:
            _loading[source] = _compilers.submit(_load, source)
        return _loading[source]


def _load(source: Source) -> bytes:
    """Compile a kernel, load it into the driver and hand it to the launcher. Return its image."""
    image, module, kernel = build_image(source), ctypes.c_void_p(), ctypes.c_void_p()
    _call_driver("cuInit", 0)
    # A library belongs to no context, so it serves every device.
    _call_driver("cuLibraryLoadData", ctypes.byref(module), image, None, None, 0, None, None, 0)
    _call_driver("cuLibraryGetKernel", ctypes.byref(kernel), module, ENTRY.encode())
    number = ctypes.c_int64(source.compute_id())
    library.load().moga_add_cuda_kernel(number, open_driver().cuLaunchKernel, kernel)
    return image


def _call_driver(function: str, *arguments: object) -> None:
    """Call a function of NVIDIA's driver, and raise an error if it fails."""
    if code := getattr(open_driver(), function)(*arguments):
        raise RuntimeError(f"{function} gave the CUDA error {code}.")


def launch(
    source: Source,
    runs: int,
    arrays: Sequence[Array],
    mapped: Sequence[bool],
    results: Sequence[Shape],
    aliases: Mapping[int, int],
) -> list[Array]:
    """Call a loaded kernel from JAX.

    The results and the `mapped` arrays have a first axis of runs.
    """
    strides = [a.nbytes // runs * is_mapped for a, is_mapped in zip(arrays, mapped, strict=True)]
    strides += [result.size * result.dtype.itemsize // runs for result in results]
    settings = {
        "kernel": source.compute_id(),
        "blocks": runs * source.blocks,
        "threads": source.threads,
    }
    call = jax.ffi.ffi_call(TARGET, results, input_output_aliases=dict(aliases))
    numbers = {name: np.int64(value) for name, value in settings.items()}
    return list(call(*arrays, strides=np.array(strides, np.int64), **numbers))
