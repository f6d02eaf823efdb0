"""Applying the gradient search to a population: during a run, and at its end."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from moga_jax.backend import Array0d, Key, Objectives, PerMember, PerObjective, PerVariable, Points
from moga_jax.constraints import repair
from moga_jax.gradient.descent import BestPoint, attain_goal
from moga_jax.kernels import prng
from moga_jax.kernels.scale import compute_robust_ranges
from moga_jax.metrics.indicators import compute_pseudo_weights
from moga_jax.model import Members, Problem, Settings, State


def count_steps_due(options: Settings, generation: Array0d) -> Array0d:
    """Return how many gradient steps each child takes in this generation, which is mostly 0."""
    search = options.local_search
    if search.interval is None:
        return jnp.int32(0)
    return jnp.where((generation > 0) & (generation % search.interval == 0), search.steps, 0)


def _choose_units(
    problem: Problem, x: Points, f: Objectives, rank: PerMember
) -> tuple[PerVariable, PerObjective, PerObjective]:
    """Return a unit for each variable, and the front's best value and range in each objective."""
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


def _descend_each(
    problem: Problem,
    options: Settings,
    steps: Array0d,
    scale: PerVariable,
    x: Points,
    goal: Objectives,
    weight: Objectives,
    key: Key | None,
) -> BestPoint:
    """Run goal attainment from each row of `x`, toward its own goal."""
    descend, log = (
        functools.partial(attain_goal, problem, options, steps),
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


def replace_children_by_descents(
    problem: Problem, options: Settings, state: State, key: Key, children: Points
) -> Points:
    """Return the children, or in a generation that is due, the members after their gradient
    steps."""
    if options.local_search.interval is None:
        return children
    f = state.f * problem.space.make_signs(state.f.shape[1])[None]
    scale, best, extent = _choose_units(problem, state.x, f, state.rank)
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
    steps = count_steps_due(options, state.generation + 1)
    found = _descend_each(problem, options, steps, scale, start, goal, weight, key)
    return jnp.where(steps > 0, found.x, children)


def polish_front(
    problem: Problem,
    options: Settings,
    members: Members,
    violation: PerMember,
    rank: PerMember,
    key: Key | None,
) -> Members:
    """Replace each member of rank 1 by a point that dominates it, where gradient steps find one."""
    sign = problem.space.make_signs(members.f.shape[1])[None]
    f = members.f * sign
    scale, best, extent = _choose_units(problem, members.x, f, rank)
    weight = (compute_pseudo_weights(f, best + extent, extent) + 0.25) * extent[None]
    steps = options.local_search.final_steps
    found = _descend_each(problem, options, steps, scale, members.x, f, weight, key)
    dominates = (found.scores.f * sign <= f).all(1) & (found.violation == 0)
    take = (rank == 1) & jnp.where(violation == 0, dominates, found.violation < violation)
    new = Members(found.x, *found.scores)
    return Members(*(jnp.where(take[:, None], *pair) for pair in zip(new, members, strict=True)))
