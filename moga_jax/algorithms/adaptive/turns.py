"""A turn for each category, in which the second population keeps to it.

A category that is best only once its own variables are tuned would otherwise die out first.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from moga_jax.backend import Key, PerMember, Points
from moga_jax.constraints import repair
from moga_jax.kernels import prng
from moga_jax.model import Space, bounds

_TURN = 30  # generations; the first so many are nobody's
_MOST_AWAITED = 12  # turns


def are_taken(space: Space) -> bool:
    """Only where a category has other variables to tune."""
    return 0 < space.make_mask("categories").sum() < space.n_var


def _counts(space: Space) -> tuple[np.ndarray, Array]:
    """The categorical columns, and the running total of their categories."""
    columns = np.flatnonzero(space.make_mask("categories")).astype(np.int32)
    return columns, jnp.cumsum(space.ub[columns].astype(np.int32) + 1)


def _whose(space: Space, generation: Array) -> tuple[Array, Array]:
    """A mask with the column whose turn it is, and its category."""
    (columns, ends), turn = _counts(space), generation // _TURN - 1
    place = (turn % ends[-1] >= ends).sum(dtype=np.int32)
    column = (jnp.asarray(columns)[place] == np.arange(space.n_var, dtype=np.int32)) & (turn >= 0)
    return column[None], (ends[place] - 1 - turn % ends[-1]).astype(space.dtype)


def steered(space: Space, generation: Array, key: Key, x: Points) -> Points:
    """The children `x`, with the category whose turn it is. A turn begins from random points, since
    the variables that only this category uses have drifted together while they had no effect."""
    column, category = _whose(space, generation)
    box = bounds.choose_initial_range(*repair.get_search_box(space))
    low, high = (jnp.asarray(space.encode(side))[None] for side in box)
    drawn = space.decode(low + prng.draw_uniform(key, x.shape, x.dtype) * (high - low))
    begins = (generation > 0) & (generation % _TURN == 0) & ~space.make_mask("categories")[None]
    return jnp.where(column, category, jnp.where(begins, drawn, x))


def out_of_turn(space: Space, generation: Array, x: Points) -> PerMember:
    column, category = _whose(space, generation)
    return (column & (x != category)).any(1)


def are_awaited(space: Space, generation: Array) -> Array:
    """Whether some category has not had a turn yet."""
    return generation < _TURN * (1 + jnp.minimum(_counts(space)[1][-1], _MOST_AWAITED))
