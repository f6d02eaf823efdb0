"""Steering JAX and XLA. Nothing here changes a value."""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from moga_jax.backend.aliases import Numbers

T = TypeVar("T")
NEWEST_TESTED = (0, 12, 2)


def platform() -> str:
    """Where new work runs."""
    device = jax.config.jax_default_device
    return getattr(device, "platform", device) or jax.default_backend()


def take(array: Numbers, index: Numbers) -> Array:
    """`array[index]` for indices known to be in range, without the code that checks them."""
    rows = tuple(range(index.ndim, index.ndim + array.ndim - 1))
    layout = lax.GatherDimensionNumbers(rows, (0,), (0,))
    index = lax.expand_dims(index, [-1])
    return lax.gather(array, index, layout, (1, *array.shape[1:]), mode="promise_in_bounds")


def put(
    array: Array, index: Numbers, values: Array, scatter: Callable[..., Array] = lax.scatter
) -> Array:
    """`array` with rows replaced, or combined by another `scatter`. Indices past the end drop."""
    rows = tuple(range(index.ndim, index.ndim + array.ndim - 1))
    layout = lax.ScatterDimensionNumbers(rows, (0,), (0,))
    return scatter(array, lax.expand_dims(index, [-1]), values, layout, mode="drop")


def sums(*vectors: Array) -> tuple[Array, ...]:
    """The sum of each vector, in one loop. Apart, each would compile to two or three kernels."""
    zeros = tuple(np.zeros((), vector.dtype) for vector in vectors)
    return lax.reduce(vectors, zeros, _add_each, (0,))


def _add_each(left: tuple[Array, ...], right: tuple[Array, ...]) -> tuple[Array, ...]:
    return tuple(map(lax.add, left, right))


def sum_by_group(values: Array, groups: Array, count: int) -> Array:
    """Add up the rows of `values` for each of `count` groups, with the same rounding every time.
    An accelerator's scatter adds the rows of one group in any order."""

    def add_within_group(a: tuple[Array, Array], b: tuple[Array, Array]) -> tuple[Array, Array]:
        return b[0], jnp.where((a[0] == b[0])[:, None], a[1] + b[1], b[1])

    def by_sorting(values: Array, groups: Array) -> Array:
        ordered, rows = lax.sort((groups, lax.iota(np.int32, len(groups))), num_keys=1)
        running = lax.associative_scan(add_within_group, (ordered, take(values, rows)))[1]
        is_last = jnp.append(ordered[1:] != ordered[:-1], True)
        sums = jnp.zeros((count, values.shape[1]), values.dtype)
        return put(sums, jnp.where(is_last, ordered, count), running)

    if platform() == "cpu":
        return jax.ops.segment_sum(values, groups, count)
    return by_sorting(values, groups)


def total(vector: Array) -> Array:
    """The sum of a vector as one kernel; flags count as int32."""
    vector = vector.astype(np.int32) if vector.dtype == bool else vector
    return sums(vector, vector)[0]


@functools.cache
def cpu_options(*, split_loops: bool) -> dict[str, object]:
    """Compiler options for a top-level `jax.jit`, or none if this JAX does not know them.

    XLA splits even a loop of a few microseconds over threads, which costs more than it saves.
    """
    options: dict[str, object] = {"xla_cpu_prefer_vector_width": 512}
    if not split_loops:
        options["xla_disable_hlo_passes"] = "cpu-parallel-task-assigner"
    if jax.__version_info__ > NEWEST_TESTED:
        try:
            jax.jit(jnp.asarray, compiler_options=options).lower(np.int32(0)).compile()
        except jax.errors.JaxRuntimeError:
            return {}
    return options


def joined(first: T, second: T) -> T:
    """Two pytrees of one structure, joined by rows."""
    return jax.tree.map(lambda *pair: jnp.concatenate(pair), first, second)


def loop(going: Callable[[T], Array], body: Callable[[T], T], carry: T, at_once: int) -> T:
    """`lax.while_loop`, tested only after every `at_once` rounds, so a round too many must do no
    harm. An accelerator waits for the host at each test."""

    def several(carry: T) -> T:
        return lax.scan(lambda carry, _: (body(carry), None), carry, length=at_once, unroll=True)[0]

    return lax.while_loop(going, body if at_once == 1 else several, carry)
