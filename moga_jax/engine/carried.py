"""What stays with a point whatever the algorithm does: its extra outputs and its count of samples.

The rules know nothing of these. Afterwards each point is looked up among those that there were.
"""

import jax
import jax.numpy as jnp
import numpy as np

from moga_jax.backend import Numbers, Points, PyTree
from moga_jax.kernels.equal import places_in
from moga_jax.model import State
from moga_jax.model.state import held


def with_room(state: State, aux: PyTree) -> State:
    """A blank state with room for extra outputs that are shaped like the rows of `aux`."""
    rows = len(state.x) + (0 if state.archive is None else len(state.archive.x))
    return state._replace(aux=jax.tree.map(lambda a: np.zeros((rows, *a.shape[1:]), a.dtype), aux))


def carried(old: State, new: State, x: Points, aux: PyTree, samples: Numbers | None) -> State:
    """`new`, which came from `old` and the points `x`, with their `aux` and `samples`."""
    if aux is None and new.noise is None:
        return new
    rows = places_in(jnp.concatenate([x, held(old).x]), held(new).x)

    def follow(told: PyTree, before: PyTree) -> PyTree:
        return jnp.concatenate([told, before]).at[rows].get(mode="fill")

    if aux is not None:
        new = new._replace(aux=jax.tree.map(follow, aux, old.aux))
    if new.noise is not None and old.noise is not None:
        counts = jnp.maximum(follow(samples, old.noise.samples), 1)
        new = new._replace(noise=new.noise._replace(samples=counts))
    return new
