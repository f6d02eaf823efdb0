"""Calling a function for many items: here, in other processes, or on the user's executor."""

import contextlib
import contextvars
import math
import time
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import BrokenExecutor, Executor, Future
from typing import TYPE_CHECKING, TypeVar

from moga_jax.backend import context
from moga_jax.evaluation.executors import count, is_dask
from moga_jax.evaluation.parcels import Parcel, Report, opened
from moga_jax.evaluation.timed import Overdue, TimedPool
from moga_jax.model import Problem

if TYPE_CHECKING:
    import loky

T = TypeVar("T")
_PING_SECONDS = 2
_active: contextvars.ContextVar["Workers | None"] = contextvars.ContextVar("workers", default=None)


@contextlib.contextmanager
def of_the_call() -> Iterator["Workers"]:
    """No process outlives a call such as `minimize`, so none holds a module, a file or an
    environment variable from before it."""
    if (workers := _active.get()) is not None:
        yield workers
        return
    token = _active.set(workers := Workers())
    try:
        yield workers
    except BaseException:
        workers.close(kill=True)  # or they would work on, and delay the exit
        raise
    finally:
        _active.reset(token)
        workers.close(kill=False)


class Workers:
    def __init__(self) -> None:
        self.watched = set[object]()  # the functions whose copies have been looked at
        self._pools: dict[tuple[int, float | None], loky.ProcessPoolExecutor | TimedPool] = {}

    def close(self, kill: bool) -> None:
        while self._pools:
            self._pools.popitem()[1].shutdown(wait=False, kill_workers=kill)

    def reports(
        self,
        function: Callable[[T], object],
        items: Sequence[T],
        problem: Problem,
        forgiving: bool,
        watch: bool,
        deadline: float = math.inf,
        must_start: int = 0,
        in_order: bool = True,
    ) -> Generator[tuple[int, Report], None, None]:
        """The outcomes of `items` as they come, each with the place of its first.

        If `forgiving`, an item that kills its worker has that as its exception. But for the first
        `must_start`, an item has no outcome if its turn comes after `deadline`, a value of
        `time.perf_counter`.
        """
        parallel, timed = problem.parallel, problem.timeout is not None
        if parallel is False and not timed:
            for i, item in enumerate(items):
                if i >= must_start and time.perf_counter() >= deadline:
                    return
                yield i, Report([_outcome(function, item)])
            return
        own = not isinstance(parallel, Executor)
        bundled = own and in_order and not (forgiving or timed) and deadline == math.inf
        size = math.ceil(len(items) / (4 * count(parallel))) if bundled else 1
        how = context.portable(), watch
        parcels = [
            Parcel(function, items[i : i + size], *how, math.inf if i < must_start else deadline)
            for i in range(0, len(items), size)
        ]
        futures, tried_alone = list[Future[object]](), set[int]()
        unread = list(range(len(parcels)))

        def next_done() -> int:
            wanted = unread[:1] if in_order else unread
            while (found := next((i for i in wanted if futures[i].done()), None)) is None:
                if not context.any_finishes([futures[i] for i in wanted], _PING_SECONDS):
                    _ping(parallel)
            return found

        def is_lost(i: int) -> bool:
            return isinstance(_finished(futures[i]).exception(), BrokenExecutor)

        try:
            futures += (self._submit(parcel, problem) for parcel in parcels)
            while unread:
                i, shared = next_done(), own and not timed
                if is_lost(i) and shared and forgiving and i not in tried_alone:
                    # A dead worker takes down the whole pool. The items that were under way run
                    # alone, so that only the one at fault fails.
                    for place, j in enumerate([*filter(is_lost, unread)]):
                        futures[j] = self._submit(parcels[j], problem)
                        if place < count(parallel):
                            tried_alone.add(j)
                            _finished(futures[j])
                    continue
                unread.remove(i)
                yield i * size, _report(parcels[i], futures[i], problem, forgiving)
        finally:
            for future in futures:
                future.cancel()

    def _submit(self, parcel: Parcel, problem: Problem) -> Future[object]:
        if isinstance(problem.parallel, Executor):
            try:
                return problem.parallel.submit(parcel)
            except Exception as error:
                failed = Future[object]()
                failed.set_exception(error)
                return failed
        # loky starts new interpreters, where a fork would copy JAX's threads.
        import loky

        kind = size, seconds = count(problem.parallel), problem.timeout
        with contextlib.suppress(KeyError, BrokenExecutor):
            return self._pools[kind].submit(parcel)
        pool = loky.ProcessPoolExecutor(size) if seconds is None else TimedPool(size, seconds)
        self._pools[kind] = pool
        return pool.submit(parcel)


def _outcome(function: Callable[[T], object], item: T) -> object:
    token = _active.set(None)  # a call that the function makes has workers of its own
    try:
        return function(item)
    except (Exception, SystemExit) as error:
        return error
    finally:
        _active.reset(token)


def _finished(future: Future[object]) -> Future[object]:
    return future if future.done() else next(context.finished([future]))


def _ping(parallel: object) -> None:
    """A cluster that has closed may never answer, but it refuses new work."""
    if isinstance(parallel, Executor) and is_dask(parallel):
        parallel.submit(int).cancel()


def _report(parcel: Parcel, future: Future[object], problem: Problem, forgiving: bool) -> Report:
    """The function's own exceptions come back as values, so any other is the executor's."""
    if (failure := future.exception()) is None:
        return opened(future.result())
    if isinstance(failure, Overdue):
        words = f"A call took more than timeout={problem.timeout:g} seconds, and was ended."
        return Report([TimeoutError(f'{words} Raise it, or pass on_error="continue".')])
    if parcel.fault is not None:
        raise TypeError(
            "With parallel= or timeout=, the functions, args and categories are sent to other "
            f"processes, but this failed: {parcel.fault}. Make such an object inside the function, "
            "or pass parallel=concurrent.futures.ThreadPoolExecutor() and no timeout."
        ) from parcel.fault
    broken, own = isinstance(failure, BrokenExecutor), not isinstance(problem.parallel, Executor)
    if forgiving and ((own and broken) or type(failure).__name__ == "KilledWorker"):
        return Report([failure])
    if broken:
        failure.add_note(
            'The executor is broken. parallel=True with on_error="continue" replaces dead workers.'
        )
    raise failure
