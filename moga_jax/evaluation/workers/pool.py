"""The workers of one call, such as `minimize`: processes of its own, or the user's executor."""

import contextlib
import contextvars
import functools
import os
import sys
import threading
import types
import weakref
from collections.abc import Collection, Iterator
from concurrent.futures import BrokenExecutor, Executor, Future, ThreadPoolExecutor
from multiprocessing.process import BaseProcess
from typing import TYPE_CHECKING

from moga_jax.backend import PyTree, UserFunction, context, machine, threads
from moga_jax.evaluation.workers import guard, tasks, transport
from moga_jax.evaluation.workers.transport import PickledTask, Report, SharedFunction, WorkItem
from moga_jax.model import Problem, limits, validation

if TYPE_CHECKING:
    import pebble

_PING_SECONDS = 2
_START_SECONDS = 0.25  # a free thread takes up a task far sooner
_COPIED = (
    "A function run with parallel= or timeout= {}. Each worker gets a fresh copy, so the same "
    "values repeat and changes are lost. Make a generator inside the function with "
    "np.random.default_rng(), and keep counts or notes in a callback."
)
_active: contextvars.ContextVar["Workers | None"] = contextvars.ContextVar("workers", default=None)
_threads = weakref.WeakKeyDictionary[ThreadPoolExecutor, int]()


def count_workers(parallel: bool | int | Executor) -> int:
    """Count the workers. The `Executor` interface does not say, so any but a pool of threads or
    Dask's is taken to have one for each core."""
    if isinstance(parallel, ThreadPoolExecutor):
        if parallel not in _threads:
            _threads[parallel] = _count_threads(parallel)
        return _threads[parallel]
    if _is_dask(parallel):
        # There may be no default client, or it may have closed, which the next task will report.
        with contextlib.suppress(ValueError, AttributeError, OSError):
            threads = sys.modules["distributed"].Client.current().nthreads()
            return sum(threads.values()) or machine.count_cores()
    if isinstance(parallel, Executor) or parallel is True:
        return machine.count_cores()
    return max(int(parallel), 1)


def is_count_known(parallel: bool | int | Executor) -> bool:
    """Tell whether the number of workers is certain, and not a guess."""
    return isinstance(parallel, int | ThreadPoolExecutor) or _is_dask(parallel)


def _is_dask(executor: object) -> bool:
    """Tell whether an executor is Dask's, without importing Dask."""
    return type(executor).__module__.startswith("distributed.")


def _count_threads(pool: ThreadPoolExecutor) -> int:
    """Count a pool's threads, by keeping one after another busy until none is free."""
    started, release, busy = threading.Semaphore(0), threading.Event(), 0

    def block_until_released() -> None:
        started.release()
        release.wait()

    try:
        while (
            busy < limits.WORKERS
            and pool.submit(block_until_released)
            and started.acquire(True, _START_SECONDS)
        ):
            busy += 1
    finally:
        release.set()
    return max(busy, 1)


def uses_workers(problem: Problem) -> bool:
    """Tell whether the problem's functions run anywhere but in the caller's thread."""
    return problem.parallel is not False or problem.timeout is not None


@contextlib.contextmanager
def open_workers() -> Iterator["Workers"]:
    """Provide the workers of the current call in a `with` block, and stop them when the outermost
    ends.

    No worker thus keeps a module, a file or an environment variable from an earlier call.
    """
    if (workers := _active.get()) is not None:
        yield workers
        return
    with context.set_temporarily(_active, workers := Workers()), contextlib.closing(workers):
        yield workers


def hide_workers() -> contextlib.AbstractContextManager[None]:
    """Hide the current workers in a `with` block, so that a nested `minimize` starts its own."""
    return context.set_temporarily(_active, None)


