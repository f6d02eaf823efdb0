"""Points that the problem does not allow. In a loop that the user runs, they come from a log, or
from a state whose bounds have changed since."""

import jax.numpy as jnp
import numpy as np

from moga_jax.backend import AnyArray, PerMember, Points, PyTree
from moga_jax.model import Space, State, is_traced


def find_strays(space: Space, x: AnyArray) -> PerMember:
    """Flag the rows that lie outside the bounds, or between whole numbers or steps."""
    xp = jnp if is_traced(space, x) else np
    inside = xp.clip(x, space.lb[None], space.ub[None])
    # A row on a bound as the user gave it is inside, though the bound was rounded inward.
    wrong = ~(abs(x - inside) <= 2 * float(np.finfo(x.dtype).eps) * abs(inside))
    if space.integers:
        wrong |= space.integer_mask[None] & (space.to_steps(inside) % 1 != 0)
    return wrong.any(1)


def fail_strays(space: Space, members: PyTree) -> PyTree:
    """Move each stray of some members within the bounds, and drop its objectives, so that it ranks
    last and breeds no child outside them."""
    x: Points = jnp.clip(members.x, space.lb[None], space.ub[None])
    f = jnp.where(find_strays(space, members.x)[:, None], np.nan, members.f)
    return members._replace(x=x, f=f)


def without_strays(space: Space, state: State) -> State:
    """Move the strays of the population and the archive inside, and drop their objectives."""
    return fail_strays(space, state)._replace(
        archive=state.archive and fail_strays(space, state.archive)
    )
