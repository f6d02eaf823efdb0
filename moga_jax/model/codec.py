"""Encoding Python values as JSON, and decoding them without running any code from the file.

Numbers, text, None and lists stand for themselves. Every other value is an object whose keys tell
its type.

- Containers are `dict`, `tuple`, `set` and `frozenset`. A dict whose keys are not all text is
  `pairs`.
- An `array` has `dtype` and `shape`, and a `class` has `fields`.
- A complex number, date, decimal, fraction or path is `text` with a `type`.
- `bytes` and `timedelta` have keys of those names.
"""

import base64
import copy
import dataclasses
import datetime
import decimal
import enum
import fractions
import json
import pathlib
import types
from collections.abc import Callable, Mapping

import jax
import numpy as np

from moga_jax.backend import Json, PyTree
from moga_jax.model import stacking, tables, text

Examples = Mapping[str, object]  # by the name of a class, one of its instances
NO_EXAMPLES: Examples = types.MappingProxyType({})
# What `str` writes in full. A datetime is a date too, so it comes first.
_FROM_TEXT: dict[type, Callable[[str], object]] = {
    complex: complex,
    datetime.datetime: lambda text: (
        np.datetime64(text, "us") if text == "NaT" else datetime.datetime.fromisoformat(text)
    ),
    datetime.date: datetime.date.fromisoformat,
    decimal.Decimal: decimal.Decimal,
    fractions.Fraction: fractions.Fraction,
    pathlib.PurePath: pathlib.Path,
}
_COLLECTIONS = {kind.__name__: kind for kind in (tuple, set, frozenset)}
_TEXT = "StringDType()"
_AS_IN_PYTHON = ("bool", "int64", "float64", "complex128")


@dataclasses.dataclass
class Encoder:
    """A callable that encodes values as JSON.

    With `classes`, a named tuple, a dataclass or the like keeps its fields and the name of its
    class. `examples` collects an instance of each such class, and `lost` the names of the classes
    that were reduced to a label.
    """

    classes: bool = False
    examples: dict[str, object] = dataclasses.field(default_factory=dict)
    lost: set[str] = dataclasses.field(default_factory=set)

    def __call__(self, value: object) -> Json:
        kind = type(value).__name__
        if self.classes and (fields := _get_fields(value)) is not None:
            self.examples[kind] = value
            return {"class": kind, "fields": self(fields)}
        if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
            value = jax.random.key_data(value)
        if isinstance(value, np.ndarray | np.generic | jax.Array):
            return self._encode_array(np.asarray(value))
        if isinstance(value, int | float | str | None):
            return value
        if isinstance(value, Mapping):
            if all(isinstance(name, str) for name in value):
                return {"dict": {name: self(item) for name, item in value.items()}}
            return {"pairs": [[self(name), self(item)] for name, item in value.items()]}
        if isinstance(value, list):
            return [*map(self, value)]
        for name, collection in _COLLECTIONS.items():
            if isinstance(value, collection):
                return {name: [*map(self, value)]}
        if isinstance(value, bytes):
            return {"bytes": base64.b64encode(value).decode()}
        if isinstance(value, datetime.timedelta):
            return {"timedelta": [value.days, value.seconds, value.microseconds]}
        for known in _FROM_TEXT:
            node = (
                {"text": str(value), "type": known.__name__} if isinstance(value, known) else None
            )
            if node and _can_be_read(node):
                return node
        self.lost.add(kind)
        return text.make_label(value)

    def _encode_array(self, array: np.ndarray) -> Json:
        """Encode a NumPy array with its dtype and shape, or as a label if it could not be
        decoded."""
        dtype = array.dtype
        if not array.ndim and (dtype.name in _AS_IN_PYTHON or dtype.kind in "UO"):
            return self(array.item())
        name = dtype.name if dtype.kind == "V" else _TEXT if dtype.kind == "T" else dtype.str
        values: object = array.ravel().tolist() if dtype.hasobject else array.tobytes()
        if dtype.kind in "biuU" or dtype.name in ("float32", "float64"):
            return {"dtype": name, "array": array.ravel().tolist(), "shape": array.shape}
        described = np.lib.format.dtype_to_descr(dtype) if dtype.names else name
        node = {"dtype": described, "array": self(values), "shape": array.shape}
        if _can_be_read(node):
            return node
        self.lost.add(f"{dtype} array")
        return text.make_label(array)


def _can_be_read(node: Json) -> bool:
    """Tell whether encoded JSON decodes again.

    One bad value would keep a whole file from opening.
    """
    try:
        from_json(json.loads(json.dumps(node)))
    except (TypeError, ValueError, ArithmeticError):
        return False
    return True


