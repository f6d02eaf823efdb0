"""Checking single options. Each check takes a name and a value, and returns the clean value."""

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
from moga_jax.model.validation import INT_MAX, check_integer, check_number

Check = Callable[..., object]


def make_number_check(low: float, high: float = math.inf, above: bool = False) -> Check:
    """Make a check for a real number from `low` to `high`. With `above`, `low` is excluded."""
    return functools.partial(check_number, low=low, high=high, above=above)


def make_integer_check(low: int, high: int = INT_MAX, static: bool = False) -> Check:
    """Make a check for a whole number from `low` to `high`. A `static` one may not be traced."""
    return functools.partial(check_integer, low=low, high=high, static=static)


def check_limit(name: str, value: object, low: int = 1) -> object:
    """Check a limit on a count. None and inf mean no limit."""
    if value is None or (isinstance(value, float) and value == math.inf):
        return value and INT_MAX
    return check_integer(name, value, low)


def check_local_search(name: str, value: object) -> GradientSearch:
    """Check that a value is a `GradientSearch`."""
    if not isinstance(value, GradientSearch):
        raise TypeError(f"{name} must be a GradientSearch(...), not {value!r}.")
    return value


def _read_finite(name: str, value: object) -> np.ndarray:
    """Return a read-only float64 copy of an array, or raise an error if an entry is not finite."""
    clean = validation.read_array(name, value)
    if not validation.is_traced(clean):
        validation.refuse_entries(name, np.isinf(clean), "is infinite. Give a finite number.")
        clean.flags.writeable = False
    return clean


def _read_rows(
    name: str, value: object, check: Callable[..., np.ndarray] = _read_finite
) -> np.ndarray | None:
    """Check an array with a row for each member, and return None if it is empty."""
    if getattr(value, "ndim", 0) > 1:
        limits.check_size(
            limits.POINTS, limits.get_length(value), f"{name} has {{}} rows", "Give fewer."
        )
    rows = check(name, value)
    if rows.ndim > 2:
        raise ValueError(f"{name} must have one row for each member, but has shape {rows.shape}.")
    if not rows.size and tables.get_frame_labels(value):
        validation.warn(f"{name} has headings but no rows, so it is left out.")
    return rows if rows.size else None


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, eq=False)
class DeferredInput:
    """Initial points, scores or ranges whose labels can be matched only once the problem is
    known."""

    points: object

    def __post_init__(self) -> None:
        if not isinstance(self.points, State | tables.Scored):
            object.__setattr__(self, "points", copy_data(self.points))

    def __repr__(self) -> str:
        return f"<{type(self.points).__name__}>"


def check_initial_population(name: str, value: object) -> np.ndarray | DeferredInput | None:
    """Return initial points as a (rows, n) array, or wrap them to be read once the problem is
    known."""
    if isinstance(value, DeferredInput):
        return value
    if isinstance(value, State | tables.Scored):
        return DeferredInput(value)
    table = tables.read_table(value)
    if isinstance(value, np.ndarray) and table is not None:
        return DeferredInput(value)
    try:
        return _read_rows(name, value)
    except (TypeError, ValueError) as error:
        parts = jax.tree.leaves(value, is_leaf=lambda part: type(part) not in (list, tuple))
        plain = all(np.isscalar(part) or part is None or part is value for part in parts)
        structured = not jax.tree_util.all_leaves([value]) and type(value) not in (list, tuple)
        faulty = isinstance(error, ValueError)  # an entry is at fault, and not the structure
        if table is None and not structured and (plain or faulty):
            raise
        return DeferredInput(value)


def check_initial_scores(name: str, value: object) -> np.ndarray | DeferredInput | None:
    """Return initial scores as a (rows, m) array, or wrap them to be read once the problem is
    known."""
    if isinstance(value, DeferredInput | State | tables.Scored):
        return check_initial_population(name, value)
    if isinstance(value, np.ndarray) and value.dtype.names:
        return DeferredInput(value)
    try:
        rows = _read_rows(name, value, validation.read_array)
    except (TypeError, ValueError):
        if tables.read_table(value) is None and not np.ma.is_masked(value):
            raise
        return DeferredInput(frames.fill_masked(value))
    return None if rows is None else rows.reshape(-1, *rows.shape[-1:] or (1,))


def check_directions(name: str, value: object) -> np.ndarray:
    """Check NSGA-III's (directions, m) reference directions: none negative, and no row all 0."""
    limits.check_size(
        limits.DIRECTIONS, limits.get_length(value), f"{name} has {{}} rows", "Give fewer."
    )
    rows = _read_finite(name, value)
    if rows.ndim != 2 or not rows.size:
        raise ValueError(f"{name} must have shape (directions, objectives), not {rows.shape}.")
    if not validation.is_traced(rows):
        validation.refuse_entries(name, rows < 0, "is negative. Give weights of at least 0.")
        validation.refuse_entries(name, ~rows.any(1), "is all 0, which is no direction.")
    return rows


def check_subpopulations(name: str, value: ArrayLike) -> int | tuple[int, ...]:
    """Check a number of islands, or a sequence of their sizes."""
    if not limits.get_length(value) and np.ndim(value) == 0:
        return check_integer(name, value, 1, static=True)
    limits.check_size(
        limits.POPULATION // 2, limits.get_length(value), f"{name} has {{}} sizes", "Give fewer."
    )
    return tuple(check_integer(f"Each of {name}", one, 2, static=True) for one in np.ravel(value))


def check_initial_range(name: str, value: object) -> np.ndarray | DeferredInput:
    """Check a (2,) or (2, n) range for the first population. A dict is read later."""
    if isinstance(value, DeferredInput | Mapping):
        return value if isinstance(value, DeferredInput) else DeferredInput(dict(value))
    ends = _read_finite(name, value)
    if ends.ndim not in (1, 2) or len(ends) != 2:
        raise ValueError(f"{name} must be (low, high): two numbers or two vectors of one length.")
    if not validation.is_traced(ends):
        validation.refuse_entries(name, np.asarray(ends[0] > ends[1]), "has low above high.")
    return ends


def check_tolerances(name: str, value: object) -> object:
    """Check one constraint tolerance, or a pair of them for inequalities and equalities."""
    if isinstance(value, tuple | list) and len(value) == 2:
        return tuple(None if one is None else check_number(name, one, 0) for one in value)
    return check_number(name, value, 0)


def check_keep_evaluations(name: str, value: object) -> bool | str:
    """Check that `keep_evaluations` is a flag or a file name."""
    if isinstance(value, str | os.PathLike) and os.fspath(value):
        return os.fspath(value)
    if not isinstance(value, bool | np.bool_):
        raise TypeError(
            f'{name} must be True, False or a file name like "points.jsonl", not {value!r}.'
        )
    return bool(value)


def check_operator(name: str, value: object) -> Partial:
    """Wrap an operator as a pytree, so that numbers bound with `jax.tree_util.Partial` are
    traced."""
    if isinstance(value, Partial):
        return jax.tree.map(lambda a: copy_data(a) if isinstance(a, np.ndarray) else a, value)
    return Partial(validation.make_hashable(validation.check_callable(name, value)))
