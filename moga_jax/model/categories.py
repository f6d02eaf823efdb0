"""Categorical variables."""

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

    A host function gets a copy where one can be made. A compiled function gets whole numbers past
    2^31 as floats.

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
        listed = limits.collect_limited(
            limits.CATEGORIES, values_alone, "values has {} categories", remedy
        )
        self.values = tuple(copy_data(v) if _is_numeric_container(v) else v for v in listed)
        if not self.values:
            raise ValueError("values is empty. Give at least one.")
        labelled = isinstance(values, Mapping) or hasattr(values, "keys")
        labels = [*map(_make_label, named.keys() if labelled else self.values)]
        if len({(type(one), one) for one in labels}) < len(labels):
            labels = [*text.make_unique(map(str, labels))]
        self.labels: tuple[Hashable, ...] = tuple(labels)

    @functools.cached_property
    def table(self) -> PyTree:
        """The categories' values as one pytree, with a leading axis of categories."""
        if validation.is_traced(self.values):
            return jax.tree.map(lambda *row: jax.numpy.stack(row), *self.values)
        return stacking.stack_values(self.values, exact=False)

    @functools.cached_property
    def exact(self) -> PyTree:
        """The categories' values stacked, as objects if an array would merge or change any of
        them."""
        table = stacking.stack_values(self.values)
        merged = isinstance(table, np.ndarray) and table.ndim == 1 and table.dtype.kind == "f"
        if merged and len(set(table.tolist())) < len({(type(v), str(v)) for v in self.values}):
            return stacking.make_object_array(self.values)
        return table

    @functools.cached_property
    def shared(self) -> list[object]:
        """The categories' values that a host function gets uncopied: those frozen or impossible to
        copy."""
        return [*filter(_is_shared, self.values)]

    def find_index(self, name: str, given: object) -> int:
        """Return the index of the category with this label, or else with this value."""
        label = _make_label(given)
        if (type(label), label) in self._index_by_label:
            return self._index_by_label[type(label), label]
        found = [i for i, known in enumerate(self.labels) if known == label]
        found += [i for i, value in enumerate(self.values) if _are_close(value, given)]
        if found:
            return found[0]
        if cells.is_empty(given):
            raise ValueError(
                f"{name} is empty. Give a category, or drop that row. If a category is called NA "
                "or None, read the file with keep_default_na=False."
            )
        # A file holds text, which its reader may have turned into numbers.
        alike = [
            i
            for i, known in enumerate(self.labels)
            if tables.normalise_label(known) == tables.normalise_label(label)
        ]
        alike = alike or [
            i for i, known in enumerate(self.labels) if _parse_number(known) == _parse_number(label)
        ]
        if len(alike) != 1:
            hint = validation.suggest_name(given, map(str, self.labels[:1000]))
            raise ValueError(f"{name} is {given!r}, which is not one of its categories. {hint}")
        return alike[0]

    @functools.cached_property
    def _index_by_label(self) -> dict[tuple[type, Hashable], int]:
        return {(type(label), label): i for i, label in enumerate(self.labels)}

    @functools.cached_property
    def _identity(self) -> Hashable:
        """A key that is equal for equal categories, so that they share a compiled program."""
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


def _is_numeric_container(value: object) -> bool:
    leaves = jax.tree.leaves(value) if type(value) in (np.ndarray, list, dict) else [None]
    return all(isinstance(leaf, np.ndarray | np.generic | int | float) for leaf in leaves)


def _parse_number(label: Hashable) -> float:
    """Return the number that a label spells, or NaN."""
    try:
        return float(str(label))
    except ValueError:
        return np.nan


def _is_shared(value: object) -> bool:
    """Tell whether a category's value is frozen or cannot be copied."""
    frozen = dataclasses.is_dataclass(value) and vars(type(value)).get("__dataclass_params__")
    if type(value) is object or getattr(frozen, "frozen", False):
        return True
    try:
        copy.deepcopy(value)
    except Exception:
        return True
    return False


def _make_label(value: PyTree) -> Hashable:
    """Return a plain string, number or None that names a category's value."""
    if getattr(value, "shape", None) == () and not validation.is_traced(value):
        value = value.item()
    return value if isinstance(value, str | int | float | None) else text.make_label(value)


def _are_close(value: object, given: object) -> bool:
    """Tell whether two values are the same object, or pytrees that are equal up to rounding."""
    try:
        pairs = jax.tree.map(lambda a, b: np.allclose(a, b, rtol=1e-6, atol=0), value, given)
    except (TypeError, ValueError):
        return value is given
    return bool(jax.tree.leaves(pairs)) and jax.tree.all(pairs)
