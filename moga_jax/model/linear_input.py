"""Checking the matrices of linear constraints."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np

from moga_jax.backend import AnyArray
from moga_jax.model import limits, validation


def clean_rows(
    names: tuple[str, str], matrix: Any, limit: Any, n_var: int, dtype: np.dtype
) -> dict[str, AnyArray | None]:
    """A (rows, n_var) matrix and its right-hand side by name, or two Nones for no rows."""
    left, right = names
    if hasattr(matrix, "toarray"):
        what = f"{left}, as a dense matrix of shape {matrix.shape},"
        limits.refuse_memory(24 * math.prod(matrix.shape), what, "Use fewer rows or variables.")
    matrix = (
        None
        if matrix is None
        else validation.array(left, getattr(matrix, "toarray", lambda: matrix)())
    )
    limit = None if limit is None else validation.vector(right, limit).reshape(-1)
    missing = [part is None or part.size == 0 for part in (matrix, limit)]
    if all(missing):
        return dict.fromkeys(names)
    if any(missing):
        raise ValueError(f"{left} and {right} go together, but {names[missing[1]]} is missing.")
    if matrix.ndim < 2:
        matrix = matrix.reshape((-1, 1) if n_var == 1 else (1, -1))
    if matrix.shape != (len(limit), n_var):
        raise ValueError(
            f"{left} must have shape ({len(limit)}, {n_var}), a row for each entry of {right} and "
            f"a column for each variable, but has shape {matrix.shape}."
        )
    for name, part in zip(names, (matrix, limit), strict=True):
        if not validation.is_traced(part):
            huge = (np.abs(part) > np.finfo(dtype).max) & ~((part == np.inf) & (name == "b"))
            validation.refuse_entries(
                name, huge, f"is not finite in {dtype}. Scale or drop the row."
            )
    if not validation.is_traced(matrix):
        sizes = np.abs(matrix).max(1)
        tiny = (sizes > 0) & (sizes < np.finfo(dtype).tiny)
        validation.refuse_entries(left, tiny, f"is all 0 in {dtype}. Scale the row up.")
    return {left: matrix, right: limit}


def without_void_rows(rows: dict[str, AnyArray | None]) -> dict[str, AnyArray | None]:
    """Turn each inequality whose limit is inf into 0 <= 1, which keeps the shapes."""
    if (matrix := rows["A"]) is None or (limit := rows["b"]) is None:
        return rows
    xp, void = jnp if validation.is_traced(matrix, limit) else np, limit == np.inf
    return rows | {"A": xp.where(void[:, None], 0, matrix), "b": xp.where(void, 1, limit)}
