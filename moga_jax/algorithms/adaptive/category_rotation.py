"""Rotating through the categories: the second population keeps to each in turn.

A category that is best only once its own variables are tuned would otherwise die out first.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from moga_jax.backend import Array0d, Key, Points, RowMask
from moga_jax.constraints import repair
from moga_jax.kernels import prng
from moga_jax.model import Space, bounds

_TURN = 30  # generations; no category has the first turn
_MOST_AWAITED = 12  # turns, for which convergence waits


def is_used(space: Space) -> bool:
    """Tell whether the rotation applies: there are categories, and other variables to tune."""
    return 0 < space.make_mask("categories").sum() < space.n_var


def _count_categories(space: Space) -> tuple[np.ndarray, Array]:
    """Return the categorical columns, and the running total of their numbers of categories."""
    columns = np.flatnonzero(space.make_mask("categories")).astype(np.int32)
    return columns, jnp.cumsum(space.ub[columns].astype(np.int32) + 1)


def _find_current_category(space: Space, generation: Array0d) -> tuple[Array, Array]:
    """Return a (1, n) mask of the column whose turn it is, and that column's category."""
    (columns, ends), turn = _count_categories(space), generation // _TURN - 1
    index = (turn % ends[-1] >= ends).sum(dtype=np.int32)
    column = (jnp.asarray(columns)[index] == np.arange(space.n_var, dtype=np.int32)) & (turn >= 0)
    return column[None], (ends[index] - 1 - turn % ends[-1]).astype(space.dtype)


def set_category(space: Space, generation: Array0d, key: Key, x: Points) -> Points:
    """Give the children `x` the category whose turn it is.

    A turn begins from random points, since the variables that only this category uses have drifted
    together while they had no effect.
    """
    column, category = _find_current_category(space, generation)
    box = bounds.choose_initial_range(*repair.get_search_box(space))
    low, high = (jnp.asarray(space.encode(side))[None] for side in box)
    drawn = space.decode(low + prng.draw_uniform(key, x.shape, x.dtype) * (high - low))
    begins = (generation > 0) & (generation % _TURN == 0) & ~space.make_mask("categories")[None]
    return jnp.where(column, category, jnp.where(begins, drawn, x))


def has_other_category(space: Space, generation: Array0d, x: Points) -> RowMask:
    """Tell for each row whether it lacks the category whose turn it is."""
    column, category = _find_current_category(space, generation)
    return (column & (x != category)).any(1)


def is_unfinished(space: Space, generation: Array0d) -> Array0d:
    """Tell whether some category has not had its turn yet."""
    return generation < _TURN * (1 + jnp.minimum(_count_categories(space)[1][-1], _MOST_AWAITED))
