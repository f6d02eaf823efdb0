"""Calling a function for many items: here, in other processes, or on the user's executor."""

import contextlib
import inspect
import io
import math
import os
import random
import time
import types
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, Executor, Future, ThreadPoolExecutor
from typing import Any, TypeVar

import cloudpickle
import jax
import numpy as np

from moga_jax.backend import Function, context, machine
from moga_jax.model import validation

T = TypeVar("T")
Parallel = bool | int | Executor
_PING_SECONDS = 2
_COPIED = (
    "A function run with parallel= {}. Each worker gets a fresh copy, so the same values repeat "
    "and changes are lost. Make a generator inside the function with np.random.default_rng(), and "
    "keep counts or notes in a callback."
)


def count(parallel: Parallel) -> int:
    """How many workers `Problem.parallel` stands for."""
    if isinstance(parallel, Executor):
        # The interface does not say, but Python's pools and Dask's do.
        threads: dict[str, int] = getattr(getattr(parallel, "_client", None), "nthreads", dict)()
        return getattr(parallel, "_max_workers", 0) or sum(threads.values()) or machine.cores()
    return machine.cores() if parallel is True else max(int(parallel), 1)


@contextlib.contextmanager
def _pool(parallel: Parallel) -> Iterator[Executor]:
    if isinstance(parallel, Executor):
        yield parallel
        return
    # loky starts new interpreters, where a fork would copy JAX's threads, and it pickles lambdas.
    import loky

    pool = loky.get_reusable_executor(count(parallel), timeout=300)
    try:
        yield pool
    except BaseException:
        pool.shutdown(wait=False, kill_workers=True)  # or they would work on, and delay the exit
        raise


def _remote(function: Callable[[T], object], catch: bool, watch: bool) -> Callable[[T], object]:
    """`function` with the caller's JAX settings, giving its outcome and whether it changed itself.
    A local function is pickled whole, so a worker process need not import this package."""
    settings, home, unwatched = context.portable(), os.getpid(), [True] * watch

    def call(item: T) -> tuple[object, bool]:
        import contextlib
        import os
        import sys

        with contextlib.ExitStack() as stack:
            for name, value in settings.items():
                if "jax" not in sys.modules:
                    # The function may yet import it.
                    os.environ[f"JAX_{name.upper()}"] = str(value)
                elif (switch := getattr(sys.modules["jax"], name)).value != value:
                    stack.enter_context(switch(value))
            dumps = getattr(sys.modules.get("cloudpickle"), "dumps", None)
            # Once for each copy, since the function may hold much data.
            looks = os.getpid() != home and unwatched and unwatched.pop()
            before = dumps(function) if dumps and looks else None
            try:
                outcome = function(item)
            except Exception as error:
                if not catch:
                    raise
                return error, False
            with contextlib.suppress(Exception):  # it may hold something new that has no pickle
                return outcome, bool(dumps and before and before != dumps(function))
            return outcome, False

    return call


def _holds_a_generator(function: Function) -> bool:
    """Whether the copy of `function` that a worker gets has one in it."""
    found = False

    class Search(cloudpickle.Pickler):
        def persistent_id(self, value: object) -> int | None:
            nonlocal found
            found |= isinstance(value, np.random.Generator | np.random.RandomState | random.Random)
            return 0 if isinstance(value, np.ndarray | jax.Array) else None

        def reducer_override(self, value: object) -> object:
            # A function from a module travels by name, but a worker has a copy of its globals.
            if isinstance(value, types.FunctionType) and value.__module__ != "random":
                for other in inspect.getclosurevars(value).globals.values():
                    self.persistent_id(other)
            return super().reducer_override(value)

    with contextlib.suppress(Exception):  # a pool of threads needs no pickle
        Search(io.BytesIO()).dump(function)
    return found


def _unpacked(
    function: Function, answers: Sequence[Any], parallel: Parallel, first: bool
) -> list[object]:
    if first and not isinstance(parallel, ThreadPoolExecutor):
        if _holds_a_generator(function):
            validation.warn(_COPIED.format("holds a random number generator"))
        elif any(isinstance(answer, tuple) and answer[1] for answer in answers):
            validation.warn(_COPIED.format("changes a value of its own, such as a counter"))
    return [answer[0] if isinstance(answer, tuple) else answer for answer in answers]


def apply(
    function: Callable[[T], object], items: Sequence[T], parallel: Parallel, first: bool = False
) -> Iterable[object]:
    """`map`. The first exception ends it. The `first` call of a run looks for copied state."""
    if parallel is False:
        return map(function, items)
    remote = _remote(function, False, first)
    with _pool(parallel) as pool:
        if isinstance(parallel, Executor):
            answers = _gathered(pool, remote, items, ())
        else:
            size = math.ceil(len(items) / (4 * count(parallel)))
            chunks = [items[start : start + size] for start in range(0, len(items), size)]
            parts = _gathered(pool, lambda chunk: list(map(remote, chunk)), chunks, ())
            answers = [answer for part in parts for answer in part]
    return _unpacked(function, answers, parallel, first)


def attempt(
    function: Callable[[T], object], items: Sequence[T], parallel: Parallel, first: bool = False
) -> Iterable[object]:
    """`apply`, with its exception in place of each item that raised one or killed its worker."""
    if parallel is False:
        return (_outcome(function, item) for item in items)

    def together(items: Sequence[T]) -> list[Any]:
        # The function's own exceptions come back as values, so any other is the executor's.
        forgiven = ("KilledWorker",) if isinstance(parallel, Executor) else ("Exception",)
        with _pool(parallel) as pool:
            return _gathered(pool, _remote(function, True, first), items, forgiven)

    found = together(items)
    lost = [i for i, outcome in enumerate(found) if isinstance(outcome, BrokenExecutor)]
    while lost:
        # A dead worker takes down the whole pool. The items that were under way run alone, so
        # that only the one at fault fails.
        suspects, others = lost[: count(parallel)], lost[count(parallel) :]
        for group in [*([i] for i in suspects), others]:
            for i, outcome in zip(group, together([items[i] for i in group]), strict=True):
                found[i] = outcome
        lost = [i for i in others if isinstance(found[i], BrokenExecutor)]
    return _unpacked(function, found, parallel, first)


def _outcome(function: Function, *args: object) -> object:
    try:
        return function(*args)
    except Exception as error:
        return error


def _gathered(
    pool: Executor, function: Callable[[T], object], items: Sequence[T], forgiven: tuple[str, ...]
) -> list[Any]:
    """Each item's answer, or its exception if that is of a class that is named in `forgiven`."""
    futures: list[Future[object]] = []
    pinged = time.monotonic()

    def ping() -> None:
        """A cluster that has closed may never answer, but it refuses new work."""
        nonlocal pinged
        if time.monotonic() - pinged > _PING_SECONDS and hasattr(pool, "_client"):
            pool.submit(int).cancel()
            pinged = time.monotonic()

    try:
        for item in items:
            try:
                futures.append(pool.submit(function, item))
            except BrokenExecutor as error:
                futures.append(Future())
                futures[-1].set_exception(error)
        for future in context.finished(futures, ping):
            failure = future.exception()
            if failure and not any(kind.__name__ in forgiven for kind in type(failure).__mro__):
                if isinstance(failure, BrokenExecutor):
                    failure.add_note(
                        'The executor is broken. parallel=True with on_error="continue" '
                        "replaces dead workers."
                    )
                raise failure
        return [future.exception() or future.result() for future in futures]
    finally:
        for future in futures:
            future.cancel()
