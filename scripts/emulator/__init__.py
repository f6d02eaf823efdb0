"""Running the CUDA kernels on a CPU, from the same source. It needs g++ and Linux."""

import contextlib
import ctypes
import functools
import os
import shlex
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from unittest import mock

import jax
import jaxlib
import numpy as np
from benchmarks.accelerator_forms import planned_for_an_accelerator

from moga_jax.backend.primitives import Operation
from moga_jax.kernels import library, native
from moga_jax.kernels.cuda import choice, driver
from moga_jax.kernels.cuda.source import INCLUDE_PATH

HERE = Path(__file__).parent
_FLAGS = (
    *("-std=c++20", "-O1", "-ffp-contract=off", "-fno-strict-aliasing", "-U_FORTIFY_SOURCE"),
    "-Wno-maybe-uninitialized",
    *("-Wall", "-Werror", "-Wno-unknown-pragmas", "-Wno-unused-function", "-pthread"),
)
_EXPORT = """
extern "C" __global__ void emulate(unsigned blocks, unsigned threads, const void* parameter) {
  emulator::launch(moga_kernel, blocks, threads, parameter);
}
"""
_folder = tempfile.TemporaryDirectory()
_loading = {}


def is_available():
    return sys.platform == "linux" and shutil.which("g++") is not None


@functools.cache
def build(text, *flags, include=INCLUDE_PATH):
    """Compile C++ text, and give the path of the result."""
    folder = Path(tempfile.mkdtemp(dir=_folder.name))
    (folder / "source.cc").write_text(text)
    paths = (f"-I{path}" for path in (HERE, *include, Path(jaxlib.__file__).with_name("include")))
    compiler = shlex.split(os.environ.get("CXX", "g++"))
    line = [*compiler, *_FLAGS, *flags, *paths, folder / "source.cc", "-o", folder / "built"]
    done = subprocess.run(line, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(done.stderr[:3000])
    return folder / "built"


def _surround(source, ending):
    # Only variables that are private to a file can share the section for shared memory.
    return f'#include "cuda.h"\nnamespace {{\n{source.text}}}\n{ending}\n'


def build_image(source):
    text = _surround(source, _EXPORT)
    return bytes(build(text, "-shared", "-fPIC", "-fvisibility=hidden"))


@functools.cache
def open_driver():
    stand_in = ctypes.CDLL(build('#include "driver.cc"', "-shared", "-fPIC"))
    address = ctypes.cast(library.load().moga_launcher, ctypes.c_void_p).value
    ctypes.c_void_p.in_dll(stand_in, "real_launcher").value = address
    jax.devices("cpu")
    jax.ffi.register_ffi_target(driver.TARGET, jax.ffi.pycapsule(stand_in.launcher_with_a_stream))
    return stand_in


def count_launches():
    return ctypes.c_long.in_dll(open_driver(), "launches").value


@contextlib.contextmanager
def with_a_stand_in_driver(**faults):
    """As in a new process with the switch set. `faults` replace functions of `driver`."""
    stand_ins = {
        "find_gpu": lambda: jax.devices("cpu")[0],
        "register_launcher": open_driver,
        "open_driver": open_driver,
        "build_image": build_image,
        "_loading": {} if faults else _loading,
    }
    with (
        mock.patch.dict(os.environ, {library.SWITCH: "cuda"}),
        mock.patch.multiple(driver, **stand_ins | faults),
        mock.patch.multiple(
            choice, _test_cuda_once=functools.cache(choice._test_cuda_once.__wrapped__), _causes=[]
        ),
    ):
        yield


@contextlib.contextmanager
def as_a_gpu(**faults):
    """Lay the runs out as on a GPU, and give each kernel the form that it would have there."""
    assert native.get_instructions(), "the launcher is in the library of the C++ kernels"
    with (
        planned_for_an_accelerator(),
        with_a_stand_in_driver(**faults),
        mock.patch.object(Operation, "run_on_cpu", Operation.run_on_gpu),
    ):
        yield


def run_alone(kernel, calls, *flags, include=INCLUDE_PATH):
    """Run calls of one shape in a program of their own, which `flags` may put under a sanitizer.
    Gives their results, or raises with the program's messages."""
    source = kernel.write_cuda(*calls[0].arrays, **calls[0].settings)
    shapes = jax.eval_shape(
        functools.partial(kernel.definition, **calls[0].settings), *calls[0].arrays
    )
    wanted, tree = jax.tree.flatten(shapes)
    arrays = []
    for call in calls:
        given = [*map(np.asarray, jax.tree.leaves(call.arrays))]
        blank = [np.full(shape.shape, 77, shape.dtype) for shape in wanted]
        updated = [given[i] for i in kernel.updates[: len(wanted)]] if source.in_place else []
        arrays += given + updated + blank[len(updated) :]
    text = _surround(source, '#include "main.h"')
    sent = b"".join(np.int64(a.nbytes).tobytes() + a.tobytes() for a in arrays)
    done = subprocess.run(
        build(text, *flags, include=include), input=sent, capture_output=True, timeout=300
    )
    if done.returncode:
        raise RuntimeError(done.stderr.decode()[:3000])
    starts = np.cumsum([0, *(a.nbytes for a in arrays)])
    found = [
        np.frombuffer(done.stdout, a.dtype, a.size, at).reshape(a.shape)
        for a, at in zip(arrays, starts, strict=False)
    ]
    each = len(arrays) // len(calls)
    ends = range(each, len(found) + 1, each)
    return [tree.unflatten(found[end - len(wanted) : end]) for end in ends]
