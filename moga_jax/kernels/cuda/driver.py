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
    """Give the first of the local NVIDIA GPUs, which must all be of one architecture."""
    devices = jax.local_devices(backend="cuda")
    if len({device.compute_capability for device in devices}) > 1:
        raise RuntimeError("The GPUs are of several architectures. Set CUDA_VISIBLE_DEVICES.")
    return devices[0]


def register_launcher() -> None:
    jax.ffi.register_ffi_target(TARGET, jax.ffi.pycapsule(library.load().moga_launcher), "CUDA")


@functools.cache
def open_driver() -> ctypes.CDLL:
    return ctypes.CDLL("libcuda.so.1")


def build_image(source: Source) -> bytes:
    architecture = f"sm_{find_gpu().compute_capability.replace('.', '')}"
    return compile_source(source.text, architecture).cubin


def start_loading(source: Source) -> Future[bytes]:
    """Compile and load a kernel on another thread, once in each process."""
    with _lock:
        if source not in _loading:
            _loading[source] = _compilers.submit(_load, source)
        return _loading[source]


def _load(source: Source) -> bytes:
    image, module, kernel = build_image(source), ctypes.c_void_p(), ctypes.c_void_p()
    _call("cuInit", 0)
    # A library belongs to no context, so it serves every device.
    _call("cuLibraryLoadData", ctypes.byref(module), image, None, None, 0, None, None, 0)
    _call("cuLibraryGetKernel", ctypes.byref(kernel), module, ENTRY.encode())
    number = ctypes.c_int64(source.number())
    library.load().moga_add_cuda_kernel(number, open_driver().cuLaunchKernel, kernel)
    return image


def _call(function: str, *arguments: object) -> None:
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
    """Call a loaded kernel. The results, and the `mapped` arrays, hold all the `runs`."""
    strides = [a.nbytes // runs * is_mapped for a, is_mapped in zip(arrays, mapped, strict=True)]
    strides += [result.size * result.dtype.itemsize // runs for result in results]
    settings = {
        "kernel": source.number(),
        "blocks": runs * source.blocks,
        "threads": source.threads,
    }
    call = jax.ffi.ffi_call(TARGET, results, input_output_aliases=dict(aliases))
    numbers = {name: np.int64(value) for name, value in settings.items()}
    return list(call(*arrays, strides=np.array(strides, np.int64), **numbers))
