"""Reading the front out of a result, a state, a table or an array."""

import numpy as np

from moga_jax.backend import PyTree
from moga_jax.model import Archive, State, objectives, tables
from moga_jax.results.result import Population


def get_front_objectives(source: object) -> tuple[PyTree, tuple[int, ...]]:
    """Return the objectives of a result, a state or an array, and the indices of those to maximise.

    A population's rows that are not on its feasible front are NaN.
    """
    if _is_table(source):
        return objectives.read_objectives("front", source)[0], ()
    f = getattr(source, "f", getattr(source, "fval", source))
    if not isinstance(source, State | Archive | Population):
        return f, getattr(source, "maximize", ())
    f, front = np.asarray(f), np.asarray((source.rank == 1) & (source.violation == 0))
    if f.ndim != 2 or not front.any():
        raise ValueError(
            "This population has no feasible front, or is a batch of populations. Pass one that "
            "has."
        )
    maximize = (
        _infer_maximised(f[front], np.asarray(source.stall.extremes))
        if isinstance(source, State)
        else ()
    )
    return np.where(front[:, None], f, np.nan), maximize


def _infer_maximised(f: np.ndarray, extremes: np.ndarray) -> tuple[int, ...]:
    """Infer which objectives are maximised, from a state's `extremes`, which are signed for
    minimising."""
    same = (np.abs(f)[:, None] == np.abs(extremes)[None]).all(2)
    kept = (same[..., None] & (f[:, None] == extremes[None])).any(0).all(0)
    return tuple(np.flatnonzero(~kept).tolist())


def get_objective_names(source: object) -> tuple[str, ...] | None:
    """Return the names of the objectives of a result, a state or a table, if it has any."""
    return objectives.read_objectives("front", source)[1]


def _is_table(source: object) -> bool:
    """Tell whether a value is a table with named columns, and not a result."""
    return not isinstance(source, tables.Scored) and objectives.read_named_table(source) is not None
