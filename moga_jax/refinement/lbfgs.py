"""Limited-memory BFGS within bounds and linear constraints, one evaluation at a time.

See Nocedal and Wright (2006), chapter 7. SciPy's L-BFGS-B takes no linear constraints, and a call
from Python for each gradient costs several times a small network's own work. optax's takes no
bounds, and compiles the function more than once.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from moga_jax.backend import Numbers
from moga_jax.constraints import linear
from moga_jax.constraints.linear import product

_MEMORY = 10  # pairs of a step and its change in the gradient
_MOST_FAILURES = 20  # of trial points in a row


class Domain(NamedTuple):
    """Where a search may go. `rows.span` is each variable's unit."""

    rows: linear.Rows
    lb: Numbers  # (n,) equal to `ub` for a variable that stays
    ub: Numbers

    def move(self, x: Array, step: Array) -> Array:
        """Take a step that is given in units, and project its end."""
        end = x + step * self.rows.span
        if not len(self.rows.limit):
            return jnp.clip(end, self.lb, self.ub)
        end = linear.project(self.rows, end[None], self.lb[None], self.ub[None], x[None])
        return jnp.where(linear.excess(self.rows, end, 2).any(), x, end[0])


class Evaluation(NamedTuple):
    value: Numbers
    gradient: Numbers  # (n,)
    noise: Numbers  # the rounding of the value


class Search(NamedTuple):
    """The state between two evaluations. Steps and gradients are in units."""

    trial: Numbers  # (n,) the point to evaluate next
    x: Numbers  # (n,) the best so far
    value: Numbers
    gradient: Numbers  # (n,)
    reduced: Numbers  # (n,) what the constraints leave of the gradient
    step: Numbers  # (n,) from `x` towards `trial`
    steps: Numbers  # (_MEMORY, n) a ring
    changes: Numbers  # (_MEMORY, n)
    weights: Numbers  # (_MEMORY,) the inverse of each pair's product, or 0 for no pair
    scale: Numbers  # the inverse of the curvature outside of the pairs
    count: Numbers  # of the pairs so far
    failures: Numbers

    @classmethod
    def begin(cls, x: np.ndarray) -> "Search":
        zero, ring = np.zeros((), x.dtype), np.zeros((_MEMORY, len(x)), x.dtype)
        history = ring, ring, ring[:, 0], zero, np.int32(0)
        return cls(x, x, zero, ring[0], ring[0], ring[0], *history, np.int32(0)).restart()

    def restart(self) -> "Search":
        """Go on with a function that has changed a little, and keep its curvature."""
        unknown = np.asarray(np.inf, self.x.dtype)
        return self._replace(trial=self.x, value=unknown, failures=np.int32(0))

    def measure_residual(self) -> Array:
        """Give the largest entry of the reduced gradient, which is 0 at a solution."""
        return jnp.where(jnp.isfinite(self.value), jnp.abs(self.reduced).max(), np.inf)

    def goes_on(self, target: Numbers) -> Array:
        return (self.measure_residual() > target) & (self.failures < _MOST_FAILURES)


def advance(search: Search, found: Evaluation, domain: Domain) -> tuple[Search, Array]:
    """Take in what was `found` at the trial point and choose the next. Also tell whether that point
    has become the best."""
    unit, is_first = domain.rows.span, ~jnp.isfinite(search.value)
    gradient = jnp.where(jnp.isfinite(found.gradient), found.gradient * unit, 0)
    gradient = jnp.where(domain.lb < domain.ub, gradient, 0)
    taken, rise = (search.trial - search.x) / unit, found.value - search.value
    slope, end_slope = product(search.gradient, taken), product(gradient, taken)
    # Where rounding hides the gain, the slopes still show it (Hager and Zhang, 2005).
    is_lower = (rise < 1e-4 * slope) | ((rise <= found.noise) & (end_slope < -0.8 * slope))
    is_taken = jnp.isfinite(found.value) & (is_first | ((slope < 0) & is_lower))

    first_scale = 0.1 / jnp.maximum(jnp.linalg.norm(gradient), 1e-10)
    scale = jnp.where(search.scale > 0, search.scale, first_scale)
    reduced = _reduce(gradient, search.trial, jnp.minimum(scale, 1), domain)
    change = reduced - search.reduced
    curvature, square = product(taken, change), product(change, change)
    has_moved = is_taken & ~is_first
    is_pair = has_moved & (curvature > 1e-6 * jnp.linalg.norm(taken) * jnp.sqrt(square))
    is_pair &= jnp.isfinite(1 / curvature + 1 / square)
    scale = jnp.where(is_pair, curvature / square, jnp.where(has_moved, 2 * scale, scale))

    def store(ring: Array, new: Array) -> Array:
        slot = search.count % _MEMORY
        return ring.at[slot].set(jnp.where(is_pair, new, ring[slot]))

    # Constraints can turn a step uphill. The plain gradient then takes over.
    is_lost = ~is_taken & (~(slope < 0) | (search.failures == _MOST_FAILURES // 2))
    new = search.trial, found.value, gradient, reduced
    search = Search(
        search.trial,
        *(jnp.where(is_taken, a, b) for a, b in zip(new, search[1:5], strict=True)),
        search.step,
        store(search.steps, taken),
        store(search.changes, change),
        jnp.where(is_lost, 0, store(search.weights, 1 / curvature)),
        jnp.minimum(scale, 1e6),
        search.count + is_pair.astype(np.int32),
        jnp.where(is_taken, 0, search.failures + 1),
    )
    shrink = jnp.clip(jnp.nan_to_num(slope / (2 * (slope - rise))), 0.1, 0.5)
    step = jnp.where(is_taken | is_lost, _find_step(search), shrink * search.step)
    return search._replace(trial=domain.move(search.x, step), step=step), is_taken


def _reduce(gradient: Array, x: Array, length: Array, domain: Domain) -> Array:
    """Give the projection of a step against the gradient, as a gradient."""
    unit = domain.rows.span
    if len(domain.rows.limit):
        return (x - domain.move(x, -length * gradient)) / (unit * length)
    return jnp.clip(gradient, (x - domain.ub) / (unit * length), (x - domain.lb) / (unit * length))


def _find_step(search: Search) -> Array:
    """Apply the inverse Hessian by the two-loop recursion, to the variables that can move."""
    slots = (search.count - 1 - np.arange(_MEMORY, dtype=np.int32)) % _MEMORY

    def backward(vector: Array, slot: Array) -> tuple[Array, Array]:
        share = search.weights[slot] * product(search.steps[slot], vector)
        return vector - share * search.changes[slot], share

    def forward(vector: Array, own: tuple[Array, Array]) -> tuple[Array, None]:
        slot, share = own
        share -= search.weights[slot] * product(search.changes[slot], vector)
        return vector + share * search.steps[slot], None

    vector, shares = lax.scan(backward, search.reduced, slots)
    vector = lax.scan(forward, search.scale * vector, (slots, shares), reverse=True)[0]
    return jnp.where((search.reduced == 0) & (search.gradient != 0), 0, -vector)


advance_once = jax.jit(advance)
