"""Giving workers the changes that the caller has made to the user's modules, such as `sim.K = 7`.

A worker imports those modules from disk. So it reports a digest of each value in them, and gets
those that the caller has otherwise. A value that differs between any two new processes, such as a
temporary folder, is meant to be each one's own, and stays.
"""

import contextlib
import functools
import hashlib
import importlib
import os
import pickle
import sys
import sysconfig
import types
from collections.abc import Collection, Hashable, Iterator

import cloudpickle

# A module's name, and then the name of each attribute or, in a tuple, the key of each item.
Path = tuple[str | tuple[Hashable], ...]
_DEEPEST = 6
_OF_FUNCTIONS = ("__code__", "__defaults__", "__kwdefaults__")
_APPLIED = "MOGA_JAX_CHANGES"


def is_user_module(name: str | None) -> bool:
    """Tell whether a loaded module is the user's own: neither Python's nor installed."""
    package = (name or "").partition(".")[0]
    file = getattr(sys.modules.get(name or ""), "__dict__", {}).get("__file__") or ""
    shared = "-packages" in file or file.startswith(sysconfig.get_path("stdlib"))
    return not shared and package not in {*sys.stdlib_module_names, "moga_jax"}


def list_importable() -> list[str]:
    """List the user's modules that a worker would read from a file."""
    files = {n: getattr(m, "__dict__", {}).get("__file__") for n, m in sys.modules.copy().items()}
    return [n for n, file in files.items() if file and n[:2] != "__" and is_user_module(n)]


def hash_pickle(value: object, names: set[object] | None = None) -> bytes | None:
    """Hash a value's pickle, or return None if it has none.

    `names` collects those that its code uses.
    """
    found = hashlib.sha256()

    class Hasher(cloudpickle.Pickler):
        def reducer_override(self, part: object) -> object:
            if names is not None and isinstance(part, types.CodeType):
                names.update(part.co_names, (c for c in part.co_consts if isinstance(c, str)))
            return super().reducer_override(part)

    try:
        Hasher(types.SimpleNamespace(write=found.update)).dump(value)
    except Exception:
        return None
    return found.digest()


def hash_modules(function: bytes, modules: Collection[str]) -> dict[Path, bytes]:
    """Hash each value in those of the `modules` that a pickled function needs, by its path."""
    names, found, left = set[object](), dict[Path, bytes](), set(modules)
    hash_pickle(cloudpickle.loads(function), names)
    # A function may import a module only when it is called.
    while needed := {n for n in left if n in sys.modules or {n, n.split(".")[-1]} & names}:
        left -= needed
        for name in sorted(needed):
            with contextlib.suppress(Exception, SystemExit):
                found.update(_hash_parts((name,), importlib.import_module(name), names))
    return found


def _hash_parts(path: Path, value: object, names: set[object]) -> Iterator[tuple[Path, bytes]]:
    """Yield the path and the hash of each attribute or item of a value, recursively."""
    parts: dict[str | tuple[Hashable], object] = {}
    if isinstance(value, types.FunctionType):
        parts = {name: getattr(value, name) for name in _OF_FUNCTIONS}
    elif isinstance(value, dict):
        parts = {(key,): item for key, item in value.items() if isinstance(key, str | int)}
    own = getattr(value, "__dict__", {}).items()
    parts |= {name: part for name, part in own if name[:2] != "__" or callable(part)}
    for step, part in parts.items():
        if isinstance(part, types.ModuleType) or len(path) > _DEEPEST:
            continue
        if whole := hash_pickle(part, names):
            yield (*path, step), whole
        # The pickle of a function or a class is only its name.
        is_code = callable(part) and getattr(part, "__module__", None) == path[0]
        is_own = isinstance(part, dict | types.SimpleNamespace) or is_user_module(
            type(part).__module__
        )
        if is_code or (is_own and not whole):
            yield from _hash_parts((*path, step), part, names)


def look_up(path: Path) -> object:
    """Return the value at `path` in this process."""

    def take_step(owner: object, step: str | tuple[Hashable]) -> object:
        if isinstance(step, tuple):
            return owner[step[0]]  # type: ignore[index]
        # `getattr` would bind a method.
        return getattr(owner, step) if step in _OF_FUNCTIONS else vars(owner)[step]

    module: object = importlib.import_module(str(path[0]))
    return functools.reduce(take_step, path[1:], module)


def apply_changes(token: str, changes: bytes) -> None:
    """Set the pickled values at their paths in this process, once for each `token`."""
    if os.environ.get(_APPLIED) == token:
        return
    for (*path, step), value in pickle.loads(changes).items():
        if isinstance(step, tuple):
            look_up(tuple(path))[step[0]] = value  # type: ignore[index]
        else:
            setattr(look_up(tuple(path)), step, value)
    os.environ[_APPLIED] = token


if __name__ == "__main__":  # as a new process, whose own prints must not mix with its answer
    answer = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)
    sys.path[:], arguments = pickle.load(sys.stdin.buffer)
    with answer:
        pickle.dump(hash_modules(*arguments), answer)
