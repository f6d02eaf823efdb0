"""Turning what operators propose into points that the user's function may see."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from moga_jax.constraints import integers, linear
from moga_jax.kernels import draws
from moga_jax.model import Problem, bounds, coding, has_linear, integer_mask
from moga_jax.operators.unordered import as_permutations


def search_box(problem: Problem) -> tuple[Array, Array]:
    """The bounds, narrowed to the linear constraints where their region is known."""
    if (region := problem.region) is None:
        return problem.lb, problem.ub
    return jnp.asarray(coding.from_steps(problem, region.lb)), jnp.asarray(
        coding.from_steps(problem, region.ub)
    )


def span_of(problem: Problem) -> Array:
    return bounds.span(*search_box(problem))


def rows_of(problem: Problem) -> linear.Rows:
    below, equal = (problem.A, problem.b), (problem.A_eq, problem.b_eq)
    return linear.normalised([below], [equal], span_of(problem))


def clip(problem: Problem, x: Array) -> Array:
    """Inside the bounds, with no NaN or infinity."""
    x = jnp.clip(x, problem.lb[None], problem.ub[None])
    return jnp.where(jnp.isfinite(x), x, jnp.clip(0, problem.lb, problem.ub)[None])


@jax.jit
def repair(problem: Problem, key: Array, x: Array, parents: Array | None = None) -> Array:
    """Points near `x` that meet the bounds, the integers and the linear constraints.

    Where that fails, the same row of `parents`, which are feasible, stands in.
    """
    if problem.kinds is None:
        return _repaired(problem, key, x, parents)
    grid = coding.on_grid(problem)
    counted = (a if a is None else jnp.asarray(coding.in_steps(problem, a)) for a in (x, parents))
    found = _repaired(grid, key, *counted)  # type: ignore[arg-type]
    # No row involves these, but the search for a feasible point may have moved them.
    found = jnp.where(coding.flags(problem, "categories")[None], jnp.round(clip(problem, x)), found)
    for start, end in problem.kinds.permutations:
        found = found.at[:, start:end].set(as_permutations(x[:, start:end]))
    return jnp.asarray(coding.from_steps(problem, found))


def _repaired(problem: Problem, key: Array, x: Array, parents: Array | None) -> Array:
    whole = integer_mask(problem)
    round_key, walk_key, spare_key = draws.streams(key, 3)
    lb, ub = problem.lb[None], problem.ub[None]
    x = clip(problem, x)
    if not has_linear(problem):
        return integers.round_at_random(round_key, x, whole) if whole.any() else x

    rows = rows_of(problem)
    x = linear.project(rows, x, lb, ub)
    if whole.any():
        x = integers.round_at_random(round_key, x, whole)
        x = integers.walk(walk_key, rows, x, problem.lb, problem.ub, whole)
        if not whole.all():
            x = linear.project(
                rows, x, jnp.where(whole[None], x, lb), jnp.where(whole[None], x, ub)
            )
    good = linear.holds(rows, x)
    if parents is None and problem.region is not None:
        parents = problem.region.anchors[np.arange(len(x)) % len(problem.region.anchors)]
    elif parents is None:
        parents = jnp.where(good.any(), x[jnp.argmax(good)][None], x)
    if whole.any():
        # The difference of two feasible points is a whole step that keeps every equality.
        a, b = draws.below(draws.words(spare_key, 2 * len(x)), len(x)).reshape(2, -1)
        stepped = jnp.clip(parents + parents[a] - parents[b], lb, ub)
        parents = jnp.where(linear.holds(rows, stepped)[:, None], stepped, parents)
    return jnp.where(good[:, None], x, parents)
