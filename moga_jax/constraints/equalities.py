"""Nonlinear equalities, which a random step never meets: their scale, and the way onto them."""

from collections.abc import Callable
from types import ModuleType

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from moga_jax.backend import AnyArray, Scalar
from moga_jax.constraints import repair
from moga_jax.kernels import prng
from moga_jax.model import Space
from moga_jax.model.settings import Tolerance

STEPS = 8  # at most, for one child
REVIEW_INTERVAL = 10  # generations between two looks at the scale
_LOOSEST = 0.01  # a tolerance, as a share of the equality's terms

# From points to their equalities, and to the (rows, equalities, n) slopes in units of the span.
Linearised = Callable[[AnyArray], tuple[AnyArray, AnyArray]]


def scale_of(eq: Array) -> Array:
    """Each equality's typical miss among random points, or 1 where those do not show it."""
    if len(eq) < 2:
        return jnp.ones(eq.shape[1], eq.dtype)
    typical = jnp.nanmedian(jnp.where(jnp.isfinite(eq), jnp.abs(eq), np.nan), 0)
    return jnp.where(typical > 0, typical, 1)


def tolerance_at(tolerance: Tolerance, scale: AnyArray, xp: ModuleType = jnp) -> Tolerance:
    """The default tolerance would void a small equality, and rounding alone breaks a large one."""
    rounding = 16 * float(np.finfo(scale.dtype).eps) * scale
    fitted = xp.where(scale < 100 * tolerance.eq, 1e-5 * scale, xp.maximum(tolerance.eq, rounding))
    return tolerance._replace(eq=xp.where(tolerance.automatic, fitted, tolerance.eq)[None])


def reviewed_rows(size: int) -> np.ndarray:
    """The members at which the scale is looked at."""
    return np.unique(np.linspace(0, size - 1, 5).astype(np.int32))


def term_size(
    x: AnyArray, eq: AnyArray, slopes: AnyArray, span: AnyArray, xp: ModuleType = jnp
) -> AnyArray:
    """How large each equality's terms are at these points. Its value shows that only far away."""
    reach = xp.minimum(xp.abs(x) / span[None], 1)[:, None]
    return xp.median(xp.abs(eq) + (xp.abs(slopes) * reach).sum(2), 0)


def revised(
    tolerance: Tolerance, scale: AnyArray, terms: AnyArray, xp: ModuleType = jnp
) -> AnyArray:
    """The scale, or the size of the `terms` where its tolerance would void them or be lost in their
    rounding. The first population may lie decades away from the front."""
    allowed = tolerance_at(tolerance, scale, xp).eq[0]
    unfit = (allowed > _LOOSEST * terms) | (allowed < float(np.finfo(scale.dtype).eps) / 4 * terms)
    return xp.where(tolerance.automatic & unfit & (terms > 0) & (terms < np.inf), terms, scale)


def _newton_step(
    space: Space, x: AnyArray, eq: AnyArray, slopes: AnyArray, span: AnyArray, xp: ModuleType = jnp
) -> AnyArray:
    """The nearest points inside the bounds where the linear models of the equalities are 0.

    `slopes` is (rows, equalities, n), in units of `span`. Integer variables do not move.
    """
    lb, ub = space.lb[None], space.ub[None]
    if space.A_eq is not None:
        rows = xp.broadcast_to((space.A_eq * span[None])[None], (len(x), *space.A_eq.shape))
        slopes, eq = xp.concatenate([slopes, rows], 1), xp.pad(eq, ((0, 0), (0, rows.shape[1])))
    slopes = xp.where(xp.isfinite(slopes), slopes, 0)
    size = xp.abs(slopes).max(2)
    size = xp.where(size > 0, size, 1)
    slopes, eq = slopes / size[..., None], eq / size
    free, moved = (lb < ub) & ~space.integer_mask[None], x
    # The second pass lets the other variables make up for those that the first took to a bound.
    for _ in range(2):
        left = eq + (slopes * ((moved - x) / span[None])[:, None]).sum(2)
        step = _least_step(xp.where(free[:, None], slopes, 0), left, xp)
        aim = moved - step * span[None]
        moved = xp.clip(xp.where(xp.isfinite(aim), aim, moved), lb, ub)
        free = free & (moved == aim)
    return moved


