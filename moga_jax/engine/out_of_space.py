"""Points outside the search space, which only a loop that the user runs can meet.

They come from prior trials, or from a state whose bounds have changed since.
"""

from typing import TypeVar

import jax.numpy as jnp
import numpy as np

from moga_jax.backend import AnyArray, Points, RowMask
from moga_jax.model import Space, State, is_traced
from moga_jax.model.state import Archive, Members

Held = TypeVar("Held", Members, Archive, State)


def is_outside(space: Space, x: AnyArray) -> RowMask:
    """Tell for each row whether it lies outside the bounds, or between integers or steps."""
    xp = jnp if is_traced(space, x) else np
    inside = xp.clip(x, space.lb[None], space.ub[None])
    # A row on a bound as the user gave it is inside, though the bound was rounded inward.
    wrong = ~(abs(x - inside) <= 2 * float(np.finfo(x.dtype).eps) * abs(inside))
    if space.integers:
        wrong |= space.integer_mask[None] & (space.to_steps(inside) % 1 != 0)
    return wrong.any(1)


def fail_outside_members(space: Space, members: Held) -> Held:
    """Clip members that lie outside the search space, and set their objectives to NaN.

    They then rank last, and breed no child outside the bounds.
    """
    x: Points = jnp.clip(members.x, space.lb[None], space.ub[None])
    f = jnp.where(is_outside(space, members.x)[:, None], np.nan, members.f)
    return members._replace(x=x, f=f)


def fail_outside_state(space: Space, state: State) -> State:
    """Clip and fail the members of the population and the archive that lie outside the search
    space."""
    return fail_outside_members(space, state)._replace(
        archive=state.archive and fail_outside_members(space, state.archive)
    )
