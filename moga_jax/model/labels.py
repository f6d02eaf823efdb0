"""Reading what has a value for each variable, such as a bound or a row of `A`."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from moga_jax.backend import PyTree
from moga_jax.model import limits, tables, validation
from moga_jax.model.tables import Labels, listed


class Columns(NamedTuple):
    """The names of the variables in their flat order, and whether they were written in another."""

    labels: Labels | None
    reordered: bool = False

    def arranged(self, name: str, value: object, absent: float | None = None) -> PyTree:
        """`value`, with a column for each variable in the flat order. With `absent`, it may leave
        variables out."""
        table = tables.read(value)
        if table is None or (table.ordered and self.labels is None):
            self.refuse_positions(name, value)
            return value
        if self.labels is None:
            raise _unnamed(name, next(iter(table.columns), None))
        if absent is not None and isinstance(value, list | tuple):  # each row names its own
            return [self.arranged(name, row, absent) for row in value]
        return tables.matrix(name, table, self.labels, "variables", absent)

    def place(self, name: str, label: object) -> int:
        if self.labels is None:
            raise _unnamed(name, label)
        if label not in self.labels:
            hint = validation.suggestion(label, map(str, self.labels[:1000]))
            raise ValueError(f"{name} names {label!r}, which is not a variable. {hint}")
        return self.labels.index(label)

    def selected(self, name: str, value: object) -> object:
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
        flags = getattr(value, "dtype", None) == np.dtype(bool) and tables.read(value)
        if self.labels and (flags or isinstance(value, Mapping)):
            return np.asarray(self.arranged(name, value), bool)
        self.refuse_positions(name, value)
        return value

    def refuse_positions(self, name: str, value: object) -> None:
        if (
            self.reordered
            and self.labels
            and value is not None
            and not validation.is_traced(value)
            and (limits.length(value) or np.asarray(value, object).size)
        ):
            raise ValueError(
                f"{name} has no names, and its order is in doubt: the flat order of the variables, "
                f"{listed(self.labels)}, is not the one that you wrote. Give {name} by name, or "
                "write the variables in that order. Rows in the flat order get their names from "
                "problem.unflatten(rows)."
            )


def _unnamed(name: str, label: object) -> ValueError:
    return ValueError(
        f"{name} names {label!r}, but the variables have no names. Give lb or ub as a dict."
    )
