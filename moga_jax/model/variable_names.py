"""Matching values that are given by variable name, such as bounds, to the flat order."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from moga_jax.backend import PyTree
from moga_jax.model import limits, tables, validation
from moga_jax.model.tables import Labels, format_labels


class VariableNames(NamedTuple):
    """The names of the variables in their flat order, and whether the user wrote another order."""

    labels: Labels | None
    reordered: bool = False

    def arrange(self, name: str, value: object, absent: float | None = None) -> PyTree:
        """Reorder a labelled value so that it has a column for each variable, in the flat order.

        Variables that it leaves out get `absent`, or raise an error if that is None.
        """
        table = tables.read_table(value)
        if table is None or (table.ordered and self.labels is None):
            self.refuse_positional(name, value)
            return value
        if self.labels is None:
            raise _make_unnamed_error(name, next(iter(table.columns), None))
        if absent is not None and isinstance(value, list | tuple):  # each row names its own
            return [self.arrange(name, row, absent) for row in value]
        return tables.read_matrix(name, table, self.labels, "variables", absent)

    def find_index(self, name: str, label: object) -> int:
        """Return the flat index of the variable with this label."""
        if self.labels is None:
            raise _make_unnamed_error(name, label)
        if label not in self.labels:
            hint = validation.suggest_name(label, map(str, self.labels[:1000]))
            raise ValueError(f"{name} names {label!r}, which is not a variable. {hint}")
        return self.labels.index(label)

    def select(self, name: str, value: object) -> object:
        """Turn names of variables into indices or a mask. A name may stand for a whole array."""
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
                self.find_index(name, n)
                for n, found in zip(names, whole.any(0), strict=True)
                if not found
            ]
            return sorted({*single, *np.flatnonzero(whole.any(1)).tolist()})
        flags = getattr(value, "dtype", None) == np.dtype(bool) and tables.read_table(value)
        if self.labels and (flags or isinstance(value, Mapping)):
            return np.asarray(self.arrange(name, value), bool)
        self.refuse_positional(name, value)
        return value

    def refuse_positional(self, name: str, value: object) -> None:
        """Raise an error for a value without names, if the order of the variables is in doubt."""
        if (
            self.reordered
            and self.labels
            and value is not None
            and not validation.is_traced(value)
            and (limits.get_length(value) or np.asarray(value, object).size)
        ):
            raise ValueError(
                f"{name} has no names, and its order is in doubt: the flat order of the variables, "
                f"{format_labels(self.labels)}, is not the one that you wrote. Give {name} by "
                f"name, or "
                "write the variables in that order. Rows in the flat order get their names from "
                "problem.unflatten(rows)."
            )


def _make_unnamed_error(name: str, label: object) -> ValueError:
    """Build the error for a value that names a variable, where the variables have no names."""
    return ValueError(
        f"{name} names {label!r}, but the variables have no names. Give lb or ub as a dict."
    )
