"""The range of each objective, which a penalty or a pole must not set.

The inner range lies between the quantiles 1 / (m + 1) and m / (m + 1). On an ordinary front of m
objectives, at least one point in m is large in each, so the inner range is a fair part of the
whole. An end that lies many inner ranges beyond it is an outlier, and the quantile takes its place.
One value that is far from all the rest, as a fixed penalty is, is marked as infinite instead.
`cpp/scale.h` is the C++ form.
"""

from types import ModuleType
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from moga_jax.backend import AnyArray, Objectives
from moga_jax.kernels.native import Shape, kernel

_FAR, _NEAR = 50, 3  # inner ranges
_TAIL = 0.5  # the room for all that lies beyond an end of the usual range, in such ranges
_GAP = 0.1  # the same for an end that counts as infinite


class Ranges(NamedTuple):
    """Half of four values of each objective, (m,) each. No difference of halves overflows."""

    least: AnyArray
    low: AnyArray  # the usual range
    high: AnyArray
    greatest: AnyArray

    def width(self) -> AnyArray:
        """Of the usual range, in the objective's own unit. NaN where no value is finite."""
        return 2 * (self.high - self.low)

    def has_outlier(self) -> AnyArray:
        return (self.least < self.low) | (self.high < self.greatest)


def whole_ranges(f: Objectives) -> Ranges:
    """Take the ranges from the least to the greatest finite value of each column of `f`."""
    halves = jnp.where(jnp.isfinite(f), f / 2, np.nan)
    nothing = (np.full((), np.nan, f.dtype),) * 2
    low, high = lax.reduce(
        (halves, halves), nothing, lambda a, b: (jnp.fmin(a[0], b[0]), jnp.fmax(a[1], b[1])), (0,)
    )
    return Ranges(low, low, high, high)


def find_ranges(f: AnyArray, xp: ModuleType = jnp) -> Ranges:
    """Find the ranges of the finite values in each column of `f`, in JAX or in NumPy."""
    known = xp.isfinite(f)
    ordered, count = xp.sort(xp.where(known, f / 2, np.inf), 0), known.sum(0, dtype=np.int32)
    outer, last = count // (max(f.shape[1], 2) + 1), xp.maximum(count - 1, 0)
    places = xp.stack([0 * last, outer, last - outer, last])
    found = xp.where(count[None] > 0, xp.take_along_axis(ordered, places, 0), np.nan)
    least, lower, upper, greatest = found
    inner = xp.where(upper > lower, upper - lower, np.inf)

    def cut(values: AnyArray, quantile: AnyArray, end: AnyArray) -> tuple[AnyArray, AnyArray]:
        """Find the upper ends of the usual and of the whole range."""
        rest = xp.where(values < end[None], values, -np.inf).max(0)
        is_far = end - quantile > _FAR * inner
        is_alone = is_far & (rest - quantile <= _NEAR * inner)
        usual = xp.where(is_alone, rest, xp.where(is_far, quantile, end))
        return usual, xp.where(is_alone, np.inf, end)

    high, greatest = cut(ordered, upper, greatest)
    low, least = cut(-ordered, -lower, -least)
    return Ranges(-least, -low, high, greatest)


@kernel(lambda f: Ranges._make((Shape(f.shape[1:], f.dtype),) * 4))
def usual_ranges(f: Objectives) -> Ranges:
    """Find the ranges of `f`, as a kernel."""
    return find_ranges(f)


def normalise(f: Objectives, ranges: Ranges) -> Array:
    """Map `f` onto the unit cube, keeping its order. Without an outlier that is linear. A flat
    objective or a NaN gives 0, and an infinity gives the nearer end.

    Beyond the usual range the values draw together, as 1 / f does. The whole range keeps a part
    too, since the outliers may be the first of a front that has hardly been found.
    """
    least, low, high, greatest = (side[None] for side in ranges)
    before, after = (jnp.isinf(end).astype(f.dtype) * _GAP for end in (least, greatest))
    least, greatest = jnp.where(before > 0, low, least), jnp.where(after > 0, high, greatest)
    share = (f / 2 - low) / (high - low)
    below, above = (far.astype(f.dtype) * _TAIL for far in (least < low, high < greatest))
    over = above * (1 - _TAIL / (_TAIL + jnp.fmax(share - 1, 0)))
    under = below * (_TAIL / (_TAIL + jnp.fmax(-share, 0)))
    whole = jnp.maximum(below, above)
    linear = whole * jnp.fmin(jnp.fmax((f / 2 - least) / (greatest - least), 0), 1)
    middle = before + jnp.fmin(jnp.fmax(share, -before), 1 + after)
    return (middle + over + under + linear) / (1 + before + after + below + above + whole)
