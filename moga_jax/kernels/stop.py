"""The spread statistic and the stop conditions that compiled code can see.

Objectives here are signed for minimising, and `front` flags the feasible members of rank 1.
`cpp/stop.h` is the C++ form, and `cuda/stop.cuh` the CUDA form.

A lower `max_stall_generations` never stops a run later.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from moga_jax.backend import (
    AnyArray,
    Array0d,
    Objectives,
    PerMember,
    PerVariable,
    Points,
    RowMask,
    sum_vector,
    take,
)
from moga_jax.backend.xla import sum_each
from moga_jax.kernels import scale
from moga_jax.kernels.cuda.source import MOST_MEMBERS, MOST_OBJECTIVES, Plan
from moga_jax.kernels.native import Shape, kernel, shape_like
from moga_jax.model import INT_MAX, Settings, State, Status, bounds
from moga_jax.model.state import Stall

RING = 256  # slots for spreads, of which `_HISTORY` are in use
_HISTORY = 100
ADVANCE_INTERVAL = 10
_STILL = 1e-4  # of a variable's size, and of the whole run's gain in an objective
_LEAST_SIZE = 1e-5  # of a variable's range, which may be far too wide
_TIE = 1e-6  # the gain in an objective, as a share of how far its best point has moved
_YOUNG = 200  # generations, after which the stop's window grows with the run
_SAMPLE = 256  # points of a larger snapshot that are compared with the front


class StopLimits(NamedTuple):
    """The options that stop a run."""

    max_generations: Array0d
    max_evaluations: Array0d
    max_stall_generations: Array0d
    function_tolerance: Array0d
    advance_tolerance: Array0d


class Observation(NamedTuple):
    """The parts of a `State` that the stopping rule reads."""

    x: Points
    f: Objectives
    rank: PerMember
    violation: PerMember
    distance: PerMember
    generation: Array0d
    evaluations: Array0d
    spread: Array0d
    stall: Stall


def read_stop_limits(options: Settings) -> StopLimits:
    """Collect the options that stop a run, with the budget adjusted for batches of points."""
    found = StopLimits(*(getattr(options, name) for name in StopLimits._fields))
    if options.batch is None:
        return found
    # `find_status` reserves a whole population's evaluations for the next generation.
    spare = options.population_size - options.batch
    return found._replace(
        max_evaluations=found.max_evaluations.clip(0, INT_MAX - max(spare, 0)) + spare
    )


def make_empty_stall(x: Points, n_objectives: int) -> Stall:
    """Make the memory of the convergence test for a run that has not begun."""
    filled: Callable[..., Any] = np.full
    (size, n_var), dtype = x.shape, x.dtype
    return Stall(
        extremes=filled((n_objectives, n_objectives), np.nan, dtype),
        change=filled((), 0, dtype),
        recent=filled(RING, 0, dtype),
        snapshot=filled((size, n_objectives), np.inf, dtype),
        since=filled((), 0, np.int32),
        first=filled(n_objectives, np.inf, dtype),
        leader=filled(n_var, 0, dtype),
        goes_negative=filled(n_objectives, 0, np.int32),
    )


def find_extremes(f: Objectives, front: RowMask) -> Objectives:
    """Return the (m, m) objectives of the front's best point for each objective."""
    return take(f, lax.argmin(jnp.where(front[:, None], f, np.inf), 0, np.int32))


def compute_spread(
    f: Objectives, front: RowMask, distance: PerMember, before: Objectives
) -> tuple[Array0d, Objectives]:
    """Compute `gamultiobj`'s spread, (mu + sigma) / (mu + Q d), and the front's extreme points.

    Q front points have a finite crowding distance, with mean d and standard deviation sigma.
    mu is the total distance that the best point for each objective has moved since `before`.
    Another point with the same best value is no move.
    """
    extremes = find_extremes(f, front)
    moves = jnp.where(jnp.isfinite(extremes - before), extremes - before, 0)
    lengths = jnp.minimum(jnp.sqrt((moves**2).sum(1)), 1e30)
    mu = jnp.where(jnp.abs(jnp.diagonal(moves)) > _TIE * lengths, lengths, 0).sum()

    inner = front & jnp.isfinite(distance)
    d = jnp.where(inner, distance, 0)
    count, length, squares = sum_each(inner.astype(d.dtype), d, d * d)
    variance = (squares - length**2 / jnp.maximum(count, 1)) / jnp.maximum(count - 1, 1)
    sigma = jnp.sqrt(jnp.maximum(variance, 0))
    return jnp.where(mu + length > 0, (mu + sigma) / (mu + length), 0), extremes


