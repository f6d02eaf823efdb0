"""Calling a function for many items: here, in other processes, or on the user's executor."""

import contextlib
import contextvars
import math
import time
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import BrokenExecutor, Executor, Future
from typing import TYPE_CHECKING, TypeVar

from moga_jax.backend import context, machine
from moga_jax.evaluation.parcels import Parcel, Report, opened

if TYPE_CHECKING:
    import loky

T = TypeVar("T")
Parallel = bool | int | Executor
_PING_SECONDS = 2
_active: contextvars.ContextVar["Workers | None"] = contextvars.ContextVar("workers", default=None)


def count(parallel: Parallel) -> int:
    """How many workers `Problem.parallel` stands for."""
    if isinstance(parallel, Executor):
        # The interface does not say, but Python's pools and Dask's do.
        threads: dict[str, int] = getattr(getattr(parallel, "_client", None), "nthreads", dict)()
        return getattr(parallel, "_max_workers", 0) or sum(threads.values()) or machine.cores()
    return machine.cores() if parallel is True else max(int(parallel), 1)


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
        self._pools: dict[int, loky.ProcessPoolExecutor] = {}

    def close(self, kill: bool) -> None:
        while self._pools:
            self._pools.popitem()[1].shutdown(wait=False, kill_workers=kill)

    def reports(
        self,
        function: Callable[[T], object],
        items: Sequence[T],
        parallel: Parallel,
        forgiving: bool,
        watch: bool,
    ) -> Generator[Report, None, None]:
        """The outcomes of `items` in order, as they come. If `forgiving`, an item that kills its
        worker has that as its exception."""
        if parallel is False:
            yield from (Report([_outcome(function, item)]) for item in items)
            return
        own = not isinstance(parallel, Executor)
        size = math.ceil(len(items) / (4 * count(parallel))) if own and not forgiving else 1
        settings = context.portable()
        parcels = [
            Parcel(function, items[start : start + size], settings, watch)
            for start in range(0, len(items), size)
        ]
        futures, tried_alone = list[Future[object]](), set[int]()

        def is_lost(i: int) -> bool:
            return isinstance(_finished(futures[i], parallel).exception(), BrokenExecutor)

        try:
            futures.extend(self._submit(parcel, parallel) for parcel in parcels)
            for i, parcel in enumerate(parcels):
                if is_lost(i) and own and forgiving and i not in tried_alone:
                    # A dead worker takes down the whole pool. The items that were under way run
                    # alone, so that only the one at fault fails.
                    for place, j in enumerate([*filter(is_lost, range(i, len(parcels)))]):
                        futures[j] = self._submit(parcels[j], parallel)
                        if place < count(parallel):
                            tried_alone.add(j)
                            _finished(futures[j], parallel)
                yield _report(parcel, _finished(futures[i], parallel), own, forgiving)
        finally:
            for future in futures:
                future.cancel()

    def _submit(self, parcel: Parcel, parallel: Parallel) -> Future[object]:
        if isinstance(parallel, Executor):
            try:
                return parallel.submit(parcel)
            except Exception as error:
                failed = Future[object]()
                failed.set_exception(error)
                return failed
        # loky starts new interpreters, where a fork would copy JAX's threads.
        import loky

        size = count(parallel)
        with contextlib.suppress(KeyError, BrokenExecutor):
            return self._pools[size].submit(parcel)
        self._pools[size] = loky.ProcessPoolExecutor(size)
        return self._pools[size].submit(parcel)


def _outcome(function: Callable[[T], object], item: T) -> object:
    token = _active.set(None)  # a call that the function makes has workers of its own
    try:
        return function(item)
    except (Exception, SystemExit) as error:
        return error
    finally:
        _active.reset(token)


def _finished(future: Future[object], parallel: Parallel) -> Future[object]:
    pinged = time.monotonic()

    def ping() -> None:
        """A cluster that has closed may never answer, but it refuses new work."""
        nonlocal pinged
        if time.monotonic() - pinged > _PING_SECONDS and hasattr(parallel, "_client"):
            assert isinstance(parallel, Executor)
            parallel.submit(int).cancel()
            pinged = time.monotonic()

    return future if future.done() else next(context.finished([future], ping))


def _report(parcel: Parcel, future: Future[object], own: bool, forgiving: bool) -> Report:
    """The function's own exceptions come back as values, so any other is the executor's."""
    if (failure := future.exception()) is None:
        return opened(future.result())
    if parcel.fault is not None:
        raise TypeError(
            f"With parallel=, the functions, args and categories are sent to other processes, but "
            f"this failed: {parcel.fault}. Make such an object inside the function, or pass "
            "parallel=concurrent.futures.ThreadPoolExecutor()."
        ) from parcel.fault
    broken = isinstance(failure, BrokenExecutor)
    if forgiving and ((own and broken) or type(failure).__name__ == "KilledWorker"):
        return Report([failure])
    if broken:
        failure.add_note(
            'The executor is broken. parallel=True with on_error="continue" replaces dead workers.'
        )
    raise failure
