"""Limited-memory BFGS within bounds and linear constraints, one evaluation at a time.

See Nocedal and Wright (2006), chapter 7. SciPy's L-BFGS-B takes no linear constraints, and a call
from Python for each gradient costs several times a small network's own work. optax's takes no
bounds, and compiles the function more than once.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from moga_jax.backend import Array0d, PerVariable, Point
from moga_jax.constraints import linear
from moga_jax.constraints.linear import matmul

_MEMORY = 10  # pairs of a step and its change in the gradient
_MOST_FAILURES = 20  # of trial points in a row


class Domain(NamedTuple):
    """The bounds and the linear constraints of a search. `rows.span` is each variable's unit."""

    rows: linear.LinearSystem
    lb: PerVariable  # equal to `ub` for a variable that stays
    ub: PerVariable

    def restrict(self, x: Point, step: PerVariable, length: Array0d) -> PerVariable:
        """Return the direction nearest to `step`, in units, in which `x` may go for this
        `length`."""
        unit = self.rows.span
        low, high = ((side - x) / (unit * length) for side in (self.lb, self.ub))
        if not len(self.rows.limit):
            return jnp.clip(step, low, high)
        # Measured from `x`, since its own rounding would swamp a short step.
        slack = -linear.compute_residuals(self.rows, x[None])
        slack = jnp.where(jnp.abs(slack) > linear.compute_tolerances(self.rows, x[None]), slack, 0)[
            0
        ]
        rows = linear.LinearSystem(
            self.rows.matrix * unit[None], slack / length, self.rows.equal, unit**0
        )
        return linear.project(rows, step[None], low[None], high[None], 0 * step[None])[0]

    def move(self, x: Point, step: PerVariable) -> Point:
        """Take as much of a step from `x` as the domain allows.

        Stay at `x` if the projection fails.
        """
        unit, step = self.rows.span, self.restrict(x, step, jnp.ones((), x.dtype))
        end = jnp.clip(x + step * unit, self.lb, self.ub)
        end = jnp.where(step <= (self.lb - x) / unit, self.lb, end)
        end = jnp.where(step >= (self.ub - x) / unit, self.ub, end)
        return jnp.where(linear.measure_violations(self.rows, end[None], 3).any(), x, end)


class Search(NamedTuple):
    """The state of L-BFGS between two evaluations. Steps and gradients are in units."""

    trial: Point  # the point to evaluate next
    x: Point  # the best so far
    value: Array0d
    gradient: PerVariable
    reduced: PerVariable  # what the constraints leave of the gradient
    step: PerVariable  # from `x` towards `trial`
    steps: Array  # (_MEMORY, n) a ring
    changes: Array  # (_MEMORY, n)
    weights: Array  # (_MEMORY,) the inverse of each pair's product, or 0 for no pair
    scale: Array0d  # the inverse of the curvature outside of the pairs
    pairs: Array0d  # how many there have been
    failures: Array0d

    @classmethod
    def begin(cls, x: np.ndarray) -> "Search":
        """Make the state of a search that starts at a point of the domain."""
        zero, ring = np.zeros((), x.dtype), np.zeros((_MEMORY, len(x)), x.dtype)
        history = ring, ring, ring[:, 0], zero, np.int32(0)
        return cls._make((x, x, zero, *ring[:3], *history, np.int32(0))).restart()

    def restart(self) -> "Search":
        """Return the state for a function that has changed a little: its curvature stays, and its
        value goes."""
        value, failures = jax.device_put((np.asarray(np.inf, self.x.dtype), np.int32(0)))
        return self._replace(trial=self.x, value=value, failures=failures)

    def should_continue(self, target: Array | float) -> Array0d:
        """Tell whether the reduced gradient is above `target`, and progress is still possible."""
        is_short = ~jnp.isfinite(self.value) | (jnp.abs(self.reduced).max() > target)
        return is_short & (self.failures < _MOST_FAILURES)

    def measure_residual(self) -> float:
        """Return the largest entry of the reduced gradient, which is 0 at a solution."""
        return (
            float(np.abs(np.asarray(self.reduced)).max()) if math.isfinite(self.value) else np.inf
        )


