"""The robust range of each objective, which an outlier such as a penalty or a pole does not set.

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
from jax import lax

from moga_jax.backend import AnyArray, Objectives
from moga_jax.kernels.native import Shape, kernel

_FAR, _NEAR = 50, 3  # inner ranges
_TAIL = 0.5  # the space for all that lies beyond an end of the robust range, in such ranges
_GAP = 0.1  # the same for an end that counts as infinite


class Ranges(NamedTuple):
    """The full and the robust range of each objective, as (m,) vectors.

    The values are halved, so that no difference overflows.
    """

    least: AnyArray
    low: AnyArray  # the robust range
    high: AnyArray
    greatest: AnyArray

    def compute_width(self) -> AnyArray:
        """Return the width of the robust range in the objective's own unit, or NaN if no value is
        finite."""
        return 2 * (self.high - self.low)

    def has_outlier(self) -> AnyArray:
        """Tell for each objective whether its full range is wider than its robust range."""
        return (self.least < self.low) | (self.high < self.greatest)


def find_full_ranges(f: Objectives) -> Ranges:
    """Find the range from the least to the greatest finite value of each column of `f`."""
    halves = jnp.where(jnp.isfinite(f), f / 2, np.nan)
    nothing = (np.full((), np.nan, f.dtype),) * 2
    low, high = lax.reduce(
        (halves, halves), nothing, lambda a, b: (jnp.fmin(a[0], b[0]), jnp.fmax(a[1], b[1])), (0,)
    )
    return Ranges(low, low, high, high)


def find_robust_ranges(f: AnyArray, xp: ModuleType = jnp) -> Ranges:
    """Find the full and the robust range of each column of `f`, (rows, m), in JAX or in NumPy."""
    known = xp.isfinite(f)
    ordered, count = xp.sort(xp.where(known, f / 2, np.inf), 0), known.sum(0, dtype=np.int32)
    outer, last = count // (max(f.shape[1], 2) + 1), xp.maximum(count - 1, 0)
    positions = xp.stack([0 * last, outer, last - outer, last])
    found = xp.where(count[None] > 0, xp.take_along_axis(ordered, positions, 0), np.nan)
    least, lower, upper, greatest = found
    inner = xp.where(upper > lower, upper - lower, np.inf)

    def cut_upper_outliers(
        values: AnyArray, quantile: AnyArray, end: AnyArray
    ) -> tuple[AnyArray, AnyArray]:
        """Return the upper ends of the robust range and of the full range."""
        rest = xp.where(values < end[None], values, -np.inf).max(0)
        is_far = end - quantile > _FAR * inner
        is_alone = is_far & (rest - quantile <= _NEAR * inner)
        usual = xp.where(is_alone, rest, xp.where(is_far, quantile, end))
        return usual, xp.where(is_alone, np.inf, end)

    high, greatest = cut_upper_outliers(ordered, upper, greatest)
    low, least = cut_upper_outliers(-ordered, -lower, -least)
    return Ranges(-least, -low, high, greatest)


@kernel(lambda f: Ranges._make((Shape(f.shape[1:], f.dtype),) * 4))
def compute_robust_ranges(f: Objectives) -> Ranges:
    """Find the full and the robust range of each objective, with the C++ kernel on a CPU."""
    return find_robust_ranges(f)


def normalise(f: Objectives, ranges: Ranges) -> Objectives:
    """Map objectives onto the unit cube, keeping their order. Without an outlier the map is linear.

    A constant objective or a NaN gives 0, and an infinity gives the nearer end. Beyond the robust
    range the values draw together, as 1 / f does. The full range keeps a part too, since the
    outliers may be the first points of a front that has hardly been found.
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
