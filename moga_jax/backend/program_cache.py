"""A `jax.jit` that traces a function anew in every run, but reuses compiled code.

JAX keeps a trace for as long as the function is the same object, whatever has become of its code or
of the values that it reads. A `Program` is traced anew. It shares machine code with an earlier one
only if the two traces are the same, number for number, or if the caller shows by a signature that
they would be.
"""

import collections
import dataclasses
import hashlib
import threading
from collections.abc import Hashable, Mapping, Sequence

import jax
import numpy as np
from jax import Array
from jax.extend import core
from jax.tree_util import PyTreeDef

from moga_jax.backend import compilation_cache, context, jaxprs, lapack
from moga_jax.backend.aliases import PyTree, UserFunction

CompilerOptions = Mapping[str, object] | None
_CACHE_SIZE = 128  # each holds a few megabytes
_cache: collections.OrderedDict[Hashable, "Executable"] = collections.OrderedDict()
_lock = threading.RLock()


@dataclasses.dataclass(frozen=True, eq=False)
class Executable:
    """A traced program for arguments of fixed types, which it does not check."""

    run_flat: jax.stages.Wrapped
    out_tree: PyTreeDef
    shapes: PyTree  # of the output
    trace: Hashable  # its key in the cache
    arrays: list[np.ndarray]  # the constants of its trace, which may be the user's own memory
    checksum: bytes  # of those, when it was traced

    def __call__(self, *args: object) -> PyTree:
        return self.call_flat(jax.tree.leaves(args))

    def call_flat(self, leaves: list[object]) -> object:
        """Call the program with the leaves of its arguments."""
        return self.out_tree.unflatten(self.run_flat(*leaves))

    def compile(self, *args: object) -> None:
        """Compile the program now, and not at its first call."""
        self.run_flat.lower(*jax.tree.leaves(args)).compile()


class Program:
    """A function that is traced once for each type of arguments, and shares compiled code."""

    def __init__(self, function: UserFunction, options: CompilerOptions = None) -> None:
        compilation_cache.apply_cache_variable()

        def trace_again(*args: object) -> object:
            return function(*args)

        self._name = trace_again.__name__ = function.__name__
        self.jitted, self._options = jax.jit(trace_again), options
        self._ready: dict[Hashable, Executable | UserFunction] = {}

    def __call__(self, *args: object) -> PyTree:
        """Call the function's compiled code for these types of arguments, tracing it if needed."""
        leaves, tree = jax.tree.flatten(args)
        if _has_tracer(leaves):  # whoever traces it compiles it, and may differentiate it
            return self.jitted(*args)
        key = tree, *context.read_config().values(), *map(_get_type, leaves)
        if key not in self._ready:
            self._ready[key] = self.prepare(*args)
        ready = self._ready[key]
        return ready.call_flat(leaves) if isinstance(ready, Executable) else ready(*args)

    def prepare(self, *args: object, signature: Hashable = None) -> Executable | UserFunction:
        """Trace the function for arguments like these, unless a program with this `signature` is
        cached.

        Pass a signature only if equal signatures mean equal traces.
        """
        if context.read_debug_flags() or context.read_setting("disable_jit"):
            return self.jitted
        if signature is not None and (earlier := _look_up(signature)):
            return _store(earlier.trace, earlier)  # which another function may share
        traced = self.jitted.trace(*args)
        # A tracer that the function closes over becomes one more argument.
        if len(traced.jaxpr.in_avals) != len(jax.tree.leaves(args)):
            return self.jitted
        shared = _find_or_add(traced, self._name, self._options)
        if shared and signature is not None:
            _store(signature, shared)
        return shared or self.jitted


def _has_tracer(leaves: Sequence[object]) -> bool:
    return any(issubclass(kind, jax.core.Tracer) for kind in set(map(type, leaves)))


def _get_type(leaf: object) -> Hashable:
    """Return the shape and dtype of an argument, as a key of the cache."""
    if type(leaf) is np.ndarray or isinstance(leaf, np.generic):
        return leaf.shape, leaf.dtype
    return jax.typeof(leaf)


def _find_or_add(
    traced: jax.stages.Traced, name: str, options: CompilerOptions
) -> Executable | None:
    """Return the cached program of an equal trace, or cache a new one.

    Return None for a trace that cannot be shared.
    """
    jaxpr, arrays = traced.jaxpr, list[np.ndarray]()

    def run_flat(*leaves: Array) -> list[jax.Array]:
        return core.jaxpr_as_fun(lapack.unbatch_lapack_calls(jaxpr))(*leaves)

    run_flat.__name__, fingerprint = name, jaxprs.compute_fingerprint(jaxpr, arrays)
    if fingerprint is None or _has_tracer(jaxpr.consts):
        return None
    key, out_tree, shapes = (fingerprint, str(options)), traced.out_tree, traced.out_info
    with _lock:
        if earlier := _look_up(key):
            return dataclasses.replace(earlier, out_tree=out_tree, shapes=shapes)
        jitted = jax.jit(run_flat, compiler_options=dict(options or {}))
        return _store(
            key, Executable(jitted, out_tree, shapes, key, arrays, _compute_checksum(arrays))
        )


def _look_up(key: Hashable) -> Executable | None:
    """Return the cached program for a key, unless its constants have been changed since."""
    with _lock:
        found = _cache.pop(key, None)
        return (
            _store(key, found)
            if found and _compute_checksum(found.arrays) == found.checksum
            else None
        )


def _store(key: Hashable, program: Executable) -> Executable:
    """Put a program into the cache, and evict the least recently used one if it is full."""
    with _lock:
        _cache.pop(key, None)
        _cache[key] = program
        if len(_cache) > _CACHE_SIZE:
            _cache.popitem(last=False)
    return program


def _compute_checksum(arrays: list[np.ndarray]) -> bytes:
    return hashlib.sha256(b"".join(array.tobytes() for array in arrays)).digest()
