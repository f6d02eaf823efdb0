"""Array operations and compiler options that make XLA's code smaller or faster."""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from moga_jax.backend.aliases import AnyArray, Array0d, PerMember, Vector

T = TypeVar("T")
NEWEST_TESTED = (0, 12, 2)


def get_platform() -> str:
    """Return the platform on which new work runs, such as "cpu" or "gpu"."""
    device = jax.config.jax_default_device
    return getattr(device, "platform", device) or jax.default_backend()


def take(array: AnyArray, index: AnyArray) -> Array:
    """Return the rows `array[index]`, without code to check that the indices are in range."""
    rows = tuple(range(index.ndim, index.ndim + array.ndim - 1))
    layout = lax.GatherDimensionNumbers(rows, (0,), (0,))
    index = lax.expand_dims(index, [-1])
    return lax.gather(array, index, layout, (1, *array.shape[1:]), mode="promise_in_bounds")


def put(
    array: Array, index: AnyArray, values: Array, scatter: Callable[..., Array] = lax.scatter
) -> Array:
    """Return `array` with the rows at `index` replaced, or combined by another `scatter`.

    Indices past the end are dropped.
    """
    rows = tuple(range(index.ndim, index.ndim + array.ndim - 1))
    layout = lax.ScatterDimensionNumbers(rows, (0,), (0,))
    return scatter(array, lax.expand_dims(index, [-1]), values, layout, mode="drop")


def sum_each(*vectors: Vector) -> tuple[Array0d, ...]:
    """Sum several vectors in one loop. Apart, each would compile to two or three kernels."""
    zeros = tuple(np.zeros((), vector.dtype) for vector in vectors)
    return lax.reduce(vectors, zeros, _add_each, (0,))


def _add_each(left: tuple[Array, ...], right: tuple[Array, ...]) -> tuple[Array, ...]:
    return tuple(map(lax.add, left, right))


def sum_by_group(values: Array, groups: PerMember, count: int) -> Array:
    """Sum (rows, columns) `values` by group into (count, columns), in a fixed order.

    An accelerator's scatter adds in any order, so its rounding would vary.
    """

    def add_within_group(a: tuple[Array, Array], b: tuple[Array, Array]) -> tuple[Array, Array]:
        return b[0], jnp.where((a[0] == b[0])[:, None], a[1] + b[1], b[1])

    def sum_by_sorting(values: Array, groups: Array) -> Array:
        """Sum the rows of each group by a sort and a scan, which fixes the order of the
        additions."""
        ordered, rows = lax.sort((groups, lax.iota(np.int32, len(groups))), num_keys=1)
        running = lax.associative_scan(add_within_group, (ordered, take(values, rows)))[1]
        is_last = jnp.append(ordered[1:] != ordered[:-1], True)
        sums = jnp.zeros((count, values.shape[1]), values.dtype)
        return put(sums, jnp.where(is_last, ordered, count), running)

    if get_platform() == "cpu":
        return jax.ops.segment_sum(values, groups, count)
    return sum_by_sorting(values, groups)


def sum_vector(vector: Vector) -> Array0d:
    """Sum a vector in one XLA kernel. Booleans count as int32."""
    vector = vector.astype(np.int32) if vector.dtype == bool else vector
    return sum_each(vector, vector)[0]


@functools.cache
def choose_cpu_options(*, split_loops: bool) -> dict[str, object]:
    """Return the CPU compiler options for a top-level `jax.jit`, or none if this JAX lacks them.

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


def concatenate_rows(first: T, second: T) -> T:
    """Concatenate two pytrees of the same structure along their first axis."""
    return jax.tree.map(lambda *pair: jnp.concatenate(pair), first, second)


def run_unrolled_loop(
    condition: Callable[[T], Array0d], body: Callable[[T], T], carry: T, unroll: int
) -> T:
    """Run a `lax.while_loop` that tests its condition only after every `unroll` iterations.

    Extra iterations must do no harm. This saves time on an accelerator, which waits for the host at
    each test.
    """

    def run_iterations(carry: T) -> T:
        return lax.scan(lambda carry, _: (body(carry), None), carry, length=unroll, unroll=True)[0]

    return lax.while_loop(condition, body if unroll == 1 else run_iterations, carry)
