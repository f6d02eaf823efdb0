"""Goal attainment by an optax optimiser, from one point.

It lowers the largest of (f - goal) / weight. Unlike a weighted sum, that can end anywhere on a
front, concave parts included.
"""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from moga_jax.backend import Array0d, Key, PerObjective, PerVariable, Point
from moga_jax.constraints.violation import sum_violations
from moga_jax.evaluation.calls import evaluate
from moga_jax.gradient import feasibility
from moga_jax.gradient.derivatives import differentiate
from moga_jax.kernels import prng
from moga_jax.model import Problem, Scores, Settings

if TYPE_CHECKING:
    from optax import OptState

if TYPE_CHECKING:
    from optax import GradientTransformation, OptState

_FIRST_RATE, _LAST_RATE = 0.2, 0.002
_FIRST_SOFTNESS, _LAST_SOFTNESS = 0.03, 0.001
_RESTORING = 6  # steps
_PROBE = 0.01  # the length of the step that finds which constraints are in the way


class BestPoint(NamedTuple):
    """The best point of a descent so far. Its `merit` is the largest weighted shortfall."""

    x: Point
    scores: Scores
    violation: Array0d
    merit: Array0d


def _interpolate_geometrically(first: float, last: float, share: Array0d) -> Array0d:
    """Return the value a `share` of the way from `first` to `last`, on a logarithmic scale."""
    return first * (last / first) ** share


def _adapt_optimizer(
    optimizer: "GradientTransformation",
) -> tuple[Callable[[Array], object], Callable[..., tuple[Array, object]]]:
    """Return `init` and `update` for one vector, also for optax optimisers with an unusual
    interface."""
    import optax

    optimizer = optax.with_extra_args_support(optimizer)

    def update(
        slope: PerVariable, memory: "OptState", z: Point, extras: dict[str, object]
    ) -> tuple[Point, "OptState"]:
        """Return the optimiser's move for a gradient, and its next state."""
        state, slow = memory
        if isinstance(state, optax.LookaheadState):
            move, state = optimizer.update(slope, state, optax.LookaheadParams(z, slow))
            return move.fast, (state, slow + move.slow)
        # SAM takes `grad_fn` alone, and a line search all but that.
        sam = isinstance(state, optax.contrib.SAMState)
        extras = {name: extra for name, extra in extras.items() if (name == "grad_fn") == sam}
        move, state = optimizer.update(slope, state, z, **extras)
        return move, (state, slow)

    def init(z: Point) -> "OptState":
        """Make the optimiser's first state for a starting point."""
        with jax.numpy_dtype_promotion("standard"):
            return optimizer.init(z), z

    return init, update


def attain_goal(
    problem: Problem,
    options: Settings,
    steps: Array0d,
    scale: PerVariable,
    start: Point,
    goal: PerObjective,
    weight: PerObjective,
    key: Key | None = None,
) -> BestPoint:
    """Descend from `start` toward a goal, and return the best point, or under noise the last.

    `goal` is signed for minimising, and `scale` is the unit of each variable.
    """
    import optax  # a third of a second that most runs never need

    own = options.local_search.optimizer
    init, update = _adapt_optimizer(own or optax.adam(1.0, b2=0.99, eps=1e-12))
    sign, fixed, dtype = (
        problem.space.make_signs(len(goal)),
        problem.space.integer_mask,
        start.dtype,
    )

    def compute_merit(
        count: Array0d, softness: Array0d, x: Point
    ) -> tuple[Scores, tuple[Scores, Scores, Array]]:
        """Return the merit and the constraints, to be differentiated together, and then the plain
        scores."""
        scores = evaluate(problem, x[None], key=None if key is None else prng.fold_in(key, count))
        shortfall = (scores.f[0] * sign - goal) / weight
        # A corner in the maximum would stall the steps, so they follow a rounded one.
        value = softness * jax.nn.logsumexp(shortfall / softness)
        own = Scores(value, scores.ineq[0], scores.eq[0])
        return own, (own, scores, shortfall.max())

    shapes = jax.eval_shape(lambda x: evaluate(problem, x[None]), start)
    # Each step leaves a curved constraint a little, so the last ones only go back onto it.
    restoring = _RESTORING if shapes.ineq.size or shapes.eq.size else 0
    descending = steps - jnp.minimum(steps // 4, restoring)

    def step(
        count: Array0d, carry: tuple[Array, "OptState", BestPoint]
    ) -> tuple[Array, "OptState", BestPoint]:
        """Take one projected step of the optimiser toward the goal, and keep the best point."""
        x, memory, best = carry
        share = jnp.minimum(count.astype(dtype) / descending.astype(dtype), 1)
        softness = _interpolate_geometrically(_FIRST_SOFTNESS, _LAST_SOFTNESS, share)
        merit = functools.partial(compute_merit, count, softness)
        slopes, (own_scores, scores, worst) = differentiate(merit, x)
        value = own_scores.f
        tolerance = options.tolerance
        violation = sum_violations(problem.space, x[None], scores.ineq, scores.eq, tolerance)[0]
        better = (violation < best.violation) | (
            (violation == best.violation) & ((worst < best.merit) | problem.stochastic)
        )
        found = BestPoint(x, jax.tree.map(lambda a: a[0], scores), violation, worst)
        best = jax.tree.map(lambda a, b: jnp.where(better & ~jnp.isnan(worst), a, b), found, best)

        slope = jnp.where(fixed, 0, jnp.clip(feasibility.make_finite(slopes.f) * scale, -1e3, 1e3))
        rows = feasibility.linearise_constraints(problem, x, scale, own_scores, slopes)
        if rows is not None:
            # An optimiser rescales each variable, so it must not see what the constraints absorb.
            length = _PROBE / (jnp.linalg.norm(slope) + 1e-20)
            tangents = feasibility.shift_to_point(rows, x)
            probe = feasibility.project_point(problem, tangents, x - length * slope * scale, x)
            slope = (x - probe) / (length * scale)

        def make_point(z: Point) -> Array:
            return feasibility.project_point(problem, None, start + z * scale, x)

        extras = {
            "value": value,
            "grad": slope,
            "value_fn": lambda z: merit(make_point(z))[0].f,
            "grad_fn": lambda z, _: (
                feasibility.make_finite(differentiate(merit, make_point(z))[0].f) * scale
            ),
        }
        with jax.numpy_dtype_promotion("standard"):  # optax does not keep to the strict rules
            move, memory = update(slope, memory, (x - start) / scale, extras)
        move = move.astype(dtype) * (
            1 if own else _interpolate_geometrically(_FIRST_RATE, _LAST_RATE, share)
        )
        move = jnp.where(count < descending, move, 0)
        moved = feasibility.project_point(problem, rows, x + move * scale, x)
        moved = jnp.where(feasibility.is_allowed(problem, moved), moved, x)
        # From where the function fails there is no way to tell, so go back.
        return jnp.where(jnp.isfinite(value), moved, best.x), memory, best

    unknown = jax.tree.map(lambda a: jnp.full(a.shape[1:], np.nan, dtype), shapes)
    worst = jnp.full((), np.inf, dtype)
    first = (start, init(jnp.zeros_like(start)), BestPoint(start, unknown, worst, worst))
    return lax.fori_loop(jnp.int32(0), steps, step, first)[2]
