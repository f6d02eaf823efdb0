"""The spread statistic and the stop conditions that compiled code can see.

Objectives here are signed for minimising, and `front` flags the feasible members of rank 1.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from moga_jax.backend import stored, take, total
from moga_jax.backend.xla import sums
from moga_jax.model import INT_MAX, Options, State, Status
from moga_jax.model.state import Stall

# The window's length is traced, so its ring has a fixed size. A longer window is sampled evenly.
RING = 256
ADVANCE_INTERVAL = 10
_SAMPLE = 256  # points of a larger snapshot that are compared with the front


class Limits(NamedTuple):
    """The options that stop a run."""

    max_generations: Array
    max_evaluations: Array
    max_stall_generations: Array
    function_tolerance: Array
    advance_tolerance: Array


def limits(options: Options) -> Limits:
    return Limits(*(getattr(options, name) for name in Limits._fields))


def blank_stall(size: int, n_objectives: int, dtype: np.dtype) -> Stall:
    filled: Any = np.full
    return Stall(
        extremes=filled((n_objectives, n_objectives), np.nan, dtype),
        change=filled((), 0, dtype),
        recent=filled(RING, 0, dtype),
        snapshot=filled((size, n_objectives), np.nan, dtype),
        since=filled((), 0, np.int32),
    )


def spread(f: Array, front: Array, distance: Array, before: Array) -> tuple[Array, Array]:
    """(mu + sigma) / (mu + Q d), and the extreme points for the next call.

    Q front points have a finite crowding distance, with mean d and standard deviation sigma.
    mu is the total distance that the best point for each objective has moved since `before`.
    """
    extremes = take(f, lax.argmin(jnp.where(front[:, None], f, np.inf), 0, np.int32))
    moves = extremes - before
    mu = jnp.sqrt((jnp.where(jnp.isfinite(moves), moves, 0) ** 2).sum(1)).sum()
    mu = jnp.minimum(mu, 1e30)

    inner = front & jnp.isfinite(distance)
    d = jnp.where(inner, distance, 0)
    count, length, squares = sums(inner.astype(d.dtype), d, d * d)
    variance = (squares - length**2 / jnp.maximum(count, 1)) / jnp.maximum(count - 1, 1)
    sigma = jnp.sqrt(jnp.maximum(variance, 0))
    return jnp.where(mu + length > 0, (mu + sigma) / (mu + length), 0), extremes


def advance(snapshot: Array, current: Array) -> Array:
    """How far a front has moved. Rows that are not on either front are NaN.

    The mean, over the snapshot, of the largest range-normalised L1 distance to a current point
    that dominates it; or, if that is more, the largest gain in one objective's best value, since
    a front that only grows longer dominates nothing. An empty snapshot gives inf.
    """

    def extremes(a: tuple[Array, ...], b: tuple[Array, ...]) -> tuple[Array, ...]:
        return jnp.fmax(a[0], b[0]), jnp.fmin(a[1], b[1]), jnp.fmin(a[2], b[2])

    then, now = (jnp.where(jnp.isfinite(front), front, np.nan) for front in (snapshot, current))
    nothing = (np.full((), np.nan, current.dtype),) * 3
    worst, best_then, best_now = lax.reduce(
        (jnp.fmax(then, now), then, now), nothing, extremes, (0,)
    )
    span = worst - jnp.fmin(best_then, best_now)
    scale = jnp.where(span > 0, 1 / span, 0)
    if len(snapshot) > _SAMPLE:
        # The front is the first rows. A sample of it keeps the cost linear in the population.
        held = total(~jnp.isnan(snapshot[:, 0]))
        rows = lax.iota(np.int32, _SAMPLE) * jnp.maximum(held, _SAMPLE) // _SAMPLE
        snapshot = stored(take(snapshot, rows))
    gain: Any = 0
    covered: Any = True
    for old, new, weight in zip(snapshot.T, current.T, scale, strict=True):
        old, new = old[:, None], new[None]
        covered &= new <= old
        gain += jnp.where(new < old, jnp.fmin((old - new) * weight, 1), 0)
    gains = lax.reduce(jnp.where(covered, gain, 0), np.zeros((), span.dtype), lax.max, (1,))
    gained, count = sums(gains, (~jnp.isnan(snapshot[:, 0])).astype(span.dtype))
    ends = (best_then - best_now) * scale
    return jnp.where(count > 0, jnp.fmax(gained / count, ends.max()), np.inf)


@jax.jit
def observe(state: State, f: Array, options: Limits) -> State:
    """The state with its spread, stall memory and status brought up to its new population."""
    stall, generation = state.stall, state.generation
    front = (state.rank == 1) & (state.violation == 0)
    value, extremes = spread(f, front, state.distance, stall.extremes)
    stride, slots = _ring_layout(options)

    def look() -> tuple[Array, Array]:
        current = jnp.where(front[:, None], f, np.nan)
        moved = advance(stall.snapshot, current) > options.advance_tolerance
        return jnp.where(moved, current, stall.snapshot), jnp.where(moved, generation, stall.since)

    due = (lax.rem(generation, np.int32(ADVANCE_INTERVAL)) == 0) & (
        options.max_stall_generations < INT_MAX
    )
    snapshot, since = lax.cond(due, look, lambda: (stall.snapshot, stall.since))
    slot = lax.rem(lax.div(generation, stride), slots)
    stall = Stall(
        extremes=extremes,
        change=stall.change / 2 + jnp.abs(value - state.spread) / (1 + value),
        recent=lax.dynamic_update_index_in_dim(stall.recent, value, slot, 0),
        snapshot=snapshot,
        since=jnp.where(front[0], since, generation),
    )
    state = state._replace(spread=value, stall=stall)
    return state._replace(status=status(state, options))


def _ring_layout(options: Limits) -> tuple[Array, Array]:
    window = jnp.asarray(options.max_stall_generations)
    stride = lax.div(window - 1, np.int32(RING)) + 1
    return stride, lax.div(window, stride)


@jax.jit
def status(state: State, options: Limits) -> Array:
    """The first stop condition that holds, as a `Status` code."""
    stall, window = state.stall, options.max_stall_generations
    slots = _ring_layout(options)[1]
    # Not "below the mean": the spread of a front that no longer moves equals its mean.
    excess = total(jnp.where(lax.iota(np.int32, RING) < slots, state.spread - stall.recent, 0))
    converged = (
        (state.generation - stall.since >= window)
        & (stall.change / window.astype(stall.change.dtype) < options.function_tolerance)
        & (excess <= 0)
    )
    code = jnp.int32(Status.RUNNING)
    for holds, reason in (
        (state.evaluations > options.max_evaluations - len(state.x), Status.MAX_EVALUATIONS),
        (state.generation >= options.max_generations, Status.MAX_GENERATIONS),
        (converged, Status.CONVERGED),
    ):
        code = jnp.where(holds, np.int32(reason), code)
    return code
