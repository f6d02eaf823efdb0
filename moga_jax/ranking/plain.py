"""The same operations as `packed`, by a boolean dominance matrix and sorts: the form for a GPU
or TPU, and the one to read first."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax


def compare(keys: Array) -> Array:
    """Nothing to prepare: the functions below work on the keys, (keys, members)."""
    return keys


def dominators(objectives: Array) -> Array:
    """The dominance matrix: entry (j, i) says that member j dominates member i."""
    rival, own = objectives[:, :, None], objectives[:, None, :]
    return (rival <= own).all(0) & (rival < own).any(0)


def earlier_twins(keys: Array) -> Array:
    """For each member, those of a lower index that equal it on every key."""
    return jnp.triu((keys[:, :, None] == keys[:, None, :]).all(0), 1)


def as_set(members: Array) -> Array:
    """The set of the flagged members."""
    return members[:, None]


def meets(sets: Array, other: Array) -> Array:
    """For each member's set, whether it shares a member with the one `other` set."""
    return (sets & other).any(0)


def size_of(members: Array) -> Array:
    """The number of members in one set."""
    return members.sum(dtype=np.int32)


def extent(groups: Array) -> tuple[Array, Array]:
    """Where each member's group starts and ends, in the order of the one key compared."""
    rival, own = groups.T, groups
    return (rival < own).sum(0, dtype=np.int32), (rival <= own).sum(0, dtype=np.int32)


def place(groups: Array, keys: Array) -> Array:
    """(keys, members): each member's place in the order by group, then key, then index."""
    index = lax.iota(np.int32, keys.shape[1])

    def by(key: Array) -> Array:
        order = lax.sort((groups[0], key, index), num_keys=2)[2]
        return jnp.zeros_like(index).at[order].set(index, unique_indices=True)

    return jax.vmap(by)(keys)