def _get_fields(value: PyTree) -> dict[PyTree, object] | None:
    """Return the fields of a record-like object, such as a dataclass, and None for other values."""
    if isinstance(value, enum.Enum):
        return {"name": value.name}
    if isinstance(value, tuple) and hasattr(value, "_asdict"):
        return dict(value._asdict())
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return {field.name: getattr(value, field.name, None) for field in dataclasses.fields(value)}
    if isinstance(value, types.SimpleNamespace):
        return vars(value)
    if tables.is_pandas(value) and value.axes[-1].is_unique:  # a Series, or a DataFrame of those
        return {label: value[label] for label in value.axes[-1]}
    return dict(value) if isinstance(value, dict) and type(value) is not dict else None


def to_json(value: object) -> Json:
    """Encode a value as JSON, without the names of its classes."""
    return Encoder()(value)


def from_json(value: Json, examples: Examples = NO_EXAMPLES) -> PyTree:
    """Decode a value from JSON.

    An instance of a class becomes a dict of its fields, unless one of `examples` has that class.
    """

    def read(part: object) -> PyTree:
        """Decode a nested value."""
        return from_json(part, examples)

    if not isinstance(value, Mapping):
        return [*map(read, value)] if isinstance(value, list) else value
    if "class" in value:
        return _decode_instance(examples.get(value["class"]), read(value["fields"]))
    if "array" in value:
        return _decode_array(value, read(value["array"]))
    if "text" in value:
        readers = {kind.__name__: reader for kind, reader in _FROM_TEXT.items()}
        return readers[value["type"]](value["text"])
    ((kind, parts),) = value.items()
    if kind in ("dict", "pairs"):
        pairs = (
            parts.items() if kind == "dict" else ((_make_hashable(read(n)), v) for n, v in parts)
        )
        return {name: read(item) for name, item in pairs}
    if kind == "bytes":
        return base64.b64decode(parts)
    if kind == "timedelta":
        return datetime.timedelta(*parts)
    return _COLLECTIONS[kind](
        read(part) if kind == "tuple" else _make_hashable(read(part)) for part in parts
    )


def _make_hashable(value: object) -> object:
    """Turn the dicts in a decoded key into tuples, so that it can be hashed."""
    if type(value) is dict:
        return tuple(map(_make_hashable, value.values()))
    return tuple(map(_make_hashable, value)) if type(value) is tuple else value


def _decode_array(node: Json, values: bytes | list[object]) -> np.ndarray:
    """Rebuild a NumPy array from its JSON node and its decoded values."""
    dtype = _decode_dtype(node["dtype"])
    if isinstance(values, bytes):
        array = np.frombuffer(values, dtype).copy()
    elif dtype.kind == "T" and not all(isinstance(value, str) for value in values):
        array = stacking.make_object_array(values)  # some are missing
    else:
        array = stacking.make_object_array(values) if dtype.kind == "O" else np.array(values, dtype)
    return array.reshape(node["shape"])[()]


def _decode_dtype(described: Json) -> np.dtype:
    """Read NumPy's description of a dtype, whose tuples JSON has turned into lists."""

    def restore_tuples(node: Json) -> PyTree:
        """Turn the fields of a structured dtype from lists back into tuples."""
        if isinstance(node, str):
            return node
        return [
            (
                name if isinstance(name, str) else tuple(name),
                restore_tuples(kind),
                *map(tuple, shape),
            )
            for name, kind, *shape in node
        ]

    if isinstance(described, str) and described.startswith(("StringDType", "|T")):
        return np.dtypes.StringDType()
    return np.lib.format.descr_to_dtype(restore_tuples(described))


def _decode_instance(example: PyTree, fields: dict[PyTree, PyTree]) -> object:
    """Rebuild an instance of the class of `example` from its fields, or return them if they
    differ."""
    if isinstance(example, enum.Enum):
        return type(example).__members__.get(fields["name"], fields["name"])
    if isinstance(example, dict):
        (found := copy.copy(example)).clear()
        for name, item in fields.items():
            found[name] = item
        return found
    if isinstance(example, types.SimpleNamespace):
        return type(example)(**fields)
    if tables.is_pandas(example):
        return type(example)(fields)
    if example is None or list(_get_fields(example) or ()) != list(fields):
        return fields
    if isinstance(example, tuple):
        return tuple.__new__(type(example), fields.values())
    found = copy.copy(example)
    for name, item in fields.items():
        object.__setattr__(found, name, item)
    return found
