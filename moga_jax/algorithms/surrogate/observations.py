"""The store of evaluated points, from which the models learn."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from moga_jax.backend import PerMember, PerVariable, Points, RowMask
from moga_jax.constraints import repair
from moga_jax.kernels.equal import find_rows
from moga_jax.model import Members, Problem, Space, State
from moga_jax.model.state import get_elite

KEPT = 1000
_BEST = 64  # points that later ones never push out


class Observations(NamedTuple):
    """Up to `KEPT` evaluated points, with their scores."""

    x: Points
    # Without variables, so that the engine gives it columns but does not average it under noise.
    scores: Members
    order: PerMember  # from 1 in the order of evaluation; 0 for an empty row

    @classmethod
    def make_empty(cls, problem: Problem) -> "Observations":
        """Make a store without any point."""
        x = np.zeros((KEPT, problem.n_var), problem.dtype)
        return cls._make((x, Members.blank(KEPT, 0, problem.dtype), np.zeros(KEPT, np.int32)))

    def contains(self, x: Points) -> RowMask:
        """Tell for each row of `x` whether it has been evaluated."""
        # A real point that equals an empty row stands before it.
        return jnp.asarray(self.order).at[find_rows(self.x, x)].get(mode="fill", fill_value=0) > 0

    def sort_by_priority(self, state: State) -> PerMember:
        """Return the rows in the order in which to overwrite them: empty, then oldest, and the best
        last."""
        best = get_elite(state).x[:_BEST]
        is_best = (find_rows(best, self.x) < len(best)) & (self.order > 0)
        worth = self.order + jnp.where(is_best, self.order.max(), 0)
        return jnp.argsort(worth, stable=True).astype(np.int32)

    def insert(self, state: State, new: Members, wanted: RowMask) -> "Observations":
        """Return the store with the `wanted` ones of the `new` points, in place of the least useful
        rows."""
        new, wanted = Members(*(part[-KEPT:] for part in new)), wanted[-KEPT:]
        count = jnp.cumsum(wanted, dtype=np.int32)
        rows = jnp.where(wanted, self.sort_by_priority(state)[count - 1], KEPT)
        added = Observations(new.x, new._replace(x=new.x[:, :0]), self.order.max() + count)

        def overwrite_rows(old: Array, part: Array) -> Array:
            return jnp.asarray(old).at[rows].set(part, mode="drop")

        return jax.tree.map(overwrite_rows, self, added)

    def find_extent(self, space: Space) -> tuple[PerVariable, PerVariable]:
        """Return the bounds, and where there is none, the furthest point so far."""
        x, (lb, ub) = (
            jnp.where((self.order > 0)[:, None], self.x, np.nan),
            repair.get_search_box(space),
        )
        low = jnp.where(lb > -np.inf, lb, jnp.nan_to_num(jnp.nanmin(x, 0)))
        return low, jnp.where(ub < np.inf, ub, jnp.nan_to_num(jnp.nanmax(x, 0)))
