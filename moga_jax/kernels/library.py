"""Loading the compiled kernels, and telling XLA their names."""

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
    _fields_ = (("name", ctypes.c_char_p), ("handler", ctypes.c_void_p))


def _build() -> ModuleType:
    from moga_jax.kernels import build  # not before `python -m` has run it

    return build


@functools.cache
def load(instructions: str = "baseline") -> ctypes.CDLL:
    return ctypes.CDLL(str(_build().HERE / _build().library_name(instructions)))


def available() -> list[str]:
    """The instruction sets that this processor has, from the narrowest to the widest."""
    return _build().instruction_sets()[: load().moga_widest_instructions() + 1]


@functools.cache
def _targets(instructions: str) -> dict[str, str]:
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


def target(kernel: str, instructions: str) -> str:
    """The name by which XLA knows a kernel."""
    with _lock:
        return _targets(instructions)[kernel]


def read_switch() -> str:
    """Give `MOGA_JAX_KERNELS`: "on", "off", "cuda", or the widest instruction set to use."""
    value = os.environ.get(SWITCH, "").strip().lower() or "on"
    if value not in ("on", "off", "cuda", *_build().INSTRUCTION_SETS):
        raise ValueError(
            f"{SWITCH} is {value!r}. Leave it unset, or set it to off for the JAX form, to cuda "
            "for the CUDA kernels, or to the widest instruction set to use: "
            f"{', '.join(_build().INSTRUCTION_SETS)}."
        )
    return value
