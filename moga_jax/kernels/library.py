"""Loading the compiled C++ kernels, and registering them with XLA."""

import ctypes
import functools
import itertools
import os
import threading
from types import ModuleType

import jax

SWITCH = "MOGA_JAX_KERNELS"
_lock = threading.RLock()


class _Entry(ctypes.Structure):
    """One row of the library's table of kernels."""

    _fields_ = (("name", ctypes.c_char_p), ("handler", ctypes.c_void_p))


def _import_build() -> ModuleType:
    """Import the module `build` late, so that `python -m` can run it without a warning."""
    from moga_jax.kernels import build

    return build


@functools.cache
def load(instructions: str = "baseline") -> ctypes.CDLL:
    """Load the compiled kernels for an instruction set."""
    return ctypes.CDLL(str(_import_build().HERE / _import_build().name_library(instructions)))


def list_available_instructions() -> list[str]:
    """List the instruction sets that this processor has, from the narrowest to the widest."""
    return _import_build().list_instruction_sets()[: load().moga_widest_instructions() + 1]


@functools.cache
def _register_targets(instructions: str) -> dict[str, str]:
    """Register a library's kernels with XLA, and return the FFI target's name for each."""
    # XLA checks a handler as it is registered only if it has started. Otherwise a refusal would
    # come later, and stop the whole backend.
    jax.devices("cpu")
    kernels = load(instructions).moga_kernels
    kernels.restype = ctypes.POINTER(_Entry)
    targets = {}
    for entry in itertools.takewhile(lambda entry: entry.name, kernels()):
        name = entry.name.decode()
        # A compiled program holds only this name and the call's shapes, so one in JAX's cache
        # serves any version of the kernel that is called alike.
        targets[name] = f"moga_{name}_{instructions}"
        jax.ffi.register_ffi_target(targets[name], jax.ffi.pycapsule(entry.handler), "cpu")
    return targets


def get_target(kernel: str, instructions: str) -> str:
    """Return the name of the FFI target by which XLA calls a kernel."""
    with _lock:
        return _register_targets(instructions)[kernel]


def read_switch() -> str:
    """Read `MOGA_JAX_KERNELS`: "on", "off", "cuda", or the widest instruction set to use."""
    value = os.environ.get(SWITCH, "").strip().lower() or "on"
    if value not in ("on", "off", "cuda", *_import_build().INSTRUCTION_SETS):
        raise ValueError(
            f"{SWITCH} is {value!r}. Leave it unset, or set it to off for the JAX form, to cuda "
            "for the CUDA kernels, or to the widest instruction set to use: "
            f"{', '.join(_import_build().INSTRUCTION_SETS)}."
        )
    return value
