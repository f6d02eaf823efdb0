"""Compiled programs, kept for as long as the user's functions would trace the same."""

import collections
import contextlib
import functools
import threading
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax
import numpy as np

from moga_jax.backend import Function, captured
from moga_jax.model import Options, Problem
from moga_jax.model.options import OPERATORS
from moga_jax.operators.hosted import runs_on_host

# Each set of functions holds some tens of megabytes of machine code.
_MOST_KEPT = 32
T = TypeVar("T")


class Programs:
    """The jitted functions for one set of the user's functions."""

    def __init__(self, functions: tuple[object, ...]) -> None:
        self._functions = functions
        self._snapshot = captured.snapshot(functions)
        # What the functions change themselves, such as a counter, is no reason to trace again.
        self._own: set[tuple[object, ...]] = set()
        self._made: dict[Hashable, Any] = {}

    def stale(self) -> bool:
        changed = captured.differences(self._snapshot, captured.snapshot(self._functions))
        return any(not self._own.intersection(p[:n] for n in range(len(p) + 1)) for p in changed)

    def remember(self, key: Hashable, make: Callable[[], T]) -> T:
        """The value of `make()`, worked out once for each key."""
        if key not in self._made:
            self._made[key] = make()
        return self._made[key]

    def jit(
        self,
        function: Function,
        *bound: Hashable,
        compiler_options: dict[str, object] | None = None,
    ) -> Any:
        """`function` with its first, hashable arguments `bound`, jitted once."""

        # JAX caches traces by function, so a new wrapper is what makes it read new values.
        def traced(*args: object) -> object:
            before = captured.snapshot(self._functions)
            try:
                return function(*bound, *args)
            finally:
                self._own |= captured.differences(before, captured.snapshot(self._functions))

        traced.__name__ = function.__name__
        make = functools.partial(jax.jit, traced, compiler_options=compiler_options)
        return self.remember((function, bound, str(compiler_options)), make)


_kept: collections.OrderedDict[Hashable, Programs] = collections.OrderedDict()
_lock = threading.Lock()


def programs_for(problem: Problem, options: Options) -> Programs:
    functions: tuple[object, ...] = () if problem.host else (problem.fun, problem.ineq, problem.eq)
    operators = (getattr(options, name) for name in OPERATORS)
    functions += tuple(
        operator.func for operator in operators if operator and not runs_on_host(operator)
    )
    with _lock:
        programs = _kept.pop(functions, None)
        if programs is None or programs.stale():
            programs = Programs(functions)
        _kept[functions] = programs
        if len(_kept) > _MOST_KEPT:
            _kept.popitem(last=False)
    return programs


def precision(problem: Problem) -> contextlib.AbstractContextManager[object]:
    """The context in which the problem's dtype exists. It affects this thread only."""
    return jax.enable_x64(True) if problem.dtype == np.float64 else contextlib.nullcontext()
