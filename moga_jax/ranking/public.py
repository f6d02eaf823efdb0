"""Ranks and crowding distances of the user's own arrays."""

import contextlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from moga_jax.backend import AnyArray, NumericInput, PyTree
from moga_jax.backend.shards import call_on_each_shard
from moga_jax.kernels.survival.crowding import compute_crowding
from moga_jax.kernels.survival.fronts import compute_ranks
from moga_jax.model import frames, limits, objectives, tables, validation


def nondominated_rank(f: NumericInput, violation: NumericInput = None) -> Array:
    """The rank of each row of `f`, (points, objectives), all minimised. 1 is the best.

    Rows with a positive `violation` rank after all feasible ones, by their violation alone.
    Rows that hold a NaN rank last. It works under `jit` and `vmap`.

    >>> nondominated_rank([(1, 1), (1, 2), (1, 1), (2, 1)]).tolist()
    [1, 2, 1, 2]
    """
    f, violation, precision = _checked(f, "violation", violation, _as_places)
    if len(f) == 0:
        return jnp.zeros(0, np.int32)
    with precision:
        return call_on_each_shard(compute_ranks, f, violation)


def crowding_distance(f: NumericInput, rank: NumericInput = None) -> Array:
    """The crowding distance (Deb et al., 2002) of each row of `f` among the rows of its `rank`.

    It is the sum over objectives of the gap between a row's two neighbours, as a share of the
    rank's finite range. Extreme rows get inf. An objective that is flat adds nothing, and a row
    that holds a NaN gets 0. Without `rank`, all rows count as one front.

    >>> crowding_distance([(0, 4), (1, 2), (4, 0)]).tolist()
    [inf, 2.0, inf]
    """
    f, rank, precision = _checked(f, "rank", rank, _from_the_least)
    if len(f) == 0:
        return jnp.zeros(0)
    with precision:
        distance = call_on_each_shard(compute_crowding, f, rank)
    # Outside the 64-bit mode JAX warns about every operation on a float64 array.
    wanted = jax.dtypes.canonicalize_dtype(distance.dtype)
    return distance if distance.dtype == wanted else distance.astype(wanted)


def _as_places(values: np.ndarray) -> np.ndarray:
    """Replace each value by its place in its column's order, which keeps the signs and NaN."""
    distinct, places = np.unique(
        np.append(values.ravel(), values.dtype.type(0)), return_inverse=True
    )
    places = (places[:-1] - np.searchsorted(distinct, 0)).reshape(values.shape)
    return np.where(np.isnan(values), np.nan, places)


def _from_the_least(values: np.ndarray) -> np.ndarray:
    """Shift whole numbers to 0, and scale tiny ones up, column by column."""
    if values.dtype.kind != "f":
        return values.astype(np.uint64) - values.min(0).astype(np.uint64)
    largest = np.abs(values).max(0, initial=0, where=np.isfinite(values))
    return np.ldexp(values, np.maximum(-np.frexp(largest)[1], 0))


def _is_blurred(values: np.ndarray) -> bool:
    """Whether the kernels could take two values for one. They see no subnormal number, and no
    whole number past 2^53."""
    if values.dtype.kind == "f":
        return bool(((values != 0) & (np.abs(values) < 4 * np.finfo(values.dtype).tiny)).any())
    return values.dtype.kind in "iu" and bool((np.abs(values.astype(float)) >= 2**53).any())


def _checked(
    f: object, name: str, column: object, sharpen: Callable[[np.ndarray], np.ndarray]
) -> tuple[Any, Any, Any]:
    """Both as float arrays, and a context in which float64 input keeps its precision. `sharpen`
    gives values with the same answer, where the kernels could not tell those given apart."""
    if (result := tables.get_result(f)) is not None:
        f = result.f * validation.make_signs(getattr(result, "maximize", ()), result.f.shape[1])
    elif objectives.read_named_table(f):
        f = objectives.read_objectives("f", f)[0]
    traced = validation.is_traced(f, column)

    def convert(value: PyTree) -> AnyArray:
        if traced:
            return jnp.asarray(value)
        array = np.asarray(frames.fill_masked(value))
        return sharpen(array) if _is_blurred(array) else array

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
