"""Hashing the Python code and data that a problem reaches.

Unequal digests show that something was edited. Equal ones prove less, since a function may also
read files or start programs.
"""

import contextlib
import functools
import hashlib
import inspect
import sys
import types
from collections.abc import Iterator, Mapping

import jax
import numpy as np

from moga_jax.evaluation.workers.modules import is_user_module
from moga_jax.model import Problem

_DEEPEST = 12
_FIELDS = (
    *("fun", "ineq", "eq", "args", "variables", "integers", "maximize", "stochastic"),
    *("lb", "ub", "A", "b", "A_eq", "b_eq"),
)

Seen = dict[int, tuple[object, str]]  # by id; the object is kept so that its id stays its own


def hash_problem(problem: Problem, seen: Seen | None = None) -> str:
    """Hash a problem's functions and data.

    Calls that share `seen` read their common data only once.
    """
    return _hash_value(
        [getattr(problem, name) for name in _FIELDS], {} if seen is None else seen, 0
    )


def _hash_value(value: object, seen: Seen, depth: int) -> str:
    """Hash any value by its parts, down to a fixed depth."""
    if value is None or isinstance(value, int | float | complex | str | bytes | np.generic):
        return repr(value)
    if id(value) not in seen and depth < _DEEPEST:
        seen[id(value)] = value, ""  # what a cycle finds
        parts = list[str]()
        with contextlib.suppress(Exception):  # any object may be reached, and none may end a run
            parts.extend(_hash_value(part, seen, depth + 1) for part in _list_parts(value))
        text = " ".join(sorted(parts) if isinstance(value, set | frozenset) else parts)
        seen[id(value)] = value, hashlib.sha256(text.encode(errors="replace")).hexdigest()[:16]
    return seen.get(id(value), (None, ""))[1]


def _list_parts(value: object) -> Iterator[object]:
    """Yield what determines a value's behaviour: its code, its data or its attributes."""
    if isinstance(value, types.FunctionType):
        yield from _list_function_parts(value)
    elif isinstance(value, types.CodeType):
        yield from (value.co_code, value.co_consts, value.co_names)
    elif isinstance(value, types.MethodType):
        yield from (value.__func__, value.__self__)
    elif isinstance(value, functools.partial):
        yield from (value.func, value.args, value.keywords)
    elif isinstance(value, type):
        own = (vars(kind) for kind in value.__mro__ if is_user_module(kind.__module__))
        yield value.__qualname__
        yield from (v for names in own for n, v in names.items() if n[:2] != "__" or callable(v))
    elif isinstance(value, types.ModuleType | types.BuiltinFunctionType | np.ufunc):
        yield value.__name__
    elif isinstance(value, Mapping | list | tuple | set | frozenset):
        yield from list(value.items() if isinstance(value, Mapping) else value)
    elif hasattr(type(value), "__array__"):
        yield from _list_array_parts(value)
    elif callable(value) and (inner := getattr(value, "__wrapped__", None)):
        yield inner
    else:
        yield from (type(value), "" if " at 0x" in (text := repr(value)) else text)
        # What a lock, a logger or a pool holds is no part of a problem.
        if type(value).__module__.partition(".")[0] not in sys.stdlib_module_names - {"types"}:
            yield getattr(value, "__dict__", None)


def _list_function_parts(function: types.FunctionType) -> Iterator[object]:
    """Yield a function's code, defaults and closure, and the user's globals that it names."""
    yield from (function.__code__, function.__defaults__, function.__kwdefaults__)
    for cell in function.__closure__ or ():
        yield None if cell == types.CellType() else cell.cell_contents
    names = list(dict.fromkeys(_list_global_names(function.__code__)))
    for name in names if is_user_module(function.__module__) else ():
        yield (value := function.__globals__.get(name))
        if inspect.ismodule(value) and is_user_module(value.__name__):
            yield [vars(value).get(attribute) for attribute in names]


def _list_global_names(code: types.CodeType) -> Iterator[str]:
    """Yield the global and attribute names that a code object, or one nested in it, uses."""
    yield from code.co_names
    for inner in filter(inspect.iscode, code.co_consts):
        yield from _list_global_names(inner)


def _list_array_parts(value: object) -> Iterator[object]:
    """Yield an array's shape and a hash of its contents, or for a memory map its file."""
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    if isinstance(value, np.memmap):  # it may be larger than the memory
        yield from (value.filename, value.offset, value.shape)
        return
    array = np.asarray(value)
    yield array.shape
    yield array.tolist() if array.dtype.hasobject else hashlib.sha256(array.tobytes()).digest()
