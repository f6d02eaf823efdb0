"""The checks of single options. Each takes a name and a value, and returns the clean value."""

import dataclasses
import functools
import math
import os
from collections.abc import Callable, Mapping

import jax
import numpy as np
from jax.tree_util import Partial
from numpy.typing import ArrayLike

from moga_jax.model import frames, limits, tables, validation
from moga_jax.model.copies import copy_data
from moga_jax.model.local_search import GradientSearch
from moga_jax.model.state import State
from moga_jax.model.validation import INT_MAX, number, whole

Check = Callable[..., object]


def number_in(low: float, high: float = math.inf, above: bool = False) -> Check:
    return functools.partial(number, low=low, high=high, above=above)


def whole_in(low: int, high: int = INT_MAX, static: bool = False) -> Check:
    return functools.partial(whole, low=low, high=high, static=static)


def limit(name: str, value: object, low: int = 1) -> object:
    if value is None or (isinstance(value, float) and value == math.inf):
        return value and INT_MAX
    return whole(name, value, low)


def search(name: str, value: object) -> GradientSearch:
    if not isinstance(value, GradientSearch):
        raise TypeError(f"{name} must be a GradientSearch(...), not {value!r}.")
    return value


def _finite(name: str, value: object) -> np.ndarray:
    clean = validation.array(name, value)
    if not validation.is_traced(clean):
        validation.refuse_entries(name, np.isinf(clean), "is infinite. Give a finite number.")
        clean.flags.writeable = False
    return clean


def _rows(
    name: str, value: object, check: Callable[..., np.ndarray] = _finite
) -> np.ndarray | None:
    if getattr(value, "ndim", 0) > 1:
        limits.refuse_past(
            limits.POINTS, limits.length(value), f"{name} has {{}} rows", "Give fewer."
        )
    rows = check(name, value)
    if rows.ndim > 2:
        raise ValueError(f"{name} must have one row for each member, but has shape {rows.shape}.")
    if not rows.size and tables.labels_of(value):
        validation.warn(f"{name} has headings but no rows, so it is left out.")
    return rows if rows.size else None


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, eq=False)
class Start:
    """Starting points, or their scores, in a form that takes the problem to read."""

    points: object

    def __post_init__(self) -> None:
        if not isinstance(self.points, State | tables.Scored):
            object.__setattr__(self, "points", copy_data(self.points))

    def __repr__(self) -> str:
        return f"<{type(self.points).__name__}>"


def start(name: str, value: object) -> np.ndarray | Start | None:
    if isinstance(value, Start):
        return value
    if isinstance(value, State | tables.Scored):
        return Start(value)
    table = tables.read(value)
    if isinstance(value, np.ndarray) and table is not None:
        return Start(value)
    try:
        return _rows(name, value)
    except (TypeError, ValueError) as error:
        parts = jax.tree.leaves(value, is_leaf=lambda part: type(part) not in (list, tuple))
        plain = all(np.isscalar(part) or part is None or part is value for part in parts)
        structured = not jax.tree_util.all_leaves([value]) and type(value) not in (list, tuple)
        faulty = isinstance(error, ValueError)  # an entry is at fault, and not the structure
        if table is None and not structured and (plain or faulty):
            raise
        return Start(value)


def scores(name: str, value: object) -> np.ndarray | Start | None:
    if isinstance(value, Start | State | tables.Scored):
        return start(name, value)
    if isinstance(value, np.ndarray) and value.dtype.names:
        return Start(value)
    try:
        rows = _rows(name, value, validation.array)
    except (TypeError, ValueError):
        if tables.read(value) is None and not np.ma.is_masked(value):
            raise
        return Start(frames.fill_masked(value))
    return None if rows is None else rows.reshape(-1, *rows.shape[-1:] or (1,))


def directions(name: str, value: object) -> np.ndarray:
    limits.refuse_past(
        limits.DIRECTIONS, limits.length(value), f"{name} has {{}} rows", "Give fewer."
    )
    rows = _finite(name, value)
    if rows.ndim != 2 or not rows.size:
        raise ValueError(f"{name} must have shape (directions, objectives), not {rows.shape}.")
    if not validation.is_traced(rows):
        validation.refuse_entries(name, rows < 0, "is negative. Give weights of at least 0.")
        validation.refuse_entries(name, ~rows.any(1), "is all 0, which is no direction.")
    return rows


def islands(name: str, value: ArrayLike) -> int | tuple[int, ...]:
    if not limits.length(value) and np.ndim(value) == 0:
        return whole(name, value, 1, static=True)
    limits.refuse_past(
        limits.POPULATION // 2, limits.length(value), f"{name} has {{}} sizes", "Give fewer."
    )
    return tuple(whole(f"Each of {name}", one, 2, static=True) for one in np.ravel(value))


def initial_range(name: str, value: object) -> np.ndarray | Start:
    if isinstance(value, Start | Mapping):
        return value if isinstance(value, Start) else Start(dict(value))
    ends = _finite(name, value)
    if ends.ndim not in (1, 2) or len(ends) != 2:
        raise ValueError(f"{name} must be (low, high): two numbers or two vectors of one length.")
    if not validation.is_traced(ends):
        validation.refuse_entries(name, np.asarray(ends[0] > ends[1]), "has low above high.")
    return ends


def tolerances(name: str, value: object) -> object:
    if isinstance(value, tuple | list) and len(value) == 2:
        return tuple(None if one is None else number(name, one, 0) for one in value)
    return number(name, value, 0)


def keeping(name: str, value: object) -> bool | str:
    if isinstance(value, str | os.PathLike) and os.fspath(value):
        return os.fspath(value)
    if not isinstance(value, bool | np.bool_):
        raise TypeError(
            f'{name} must be True, False or a file name like "points.jsonl", not {value!r}.'
        )
    return bool(value)


def operator(name: str, value: object) -> Partial:
    """As a pytree, so that the numbers bound with `jax.tree_util.Partial` are traced."""
    if isinstance(value, Partial):
        return jax.tree.map(lambda a: copy_data(a) if isinstance(a, np.ndarray) else a, value)
    return Partial(validation.hashable(validation.function(name, value)))
