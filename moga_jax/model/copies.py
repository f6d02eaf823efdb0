"""Copies of the user's data, so that a problem or its options keep what they were given."""

import copy
import dataclasses
import types
import weakref
from typing import TypeVar, cast

import jax
import numpy as np

T = TypeVar("T")
# By the id of its source. Many problems often get one large array, and then share one copy.
_arrays = weakref.WeakValueDictionary[int, np.ndarray]()


def copy_data(value: T) -> T:
    """Copy the arrays, tables, containers and dataclasses in a value.

    Any other object, such as a simulator or an open file, is shared and not copied.
    """
    return cast(T, _copy(value, {}))


def _copy(value: T, seen: dict[int, object]) -> object:
    """Copy the data in a value recursively. `seen` maps the ids of containers to their copies."""
    if id(value) in seen or isinstance(value, int | float | str | np.generic | jax.Array | type):
        return seen.get(id(value), value)
    if isinstance(value, np.ndarray):
        return _copy_array(value)
    if isinstance(value, tuple):
        return tuple.__new__(type(value), (_copy(part, seen) for part in value))
    if isinstance(value, dict | list):
        new = seen[id(value)] = copy.copy(value)
        for key, part in value.items() if isinstance(value, dict) else enumerate(value):
            if (own := _copy(part, seen)) is not part:
                new[key] = own
        return new
    if dataclasses.is_dataclass(value) or isinstance(value, types.SimpleNamespace):
        record = seen[id(value)] = copy.copy(value)
        for name in [*getattr(value, "__dict__", ()), *getattr(value, "__slots__", ())]:
            if not name.startswith("__") and hasattr(value, name):
                object.__setattr__(record, name, _copy(getattr(value, name), seen))
        return record
    is_data = isinstance(value, set | bytearray) or hasattr(value, "__array__")
    if is_data or hasattr(value, "toarray"):
        try:
            return copy.deepcopy(value)
        except (TypeError, RuntimeError):  # a view of a file, or a tensor within a graph
            return value
    return value


def _copy_array(array: np.ndarray) -> np.ndarray:
    """Copy an array, or return an earlier copy that still has the same contents."""
    if isinstance(array, np.memmap):  # it may be larger than the memory
        return array
    known = _arrays.get(id(array))
    if known is not array and not (known is not None and _is_same(known, array)):
        known = array.copy("K")
        _arrays[id(array)] = _arrays[id(known)] = known
    return known


def _is_same(a: np.ndarray, b: np.ndarray) -> bool:
    """Tell whether two plain NumPy arrays have the same dtype, shape and contents."""
    plain = type(a) is type(b) is np.ndarray and not a.dtype.hasobject
    return (
        plain
        and (a.dtype, a.shape) == (b.dtype, b.shape)
        and (np.array_equal(a, b) or a.tobytes() == b.tobytes())
    )
