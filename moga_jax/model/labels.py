"""Matching labelled data, such as pandas' tables, to the variables by name."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from moga_jax.backend import PyTree
from moga_jax.model import validation

Labels = tuple[Hashable, ...]


def of_table(value: object) -> Labels | None:
    """A DataFrame's columns or a Series' index, unless they just count from 0."""
    index: Any = getattr(value, "columns", getattr(value, "index", None))
    if not hasattr(index, "is_unique") or list(index) == list(range(len(index))):
        return None
    return tuple(index) if index.is_unique else None


class Columns(NamedTuple):
    """The names of the variables in their flat order, and whether they were written in another."""

    labels: Labels | None
    reordered: bool = False

    def arranged(self, name: str, value: PyTree, absent: float | None = None) -> PyTree:
        """`value`, with a column for each variable in the flat order. With `absent`, it may be rows
        of dicts, and leave variables out."""
        rows = [value] if isinstance(value, Mapping) else value
        if (
            absent is not None
            and isinstance(rows, list | tuple)
            and rows
            and all(isinstance(row, Mapping) for row in rows)
        ):
            rows = [self._by_entry(name, row) for row in rows]
            return [[row.get(label, absent) for label in self.labels or ()] for row in rows]
        given = of_table(value)
        if given is None or self.labels is None:
            self.warn_of_positions(name, value)
            return value
        if set(self.labels) <= set(given) and (absent is None or len(given) == len(self.labels)):
            return value[list(self.labels)]
        if absent is not None and set(given) <= set(self.labels):
            return value.reindex(list(self.labels), axis=value.ndim - 1, fill_value=absent)
        validation.warn(
            f"{name} is labelled {_listed(given)}, but the variables are {_listed(self.labels)}. "
            "It is read by position, in that order. Use the same names to have it matched by "
            "label."
        )
        return value

    def _by_entry(self, name: str, row: Mapping[Hashable, PyTree]) -> dict[Hashable, PyTree]:
        """The name of an array stands for all its entries."""
        found, known = dict[Hashable, PyTree](), set(self.labels or ())
        for label, value in row.items():
            within = [
                n
                for n in self.labels or ()
                if label not in known and str(n).startswith(f"{label}[")
            ]
            if not within:
                self.place(name, label)
                found[label] = value
            elif np.size(value) in (1, len(within)):
                found.update(zip(within, np.resize(value, len(within)), strict=True))
            else:
                raise ValueError(
                    f"{name} has {np.size(value)} values for {label!r}. Give 1 or {len(within)}."
                )
        return found

    def place(self, name: str, label: object) -> int:
        if self.labels is None:
            raise ValueError(
                f"{name} names {label!r}, but the variables have no names. Give lb or ub as a dict."
            )
        if label not in self.labels:
            hint = validation.suggestion(label, map(str, self.labels[:1000]))
            raise ValueError(f"{name} names {label!r}, which is not a variable. {hint}")
        return self.labels.index(label)

    def selected(self, name: str, value: PyTree) -> PyTree:
        """Indices or a mask, from those or from names. A name may stand for a whole array."""
        names = [value] if isinstance(value, str) else value
        if (
            isinstance(names, list | tuple | set)
            and names
            and all(isinstance(n, str) for n in names)
        ):
            parts = (f"{n}{mark}" for n in names for mark in "[.")
            within = np.char.startswith(np.array(self.labels or (), str)[:, None], list(parts))
            whole = within.reshape(-1, len(names), 2).any(2)
            single = [
                self.place(name, n)
                for n, found in zip(names, whole.any(0), strict=True)
                if not found
            ]
            return sorted({*single, *np.flatnonzero(whole.any(1)).tolist()})
        return self.arranged(name, value)

    def warn_of_positions(self, name: str, value: PyTree) -> None:
        if (
            self.reordered
            and self.labels
            and value is not None
            and not validation.is_traced(value)
            and np.asarray(value, object).size
        ):
            validation.warn(
                f"{name} is read by position, and the variables are in sorted order, "
                f"{_listed(self.labels)}, not as you wrote them. Give {name} by name, or write the "
                "variables in that order."
            )


def _listed(labels: Labels) -> str:
    return f"({', '.join(map(str, labels[:8]))}{', ...' * (len(labels) > 8)})"


def by_rows(matrix: PyTree, limits: PyTree) -> PyTree:
    """A Series of `limits` in the order of a DataFrame's rows, where both have the same labels."""
    rows, given = (
        of_table(getattr(matrix, "T", None)) if hasattr(matrix, "columns") else None,
        of_table(limits),
    )
    return limits[list(rows)] if rows and given and set(rows) == set(given) else limits


def objectives(name: str, chosen: Iterable[str], names: Sequence[str] | None) -> tuple[int, ...]:
    """The indices of some objectives. A name may stand for a whole array of them."""
    found = set[int]()
    for one in chosen:
        if not names:
            raise ValueError(
                f"{name} names {one!r}, but the objectives have no names. Give them as a dict, or "
                "use 0-based indices."
            )
        places = {j for j, known in enumerate(names) if one in (known, known.partition("[")[0])}
        if not places:
            hint = validation.suggestion(one, names)
            raise ValueError(f"{name} names {one!r}, which is not an objective. {hint}")
        found |= places
    return tuple(sorted(found))


def by_objective(
    name: str, given: PyTree, names: Sequence[str] | None, absent: float | None = None
) -> PyTree:
    """A value for each objective, from a dict by name. Anything else is in that order already."""
    if names and set(of_table(given) or ()) == set(names):
        given = dict(given)
    if not isinstance(given, Mapping):
        return given
    values = {j: value for one, value in given.items() for j in objectives(name, [one], names)}
    for j, known in enumerate(names or ()):
        if values.setdefault(j, absent) is None:
            raise ValueError(f"{name} lacks {known!r}. Give a value for each objective.")
    return [values[j] for j in sorted(values)]
