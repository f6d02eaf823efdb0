"""Non-dominated ranks and crowding distances of the user's own arrays."""

import contextlib
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from moga_jax.backend import AnyArray, NumericInput, PerMember
from moga_jax.backend.shards import call_on_each_shard
from moga_jax.kernels.survival.crowding import compute_crowding
from moga_jax.kernels.survival.fronts import compute_ranks
from moga_jax.model import frames, limits, objectives, tables, validation


def nondominated_rank(f: NumericInput, violation: NumericInput = None) -> PerMember:
    """Rank the rows of `f`, (points, objectives), by Pareto dominance.

    All are minimised, and 1 is best.

    Rows with a positive `violation` rank after all feasible ones, by their violation alone.
    Rows that hold a NaN rank last. It works under `jit` and `vmap`.

    >>> nondominated_rank([(1, 1), (1, 2), (1, 1), (2, 1)]).tolist()
    [1, 2, 1, 2]
    """
    f, violation, precision = _read_arrays(f, "violation", violation, _replace_by_ranks)
    if len(f) == 0:
        return jnp.zeros(0, np.int32)
    with precision:
        return call_on_each_shard(compute_ranks, f, violation)


def crowding_distance(f: NumericInput, rank: NumericInput = None) -> PerMember:
    """Compute the crowding distance (Deb et al., 2002) of each row of `f` within its `rank`.

    It is the sum over objectives of the gap between a row's two neighbours, as a share of the
    rank's finite range. Extreme rows get inf. An objective that is flat adds nothing, and a row
    that holds a NaN gets 0. Without `rank`, all rows count as one front.

    >>> crowding_distance([(0, 4), (1, 2), (4, 0)]).tolist()
    [inf, 2.0, inf]
    """
    f, rank, precision = _read_arrays(f, "rank", rank, _rescale_columns)
    if len(f) == 0:
        return jnp.zeros(0)
    with precision:
        distance = call_on_each_shard(compute_crowding, f, rank)
    # Outside the 64-bit mode JAX warns about every operation on a float64 array.
    wanted = jax.dtypes.canonicalize_dtype(distance.dtype)
    return distance if distance.dtype == wanted else distance.astype(wanted)


def _replace_by_ranks(values: np.ndarray) -> np.ndarray:
    """Replace each value by its rank among all the values, which keeps the signs and NaN."""
    distinct, ranks = np.unique(
        np.append(values.ravel(), values.dtype.type(0)), return_inverse=True
    )
    ranks = (ranks[:-1] - np.searchsorted(distinct, 0)).reshape(values.shape)
    return np.where(np.isnan(values), np.nan, ranks)


def _rescale_columns(values: np.ndarray) -> np.ndarray:
    """Shift columns of integers to start at 0, and scale columns of tiny floats up."""
    if values.dtype.kind != "f":
        return values.astype(np.uint64) - values.min(0).astype(np.uint64)
    largest = np.abs(values).max(0, initial=0, where=np.isfinite(values))
    return np.ldexp(values, np.maximum(-np.frexp(largest)[1], 0))


def _exceeds_kernel_precision(values: np.ndarray) -> bool:
    """Tell whether the kernels could confuse two values: subnormal floats, or integers past
    2^53."""
    if values.dtype.kind == "f":
        return bool(((values != 0) & (np.abs(values) < 4 * np.finfo(values.dtype).tiny)).any())
    return values.dtype.kind in "iu" and bool((np.abs(values.astype(float)) >= 2**53).any())


def _read_arrays(
    f: object, name: str, column: object, make_distinct: Callable[[np.ndarray], np.ndarray]
) -> tuple[AnyArray, AnyArray | None, contextlib.AbstractContextManager[object]]:
    """Check `f` and an optional column, and return both as floats, with a context that keeps
    float64.

    `make_distinct` maps values that the kernels could confuse to others with the same answer.
    """
    if (result := tables.get_result(f)) is not None:
        f = result.f * validation.make_signs(getattr(result, "maximize", ()), result.f.shape[1])
    elif objectives.read_named_table(f):
        f = objectives.read_objectives("f", f)[0]
    traced = validation.is_traced(f, column)

    def convert(value: object) -> AnyArray:
        """Convert an input to an array that the kernels can compare without losing precision."""
        if traced:
            return jnp.asarray(value)
        array = np.asarray(frames.fill_masked(value))
        return make_distinct(array) if _exceeds_kernel_precision(array) else array

    f = convert(f)
    if f.ndim != 2 or f.shape[1] == 0 or f.dtype.kind not in "iuf":
        raise ValueError(
            f"f must be numbers of shape (points, objectives), not {f.dtype}{f.shape}."
        )
    validation.check_integer("The number of rows of f", len(f), 0, limits.POINTS)
    dtype: DTypeLike = np.float32 if f.dtype == np.float32 else np.float64
    if column is not None:
        column = convert(column)
        if column.shape not in ((len(f),), (len(f), 1)):
            raise ValueError(f"{name} must have shape ({len(f)},), not {column.shape}.")
        dtype = np.float64 if column.dtype == np.float64 else dtype
    if traced:
        dtype = jax.dtypes.canonicalize_dtype(dtype)
    precision = contextlib.nullcontext() if traced else jax.enable_x64(dtype == np.float64)
    return f.astype(dtype), None if column is None else column.ravel().astype(dtype), precision
