"""Turning what operators propose into points that the user's function may see."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from moga_jax.constraints import integers, linear
from moga_jax.kernels import prng
from moga_jax.model import Space, bounds
from moga_jax.operators.unordered import as_permutations


def search_box(space: Space) -> tuple[Array, Array]:
    """The bounds, narrowed to the linear constraints where their region is known."""
    if (region := space.region) is None:
        return space.lb, space.ub
    return jnp.asarray(space.from_steps(region.lb)), jnp.asarray(space.from_steps(region.ub))


def span_of(space: Space) -> Array:
    return bounds.compute_widths(*search_box(space))


def rows_of(space: Space) -> linear.Rows:
    below, equal = (space.A, space.b), (space.A_eq, space.b_eq)
    return linear.normalised([below], [equal], span_of(space))


def clip(space: Space, x: Array) -> Array:
    """Inside the bounds, with no NaN or infinity."""
    x = jnp.clip(x, space.lb[None], space.ub[None])
    return jnp.where(jnp.isfinite(x), x, jnp.clip(0, space.lb, space.ub)[None])


@jax.jit
def repair(space: Space, key: Array, x: Array, parents: Array | None = None) -> Array:
    """Points near `x` that meet the bounds, the integers and the linear constraints.

    Where that fails, the same row of `parents`, which are feasible, stands in.
    """
    if space.kinds is None:
        return _repaired(space, key, x, parents)
    grid = space.to_integer_grid()
    counted = (a if a is None else jnp.asarray(space.to_steps(a)) for a in (x, parents))
    found = _repaired(grid, key, *counted)  # type: ignore[arg-type]
    # No row involves these, but the search for a feasible point may have moved them.
    found = jnp.where(space.make_mask("categories")[None], jnp.round(clip(space, x)), found)
    for start, end in space.kinds.permutations:
        found = found.at[:, start:end].set(as_permutations(x[:, start:end]))
    return jnp.asarray(space.from_steps(found))


def _repaired(space: Space, key: Array, x: Array, parents: Array | None) -> Array:
    whole = space.integer_mask
    round_key, walk_key, spare_key = prng.derive_streams(key, 3)
    lb, ub = space.lb[None], space.ub[None]
    x = clip(space, x)
    if not space.has_linear:
        return integers.round_at_random(round_key, x, whole) if whole.any() else x

    rows = rows_of(space)
    x = linear.project(rows, x, lb, ub)
    if whole.any():
        x = integers.round_at_random(round_key, x, whole)
        x = integers.walk(walk_key, rows, x, space.lb, space.ub, whole)
        if not whole.all():
            x = linear.project(
                rows, x, jnp.where(whole[None], x, lb), jnp.where(whole[None], x, ub)
            )
    good = linear.holds(rows, x)
    if parents is None and space.region is not None:
        parents = space.region.anchors[np.arange(len(x)) % len(space.region.anchors)]
    elif parents is None:
        parents = jnp.where(good.any(), x[jnp.argmax(good)][None], x)
    if whole.any():
        # The difference of two feasible points is a whole step that keeps every equality.
        a, b = prng.to_integers(prng.generate_bits(spare_key, 2 * len(x)), len(x)).reshape(2, -1)
        stepped = jnp.clip(parents + parents[a] - parents[b], lb, ub)
        parents = jnp.where(linear.holds(rows, stepped)[:, None], stepped, parents)
    return jnp.where(good[:, None], x, parents)
