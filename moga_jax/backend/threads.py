"""Running work on other threads, with the caller's JAX settings and a working Ctrl-C."""

import concurrent.futures
import functools
import queue
import threading
from collections.abc import Callable, Collection
from concurrent.futures import Future
from typing import TypeVar

from moga_jax.backend.context import apply_config, read_config

T = TypeVar("T")
_POLL_SECONDS = 0.1


def start_thread(function: Callable[[], T], daemon: bool = False) -> Future[T]:
    """Call a function on a new thread with the caller's JAX settings, and return its future."""
    future: Future[T] = Future()
    settings = read_config()

    def work() -> None:
        """Call the function under the caller's settings, and put its outcome in the future."""
        try:
            with apply_config(settings):
                future.set_result(function())
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=work, name="moga-jax", daemon=daemon).start()
    return future


class CallerThread:
    """A queue through which worker threads have functions run on the thread that created it."""

    def __init__(self, halt: threading.Event) -> None:
        self._thread, self._halt = threading.current_thread(), halt
        self._jobs = queue.SimpleQueue[Callable[[], object]]()

    def is_current(self) -> bool:
        """Tell whether this code is running on the thread that created the queue."""
        return threading.current_thread() is self._thread

    def run(self, function: Callable[[], object]) -> None:
        """Have the caller's thread call a function, and wait until it returns or `halt` is set.

        An error in the function is raised on the caller's thread.
        """
        if self.is_current():
            function()
            return
        done, settings = threading.Event(), read_config()

        def job() -> None:
            """Call the function under the requesting thread's settings, and signal its end."""
            with apply_config(settings):
                function()
            done.set()

        self._jobs.put(job)
        while not (done.wait(_POLL_SECONDS) or self._halt.is_set()):
            pass

    def serve(self, workers: Collection[Future[None]], meanwhile: Callable[[], object]) -> None:
        """Run the workers' requests until all workers have ended, and raise any error of theirs.

        `meanwhile` is called whenever the queue has been idle for a moment.
        """
        left = set(workers)

        def collect(worker: Future[None]) -> None:
            """Stop waiting for a finished worker, and raise its exception if it had one."""
            left.remove(worker)
            worker.result()

        for worker in workers:
            worker.add_done_callback(lambda own: self._jobs.put(functools.partial(collect, own)))
        while left:
            try:
                job = self._jobs.get(timeout=_POLL_SECONDS)
            except queue.Empty:
                job = meanwhile
            job()


def wait_for(future: Future[T]) -> T:
    """Return a future's result, in short waits, because on Windows Ctrl-C cannot end a wait."""
    while not concurrent.futures.wait([future], _POLL_SECONDS).done:
        pass
    return future.result()


def wait_for_any(futures: Collection[Future[T]], seconds: float) -> bool:
    """Wait up to `seconds` for one of the futures, and tell whether one finished."""
    wait = functools.partial(concurrent.futures.wait, futures, _POLL_SECONDS, "FIRST_COMPLETED")
    return not futures or any(wait().done for _ in range(round(seconds / _POLL_SECONDS)))


def call_interruptibly(function: Callable[[], T], daemon: bool = False) -> T:
    """Call a function on another thread, so that Ctrl-C ends the wait even during native code.

    After Ctrl-C the function runs on, and its result is dropped.
    """
    return wait_for(start_thread(function, daemon))
