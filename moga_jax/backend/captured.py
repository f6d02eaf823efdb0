"""Noticing that a function reads something other than it did when it was compiled.

Tracing bakes in every value that a function reads from outside its arguments. `snapshot` lists
those values: closures, globals, defaults, attributes, containers and arrays, followed through the
user's own helper functions but not into installed libraries.
"""

import functools
import hashlib
import pickle
import random
import site
import sys
import types
from collections.abc import Iterator

import jax
import numpy as np

Snapshot = dict[tuple[object, ...], object]

# Past this many values the rest are compared by identity, so that a call stays quick.
_MOST_VALUES = 20_000
_PLAIN = (bool, int, float, complex, str, bytes, type(None), np.generic)
_OURS = ("jax", "jaxlib", "numpy", "moga_jax")
_STATELESS = (
    *_OURS,
    "builtins",
    "math",
    "itertools",
    "operator",
    "_operator",
    "typing",
    "abc",
    "_abc",
    "dataclasses",
)
# Names by which a function reaches for something outside the program.
_OUTSIDE = {"open", "load", "loadtxt", "genfromtxt", "fromfile", "default_rng", "RandomState"}
_UNSEEN = object()


class _Same:
    """Equal only for the very same object. Holding the object stops its id being reused."""

    def __init__(self, value: object) -> None:
        self.value = value

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and self.value is other.value


class _Opaque(_Same):
    """An object, or a source such as a file, whose contents this module cannot follow."""


class _Generator(str):
    """The state of a random number generator."""


def snapshot(functions: tuple[object, ...]) -> Snapshot:
    """A comparable token for each value that the functions can read, by its path."""
    found: Snapshot = {}
    seen: dict[tuple[int, frozenset[str]], object] = {}
    queue: list[tuple[tuple[object, ...], object, frozenset[str]]] = [((), functions, frozenset())]
    for path, value, names in queue:
        try:
            found[path] = _token(value)
        except Exception:  # the user's objects may do anything
            found[path] = _Opaque(value)
        # Only a module's parts depend on which names the reading code mentions.
        visit = id(value), names if type(value) is types.ModuleType else frozenset()
        if issubclass(type(value), _PLAIN) or visit in seen or len(queue) > _MOST_VALUES:
            continue
        seen[visit] = value
        if type(value) is types.FunctionType:
            names = _names(value.__code__)
        try:
            queue.extend(((*path, step), part, names) for step, part in _parts(value, names))
        except Exception:
            found[path] = _Opaque(value)
    if len(queue) > _MOST_VALUES:
        found["rest",] = _Opaque(None)
    return found


def differences(before: Snapshot, after: Snapshot) -> set[tuple[object, ...]]:
    return {p for p in before.keys() | after.keys() if before.get(p) != after.get(p)}


def is_complete(found: Snapshot) -> bool:
    """Whether an equal snapshot shows that nothing has changed."""
    return not any(isinstance(token, _Opaque) for token in found.values())


def generators(found: Snapshot) -> list[str]:
    """The state of each random number generator that the functions hold."""
    return [token for token in found.values() if isinstance(token, _Generator)]


def makes_generators(found: Snapshot) -> bool:
    return any(path[-1:] in (("default_rng",), ("RandomState",)) for path in found)


def shared_generators() -> list[object]:
    return [random.getstate(), pickle.dumps(np.random.get_state())]


def _token(value: object) -> object:
    if isinstance(value, np.random.Generator | np.random.RandomState | random.Random):
        return _Generator(hashlib.sha1(pickle.dumps(value), usedforsecurity=False).hexdigest())
    if value is _UNSEEN:
        return _Opaque(value)
    if isinstance(value, _PLAIN):
        return type(value), repr(value)
    if isinstance(value, set | frozenset):
        return frozenset(value)
    if isinstance(value, list | tuple | dict):
        return type(value), len(value)
    if isinstance(value, types.MethodType):
        return type(value)
    if not isinstance(value, jax.Array | type) and hasattr(type(value), "__array__"):
        data = np.asarray(value)
        content = repr(data.tolist()).encode() if data.dtype.hasobject else data.tobytes()
        return data.shape, data.dtype, hashlib.sha1(content, usedforsecurity=False).digest()
    return _Opaque(value) if _hides_state(value) else _Same(value)


def _hides_state(value: object) -> bool:
    if isinstance(value, types.ModuleType | types.FunctionType | types.BuiltinFunctionType):
        name = value.__name__ if isinstance(value, types.ModuleType) else value.__module__
        top = (name or "builtins").partition(".")[0]
        if top == "functools":
            return False  # but what its caches return may change
        return top not in _STATELESS and (top in sys.stdlib_module_names or top == "pandas")
    module = type(value).__module__
    known = isinstance(value, type | functools.partial | types.SimpleNamespace)
    return not known and _installed(module) and module.partition(".")[0] not in _STATELESS


def _parts(value: object, names: frozenset[str]) -> Iterator[tuple[object, object]]:
    if isinstance(value, list | tuple):
        yield from enumerate(value)
    elif isinstance(value, dict):
        yield from value.items()
    elif isinstance(value, functools.partial):
        yield from enumerate((value.func, value.args, value.keywords))
    elif isinstance(value, types.MethodType):
        yield from enumerate((value.__func__, value.__self__))
    elif isinstance(value, staticmethod | classmethod | property):
        yield 0, value.fget if isinstance(value, property) else value.__func__
    elif isinstance(value, types.FunctionType):
        yield from _function_parts(value, names)
    elif isinstance(value, types.ModuleType):
        if not _installed(value.__name__):
            yield from ((n, v) for n, v in vars(value).items() if n in names)
    elif isinstance(value, type):
        for owner in value.__mro__:
            if not _installed(owner.__module__):
                yield from (((owner, n), v) for n, v in vars(owner).items())
    elif isinstance(value, types.SimpleNamespace) or not _installed(type(value).__module__):
        yield from getattr(value, "__dict__", {}).items()
        yield from ((n, getattr(value, n, None)) for n in getattr(value, "__slots__", ()))
        yield "__class__", type(value)
    else:
        # A library's object: its public settings, not its caches.
        yield from ((n, v) for n, v in getattr(value, "__dict__", {}).items() if n in names)


def _function_parts(
    function: types.FunctionType, names: frozenset[str]
) -> Iterator[tuple[object, object]]:
    installed = _installed(function.__globals__.get("__name__", ""))
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        try:
            # A library's wrapper, such as vmap's, matters only for the function inside it.
            if not installed or callable(cell.cell_contents):
                yield name, cell.cell_contents
        except ValueError:
            continue  # the variable has no value yet
    if not installed:
        yield "__defaults__", (function.__defaults__, function.__kwdefaults__)
        yield "__dict__", function.__dict__
        yield from ((name, _UNSEEN) for name in sorted(names & _OUTSIDE))
        yield from (
            (n, function.__globals__[n]) for n in sorted(names) if n in function.__globals__
        )


def _names(code: types.CodeType) -> frozenset[str]:
    inner = (_names(c) for c in code.co_consts if isinstance(c, types.CodeType))
    return frozenset(code.co_names).union(*inner)


@functools.cache
def _installed(module: str) -> bool:
    top = module.partition(".")[0]
    if top in sys.stdlib_module_names or top in _OURS:
        return True
    folders = (*site.getsitepackages(), site.getusersitepackages())
    file = getattr(sys.modules.get(top), "__file__", None) or ""
    return top != "__main__" and (file.startswith(folders) or "site-packages" in file)
