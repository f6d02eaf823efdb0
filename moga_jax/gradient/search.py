"""Where the gradient search meets the population: during a run, and at its end."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from moga_jax.backend import Key, Objectives, Points
from moga_jax.constraints import repair
from moga_jax.gradient.descent import Best, attain
from moga_jax.kernels import prng
from moga_jax.kernels.scale import compute_robust_ranges
from moga_jax.metrics.indicators import compute_pseudo_weights
from moga_jax.model import Members, Problem, Settings, State


def steps_due(options: Settings, generation: Array) -> Array:
    """The gradient steps that each child of this generation takes."""
    search = options.local_search
    if search.interval is None:
        return jnp.int32(0)
    return jnp.where((generation > 0) & (generation % search.interval == 0), search.steps, 0)


def _units(problem: Problem, x: Array, f: Array, rank: Array) -> tuple[Array, Array, Array]:
    """A unit for each variable, and the front's best value and range in each objective."""
    spread = x.std(0)
    span = repair.compute_search_widths(problem.space)
    # A variable that has converged by itself must still be able to follow the others.
    scale = jnp.maximum(spread, span * jnp.maximum((spread / span).mean(), 1e-6))
    known = jnp.isfinite(f)
    front = jnp.where(known & (rank == 1)[:, None], f, np.nan)
    ranges = compute_robust_ranges(jax.lax.stop_gradient(front))
    best, extent = 2 * ranges.low, ranges.compute_width()
    everyone = jnp.where(known, f, np.nan)
    fallback = jnp.nanmax(everyone, 0) - best
    return scale, best, jnp.where(extent > 0, extent, jnp.where(fallback > 0, fallback, 1))


def _descended(
    problem: Problem,
    options: Settings,
    steps: Array,
    scale: Array,
    x: Points,
    goal: Objectives,
    weight: Objectives,
    key: Key | None,
) -> Best:
    descend, log = (
        functools.partial(attain, problem, options, steps),
        problem.space.make_mask("log"),
    )
    keys = prng.split(key, len(x)) if problem.stochastic and key is not None else None
    if not log.any():
        return jax.vmap(functools.partial(descend, scale))(x, goal, weight, keys)
    # A step in a log variable is a share of its own value.
    share = jnp.clip(jnp.std(problem.space.encode(x), 0), 0.01, 1)
    return jax.vmap(descend)(
        jnp.where(log[None], x * share[None], scale[None]), x, goal, weight, keys
    )


def refined(
    problem: Problem, options: Settings, state: State, key: Array, children: Array
) -> Array:
    """In a generation that is due, refined members in place of the children."""
    if options.local_search.interval is None:
        return children
    f = state.f * problem.space.make_signs(state.f.shape[1])[None]
    scale, best, extent = _units(problem, state.x, f, state.rank)
    size, m = f.shape
    # Goals a little to the side fill the gaps in the front.
    goal = jnp.where(jnp.isfinite(f), f, best[None]) + 0.05 * extent[None] * prng.draw_normal(
        key, f.shape, f.dtype
    )
    weight = jnp.broadcast_to(extent, f.shape)
    # The worst members give their turn to the front's ends, which each follow one objective.
    ends = min(m, size // 2)
    leaders = jnp.argmin(jnp.where((state.rank == 1)[:, None] & jnp.isfinite(f), f, np.inf), 0)[
        :ends
    ]
    start = state.x.at[size - ends :].set(state.x[leaders])
    aside = (1 - np.eye(m, dtype=f.dtype)[:ends]) * 1e4 * extent[None]
    goal = goal.at[size - ends :].set(best[None] + aside)
    steps = steps_due(options, state.generation + 1)
    found = _descended(problem, options, steps, scale, start, goal, weight, key)
    return jnp.where(steps > 0, found.x, children)


def polished(
    problem: Problem,
    options: Settings,
    members: Members,
    violation: Array,
    rank: Array,
    key: Key | None,
) -> Members:
    """Each member of rank 1, replaced by a point that dominates it where one is found."""
    sign = problem.space.make_signs(members.f.shape[1])[None]
    f = members.f * sign
    scale, best, extent = _units(problem, members.x, f, rank)
    weight = (compute_pseudo_weights(f, best + extent, extent) + 0.25) * extent[None]
    steps = options.local_search.final_steps
    found = _descended(problem, options, steps, scale, members.x, f, weight, key)
    dominates = (found.scores.f * sign <= f).all(1) & (found.violation == 0)
    take = (rank == 1) & jnp.where(violation == 0, dominates, found.violation < violation)
    new = Members(found.x, *found.scores)
    return Members(*(jnp.where(take[:, None], *pair) for pair in zip(new, members, strict=True)))