class Workers:
    """Runs work items on the user's executor, or on one pool of processes at a time."""

    def __init__(self) -> None:
        self._pool: pebble.ProcessPool | None = None
        self._kind: tuple[object, ...] = ()
        self._prepare: dict[UserFunction, bytes] = {}  # by `Problem.fun`

    def close(self) -> None:
        """Stop the pool of processes, and wait for it."""
        if (pool := self._pool) is not None:
            self._pool = None
            pool.stop()
            pool.join()

    def share_function(self, problem: Problem, function: UserFunction) -> SharedFunction:
        """Prepare one of the problem's functions to be sent to its workers, and start those."""
        shared = SharedFunction(
            function, context.read_portable_config(), watch=problem.fun not in self._prepare
        )
        if not isinstance(problem.parallel, Executor):
            self._start(problem, shared)
        if shared.watch:
            self._prepare[problem.fun] = shared.prepare
            with contextlib.suppress(TypeError):  # an executor that needs a pickle will say so
                self._prepare[problem.fun] = self._find_changes(problem, shared)
        shared.prepare = self._prepare[problem.fun]
        return shared

    def _find_changes(self, problem: Problem, shared: SharedFunction) -> bytes:
        """Return the pickled task that gives a worker the caller's changes to the user's
        modules."""

        def run(item: WorkItem) -> Report:
            """Run a work item on a worker without a time limit, and wait for its report."""
            self.wait(
                problem, [future := self.submit(problem._replace_unchecked(timeout=None), item)]
            )
            return self.read(problem, item, future)

        in_this_process = isinstance(problem.parallel, ThreadPoolExecutor)
        return shared.prepare if in_this_process else transport.find_changes(shared, run)

    def _start(self, problem: Problem, shared: SharedFunction) -> None:
        """Start a pool of processes for a problem, unless a fitting one is running."""
        # A worker imports what a function needs as it starts, since a time limit would count that.
        kind = count_workers(problem.parallel), problem.timeout and problem.fun
        if self._pool is not None and self._pool.active and kind == self._kind:
            return
        import pebble

        self.close()
        first = guard.__file__, os.getpid(), WorkItem(shared, []).dump()
        start = PickledTask(shared.dump(functools.partial(tasks.set_up_worker, *first)))
        self._pool = pebble.ProcessPool(kind[0], initializer=start, context=_make_context())
        self._kind = kind

    def submit(self, problem: Problem, item: WorkItem) -> Future[object]:
        """Hand a work item to the executor or the pool.

        Any error in doing so goes into the future.
        """
        try:
            if isinstance(problem.parallel, Executor):
                return problem.parallel.submit(item)
            assert self._pool is not None
            task = PickledTask(item.dump())  # here, since a fault would end the pool's own thread
            future: Future[object] = self._pool.schedule(task, timeout=problem.timeout)
        except Exception as error:
            (future := Future()).set_exception(error)
        return future

    def wait(self, problem: Problem, futures: Collection[Future[object]]) -> None:
        """Wait until one of the futures is done."""
        while not threads.wait_for_any(futures, _PING_SECONDS):
            # A cluster that has closed may never answer, but it refuses new work.
            if isinstance(problem.parallel, Executor) and _is_dask(problem.parallel):
                problem.parallel.submit(int).cancel()

    def read(self, problem: Problem, item: WorkItem, future: Future[PyTree]) -> Report:
        """Return the report of a finished work item.

        A call that was killed has that as its exception, and any other fault of the executor is
        raised.
        """
        if (failure := future.exception()) is not None:
            return Report([_convert_failure(problem, item.shared.fault or failure)])
        report, shared = transport.read_report(future.result()), item.shared
        if shared.watch and report.outcomes and report.worker[:2] != tasks.identify_worker()[:2]:
            shared.watch = False
            if transport.holds_a_generator(shared.function):
                validation.warn(_COPIED.format("holds a random number generator"))
            elif report.changed:
                validation.warn(_COPIED.format("changes a value of its own, such as a counter"))
        return report


def _make_context() -> types.SimpleNamespace:
    """Make a multiprocessing context for pebble from loky's processes.

    They are new interpreters that do not run the user's script again, where a fork would copy JAX's
    threads.
    """
    import loky.backend

    loky_context = loky.backend.get_context("loky")

    def make_process(**arguments: object) -> _Process:
        return _Process(loky_context.Process(**arguments))

    return types.SimpleNamespace(
        Process=make_process, Pipe=loky_context.Pipe, RLock=loky_context.RLock
    )


class _Process:
    """A worker process whose death shows only at pebble's third poll.

    Were it to show before pebble has read which task the worker took, that task would never end.
    """

    def __init__(self, process: BaseProcess) -> None:
        self._process, self._polls_left = process, 2

    def __getattr__(self, name: str) -> object:
        return getattr(self._process, name)

    def terminate(self) -> None:
        self._polls_left = 0
        self._process.terminate()

    def is_alive(self) -> bool:
        self._polls_left -= not (alive := self._process.is_alive())
        return alive or self._polls_left >= 0


def _convert_failure(problem: Problem, failure: BaseException) -> BaseException:
    """Return a timeout or a dead worker as the exception of that call, and raise any other
    failure."""
    if isinstance(failure, TimeoutError) and problem.timeout is not None:
        words = f"A call took more than timeout={problem.timeout:g} seconds, and was ended."
        return TimeoutError(f'{words} Raise it, or pass on_error="continue".')
    if type(failure).__name__ == "KilledWorker":  # Dask's
        return failure
    if type(failure).__name__ == "ProcessExpired":  # pebble's
        return TerminatedWorkerError(f'{failure}. Pass on_error="continue" to go on after that.')
    if isinstance(failure, BrokenExecutor) and not hasattr(failure, "__notes__"):
        failure.add_note(
            'The executor is broken. parallel=True with on_error="continue" replaces dead workers.'
        )
    raise failure


class TerminatedWorkerError(BrokenExecutor):
    """A worker has died during a call."""
