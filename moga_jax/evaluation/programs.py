"""The programs of one call, such as `minimize` or `nsga2`.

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

from moga_jax.backend import PyTree, UserFunction, context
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
    def __init__(self) -> None:
        self._made: dict[Hashable, object] = {}
        self._locks: dict[Hashable, threading.Lock] = {}

    @classmethod
    def of_the_call(cls) -> "Programs":
        """The driver calls an algorithm with only a problem and options. This is how it shares."""
        return _active.get() or cls()

    def active(self) -> contextlib.AbstractContextManager[None]:
        return context.set_temporarily(_active, self)

    def knows(self, key: Hashable) -> bool:
        return key in self._made

    def remember(self, key: Hashable, make: Callable[[], T]) -> T:
        """The value of `make()`, worked out once for each key."""
        if key not in self._made:
            with self._locks.setdefault(key, threading.Lock()):
                if key not in self._made:
                    self._made[key] = make()
        return cast(T, self._made[key])

    def jit(
        self, function: UserFunction, *bound: Hashable, options: CompilerOptions = None
    ) -> Program:
        """`function` with its first, hashable arguments `bound`."""

        def traced(*args: PyTree) -> PyTree:
            with self.active():
                return function(*bound, *args)

        traced.__name__ = function.__name__
        return self.remember(
            (function, bound, str(options)),
            lambda: Program(traced, options or choice.get_graph_options()),
        )


def refuse_frozen_noise(trace: Callable[[], object], again: Callable[[], object]) -> None:
    """Refuse code of the user's whose traces differ. Each argument gives a new trace of it."""
    before = _shared_generators()
    digest = _digest(trace())
    # A draw may have few outcomes. It may also be seeded, or be another thread's, and do no harm.
    repeats = _TRACES_AFTER_A_DRAW if before != _shared_generators() else digest not in _steady
    if any(digest != _digest(again()) for _ in range(repeats)):
        raise ValueError(_FROZEN)
    if repeats:
        _steady.append(digest)


def _digest(jaxpr: object) -> bytes:
    found = compute_fingerprint(jaxpr)
    return found.digest if found else b""


def _shared_generators() -> list[object]:
    return [random.getstate(), pickle.dumps(np.random.get_state())]


def precision(problem: Problem) -> contextlib.AbstractContextManager[object]:
    """The context in which the problem's dtype exists, and matrix products keep its digits unless
    the user has chosen otherwise. It affects this thread only."""
    settings: context.JaxConfig = {"enable_x64": True} if problem.dtype == np.float64 else {}
    if context.read_setting("default_matmul_precision") is None and get_platform() != "cpu":
        settings["default_matmul_precision"] = "highest"
    return context.apply_config(settings)