@kernel(lambda snapshot, current: Shape((), current.dtype))
def measure_advance(snapshot: Objectives, current: Objectives) -> Array0d:
    """Measure how far a front has moved since a snapshot. Rows not on a front are inf or NaN.

    The mean, over the snapshot, of the largest range-normalised L1 distance to a current point
    that dominates it; or, if that is more, the largest gain in one objective's best value, since
    a front that only grows longer dominates nothing. An empty snapshot gives inf.
    """

    def combine_extremes(a: tuple[Array, ...], b: tuple[Array, ...]) -> tuple[Array, ...]:
        return jnp.fmax(a[0], b[0]), jnp.fmin(a[1], b[1]), jnp.fmin(a[2], b[2])

    then, now = (jnp.where(jnp.isfinite(front), front, np.nan) for front in (snapshot, current))
    nothing = (np.full((), np.nan, current.dtype),) * 3
    worst, best_then, best_now = lax.reduce(
        (jnp.fmax(then, now), then, now), nothing, combine_extremes, (0,)
    )
    ranges = scale.find_robust_ranges(current)
    span = jnp.where(
        ranges.has_outlier(), ranges.compute_width(), worst - jnp.fmin(best_then, best_now)
    )
    weights = jnp.where(span > 0, 1 / span, 0)
    snapshot, current = (
        jnp.where((f < np.inf).any(1)[:, None], f, np.nan) for f in (snapshot, current)
    )
    if len(snapshot) > _SAMPLE:
        # The front is the first rows. A sample of it keeps the cost linear in the population.
        held = sum_vector(~jnp.isnan(snapshot[:, 0]))
        rows = lax.iota(np.int32, _SAMPLE) * jnp.maximum(held, _SAMPLE) // _SAMPLE
        snapshot = take(snapshot, rows)
    gain: Array | int = 0
    covered: Array | bool = True
    for old, new, weight in zip(snapshot.T, current.T, weights, strict=True):
        old, new = old[:, None], new[None]
        covered &= new <= old
        gain += jnp.where(new < old, jnp.fmin((old - new) * weight, 1), 0)
    gains = lax.reduce(jnp.where(covered, gain, 0), np.zeros((), span.dtype), lax.max, (1,))
    gained, count = sum_each(gains, (~jnp.isnan(snapshot[:, 0])).astype(span.dtype))
    ends = (best_then - best_now) * weights
    return jnp.where(count > 0, jnp.fmax(gained / count, ends.max()), np.inf)


def _is_at_one_point(state: Observation, front: RowMask, span: PerVariable) -> Array0d:
    """Tell whether the front has shrunk to a point that stays put.

    Where objectives agree, the front's range is no larger than its last gain, so by that measure it
    would advance for ever.
    """
    stall, f = state.stall, state.f
    size = jnp.clip(jnp.abs(stall.leader), jnp.minimum(_LEAST_SIZE * span, 1), span)
    near = jnp.abs(state.x - stall.leader[None]) <= _STILL * size[None]
    progress = stall.first - stall.snapshot[0]
    level = jnp.abs(f - stall.snapshot[:1]) <= _STILL * progress[None]
    level &= jnp.isfinite(progress)[None]
    return ((near.all(1) & level.all(1)) | ~front).all()


def check_convergence(
    state: State,
    f: Objectives,
    box: tuple[PerVariable, PerVariable],
    is_integer: AnyArray | None,
    options: StopLimits,
) -> tuple[Array0d, Stall, Array0d]:
    """Return the spread, the convergence test's new memory and the status of a new population.

    `box` holds the bounds, and `is_integer` flags the discrete variables, if there are any.
    """
    seen = Observation(*(getattr(state, name) for name in Observation._fields))._replace(f=f)
    kinds: list[DTypeLike] = [np.int32, np.int32, np.int32, f.dtype, f.dtype]
    options = StopLimits(*map(jnp.asarray, options, kinds))
    return _check_convergence(*lax.stop_gradient((seen, box, is_integer, options)))


