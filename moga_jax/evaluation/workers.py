"""Calling a function for many items: here, in other processes, or on the user's executor."""

import concurrent.futures
import contextlib
import contextvars
import itertools
import math
import time
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import BrokenExecutor, Executor, Future
from typing import TYPE_CHECKING, TypeVar

from moga_jax.backend import context, machine
from moga_jax.evaluation.parcels import Parcel, Report, opened
from moga_jax.evaluation.timed import Overdue, TimedPool
from moga_jax.model import Problem

if TYPE_CHECKING:
    import loky

T = TypeVar("T")
Parallel = bool | int | Executor
_PING_SECONDS, _POLL_SECONDS = 2, 0.1
_active: contextvars.ContextVar["Workers | None"] = contextvars.ContextVar("workers", default=None)


def count(parallel: Parallel) -> int:
    """How many workers `Problem.parallel` stands for."""
    if isinstance(parallel, Executor):
        return _size_of(parallel) or machine.cores()
    return machine.cores() if parallel is True else max(int(parallel), 1)


def _size_of(executor: Executor) -> int:
    """The interface does not say, but Python's pools and Dask's do. It is 0 for any other."""
    threads: dict[str, int] = getattr(getattr(executor, "_client", None), "nthreads", dict)()
    return getattr(executor, "_max_workers", 0) or sum(threads.values())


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
        is_late: Callable[[], bool] | None = None,
    ) -> Generator[Report, None, None]:
        """The outcomes of `items` in order, as they come. If `forgiving`, an item that kills its
        worker has that as its exception. No item is started once it `is_late`."""
        parallel, timed = problem.parallel, problem.timeout is not None
        in_time = (lambda: True) if is_late is None else (lambda: not is_late())
        if parallel is False and not timed:
            started = itertools.takewhile(lambda _: in_time(), items)
            yield from (Report([_outcome(function, item)]) for item in started)
            return
        own = not isinstance(parallel, Executor)
        bundled = own and not (forgiving or timed or is_late)
        size = math.ceil(len(items) / (4 * count(parallel))) if bundled else 1
        settings = context.portable()
        parcels = [
            Parcel(function, items[start : start + size], settings, watch)
            for start in range(0, len(items), size)
        ]
        futures, tried_alone = list[Future[object]](), set[int]()
        # What waits in an executor's queue cannot be taken back for certain.
        room = is_late and (
            _size_of(parallel) if isinstance(parallel, Executor) else count(parallel)
        )

        def send_until_done(i: int) -> None:
            while len(futures) < len(parcels) and in_time():
                busy = [future for future in futures[i:] if not future.done()] if room else []
                if not room or len(busy) < room:
                    futures.append(self._submit(parcels[len(futures)], problem))
                elif futures[i].done():
                    return
                else:
                    concurrent.futures.wait(busy, _POLL_SECONDS, "FIRST_COMPLETED")

        def is_lost(i: int) -> bool:
            return isinstance(_finished(futures[i], parallel).exception(), BrokenExecutor)

        try:
            for i, parcel in enumerate(parcels):
                send_until_done(i)
                if i == len(futures):
                    return
                shared = own and not timed
                if is_lost(i) and shared and forgiving and i not in tried_alone and in_time():
                    # A dead worker takes down the whole pool. The items that were under way run
                    # alone, so that only the one at fault fails.
                    for place, j in enumerate([*filter(is_lost, range(i, len(futures)))]):
                        futures[j] = self._submit(parcels[j], problem)
                        if place < count(parallel):
                            tried_alone.add(j)
                            _finished(futures[j], parallel)
                yield _report(parcel, _finished(futures[i], parallel), problem, forgiving)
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
