"""The objectives' names, and reading what has a value for each objective."""

import itertools
import re
from collections.abc import Hashable, Iterable, Sequence

import jax.numpy as jnp
import numpy as np

from moga_jax.backend import AnyArray, PyTree
from moga_jax.model import tables, text, validation
from moga_jax.model.cells import numbers, side_by_side
from moga_jax.model.layout import entries
from moga_jax.model.state import Names, State
from moga_jax.model.tables import Table

# The columns of our own tables that are no objectives.
_OURS = re.compile(r"(moga\.)*(run|seed|generation|(in)?eq\[\d+\])|.*_standard_error")


def names_for(widths: Iterable[tuple[object, int]]) -> Names:
    """From the keys of a dict, each with its number of values."""
    names = ([str(key)] if width == 1 else entries(str(key), (width,)) for key, width in widths)
    return Names(text.unique(itertools.chain(*names)))


def indices(name: str, chosen: Iterable[str], names: Sequence[str] | None) -> tuple[int, ...]:
    """The indices of some objectives. A name may stand for a whole array of them."""
    found = set[int]()
    for one in chosen:
        if not names:
            raise _unnamed(name, one)
        places = {j for j, known in enumerate(names) if one in (known, known.partition("[")[0])}
        alike = {j for j, known in enumerate(names) if tables.plain(known) == tables.plain(one)}
        if not places and len(alike) != 1:
            hint = validation.suggestion(one, names)
            raise ValueError(f"{name} names {one!r}, which is not an objective. {hint}")
        found |= places or alike
    return tuple(sorted(found))


def _unnamed(name: str, label: object) -> ValueError:
    return ValueError(
        f"{name} names {label!r}, but the objectives have no names. Give them as a dict, or go by "
        "their order, from 0."
    )


def signs(maximize: PyTree, names: Sequence[str] | None, count: int) -> np.ndarray:
    """The factors that turn each objective into one to minimise, from names, indices or a mask."""
    chosen = np.ravel(list(maximize) if isinstance(maximize, set) else maximize).tolist()
    if any(isinstance(one, str) for one in chosen):
        maximize = indices("maximize", chosen, names)
    return validation.signs(maximize, count)


def table_of(value: object) -> Table | None:
    """An objective's name is text, so pandas' labels of another kind are none."""
    table = tables.read(value)
    if table and table.ordered and not any(isinstance(label, str) for label in table.columns):
        return None
    return table


def one_each(
    name: str, given: object, names: Sequence[str] | None, absent: float | None = None
) -> PyTree:
    """A value for each objective. What has no labels is in that order already."""
    if (table := table_of(given)) is None or (table.ordered and not names):
        return given
    if not names:
        raise _unnamed(name, next(iter(table.columns), None))
    return tables.matrix(name, table, names, "objectives", absent)


def scores(
    name: str, given: object, names: Sequence[str] | None = None, variables: Sequence[Hashable] = ()
) -> tuple[PyTree, Names | None]:
    """The objectives of some points, and their names. Unless `names` says which columns they are,
    they are all that do not belong to the `variables`."""
    known = Names(names) if names else None
    if isinstance(given, State) or (source := tables.scored(given)) is not None:
        f, own = (
            (given.f, given.names) if isinstance(given, State) else (source.f, source.objectives)
        )
        if not (own and known):
            return f, known or (Names(own) if own else None)
        given = dict(zip(own, f.T, strict=True))
    if (table := table_of(given)) is None:
        return given, known
    if "f[0]" in table.columns and not set(known or "?") <= table.columns.keys():
        numbered = (f"f[{j}]" for j in itertools.count())
        wanted = [*itertools.takewhile(table.columns.__contains__, numbered)]
        return _rows(name, table, wanted), known
    if known:
        # Our tables put "f." before the name of an objective that a variable has too.
        wanted = [
            f"f.{n}" if f"f.{n}" in table.columns and f"f.{n}" not in known else n for n in known
        ]
        return _rows(name, table, wanted), known
    keys = candidates(table, variables)
    if len(keys) < len(tables.own_labels(table)):
        validation.warn(
            f"{name} holds more than objectives, and their names are not known yet. They are taken "
            f"to be {tables.listed(keys)}. To be sure, pass only their columns."
        )
    return all_of(name, table, keys)


def _rows(name: str, table: Table, wanted: Sequence[Hashable]) -> AnyArray:
    return tables.matrix(name, table, wanted, "objectives").reshape(-1, len(wanted))


def refuse_lost(name: str, f: object, dtype: np.dtype) -> None:
    """Refuse an objective that the working precision turns into 0 or inf at every point."""
    if isinstance(f, np.ndarray) and f.ndim == 2 and len(f) > 1 and dtype == np.float32:
        size, limits = np.abs(f), np.finfo(dtype)
        for j in np.flatnonzero(~((size >= limits.tiny) & (size <= limits.max)).any(0))[:8]:
            if (loss := validation.lost_in(f[:, j], dtype)) is not None:
                raise ValueError(f"Objective {j} of {name} {loss}")


def candidates(table: Table, variables: Sequence[Hashable]) -> list[Hashable]:
    """The columns that may be objectives. In a table that holds its points too, those are neither
    the variables nor our own notes."""
    own, stems = tables.own_labels(table), {str(label).partition("[")[0] for label in variables}
    taken = {tables.plain(label) for label in (*variables, *stems)}
    others = [n for n in own if tables.plain(n) not in taken and not _OURS.fullmatch(str(n))]
    there = {tables.plain(str(label).partition("[")[0]) for label in own}
    whole = stems and {*map(tables.plain, stems)} <= there
    return others if whole and len(others) > 1 else list(own)


def all_of(name: str, table: Table, keys: Sequence[Hashable]) -> tuple[AnyArray, Names]:
    """These columns side by side, and a name for each. A column may hold an array for each row."""
    parts = [numbers(name, key, table.columns[key]) for key in keys]
    xp = jnp if validation.is_traced(parts) else np
    parts = [part.T if part.ndim == 2 else xp.expand_dims(part, 0) for part in parts]
    names = names_for(zip(keys, map(len, parts), strict=True))
    if not names:
        raise ValueError(f"{name} has no columns. Give one for each objective.")
    rows = side_by_side(name, names, [column for part in parts for column in part])
    return rows.reshape(-1, len(names)), names