def _least_step(slopes: Array, eq: Array, xp: ModuleType) -> Array:
    """The shortest step with slopes @ step = eq, cut to one range."""
    gram = (slopes[:, :, None] * slopes[:, None]).sum(3)
    damping = 10 * float(np.finfo(eq.dtype).eps)  # for equalities that repeat each other
    if eq.shape[1] == 1:
        weights = eq / (gram[:, 0] + damping)
    else:
        eye = np.eye(eq.shape[1], dtype=eq.dtype)[None]
        weights = xp.linalg.solve(gram + (gram + 1) * damping * eye, eq[..., None])[..., 0]
    step = (slopes * weights[..., None]).sum(1)
    return step / xp.maximum(xp.abs(step).max(1, keepdims=True), 1)


def onto_equalities(
    space: Space,
    key: AnyArray,
    x: AnyArray,
    span: AnyArray,
    allowed: AnyArray,
    linearised: Linearised,
) -> AnyArray:
    """Each of `x` that misses an equality by more than `allowed`, after Newton's steps toward them.
    NumPy's arrays stay in NumPy, so that `linearised` may be ordinary Python."""
    xp: ModuleType = np if isinstance(x, np.ndarray) else jnp

    def step(number: Scalar, carry: tuple[AnyArray, AnyArray]) -> tuple[AnyArray, AnyArray]:
        x, missed = carry
        eq, slopes = linearised(x)
        missed = missed | (xp.abs(eq) > allowed).any(1)
        with np.errstate(all="ignore"):
            moved = _newton_step(space, x, eq, slopes, span, xp)
        if space.has_linear:
            moved = _repaired(space, prng.fold_in(key, -2 - number), moved, x)
        return xp.where(missed[:, None], moved, x), missed

    carry = x, xp.zeros(len(x), bool)
    if xp is jnp:
        return lax.fori_loop(np.int32(0), np.int32(STEPS), step, carry)[0]
    for number in range(STEPS):
        before, carry = carry[0], step(number, carry)
        if np.array_equal(before, carry[0]):
            break
    return carry[0]


def _repaired(space: Space, key: AnyArray, x: AnyArray, origins: AnyArray) -> AnyArray:
    if not isinstance(x, np.ndarray):
        return repair.repair(space, key, x, origins)
    rows = np.resize(np.arange(len(x)), 2 ** (len(x) - 1).bit_length())  # so few shapes compile
    return np.asarray(repair.repair(space, key, x[rows], origins[rows]))[: len(x)]


def span_for(space: Space, x: AnyArray, xp: ModuleType = jnp) -> AnyArray:
    """A unit for each variable: its range, or without one the size of its values in `x`."""
    width = space.ub - space.lb
    span = xp.where(xp.isfinite(width), width, 4 * xp.abs(x).mean(0))
    return xp.where(span > 0, span, 1)


def by_differences(
    space: Space,
    x: AnyArray,
    eq: AnyArray,
    span: AnyArray,
    measured: Callable[[AnyArray], AnyArray],
) -> AnyArray:
    """The slopes at `x`, where the values are `eq`, from points that the function may see."""
    xp: ModuleType = np if isinstance(x, np.ndarray) else jnp
    nudge = float(np.finfo(x.dtype).eps) ** 0.45 * span[None]
    nudged = xp.where(x + nudge <= space.ub[None], x + nudge, xp.maximum(x - nudge, space.lb[None]))
    axes = np.eye(space.n_var, dtype=bool)[~space.integer_mask]
    probes = xp.where(axes[None], nudged[:, None], x[:, None])
    points = probes.reshape(-1, space.n_var)
    if space.has_linear:
        points = _repaired(space, np.zeros(2, np.uint32), points, xp.repeat(x, len(axes), 0))
    gains = measured(points).reshape(*probes.shape[:2], -1) - eq[:, None]
    steps = (points.reshape(probes.shape) - x[:, None]) / span[None, None]
    inverse, gains = xp.linalg.pinv(steps, 1e-3), xp.where(xp.isfinite(gains), gains, 0)
    return (inverse[:, None] * gains.transpose(0, 2, 1)[:, :, None]).sum(3)
