"""Reading and applying JAX's configuration, which is local to a thread."""

import contextlib
import contextvars
from collections.abc import Iterator
from typing import TypeVar

import jax

T = TypeVar("T")
JaxConfig = dict[str, object]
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


def read_setting(name: str) -> object:
    """Return this thread's value of the setting that `with jax.<name>(value)` changes."""
    return getattr(jax.config, f"jax_{name}")


def is_x64() -> bool:
    """Tell whether JAX allows 64-bit types on this thread."""
    return bool(read_setting("enable_x64"))


def read_config() -> JaxConfig:
    """Return the JAX settings that worker threads take over from this thread."""
    return {name: read_setting(name) for name in _CARRIED}


def read_portable_config() -> JaxConfig:
    """Return the JAX settings whose values can be sent to another process."""
    # An enum is sent as its value.
    values = {name: getattr(value, "value", value) for name, value in read_config().items()}
    return {name: value for name, value in values.items() if type(value) in (bool, int, str)}


@contextlib.contextmanager
def apply_config(settings: JaxConfig) -> Iterator[None]:
    """Apply JAX settings to this thread for the length of a `with` block."""
    with contextlib.ExitStack() as stack:
        for name, value in settings.items():
            if read_setting(name) != value:
                stack.enter_context(getattr(jax, name)(value))
        yield


@contextlib.contextmanager
def set_temporarily(variable: contextvars.ContextVar[T], value: T) -> Iterator[None]:
    """Set a context variable for the length of a `with` block."""
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


def read_debug_flags() -> JaxConfig:
    """Return those of `jax_debug_nans` and `jax_debug_infs` that are on."""
    return {name: True for name in DEBUGGING if read_setting(name)}


def disable_debug_flags() -> contextlib.AbstractContextManager[None]:
    """Turn off JAX's checks for NaN and inf, since the engine uses both on purpose."""
    return apply_config(dict.fromkeys(DEBUGGING, False))


@contextlib.contextmanager
def configure_for_driver() -> Iterator[None]:
    """Turn off the NaN checks, the transfer guard and the user's mesh within a `with` block.

    The driver moves data on purpose, and places runs on the devices by itself.
    """
    meshed = not jax.sharding.get_abstract_mesh().empty
    with (
        disable_debug_flags(),
        jax.transfer_guard("allow"),
        jax.set_mesh(None) if meshed else contextlib.nullcontext(),
    ):
        yield
