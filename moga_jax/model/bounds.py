"""Checking bounds, rounding them to the working precision, and deriving finite ranges."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from moga_jax.backend import AnyArray, NumericInput, PerVariable
from moga_jax.model import limits, validation

# An unbounded variable starts in [-10, 10]; a one-sided one within 20 of its bound.
OPEN_WIDTH = 20.0


def read_bounds(
    lb: NumericInput, ub: NumericInput, n_var: int | None
) -> tuple[AnyArray, AnyArray, int]:
    """Check the bounds, and return them as two (n_var,) vectors, followed by n_var."""
    given = {"lb": -np.inf if lb is None else lb, "ub": np.inf if ub is None else ub}
    try:
        sides = {name: validation.read_vector(name, side) for name, side in given.items()}
    except ValueError as error:
        remedy = "For no bound, use -inf in lb or inf in ub."
        if isinstance(error, validation.NotAVectorError):
            remedy = "For a matrix of variables, pass variables=np.zeros(shape) too."
        raise ValueError(f"{error} {remedy}") from None
    source = "n_var"
    for name, side in sides.items():
        if side.ndim and n_var is None:
            n_var, source = len(side), f"the length of {name}"
        if side.ndim and len(side) != n_var:
            raise ValueError(
                f"{name} has {len(side)} entries, but {source} is {n_var}. "
                "Give one entry for each variable, or one number for all."
            )
    if not n_var:
        raise ValueError("The number of variables is unknown. Pass n_var, or lb or ub as a vector.")
    limits.check_memory(60 * n_var, f"A bound for each of {n_var:,} variables", "Use fewer.")
    lb, ub = (side + np.zeros(n_var, side.dtype) for side in sides.values())
    if not validation.is_traced(lb, ub):
        validation.refuse_entries("lb", lb == np.inf, "is inf. For no lower bound, use -inf.")
        validation.refuse_entries("ub", ub == -np.inf, "is -inf. For no upper bound, use inf.")
        for i in np.flatnonzero(lb > ub):
            raise ValueError(f"lb[{i}] = {lb[i]} is above ub[{i}] = {ub[i]}. Swap or mend them.")
    return lb, ub, n_var


def tighten_integer_bounds(
    lb: AnyArray, ub: AnyArray, is_integer: np.ndarray, dtype: np.dtype
) -> tuple[AnyArray, AnyArray]:
    """Move the (n_var,) bounds of integer variables inward to whole numbers."""
    if not is_integer.any():
        return lb, ub
    xp = jnp if validation.is_traced(lb, ub) else np
    lb, ub = xp.where(is_integer, xp.ceil(lb), lb), xp.where(is_integer, xp.floor(ub), ub)
    if xp is np:
        validation.refuse_entries("lb", lb > ub, "and its ub have no whole number between them.")
        digits = np.finfo(dtype).nmant + 1
        remedy = 'Use dtype="float64".' if dtype == np.float32 else "For no bound, use inf."
        for name, side in (("lb", lb), ("ub", ub)):
            inexact = is_integer & np.isfinite(side) & (np.abs(side) > 2**digits)
            problem = f"is past 2^{digits}, where {dtype} skips whole numbers. {remedy}"
            validation.refuse_entries(name, inexact, problem)
    return lb, ub


def refuse_tiny(
    lb: AnyArray, ub: AnyArray, log: Sequence[int], labels: Sequence[object] | None, dtype: np.dtype
) -> None:
    """Raise an error for a variable whose range is subnormal, since XLA flushes that to 0."""
    if validation.is_traced(lb, ub):
        return
    size, tiny = np.maximum(np.abs(lb), np.abs(ub)), np.finfo(dtype).tiny
    size[list(log)] = lb[list(log)]
    for j in np.flatnonzero((size > 0) & (size < tiny)).tolist():
        remedy = 'Use dtype="float64"' if dtype == np.float32 else "Use another unit"
        words = (
            f"{labels[j] if labels else f'x[{j}]'} needs values near {size[j]:.3g}, but {dtype} "
            f"holds none below {tiny:.3g}. {remedy}."
        )
        if lb[j] < ub[j]:
            raise ValueError(words)
        validation.warn(words)  # a fixed value may be meant as 0


def round_inward(lb: AnyArray, ub: AnyArray, dtype: np.dtype) -> tuple[AnyArray, AnyArray]:
    """Round (n_var,) bounds to `dtype` without widening them.

    Equal bounds go to the nearest float.
    """
    low, high = _round("lb", lb, dtype, np.inf), _round("ub", ub, dtype, -np.inf)
    if not validation.is_traced(lb, ub):
        low, high = (np.where(lb == ub, lb.astype(dtype), side) for side in (low, high))
        problem = f'is so close to ub that no {dtype} lies between them. Use dtype="float64".'
        validation.refuse_entries("lb", low > high, problem)
        low.flags.writeable = high.flags.writeable = False
    return low, high


def _round(name: str, side: AnyArray, dtype: np.dtype, toward: float) -> AnyArray:
    """Round one bound to `dtype`, in the direction of `toward` wherever it is not exact."""
    if validation.is_traced(side):
        return side.astype(dtype)
    side = np.asarray(side)
    # The operators add and subtract bounds, which must not overflow.
    huge = np.isfinite(side) & (np.abs(side) > np.finfo(dtype).max / 8)
    validation.refuse_entries(name, huge, f"is too large for {dtype}. For no bound, use inf.")
    nearest = side.astype(dtype)
    outside = nearest < side if toward > 0 else nearest > side
    return np.where(outside, np.nextafter(nearest, dtype.type(toward)), nearest)


def choose_initial_range(
    lb: PerVariable, ub: PerVariable, preferred: Array | None = None
) -> tuple[PerVariable, PerVariable]:
    """Return the finite box from which the first population is drawn.

    It is `preferred`, (2, n), or else the default, and lies within the bounds.
    """
    if preferred is not None:
        return jnp.clip(preferred[0], lb, ub), jnp.clip(preferred[1], lb, ub)
    has_low, has_high = jnp.isfinite(lb), jnp.isfinite(ub)
    # Beside a large bound a width of 20 would round to nothing.
    width = jnp.maximum(OPEN_WIDTH, 1e-3 * jnp.abs(jnp.where(has_low, lb, ub)))
    low = jnp.where(has_low, lb, jnp.where(has_high, ub - width, -OPEN_WIDTH / 2))
    high = jnp.where(has_high, ub, jnp.where(has_low, lb + width, OPEN_WIDTH / 2))
    return low, high


def compute_widths(lb: PerVariable, ub: PerVariable) -> PerVariable:
    """Return the width of each variable's initial range, or 1 for a fixed variable."""
    low, high = choose_initial_range(lb, ub)
    return jnp.where(high > low, high - low, 1)
