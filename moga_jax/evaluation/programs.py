"""The traced programs that belong to one call of `minimize`, `nsga2` or the like.

The user's code is traced once in each call, and never by a `jax.jit` that outlives the call.
"""

import collections
import contextlib
import contextvars
import pickle
import random
import threading
from collections.abc import Callable, Hashable
from typing import TypeVar, cast

import numpy as np

from moga_jax.backend import UserFunction, context
from moga_jax.backend.jaxprs import compute_fingerprint
from moga_jax.backend.program_cache import CompilerOptions, Program
from moga_jax.backend.xla import get_platform
from moga_jax.kernels.cuda import choice
from moga_jax.model import Problem

T = TypeVar("T")
_FROZEN = (
    "A compiled function draws random numbers with NumPy or Python, or gives other numbers each "
    "time for another reason. It is traced only once, so they would be frozen into constants. "
    "Pass host=True to Problem, draw them outside the function, or use jax.random with a key."
)
_TRACES_AFTER_A_DRAW = 20
_active: contextvars.ContextVar["Programs | None"] = contextvars.ContextVar("call", default=None)
_steady = collections.deque[bytes](maxlen=256)  # traces that came out the same twice


class Programs:
    """A cache of traces and other values that lasts for one call of the user's."""

    def __init__(self) -> None:
        self._made: dict[Hashable, object] = {}
        self._locks: dict[Hashable, threading.Lock] = {}

    @classmethod
    def get_current(cls) -> "Programs":
        """Return the cache of the call in progress, or a new one.

        An algorithm finds it this way, since it gets only a problem and options.
        """
        return _active.get() or cls()

    def activate(self) -> contextlib.AbstractContextManager[None]:
        """Make this the current cache within a `with` block."""
        return context.set_temporarily(_active, self)

    def has_key(self, key: Hashable) -> bool:
        return key in self._made

    def compute_once(self, key: Hashable, make: Callable[[], T]) -> T:
        """Return the value of `make()`, which is computed only once for each key."""
        if key not in self._made:
            with self._locks.setdefault(key, threading.Lock()):
                if key not in self._made:
                    self._made[key] = make()
        return cast(T, self._made[key])

    def jit(
        self, function: UserFunction, *bound: Hashable, options: CompilerOptions = None
    ) -> Program:
        """Return a function as a cached `Program`, with its first, hashable arguments `bound`."""

        def call_with_cache(*args: object) -> object:
            with self.activate():
                return function(*bound, *args)

        call_with_cache.__name__ = function.__name__
        return self.compute_once(
            (function, bound, str(options)),
            lambda: Program(call_with_cache, options or choice.get_graph_options()),
        )


def refuse_frozen_noise(trace: Callable[[], object], again: Callable[[], object]) -> None:
    """Raise an error if two traces of the user's code differ, as when it draws NumPy random
    numbers.

    `trace` and `again` each return a new trace of it.
    """
    before = _read_global_generators()
    digest = _hash_trace(trace())
    # A draw may have few outcomes. It may also be seeded, or be another thread's, and do no harm.
    repeats = _TRACES_AFTER_A_DRAW if before != _read_global_generators() else digest not in _steady
    if any(digest != _hash_trace(again()) for _ in range(repeats)):
        raise ValueError(_FROZEN)
    if repeats:
        _steady.append(digest)


def _hash_trace(jaxpr: object) -> bytes:
    """Return the digest of a jaxpr, or nothing if it cannot be read."""
    found = compute_fingerprint(jaxpr)
    return found.digest if found else b""


def _read_global_generators() -> list[object]:
    """Return the states of Python's and NumPy's global random number generators."""
    return [random.getstate(), pickle.dumps(np.random.get_state())]


def set_precision(problem: Problem) -> contextlib.AbstractContextManager[object]:
    """Enable the problem's dtype and full-precision matrix products, on this thread, in a `with`
    block.

    A precision that the user has chosen stays.
    """
    settings: context.JaxConfig = {"enable_x64": True} if problem.dtype == np.float64 else {}
    if context.read_setting("default_matmul_precision") is None and get_platform() != "cpu":
        settings["default_matmul_precision"] = "highest"
    return context.apply_config(settings)
