"""Steering JAX and XLA. Nothing here changes a value."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from moga_jax.backend.aliases import Numbers, PyTree
from moga_jax.backend.internals import optional

T = TypeVar("T")
_NEWEST_TESTED = (0, 12, 1)
set_xla_metadata = optional("jax.experimental.xla_metadata", "set_xla_metadata")
_check_indices = optional("jax._src.config", "check_static_indices")


def platform() -> str:
    """Where new work runs."""
    device = jax.default_device.value
    return getattr(device, "platform", device) or jax.default_backend()


def stored(arrays: T) -> T:
    """The same arrays, computed once and written to memory before anything reads them.

    XLA otherwise fuses a gather or a concatenation into the arithmetic that follows, or copies a
    long kernel into each of its readers. Either makes a generation several times slower on a CPU.
    An accelerator pays for each kernel instead, so there this does nothing.
    """
    if platform() != "cpu":
        return arrays
    if jax.__version_info__ >= (0, 12, 1) or set_xla_metadata is None:
        return lax.optimization_barrier(arrays)
    # Older compilers drop the barrier before they fuse, but cannot fuse across a call.
    return jax.tree.map(lambda array: set_xla_metadata(_call(array), inlineable="false"), arrays)


@jax.jit
def _call(array: Array) -> Array:
    return array


def as_one_kernel(function: Callable[..., T], *arrays: Any) -> T:
    """`function(*arrays)`, compiled for a CPU as one piece of machine code.

    XLA otherwise makes each fusion a task of its own, to be compiled, scheduled and perhaps handed
    to another thread, which costs more than a few microseconds of work. It marks small loops in
    this way itself. The function must hold no sort, matrix product or user's code, and its first
    output must be a new array. Other versions of XLA cannot do this, or are not known to.
    """
    if jax.__version_info__ != _NEWEST_TESTED or set_xla_metadata is None:
        return function(*arrays)
    (first, *rest), tree = jax.tree.flatten(jax.jit(function)(*arrays))
    first = set_xla_metadata(first, xla_cpu_small_call="true", inlineable="false")
    return jax.tree.unflatten(tree, [first, *rest])


def take(array: Numbers, index: Any) -> Array:
    """`array[index]` for indices known to be in range, without the code that checks them."""
    rows = tuple(range(index.ndim, index.ndim + array.ndim - 1))
    layout = lax.GatherDimensionNumbers(rows, (0,), (0,))
    index = lax.expand_dims(index, [-1])
    return lax.gather(array, index, layout, (1, *array.shape[1:]), mode="promise_in_bounds")


def put(array: Array, index: Any, values: Array, scatter: Any = lax.scatter) -> Array:
    """`array` with rows replaced, or combined by another `scatter`. Indices past the end drop."""
    rows = tuple(range(index.ndim, index.ndim + array.ndim - 1))
    layout = lax.ScatterDimensionNumbers(rows, (0,), (0,))
    return scatter(array, lax.expand_dims(index, [-1]), values, layout, mode="drop")


def read(vector: Array, index: Any) -> Array:
    """One entry, in the form that lets XLA compile a loop over scalars to plain machine code."""
    return lax.dynamic_index_in_dim(vector, index, keepdims=False, allow_negative_indices=False)


def write(vector: Array, index: Any, value: Array) -> Array:
    """The counterpart of `read`."""
    return lax.dynamic_update_index_in_dim(vector, value, index, 0, allow_negative_indices=False)


def sums(*vectors: Array) -> tuple[Array, ...]:
    """The sum of each vector, in one loop. Apart, each would compile to two or three kernels."""
    zeros = tuple(np.zeros((), vector.dtype) for vector in vectors)
    return lax.reduce(vectors, zeros, _add_each, (0,))


def _add_each(left: tuple[Array, ...], right: tuple[Array, ...]) -> tuple[Array, ...]:
    return tuple(map(lax.add, left, right))


def total(vector: Array) -> Array:
    """The sum of a vector as one kernel; flags count as int32."""
    vector = vector.astype(np.int32) if vector.dtype == bool else vector
    return sums(vector, vector)[0]


def checked_indices() -> contextlib.AbstractContextManager[object]:
    """In this context `x[9]` past the end raises, where JAX would give the last entry."""
    return contextlib.nullcontext() if _check_indices is None else _check_indices(True)


@functools.cache
def cpu_options(*, split_loops: bool) -> dict[str, Any]:
    """Compiler options for a top-level `jax.jit`, or none if this JAX does not know them.

    XLA splits even a loop of a few microseconds over threads, which costs more than it saves.
    """
    options: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512}
    if not split_loops:
        options["xla_disable_hlo_passes"] = "cpu-parallel-task-assigner"
    if jax.__version_info__ > _NEWEST_TESTED:
        try:
            jax.jit(jnp.asarray, compiler_options=options).lower(np.int32(0)).compile()
        except jax.errors.JaxRuntimeError:
            return {}
    return options


def joined(first: T, second: T) -> T:
    """Two pytrees of one structure, joined by rows."""
    return jax.tree.map(lambda *pair: stored(jnp.concatenate(pair)), first, second)


def small_step(function: Callable[[Array], T], key: Array) -> T:
    """`function(key)`, for a few microseconds of the package's own code."""
    jitted = jax.jit(function)  # traced once for both
    return by_device(functools.partial(as_one_kernel, jitted), jitted, key)


def by_device(on_cpu: Callable[..., T], elsewhere: Callable[..., T], *arrays: PyTree) -> T:
    """One of two ways to the same end. A wide device prefers much work in few kernels. Unlike
    `platform`, this also follows arrays that the user placed on another device."""
    return lax.platform_dependent(*arrays, cpu=on_cpu, default=elsewhere)


def loop(going: Callable[[T], Array], body: Callable[[T], T], carry: T, at_once: int) -> T:
    """`lax.while_loop`, tested only after every `at_once` rounds, so a round too many must do no
    harm. An accelerator waits for the host at each test."""

    def several(carry: T) -> T:
        return lax.scan(lambda carry, _: (body(carry), None), carry, length=at_once, unroll=True)[0]

    return lax.while_loop(going, body if at_once == 1 else several, carry)
