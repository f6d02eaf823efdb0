"""`jax.jit`, except that it never trusts an earlier trace, and yet seldom compiles.

JAX keeps a trace for as long as the function is the same object, whatever has become of its code or
of the values that it reads. A `Program` is traced anew. It shares machine code with an earlier one
only if the two traces are the same, number for number, or if the caller shows by a signature that
they would be.
"""

import collections
import dataclasses
import hashlib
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
_kept: collections.OrderedDict[Hashable, "Ready"] = collections.OrderedDict()
_lock = threading.RLock()


@dataclasses.dataclass(frozen=True, eq=False)
class Ready:
    """A program for arguments of certain types, which it does not check."""

    of_leaves: PyTree
    answer: PyTreeDef
    shapes: PyTree  # of the answer
    trace: Hashable  # the key that it is kept under
    arrays: list[np.ndarray]  # the constants of its trace, which may be the user's own memory
    checksum: bytes  # of those, when it was traced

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

    def ready(self, *args: PyTree, signature: Hashable = None) -> Ready | Function:
        """Trace the function for arguments like these, unless a program with the same `signature`
        is kept. Pass a signature only if equal signatures mean equal traces."""
        if context.debugging() or context.read("disable_jit"):
            return self.jitted
        if signature is not None and (earlier := _recall(signature)):
            return _keep(earlier.trace, earlier)  # which another function may share
        traced = self.jitted.trace(*args)
        # A tracer that the function closes over becomes one more argument.
        if len(traced.jaxpr.in_avals) != len(jax.tree.leaves(args)):
            return self.jitted
        shared = _share(traced, self._name, self._options)
        if shared and signature is not None:
            _keep(signature, shared)
        return shared or self.jitted


def _any_traced(leaves: list[PyTree]) -> bool:
    return any(issubclass(kind, jax.core.Tracer) for kind in set(map(type, leaves)))


def _type(leaf: PyTree) -> Hashable:
    if type(leaf) is np.ndarray or isinstance(leaf, np.generic):
        return leaf.shape, leaf.dtype
    return jax.typeof(leaf)


def _share(traced: jax.stages.Traced, name: str, options: CompilerOptions) -> Ready | None:
    """Give the program of an equal trace, or else a new one. None if it cannot be shared."""
    jaxpr, arrays = traced.jaxpr, list[np.ndarray]()

    def of_leaves(*leaves: PyTree) -> list[jax.Array]:
        return core.jaxpr_as_fun(lapack.without_batches(jaxpr))(*leaves)

    of_leaves.__name__, fingerprint = name, traces.fingerprint(jaxpr, arrays)
    if fingerprint is None or _any_traced(jaxpr.consts):
        return None
    key, answer, shapes = (fingerprint, str(options)), traced.out_tree, traced.out_info
    with _lock:
        if earlier := _recall(key):
            return dataclasses.replace(earlier, answer=answer, shapes=shapes)
        jitted = jax.jit(of_leaves, compiler_options=dict(options or {}))
        return _keep(key, Ready(jitted, answer, shapes, key, arrays, _find_checksum(arrays)))


def _recall(key: Hashable) -> Ready | None:
    """Give the program that is kept under a key, unless its constants have been changed since."""
    with _lock:
        found = _kept.pop(key, None)
        return (
            _keep(key, found) if found and _find_checksum(found.arrays) == found.checksum else None
        )


def _keep(key: Hashable, program: Ready) -> Ready:
    with _lock:
        _kept.pop(key, None)
        _kept[key] = program
        if len(_kept) > _MOST_KEPT:
            _kept.popitem(last=False)
    return program


def _find_checksum(arrays: list[np.ndarray]) -> bytes:
    return hashlib.sha256(b"".join(array.tobytes() for array in arrays)).digest()