def _plan_cuda(seen: Observation, *_: object) -> Plan | None:
    """Choose the constants of the convergence test's CUDA form, or return None if it does not
    fit."""
    size, objectives = seen.f.shape
    if size > MOST_MEMBERS or objectives > MOST_OBJECTIVES:
        return None
    return Plan("stop.cuh", size, {"kSize": size, "kObjectives": objectives})


@kernel(
    lambda seen, *_: (
        shape_like(seen.spread),
        jax.tree.map(shape_like, seen.stall),
        shape_like(seen.generation),
    ),
    updates=range(7, 16),
    cuda=_plan_cuda,
)
def _check_convergence(
    state: Observation,
    box: tuple[PerVariable, PerVariable],
    is_integer: PerVariable | None,
    options: StopLimits,
) -> tuple[Array0d, Stall, Array0d]:
    """Update the spread and the stall memory, and find the status. This is the kernel itself."""
    f, stall, generation = state.f, state.stall, state.generation
    front = (state.rank == 1) & (state.violation == 0)
    value, extremes = compute_spread(f, front, state.distance, stall.extremes)

    def update_snapshot() -> Stall:
        """Take a new snapshot of the front if it has advanced since the last one."""
        current = jnp.where(front[:, None], f, np.inf)
        # Thinning loses points and finds them again, which would keep a growing window open.
        loss = jnp.where(
            generation > _YOUNG, jnp.fmin(measure_advance(current, stall.snapshot), 1), 0
        )
        moved = measure_advance(stall.snapshot, current) - loss > options.advance_tolerance
        moved &= ~_is_at_one_point(state, front, bounds.compute_widths(*box))
        # A front is not found yet while all of it is infinite, or any of it is unbounded.
        best = current.min(0)
        moved |= ~jnp.isfinite(current).all(1).any() | (best == -np.inf).any()
        first = jnp.where(stall.first < np.inf, stall.first, best)
        new = stall._replace(snapshot=current, since=generation, first=first, leader=state.x[0])
        return jax.tree.map(lambda a, b: a if a is b else jnp.where(moved, a, b), new, stall)

    due = lax.rem(generation, np.int32(ADVANCE_INTERVAL)) == 0
    seen = lax.cond(due, update_snapshot, lambda: stall)
    (lb, ub), x = (side[None] for side in box), state.x
    continuous = lb < ub if is_integer is None else (lb < ub) & ~is_integer[None]
    inside = ~(((x == lb) | (x == ub)) & (x != 0) & continuous).any(1)
    slot = lax.rem(generation, np.int32(_HISTORY))
    stall = seen._replace(
        extremes=extremes,
        change=stall.change / 2 + jnp.abs(value - state.spread) / (1 + value),
        recent=lax.dynamic_update_index_in_dim(stall.recent, value, slot, 0),
        since=jnp.where(front[0], seen.since, generation),
        goes_negative=stall.goes_negative | ((f < 0) & inside[:, None]).any(0).astype(np.int32),
    )
    return value, stall, find_status(state._replace(spread=value, stall=stall), options)


@jax.jit
def find_status(state: State | Observation, options: StopLimits) -> Array0d:
    """Return the `Status` code of the first stop condition that holds."""
    stall, generation = state.stall, state.generation
    filled = lax.iota(np.int32, RING) <= jnp.minimum(generation, _HISTORY - 1)
    # Not "below the mean": the spread of a front that no longer moves equals its mean.
    excess = sum_vector(jnp.where(filled, state.spread - stall.recent, 0))
    # Only the window depends on `max_stall_generations`, so a shorter one never stops later.
    looked = generation - lax.rem(generation, np.int32(ADVANCE_INTERVAL))
    # A run that has needed long for its last advance gets longer for the next.
    waited, age = looked - stall.since, jnp.maximum(stall.since, _YOUNG).astype(np.float32)
    window = age * jnp.asarray(options.max_stall_generations, np.float32)
    converged = (
        (waited.astype(np.float32) * _YOUNG >= window)
        & (stall.change / _HISTORY < options.function_tolerance)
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
