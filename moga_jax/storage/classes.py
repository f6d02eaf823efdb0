"""Giving a stored state back its classes, which a file does not hold."""

import jax

from moga_jax.backend import PyTree
from moga_jax.model import State
from moga_jax.model.state import restored
from moga_jax.storage import migrations


def restore_classes(state: State, like: State) -> State:
    """Give a state from a file the structure of the new state `like`."""
    state = restored(migrations.add_equality_scale(state, like), like.memory)
    aux = jax.tree.unflatten(jax.tree.structure(like.aux), _in_order(state.aux, like.aux))
    return state._replace(names=like.names, aux=aux)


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
