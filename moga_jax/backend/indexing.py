"""Refusing a fixed index past the end of an array, where JAX would give the last entry.

JAX has a setting for that, but only for the whole process, and programs that other threads call
while it is on are compiled again. So it is on only while the user's functions are first traced,
before any run has started.
"""

import contextlib
import contextvars
import threading
from collections.abc import Iterator

import jax

from moga_jax.backend import context

_SETTING = "jax_check_static_indices"
_is_first = contextvars.ContextVar("first trace", default=False)
_lock = threading.RLock()


def first_trace() -> contextlib.AbstractContextManager[None]:
    """The context in which `check_indices` takes effect."""
    return context.holding(_is_first, True)


@contextlib.contextmanager
def check_indices() -> Iterator[None]:
    """Make `x[9]` past the end raise. Use it inside `jax.jit`, whose traces depend on it."""
    if not _is_first.get() or not hasattr(jax.config, _SETTING):
        yield
        return
    with _lock:
        before = getattr(jax.config, _SETTING)
        jax.config.update(_SETTING, True)
        try:
            yield
        finally:
            jax.config.update(_SETTING, before)
