"""JAX's settings, which belong to a thread, and work that runs on another one."""

import concurrent.futures
import contextlib
import contextvars
import functools
import queue
import threading
from collections.abc import Callable, Collection, Iterable, Iterator
from concurrent.futures import Future
from typing import TypeVar

import jax

T = TypeVar("T")
Switches = dict[str, object]
DEBUGGING = ("debug_nans", "debug_infs")
_SETTINGS = (
    *("enable_x64", "default_device", "default_matmul_precision"),
    *("default_prng_impl", "legacy_prng_key", "threefry_partitionable"),
    *("numpy_dtype_promotion", "numpy_rank_promotion"),
    *(*DEBUGGING, "disable_jit", "log_compiles", "explain_cache_misses"),
    *("transfer_guard_host_to_device", "transfer_guard_device_to_host"),
    "transfer_guard_device_to_device",
)
# What other threads and processes take over from the caller. JAX retires settings now and then.
_CARRIED = [name for name in _SETTINGS if hasattr(jax, name) and hasattr(jax.config, f"jax_{name}")]
_POLL_SECONDS = 0.1


def read(name: str) -> object:
    """The value, on this thread, of the setting that `with jax.<name>(value)` changes."""
    return getattr(jax.config, f"jax_{name}")


def is_x64() -> bool:
    return bool(read("enable_x64"))


def current() -> Switches:
    return {name: read(name) for name in _CARRIED}


def portable() -> Switches:
    """The settings whose values are plain enough for another process."""
    values = {name: getattr(value, "value", value) for name, value in current().items()}  # no enums
    return {name: value for name, value in values.items() if type(value) in (bool, int, str)}


@contextlib.contextmanager
def applied(settings: Switches) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        for name, value in settings.items():
            if read(name) != value:
                stack.enter_context(getattr(jax, name)(value))
        yield


@contextlib.contextmanager
def holding(variable: contextvars.ContextVar[T], value: T) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


def debugging() -> Switches:
    """The checks for NaN and inf that are on."""
    return {name: True for name in DEBUGGING if read(name)}


def unchecked_numbers() -> contextlib.AbstractContextManager[None]:
    """The engine uses NaN and inf on purpose, so those checks are for the user's functions."""
    return applied(dict.fromkeys(DEBUGGING, False))


@contextlib.contextmanager
def for_the_driver() -> Iterator[None]:
    """The driver also moves data on purpose, and lays runs out on the devices by itself."""
    meshed = not jax.sharding.get_abstract_mesh().empty
    with (
        unchecked_numbers(),
        jax.transfer_guard("allow"),
        jax.set_mesh(None) if meshed else contextlib.nullcontext(),
    ):
        yield


def started(function: Callable[[], T], daemon: bool = False) -> Future[T]:
    """`function()` on a thread of its own, with the caller's settings."""
    future: Future[T] = Future()
    settings = current()

    def work() -> None:
        try:
            with applied(settings):
                future.set_result(function())
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=work, name="moga-jax", daemon=daemon).start()
    return future


class HomeThread:
    """Lets workers have functions run, one at a time, on the thread that made this object."""

    def __init__(self, halt: threading.Event) -> None:
        self._thread, self._halt = threading.current_thread(), halt
        self._jobs = queue.SimpleQueue[Callable[[], object]]()

    def is_current(self) -> bool:
        return threading.current_thread() is self._thread

    def run(self, function: Callable[[], object]) -> None:
        """Have the home thread call a function, and wait for its end or for `halt`. An error in
        the function is raised on the home thread."""
        if self.is_current():
            function()
            return
        done, settings = threading.Event(), current()

        def job() -> None:
            with applied(settings):
                function()
            done.set()

        self._jobs.put(job)
        while not (done.wait(_POLL_SECONDS) or self._halt.is_set()):
            pass

    def serve(self, workers: Collection[Future[None]], meanwhile: Callable[[], object]) -> None:
        """Run what the workers ask for until all have ended, and raise any error of theirs."""
        left = set(workers)

        def collect(worker: Future[None]) -> None:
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


def finished(futures: Iterable[Future[T]]) -> Iterator[Future[T]]:
    """`as_completed`, in short waits, because on Windows a wait is deaf to Ctrl-C."""
    waiting = set(futures)
    while waiting:
        done, waiting = concurrent.futures.wait(waiting, _POLL_SECONDS, "FIRST_EXCEPTION")
        yield from done


def any_finishes(futures: Collection[Future[T]], seconds: float) -> bool:
    """Within so many `seconds`, in waits as short as those of `finished`."""
    wait = functools.partial(concurrent.futures.wait, futures, _POLL_SECONDS, "FIRST_COMPLETED")
    return not futures or any(wait().done for _ in range(round(seconds / _POLL_SECONDS)))


def interruptibly(function: Callable[[], T], daemon: bool = False) -> T:
    """`function()`, for native code that is deaf to Ctrl-C. That leaves it to finish unheeded."""
    return next(finished([started(function, daemon)])).result()
