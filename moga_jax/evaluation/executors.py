"""How many workers `Problem.parallel` stands for. The `Executor` interface does not say."""

import contextlib
import sys
import threading
import weakref
from concurrent.futures import Executor, ThreadPoolExecutor

from moga_jax.backend import machine
from moga_jax.model import limits

_START_SECONDS = 0.25  # a free thread takes up a task far sooner
_threads = weakref.WeakKeyDictionary[ThreadPoolExecutor, int]()


def count(parallel: bool | int | Executor) -> int:
    """Count the workers. Any executor but a pool of threads or Dask's has one for each core."""
    if isinstance(parallel, ThreadPoolExecutor):
        if parallel not in _threads:
            _threads[parallel] = _count_threads(parallel)
        return _threads[parallel]
    if is_dask(parallel):
        with contextlib.suppress(ValueError):  # there is no default client
            threads = sys.modules["distributed"].Client.current().nthreads()
            return sum(threads.values()) or machine.cores()
    if isinstance(parallel, Executor) or parallel is True:
        return machine.cores()
    return max(int(parallel), 1)


def is_dask(executor: object) -> bool:
    return type(executor).__module__.startswith("distributed.")


def _count_threads(pool: ThreadPoolExecutor) -> int:
    """Keep one thread after another busy, until none is free."""
    started, release, busy = threading.Semaphore(0), threading.Event(), 0

    def hold() -> None:
        started.release()
        release.wait()

    try:
        while busy < limits.WORKERS and pool.submit(hold) and started.acquire(True, _START_SECONDS):
            busy += 1
    finally:
        release.set()
    return max(busy, 1)