def advance(
    search: Search, value: Array0d, gradient: PerVariable, noise: Array0d, domain: Domain
) -> tuple[Search, Array0d]:
    """Take one step of L-BFGS, given the trial point's value, its gradient and the value's
    rounding.

    Also tell whether the trial has become the best point.
    """
    unit, is_first = domain.rows.span, ~jnp.isfinite(search.value)
    gradient = jnp.where(jnp.isfinite(gradient), gradient * unit, 0)
    gradient = jnp.where(domain.lb < domain.ub, gradient, 0)
    taken, rise = (search.trial - search.x) / unit, value - search.value
    slope, end_slope = matmul(search.gradient, taken), matmul(gradient, taken)
    # Where rounding hides the gain, the slopes still show it (Hager and Zhang, 2005).
    is_lower = (rise < 1e-4 * slope) | ((rise <= noise) & (end_slope < -0.8 * slope))
    is_taken = jnp.isfinite(value) & (is_first | ((slope < 0) & is_lower))

    first_scale = 0.1 / jnp.maximum(jnp.linalg.norm(gradient), 1e-10)
    scale = jnp.where(search.scale > 0, search.scale, first_scale)
    reduced = -domain.restrict(search.trial, -gradient, jnp.minimum(scale, 1))
    change = reduced - search.reduced
    curvature, square = matmul(taken, change), matmul(change, change)
    has_moved = is_taken & ~is_first
    is_pair = has_moved & (curvature > 1e-6 * jnp.linalg.norm(taken) * jnp.sqrt(square))
    is_pair &= jnp.isfinite(1 / curvature + 1 / square)
    scale = jnp.where(is_pair, curvature / square, jnp.where(has_moved, 2 * scale, scale))

    def write_to_ring(ring: Array, new: Array) -> Array:
        slot = search.pairs % _MEMORY
        return ring.at[slot].set(jnp.where(is_pair, new, ring[slot]))

    # Constraints can turn a step uphill. The plain gradient then takes over.
    is_lost = ~is_taken & (search.weights > 0).any() & ((slope >= 0) | (search.failures > 5))
    search = Search(
        search.trial,
        jnp.where(is_taken, search.trial, search.x),
        jnp.where(is_taken, value, search.value),
        jnp.where(is_taken, gradient, search.gradient),
        jnp.where(is_taken, reduced, search.reduced),
        search.step,
        write_to_ring(search.steps, taken),
        write_to_ring(search.changes, change),
        jnp.where(is_lost, 0, write_to_ring(search.weights, 1 / curvature)),
        jnp.minimum(scale, jnp.where(is_lost, 1, 1e6).astype(scale.dtype)),
        search.pairs + is_pair.astype(np.int32),
        jnp.where(is_taken, 0, search.failures + 1),
    )
    shrink = jnp.clip(jnp.nan_to_num(slope / (2 * (slope - rise))), 0.1, 0.5)
    step = jnp.where(is_taken | is_lost, _find_step(search), shrink * search.step)
    return search._replace(trial=domain.move(search.x, step), step=step), is_taken


def _find_step(search: Search) -> PerVariable:
    """Apply the inverse Hessian by the two-loop recursion, to the variables that can move."""
    slots = (search.pairs - 1 - np.arange(_MEMORY, dtype=np.int32)) % _MEMORY

    def step_backward(vector: PerVariable, slot: Array0d) -> tuple[Array, Array]:
        share = search.weights[slot] * matmul(search.steps[slot], vector)
        return vector - share * search.changes[slot], share

    def step_forward(vector: PerVariable, own: tuple[Array, Array]) -> tuple[Array, None]:
        slot, share = own
        share -= search.weights[slot] * matmul(search.changes[slot], vector)
        return vector + share * search.steps[slot], None

    vector, shares = lax.scan(step_backward, search.reduced, slots)
    vector = lax.scan(step_forward, search.scale * vector, (slots, shares), reverse=True)[0]
    return jnp.where((search.reduced == 0) & (search.gradient != 0), 0, -vector)


advance_once = jax.jit(advance)
