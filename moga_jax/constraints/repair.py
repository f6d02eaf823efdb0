"""Repair: moving children onto the bounds, the integers and the linear constraints."""

import jax
import jax.numpy as jnp
import numpy as np

from moga_jax.backend import Key, PerVariable, Points
from moga_jax.constraints import integers, linear
from moga_jax.kernels import prng
from moga_jax.model import Space, bounds
from moga_jax.operators.permutations import repair_permutations


def get_search_box(space: Space) -> tuple[PerVariable, PerVariable]:
    """Return the bounds, narrowed to the region of the linear constraints where that is known."""
    if (region := space.region) is None:
        return space.lb, space.ub
    return jnp.asarray(space.from_steps(region.lb)), jnp.asarray(space.from_steps(region.ub))


def compute_search_widths(space: Space) -> PerVariable:
    """Return the finite width of the search box in each variable."""
    return bounds.compute_widths(*get_search_box(space))


def build_linear_system(space: Space) -> linear.LinearSystem:
    """Return the space's linear constraints as one normalised system."""
    below, equal = (space.A, space.b), (space.A_eq, space.b_eq)
    return linear.build_system([below], [equal], compute_search_widths(space))


def clip(space: Space, x: Points) -> Points:
    """Clip points to the bounds, and replace any NaN or infinity by the allowed value nearest to
    0."""
    x = jnp.clip(x, space.lb[None], space.ub[None])
    return jnp.where(jnp.isfinite(x), x, jnp.clip(0, space.lb, space.ub)[None])


@jax.jit
def repair(space: Space, key: Key, x: Points, parents: Points | None = None) -> Points:
    """Return points near `x` that meet the bounds, the integers and the linear constraints.

    Where that fails, the same row of `parents`, which are feasible, stands in.
    """
    if space.kinds is None:
        return _repair_numeric(space, key, x, parents)
    grid = space.to_integer_grid()
    counted = (a if a is None else jnp.asarray(space.to_steps(a)) for a in (x, parents))
    found = _repair_numeric(grid, key, *counted)  # type: ignore[arg-type]
    # No row involves these, but the search for a feasible point may have moved them.
    found = jnp.where(space.make_mask("categories")[None], jnp.round(clip(space, x)), found)
    for start, end in space.kinds.permutations:
        found = found.at[:, start:end].set(repair_permutations(x[:, start:end]))
    return jnp.asarray(space.from_steps(found))


def _repair_numeric(space: Space, key: Key, x: Points, parents: Points | None) -> Points:
    """Repair points whose variables are all reals or integers: project, round, and search on."""
    is_integer = space.integer_mask
    round_key, walk_key, spare_key = prng.derive_streams(key, 3)
    lb, ub = space.lb[None], space.ub[None]
    x = clip(space, x)
    if not space.has_linear:
        return integers.round_at_random(round_key, x, is_integer) if is_integer.any() else x

    rows = build_linear_system(space)
    x = linear.project(rows, x, lb, ub)
    if is_integer.any():
        x = integers.round_at_random(round_key, x, is_integer)
        x = integers.search_feasible_integers(walk_key, rows, x, space.lb, space.ub, is_integer)
        if not is_integer.all():
            x = linear.project(
                rows, x, jnp.where(is_integer[None], x, lb), jnp.where(is_integer[None], x, ub)
            )
    good = linear.is_feasible(rows, x)
    if parents is None and space.region is not None:
        parents = space.region.anchors[np.arange(len(x)) % len(space.region.anchors)]
    elif parents is None:
        parents = jnp.where(good.any(), x[jnp.argmax(good)][None], x)
    if is_integer.any():
        # The difference of two feasible points is a whole step that keeps every equality.
        a, b = prng.to_integers(prng.generate_bits(spare_key, 2 * len(x)), len(x)).reshape(2, -1)
        stepped = jnp.clip(parents + parents[a] - parents[b], lb, ub)
        parents = jnp.where(linear.is_feasible(rows, stepped)[:, None], stepped, parents)
    return jnp.where(good[:, None], x, parents)
