"""Making a stored state fit today's engine."""

import jax
import numpy as np

from moga_jax.algorithms.adaptive import Memory
from moga_jax.backend import PyTree
from moga_jax.model import State
from moga_jax.model.state import restored


def upgraded(state: State, like: State) -> State:
    """A state from a file, with the fields and the classes of the new state `like`."""
    stall, scale = state.stall, state.eq_scale
    if stall.first is None:
        first = np.full(state.f.shape[1], np.inf, state.x.dtype)
        stall = stall._replace(first=first, leader=np.asarray(state.x)[0])
    if scale is None and like.eq_scale is not None:
        scale = np.ones(state.eq.shape[1], state.x.dtype)
    state = restored(state, like.memory)
    if isinstance(memory := state.memory, Memory):  # version 3 has fewer kinds of step
        missing = like.memory.success.shape[-1] - len(memory.success)
        success: PyTree = np.pad(memory.success, (0, missing))
        state = state._replace(memory=memory._replace(success=success))
    aux = jax.tree.unflatten(jax.tree.structure(like.aux), _in_order(state.aux, like.aux))
    return state._replace(stall=stall, eq_scale=scale, names=like.names, aux=aux)


def _in_order(stored: PyTree, like: PyTree) -> list[PyTree]:
    """The leaves of extra outputs whose classes a file has turned into dicts, as `like` has
    them."""

    def by_path(tree: PyTree) -> dict[str, PyTree]:
        pairs = jax.tree.leaves_with_path(tree)
        return {jax.tree_util.keystr(path, simple=True, separator="."): a for path, a in pairs}

    found, wanted = by_path(stored), by_path(like)
    if {n: a.shape[1:] for n, a in found.items()} != {n: a.shape[1:] for n, a in wanted.items()}:
        raise ValueError(
            "fun's extra outputs are not those of the stored run. Return the same ones."
        )
    return [found[name].astype(leaf.dtype, copy=False) for name, leaf in wanted.items()]
