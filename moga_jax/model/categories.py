"""Variables that take one of some values."""

import copy
import dataclasses
import functools
from collections.abc import Hashable, Iterable, Mapping

import jax
import numpy as np

from moga_jax.backend import PyTree
from moga_jax.model import cells, limits, stacking, tables, text, validation
from moga_jax.model.copies import copy_data


class Categorical:
    """One of some values that have no order: a list of them, or a dict from labels to values.

    The function gets the value. Under JAX the values are numbers, or pytrees of one structure.
    With `host=True` they may be anything.

    >>> Categorical({"oak": 0.75, "ash": 0.68})
    Categorical('oak', 'ash')
    """

    def __init__(self, values: Iterable[object] | Mapping[Hashable, object]) -> None:
        if isinstance(values, str | set | frozenset) or not isinstance(values, Iterable):
            raise TypeError(f"values must be a list, or a dict from labels to values: {values!r}.")
        if hasattr(values, "columns"):
            raise TypeError('values is a DataFrame. Pass its .to_dict("index"), for a row each.')
        named: PyTree = values
        values_alone = named.values() if isinstance(values, Mapping) else values
        remedy = "For numbers in a range, use Integer or Real."
        listed = limits.listed(limits.CATEGORIES, values_alone, "values has {} categories", remedy)
        self.values = tuple(copy_data(v) if _is_numbers(v) else v for v in listed)
        if not self.values:
            raise ValueError("values is empty. Give at least one.")
        labelled = isinstance(values, Mapping) or hasattr(values, "keys")
        labels = [*map(_as_label, named.keys() if labelled else self.values)]
        if len({(type(one), one) for one in labels}) < len(labels):
            labels = [*text.unique(map(str, labels))]
        self.labels: tuple[Hashable, ...] = tuple(labels)

    @functools.cached_property
    def table(self) -> PyTree:
        """The values, with a leading axis of categories."""
        if validation.is_traced(self.values):
            return jax.tree.map(lambda *row: jax.numpy.stack(row), *self.values)
        return stacking.stacked(self.values, exact=False)

    @functools.cached_property
    def exact(self) -> PyTree:
        """`table`, with objects where an array would turn two values into one, or change one."""
        table = stacking.stacked(self.values)
        merged = isinstance(table, np.ndarray) and table.ndim == 1 and table.dtype.kind == "f"
        if merged and len(set(table.tolist())) < len({(type(v), str(v)) for v in self.values}):
            return stacking.objects(self.values)
        return table

    @functools.cached_property
    def shared(self) -> list[object]:
        """The values that cannot change, or cannot be copied."""
        return [*filter(_is_shared, self.values)]

    def place(self, name: str, given: object) -> int:
        """Of a label, or else of a value."""
        label = _as_label(given)
        if (type(label), label) in self._places:
            return self._places[type(label), label]
        found = [i for i, known in enumerate(self.labels) if known == label]
        found += [i for i, value in enumerate(self.values) if _alike(value, given)]
        if found:
            return found[0]
        if cells.is_empty(given):
            raise ValueError(
                f"{name} is empty. Give a category, or drop that row. If a category is called NA "
                "or None, read the file with keep_default_na=False."
            )
        # A file holds text, which its reader may have turned into numbers.
        alike = [
            i for i, known in enumerate(self.labels) if tables.plain(known) == tables.plain(label)
        ]
        alike = alike or [
            i for i, known in enumerate(self.labels) if _as_number(known) == _as_number(label)
        ]
        if len(alike) != 1:
            hint = validation.suggestion(given, map(str, self.labels[:1000]))
            raise ValueError(f"{name} is {given!r}, which is not one of its categories. {hint}")
        return alike[0]

    @functools.cached_property
    def _places(self) -> dict[tuple[type, Hashable], int]:
        return {(type(label), label): i for i, label in enumerate(self.labels)}

    @functools.cached_property
    def _identity(self) -> Hashable:
        """Equal values share a compiled program."""
        if validation.is_traced(self.values) or not stacking.is_numeric(self.table):
            return self.labels, *map(id, self.values)
        leaves, tree = jax.tree.flatten(self.table)
        return self.labels, tree, *((a.dtype, a.shape, a.tobytes()) for a in leaves)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Categorical) and self._identity == other._identity

    def __hash__(self) -> int:
        return hash(self.labels)

    def __repr__(self) -> str:
        return f"Categorical({', '.join(map(repr, self.labels))})"


def _is_numbers(value: object) -> bool:
    leaves = jax.tree.leaves(value) if type(value) in (np.ndarray, list, dict) else [None]
    return all(isinstance(leaf, np.ndarray | np.generic | int | float) for leaf in leaves)


def _as_number(label: Hashable) -> float:
    try:
        return float(str(label))
    except ValueError:
        return np.nan


def _is_shared(value: object) -> bool:
    frozen = dataclasses.is_dataclass(value) and vars(type(value)).get("__dataclass_params__")
    if type(value) is object or getattr(frozen, "frozen", False):
        return True
    try:
        copy.deepcopy(value)
    except Exception:
        return True
    return False


def _as_label(value: PyTree) -> Hashable:
    if getattr(value, "shape", None) == () and not validation.is_traced(value):
        value = value.item()
    return value if isinstance(value, str | int | float | None) else text.label(value)


def _alike(value: object, given: object) -> bool:
    try:
        pairs = jax.tree.map(lambda a, b: np.allclose(a, b, rtol=1e-6, atol=0), value, given)
    except (TypeError, ValueError):
        return value is given
    return bool(jax.tree.leaves(pairs)) and jax.tree.all(pairs)
