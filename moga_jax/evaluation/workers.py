"""Calling a function for many items: here, in other processes, or on the user's executor."""

import contextlib
import contextvars
import itertools
import math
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
_PING_SECONDS = 2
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
        in_order: bool = True,
    ) -> Generator[tuple[int, Report], None, None]:
        """The outcomes of `items` as they come, each with the place of its first. If `forgiving`,
        an item that kills its worker has that as its exception. None starts once it `is_late`."""
        parallel, timed = problem.parallel, problem.timeout is not None
        in_time = (lambda: True) if is_late is None else (lambda: not is_late())
        if parallel is False and not timed:
            started = itertools.takewhile(lambda _: in_time(), items)
            yield from enumerate(Report([_outcome(function, item)]) for item in started)
            return
        own = not isinstance(parallel, Executor)
        bundled = own and in_order and not (forgiving or timed or is_late)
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

        unread = list[int]()

        def next_done() -> int | None:
            while True:
                busy = [futures[i] for i in unread if not futures[i].done()] if room else []
                while len(futures) < len(parcels) and (not room or len(busy) < room) and in_time():
                    unread.append(len(futures))
                    futures.append(self._submit(parcels[len(futures)], problem))
                    busy.append(futures[-1])
                if not unread:
                    return None
                wanted = unread[:1] if in_order else unread
                if (found := next((i for i in wanted if futures[i].done()), None)) is not None:
                    return found
                awaited = busy if room else [futures[i] for i in wanted]
                if not context.any_finishes(awaited, _PING_SECONDS):
                    _ping(parallel)

        def is_lost(i: int) -> bool:
            return isinstance(_finished(futures[i]).exception(), BrokenExecutor)

        try:
            while (i := next_done()) is not None:
                shared = own and not timed
                if is_lost(i) and shared and forgiving and i not in tried_alone and in_time():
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


def _ping(parallel: Parallel) -> None:
    """A cluster that has closed may never answer, but it refuses new work."""
    if isinstance(parallel, Executor) and hasattr(parallel, "_client"):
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
