"""Compiled programs, kept for as long as the user's functions would trace the same."""

import collections
import contextlib
import hashlib
import threading
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax
import numpy as np

from moga_jax.backend import Function, PyTree, captured, context, disk
from moga_jax.backend.packing import Packing
from moga_jax.evaluation.calls import absent, answer
from moga_jax.model import Options, Problem, is_traced, validation
from moga_jax.model.options import OPERATORS
from moga_jax.operators.hosted import runs_on_host

# Each set of functions holds some tens of megabytes of machine code.
_MOST_KEPT = 32
_FROZEN = (
    "A compiled function draws random numbers with NumPy or Python. It is traced only once, so "
    "they are frozen into constants. Pass host=True to Problem, or draw them outside the function."
)
T = TypeVar("T")


class Programs:
    """The jitted functions for one set of the user's functions."""

    def __init__(self, functions: tuple[object, ...]) -> None:
        self._functions = functions
        self._snapshot = captured.snapshot(functions)
        # What the functions change themselves, such as a counter, is no reason to trace again.
        self._own: set[tuple[object, ...]] = set()
        self._made: dict[Hashable, Any] = {}
        self._locks: dict[Hashable, threading.Lock] = {}
        self._texts: dict[object, bytes] = {}

    def stale(self) -> bool:
        changed = captured.differences(self._snapshot, captured.snapshot(self._functions))
        return any(not self._own.intersection(p[:n] for n in range(len(p) + 1)) for p in changed)

    def still_fits(self, problem: Problem, rows: int) -> bool:
        """Where the snapshot cannot see all that the functions read, whether a fresh trace gives
        the same program."""
        if problem.host or captured.is_complete(self._snapshot):
            return True
        leaves, tree = jax.tree.flatten(problem)
        shape = (
            rows,
            tree,
            *((np.shape(leaf), getattr(leaf, "dtype", type(leaf))) for leaf in leaves),
        )
        text = self._text(problem, rows)
        if (
            shape not in self._texts
            and captured.makes_generators(self._snapshot)
            and text != self._text(problem, rows)
        ):
            validation.warn(_FROZEN)
        return self._texts.setdefault(shape, text) == text

    def _text(self, problem: Problem, rows: int) -> bytes:
        x = jax.ShapeDtypeStruct((rows, problem.n_var), problem.dtype)
        with precision(problem):
            text = jax.jit(self._watched(answer)).lower(problem, x).as_text()
        return hashlib.sha1(text.encode(), usedforsecurity=False).digest()

    def knows(self, key: Hashable) -> bool:
        return key in self._made

    def remember(self, key: Hashable, make: Callable[[], T]) -> T:
        """The value of `make()`, worked out once for each key."""
        if key not in self._made:
            with self._locks.setdefault(key, threading.Lock()):
                if key not in self._made:
                    self._made[key] = make()
        return self._made[key]

    def compiled(
        self,
        function: Function,
        bound: tuple[Hashable, ...],
        args: tuple[PyTree, ...],
        compiler_options: dict[str, object] | None,
        donated: tuple[int, ...] = (),
    ) -> Any:
        """`function` with its first arguments `bound`, compiled for others like `args`. On a CPU, a
        program of nothing but the package's code is kept on disk."""
        types = Packing.of(args)

        def make() -> Function:
            on_cpu = compiler_options is not None
            name = on_cpu and disk.name_of((function, bound, types, compiler_options, donated))
            if name and (program := disk.load(name, args)):
                return program
            jitted = jax.jit(
                self._watched(function, *bound),
                donate_argnums=donated,
                compiler_options=compiler_options,
            )
            program = jitted.lower(*args).compile()
            if name:
                disk.save(name, program)
            return program

        return self.remember(
            (function, bound, types, str(compiler_options), str(context.current())), make
        )

    def jit(
        self,
        function: Function,
        *bound: Hashable,
        compiler_options: dict[str, object] | None = None,
    ) -> Any:
        """`function` with its first, hashable arguments `bound`, jitted once."""
        return self.remember(
            (function, bound, str(compiler_options)),
            lambda: jax.jit(self._watched(function, *bound), compiler_options=compiler_options),
        )

    def _watched(self, function: Function, *bound: Hashable) -> Function:
        # JAX caches traces by function, so a new wrapper is what makes it read new values.
        def traced(*args: object) -> object:
            before, drawn = captured.snapshot(self._functions), captured.shared_generators()
            try:
                answer = function(*bound, *args)
            finally:
                after = captured.snapshot(self._functions)
                self._own |= captured.differences(before, after)
            if self._functions and (
                drawn != captured.shared_generators()
                or captured.generators(before) != captured.generators(after)
            ):
                validation.warn(_FROZEN)
            return answer

        traced.__name__ = function.__name__
        return traced


_kept: collections.OrderedDict[Hashable, Programs] = collections.OrderedDict()
_lock = threading.Lock()


def programs_for(problem: Problem, options: Options) -> Programs:
    alone = problem.host or problem.fun is absent
    functions: tuple[object, ...] = () if alone else (problem.fun, problem.ineq, problem.eq)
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
    # Fitted options come from a call that has been here already.
    if (
        options.tolerance is None
        and not is_traced(problem)
        and not programs.still_fits(problem, options.population_size)
    ):
        _kept.pop(functions, None)
        programs = _kept[functions] = Programs(functions)
        programs.still_fits(problem, options.population_size)
    return programs


def precision(problem: Problem) -> contextlib.AbstractContextManager[object]:
    """The context in which the problem's dtype exists. It affects this thread only."""
    return jax.enable_x64(True) if problem.dtype == np.float64 else contextlib.nullcontext()
