"""Workers whose calls can be ended, for `Problem(timeout=...)`."""

import contextlib
import os
import queue
import sys
import threading
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, Future, ThreadPoolExecutor, wait

from moga_jax.evaluation.parcels import Parcel


class Overdue(Exception):
    """A call that was ended."""


class TimedPool:
    """Each worker is a pool of its own, because ending one process breaks the whole of its pool."""

    def __init__(self, size: int, seconds: float) -> None:
        self._seconds, self._threads = seconds, ThreadPoolExecutor(size, "moga-jax")
        self._idle = queue.SimpleQueue[_Worker]()
        self._workers, self._lock, self._closed = set[_Worker](), threading.Lock(), False

    def submit(self, parcel: Parcel) -> Future[object]:
        return self._threads.submit(self._run, parcel)

    def _run(self, parcel: Parcel) -> object:
        worker = self._free_worker()
        try:
            answer = worker.run(parcel, self._seconds)
        except BaseException:
            worker.close(kill=True)
            self._workers.discard(worker)
            raise
        self._idle.put(worker)
        return answer

    def _free_worker(self) -> "_Worker":
        with contextlib.suppress(queue.Empty):
            return self._idle.get_nowait()
        with self._lock:
            if self._closed:
                raise BrokenExecutor("The run has ended.")
            self._workers.add(worker := _Worker())
        return worker

    def shutdown(self, wait: bool, kill_workers: bool) -> None:
        """As for loky's pools."""
        with self._lock:
            self._closed = True
        self._threads.shutdown(wait, cancel_futures=True)
        for worker in self._workers.copy():
            worker.close(kill_workers)


class _Worker:
    def __init__(self) -> None:
        import loky

        self._pool = loky.ProcessPoolExecutor(1)
        self._pid = self._pool.submit(_introduction())
        self._loaded: object = None  # the function whose modules it has imported

    def run(self, parcel: Parcel, seconds: float) -> object:
        # Starting a process and importing a simulator are no part of a call's time.
        if self._loaded is not parcel.function:
            self._loaded = parcel.function
            try:
                self._pool.submit(empty := parcel.emptied()).result()
            finally:
                parcel.fault = empty.fault
        call = self._pool.submit(parcel)
        if not wait([call], min(seconds, threading.TIMEOUT_MAX)).done:
            raise Overdue
        return call.result()

    def close(self, kill: bool) -> None:
        if kill and self._pid.done() and not self._pid.exception():
            _end_family(self._pid.result())
        self._pool.shutdown(wait=False, kill_workers=kill)


def _introduction() -> Callable[[], int]:
    """A local function is pickled whole, so a worker process need not import this package."""

    def introduce() -> int:
        # On Linux the worker can adopt the orphans of its children, so that those are found too.
        if sys.platform == "linux":
            import ctypes

            ctypes.CDLL(None).prctl(36, 1, 0, 0, 0)  # PR_SET_CHILD_SUBREAPER
        return os.getpid()

    return introduce


def _end_family(pid: int) -> None:
    """A worker and whatever it has started. All are stopped first, so that none starts another."""
    import psutil

    stopped: set[psutil.Process] = set()
    with contextlib.suppress(psutil.Error):
        worker = psutil.Process(pid)
        if worker.ppid() != os.getpid():
            return  # it has died, and another process has its number
        while found := {worker, *worker.children(recursive=True)} - stopped:
            stopped |= found
            for process in found:
                with contextlib.suppress(psutil.Error):
                    process.suspend()
    for process in stopped:
        with contextlib.suppress(psutil.Error):
            process.kill()
