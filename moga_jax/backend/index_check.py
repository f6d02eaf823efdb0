"""Turning on JAX's check of constant indices while the user's functions are first traced."""

import contextlib
import contextvars
import threading
from collections.abc import Iterator

import jax

from moga_jax.backend.context import set_temporarily

_INDEX_CHECK = "jax_check_static_indices"
_is_first_trace = contextvars.ContextVar("first trace", default=False)
_lock = threading.RLock()


def mark_first_trace() -> contextlib.AbstractContextManager[None]:
    """Enable `check_indices` within a `with` block, for the first trace of a user's function."""
    return set_temporarily(_is_first_trace, True)


@contextlib.contextmanager
def check_indices() -> Iterator[None]:
    """Make a constant index past the end of an array raise an error, where JAX would clamp it.

    JAX has that setting only for the whole process, and programs that other threads call while it
    is on are compiled again. So it is on only while the user's functions are first traced, before
    any run has started. Use it inside `jax.jit`, whose traces depend on it.
    """
    if not _is_first_trace.get() or not hasattr(jax.config, _INDEX_CHECK):
        yield
        return
    with _lock:
        before = getattr(jax.config, _INDEX_CHECK)
        jax.config.update(_INDEX_CHECK, True)
        try:
            yield
        finally:
            jax.config.update(_INDEX_CHECK, before)
