"""Ranks and crowding distances of the user's own arrays."""

import contextlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from moga_jax.backend import Given, Numbers
from moga_jax.backend.shards import on_each_shard
from moga_jax.kernels.ranking.crowding import crowding
from moga_jax.kernels.ranking.fronts import rank_of
from moga_jax.model import limits, objectives, tables, validation


def nondominated_rank(f: Given, violation: Given = None) -> Array:
    """The rank of each row of `f`, (points, objectives), all minimised. 1 is the best.

    Rows with a positive `violation` rank after all feasible ones, by their violation alone.
    Rows that hold a NaN rank last. It works under `jit` and `vmap`.

    >>> nondominated_rank([(1, 1), (1, 2), (1, 1), (2, 1)]).tolist()
    [1, 2, 1, 2]
    """
    f, violation, precision = _checked(f, "violation", violation)
    if len(f) == 0:
        return jnp.zeros(0, np.int32)
    with precision:
        return on_each_shard(rank_of, f, violation)


def crowding_distance(f: Given, rank: Given = None) -> Array:
    """The crowding distance (Deb et al., 2002) of each row of `f` among the rows of its `rank`.

    It is the sum over objectives of the gap between a row's two neighbours, as a share of the
    rank's finite range. Extreme rows get inf. An objective that is flat adds nothing, and a row
    that holds a NaN gets 0. Without `rank`, all rows count as one front.

    >>> crowding_distance([(0, 4), (1, 2), (4, 0)]).tolist()
    [inf, 2.0, inf]
    """
    f, rank, precision = _checked(f, "rank", rank)
    if len(f) == 0:
        return jnp.zeros(0)
    with precision:
        distance = on_each_shard(crowding, f, rank)
    # Outside the 64-bit mode JAX warns about every operation on a float64 array.
    wanted = jax.dtypes.canonicalize_dtype(distance.dtype)
    return distance if distance.dtype == wanted else distance.astype(wanted)


def _checked(f: object, name: str, column: object) -> tuple[Any, Any, Any]:
    """Both as float arrays, and a context in which float64 input keeps its precision."""
    if (result := tables.scored(f)) is not None:
        f = result.f * validation.signs(getattr(result, "maximize", ()), result.f.shape[1])
    elif (table := objectives.table_of(f)) and not (
        table.ordered and np.asarray(f).dtype.kind == "f"
    ):
        f = objectives.scores("f", f)[0]
    traced = validation.is_traced(f, column)
    convert: Callable[..., Numbers] = jnp.asarray if traced else np.asarray
    f = convert(f)
    if f.ndim != 2 or f.shape[1] == 0 or f.dtype.kind not in "iuf":
        raise ValueError(
            f"f must be numbers of shape (points, objectives), not {f.dtype}{f.shape}."
        )
    validation.whole("The number of rows of f", len(f), 0, limits.POINTS)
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
