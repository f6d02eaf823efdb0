"""`jax.jit`, except that it never trusts an earlier trace, and yet seldom compiles.

JAX keeps a trace for as long as the function is the same object, whatever has become of its code or
of the values that it reads. A `Program` is traced anew. It shares machine code with an earlier one
only if the two traces are the same, number for number.
"""

import collections
import dataclasses
import threading
from collections.abc import Hashable, Mapping

import jax
import numpy as np
from jax.extend import core
from jax.tree_util import PyTreeDef

from moga_jax.backend import cache, context, lapack, traces
from moga_jax.backend.aliases import Function, PyTree

CompilerOptions = Mapping[str, object] | None
_MOST_KEPT = 128  # each holds a few megabytes
_kept: collections.OrderedDict[Hashable, tuple[PyTree, PyTree]] = collections.OrderedDict()
_lock = threading.Lock()


@dataclasses.dataclass(frozen=True)
class Ready:
    """A program for arguments of certain types, which it does not check."""

    of_leaves: PyTree
    answer: PyTreeDef

    def __call__(self, *args: PyTree) -> PyTree:
        return self.of(jax.tree.leaves(args))

    def of(self, leaves: list[PyTree]) -> PyTree:
        return self.answer.unflatten(self.of_leaves(*leaves))

    def compile(self, *args: PyTree) -> None:
        """Now, and not at the first call."""
        self.of_leaves.lower(*jax.tree.leaves(args)).compile()


class Program:
    def __init__(self, function: Function, options: CompilerOptions = None) -> None:
        cache.follow_environment()

        def fresh(*args: PyTree) -> PyTree:
            return function(*args)

        self._name = fresh.__name__ = function.__name__
        self.jitted, self._options = jax.jit(fresh), options
        self._ready: dict[Hashable, Ready | Function] = {}

    def __call__(self, *args: PyTree) -> PyTree:
        leaves, tree = jax.tree.flatten(args)
        if _any_traced(leaves):  # whoever traces it compiles it, and may differentiate it
            return self.jitted(*args)
        key = tree, *context.current().values(), *map(_type, leaves)
        if key not in self._ready:
            self._ready[key] = self.ready(*args)
        ready = self._ready[key]
        return ready.of(leaves) if isinstance(ready, Ready) else ready(*args)

    def ready(self, *args: PyTree) -> Ready | Function:
        """Trace it for arguments like these."""
        if context.debugging() or context.read("disable_jit"):
            return self.jitted
        jaxpr, shapes = jax.make_jaxpr(self.jitted, return_shape=True)(*args)
        shared = _share(jaxpr, self._name, self._options)
        return self.jitted if shared is None else Ready(shared, jax.tree.structure(shapes))


def _any_traced(leaves: list[PyTree]) -> bool:
    return any(issubclass(kind, jax.core.Tracer) for kind in set(map(type, leaves)))


def _type(leaf: PyTree) -> Hashable:
    if type(leaf) is np.ndarray or isinstance(leaf, np.generic):
        return leaf.shape, leaf.dtype
    return jax.typeof(leaf)


def _share(jaxpr: PyTree, name: str, options: CompilerOptions) -> Function | None:
    """The compiled function of an equal trace, or else a new one. None if it cannot be shared."""

    def of_leaves(*leaves: PyTree) -> list[jax.Array]:
        return core.jaxpr_as_fun(lapack.without_batches(jaxpr))(*leaves)

    of_leaves.__name__, arrays = name, list[np.ndarray]()
    fingerprint = traces.fingerprint(jaxpr, arrays)
    if fingerprint is None or _any_traced(jaxpr.consts):
        return None
    key = fingerprint, str(options)
    with _lock:
        earlier = _kept.pop(key, None)
        if earlier is None or any(
            a.tobytes() != b.tobytes() for a, b in zip(arrays, earlier[0], strict=True)
        ):
            earlier = arrays, jax.jit(of_leaves, compiler_options=dict(options or {}))
        _kept[key] = earlier
        if len(_kept) > _MOST_KEPT:
            _kept.popitem(last=False)
    return earlier[1]
