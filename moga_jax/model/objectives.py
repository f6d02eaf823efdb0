"""Naming the objectives, and reading input that has a value for each objective."""

import itertools
import re
from collections.abc import Hashable, Iterable, Sequence

import jax.numpy as jnp
import numpy as np

from moga_jax.backend import AnyArray, PyTree
from moga_jax.model import tables, text, validation
from moga_jax.model.cells import convert_column, stack_columns
from moga_jax.model.layout import name_entries
from moga_jax.model.state import Names, State
from moga_jax.model.tables import Table

# The columns of our own tables that are no objectives.
_OURS = re.compile(r"(moga\.)*(run|seed|generation|(in)?eq\[\d+\])|.*_standard_error")


def name_objectives(widths: Iterable[tuple[object, int]]) -> Names:
    """Name the objectives after the keys of a dict, each paired with its number of values."""
    names = (
        [str(key)] if width == 1 else name_entries(str(key), (width,)) for key, width in widths
    )
    return Names(text.make_unique(itertools.chain(*names)))


def find_indices(name: str, chosen: Iterable[str], names: Sequence[str] | None) -> tuple[int, ...]:
    """Return the indices of the named objectives. A name may stand for a whole array of them."""
    found = set[int]()
    for one in chosen:
        if not names:
            raise _make_unnamed_error(name, one)
        places = {j for j, known in enumerate(names) if one in (known, known.partition("[")[0])}
        alike = {
            j
            for j, known in enumerate(names)
            if tables.normalise_label(known) == tables.normalise_label(one)
        }
        if not places and len(alike) != 1:
            hint = validation.suggest_name(one, names)
            raise ValueError(f"{name} names {one!r}, which is not an objective. {hint}")
        found |= places or alike
    return tuple(sorted(found))


def _make_unnamed_error(name: str, label: object) -> ValueError:
    """Build the error for a value that names an objective, where the objectives have no names."""
    return ValueError(
        f"{name} names {label!r}, but the objectives have no names. Give them as a dict, or go by "
        "their order, from 0."
    )


def make_signs(maximize: PyTree, names: Sequence[str] | None, count: int) -> np.ndarray:
    """Return (count,) factors that are -1 for a maximised objective, and 1 for the others.

    `maximize` holds names, indices or a mask.
    """
    chosen = np.ravel(list(maximize) if isinstance(maximize, set) else maximize).tolist()
    if any(isinstance(one, str) for one in chosen):
        maximize = find_indices("maximize", chosen, names)
    return validation.make_signs(maximize, count)


def read_named_table(value: object) -> Table | None:
    """Read a value as a table, unless it has no labels that could be names of objectives."""
    table = tables.read_table(value)
    if table and table.ordered and not any(isinstance(label, str) for label in table.columns):
        return None
    return table


def arrange_by_objective(
    name: str, given: object, names: Sequence[str] | None, absent: float | None = None
) -> object:
    """Put a labelled value into the order of the objectives.

    One without labels is returned as it is.
    """
    if (table := read_named_table(given)) is None or (table.ordered and not names):
        return given
    if not names:
        raise _make_unnamed_error(name, next(iter(table.columns), None))
    return tables.read_matrix(name, table, names, "objectives", absent)


def read_objectives(
    name: str, given: object, names: Sequence[str] | None = None, variables: Sequence[Hashable] = ()
) -> tuple[PyTree, Names | None]:
    """Read the (points, m) objectives and their names from an array, a table, a state or a result.

    Without `names`, they are all the columns that do not belong to the `variables`.
    """
    known = Names(names) if names else None
    if isinstance(given, State) or (source := tables.get_result(given)) is not None:
        f, own = (
            (given.f, given.names) if isinstance(given, State) else (source.f, source.objectives)
        )
        if not (own and known):
            return f, known or (Names(own) if own else None)
        given = dict(zip(own, f.T, strict=True))
    if (table := read_named_table(given)) is None:
        return given, known
    if "f[0]" in table.columns and not set(known or "?") <= table.columns.keys():
        numbered = (f"f[{j}]" for j in itertools.count())
        wanted = [*itertools.takewhile(table.columns.__contains__, numbered)]
        return _select_columns(name, table, wanted), known
    if known:
        # Our tables put "f." before the name of an objective that a variable has too.
        wanted = [
            f"f.{n}" if f"f.{n}" in table.columns and f"f.{n}" not in known else n for n in known
        ]
        return _select_columns(name, table, wanted), known
    keys = find_objective_columns(table, variables)
    if len(keys) < len(tables.get_data_labels(table)):
        validation.warn(
            f"{name} holds more than objectives, and their names are not known yet. They are taken "
            f"to be {tables.format_labels(keys)}. To be sure, pass only their columns."
        )
    return stack_named_columns(name, table, keys)


def _select_columns(name: str, table: Table, wanted: Sequence[Hashable]) -> AnyArray:
    """Return the `wanted` columns of a table as a (points, columns) matrix."""
    return tables.read_matrix(name, table, wanted, "objectives").reshape(-1, len(wanted))


def refuse_out_of_range(name: str, f: object, dtype: np.dtype) -> None:
    """Raise an error for an objective that float32 turns into 0 or inf at every point."""
    if isinstance(f, np.ndarray) and f.ndim == 2 and len(f) > 1 and dtype == np.float32:
        size, limits = np.abs(f), np.finfo(dtype)
        for j in np.flatnonzero(~((size >= limits.tiny) & (size <= limits.max)).any(0))[:8]:
            if (loss := validation.describe_range_loss(f[:, j], dtype)) is not None:
                raise ValueError(f"Objective {j} of {name} {loss}")


def find_objective_columns(table: Table, variables: Sequence[Hashable]) -> list[Hashable]:
    """Return the labels of the columns that may be objectives.

    If the table holds the variables too, those are left out, and so are columns such as `seed` that
    this package writes.
    """
    own, stems = (
        tables.get_data_labels(table),
        {str(label).partition("[")[0] for label in variables},
    )
    taken = {tables.normalise_label(label) for label in (*variables, *stems)}
    others = [
        n for n in own if tables.normalise_label(n) not in taken and not _OURS.fullmatch(str(n))
    ]
    there = {tables.normalise_label(str(label).partition("[")[0]) for label in own}
    whole = stems and {*map(tables.normalise_label, stems)} <= there
    return others if whole and len(others) > 1 else list(own)


def stack_named_columns(
    name: str, table: Table, keys: Sequence[Hashable]
) -> tuple[AnyArray, Names]:
    """Return the columns `keys` as a (points, m) matrix, and a name for each of its columns.

    A cell may hold an array.
    """
    parts = [convert_column(name, key, table.columns[key]) for key in keys]
    xp = jnp if validation.is_traced(parts) else np
    parts = [part.T if part.ndim == 2 else xp.expand_dims(part, 0) for part in parts]
    names = name_objectives(zip(keys, map(len, parts), strict=True))
    if not names:
        raise ValueError(f"{name} has no columns. Give one for each objective.")
    rows = stack_columns(name, names, [column for part in parts for column in part])
    return rows.reshape(-1, len(names)), names
