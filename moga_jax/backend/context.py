"""JAX's settings, which belong to a thread, and work that runs on another one."""

import concurrent.futures
import contextlib
import contextvars
import functools
import threading
from collections.abc import Callable, Collection, Hashable, Iterable, Iterator
from concurrent.futures import Future
from typing import Any, TypeVar

import jax

from moga_jax.backend.aliases import Function
from moga_jax.backend.internals import optional

T = TypeVar("T")
Switches = dict[str, object]
DEBUGGING = ("jax_debug_nans", "jax_debug_infs")
_POLL_SECONDS = 0.1


@functools.cache
def _switches() -> dict[str, Any]:
    values = [*vars(jax).values(), *vars(optional("jax._src.config") or jax).values()]
    return {s.name: s for s in values if type(s) is type(jax.debug_nans)}


def current() -> Switches:
    return {name: switch.value for name, switch in _switches().items()}


def comparable() -> Hashable:
    """Equal while the settings are."""
    values = tuple([switch.value for switch in _switches().values()])
    try:
        hash(values)
    except TypeError:
        return str(values)
    return values


def portable() -> Switches:
    """The public settings that another process can take, by their names in `jax`."""
    switches = {n: s for n, s in vars(jax).items() if type(s) is type(jax.debug_nans)}
    values = {n: getattr(s.value, "value", s.value) for n, s in switches.items()}  # no enums
    return {n: value for n, value in values.items() if type(value) in (bool, int, str)}


@contextlib.contextmanager
def applied(settings: Switches) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        for name, value in settings.items():
            if (switch := _switches()[name]).value != value:
                stack.enter_context(switch(value))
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
    return {name: True for name in DEBUGGING if _switches()[name].value}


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


def finished(futures: Iterable[Future[T]], meanwhile: Function = tuple) -> Iterator[Future[T]]:
    """`as_completed`, in short waits, because on Windows a wait is deaf to Ctrl-C."""
    waiting = set(futures)
    while waiting:
        done, waiting = concurrent.futures.wait(waiting, _POLL_SECONDS, "FIRST_EXCEPTION")
        yield from done
        meanwhile()


def any_finishes(futures: Collection[Future[T]], seconds: float) -> bool:
    """Within so many `seconds`, in waits as short as those of `finished`."""
    wait = functools.partial(concurrent.futures.wait, futures, _POLL_SECONDS, "FIRST_COMPLETED")
    return not futures or any(wait().done for _ in range(round(seconds / _POLL_SECONDS)))


def interruptibly(function: Callable[[], T], daemon: bool = False) -> T:
    """`function()`, for native code that is deaf to Ctrl-C. That leaves it to finish unheeded."""
    return next(finished([started(function, daemon)])).result()
