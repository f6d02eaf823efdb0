"""Noticing that a function reads something other than it did when it was compiled.

Tracing bakes in every value that a function reads from outside its arguments. `snapshot` lists
those values: closures, globals, defaults, attributes, containers and arrays, followed through the
user's own helper functions but not into installed libraries.
"""

import functools
import hashlib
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


class _Same:
    """Equal only for the very same object. Holding the object stops its id being reused."""

    def __init__(self, value: object) -> None:
        self.value = value

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and self.value is other.value


def snapshot(functions: tuple[object, ...]) -> Snapshot:
    """A comparable token for each value that the functions can read, by its path."""
    found: Snapshot = {}
    seen: dict[tuple[int, frozenset[str]], object] = {}
    queue: list[tuple[tuple[object, ...], object, frozenset[str]]] = [((), functions, frozenset())]
    for path, value, names in queue:
        found[path] = _token(value)
        # Only a module's parts depend on which names the reading code mentions.
        visit = id(value), names if isinstance(value, types.ModuleType) else frozenset()
        if isinstance(value, _PLAIN) or visit in seen or len(queue) > _MOST_VALUES:
            continue
        seen[visit] = value
        if isinstance(value, types.FunctionType):
            names = _names(value.__code__)
        queue.extend(((*path, step), part, names) for step, part in _parts(value, names))
    return found


def differences(before: Snapshot, after: Snapshot) -> set[tuple[object, ...]]:
    return {p for p in before.keys() | after.keys() if before.get(p) != after.get(p)}


def _token(value: object) -> object:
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
    return _Same(value)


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
        yield from (
            (n, function.__globals__[n]) for n in sorted(names) if n in function.__globals__
        )


def _names(code: types.CodeType) -> frozenset[str]:
    inner = (_names(c) for c in code.co_consts if isinstance(c, types.CodeType))
    return frozenset(code.co_names).union(*inner)


@functools.cache
def _installed(module: str) -> bool:
    top = module.partition(".")[0]
    if top in sys.stdlib_module_names or top == __name__.partition(".")[0]:
        return True
    folders = (*site.getsitepackages(), site.getusersitepackages())
    file = getattr(sys.modules.get(top), "__file__", None) or ""
    return top != "__main__" and file.startswith(folders)
