"""The state of a run whose first population is not evaluated yet."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from moga_jax.backend import AnyArray, Points, PyTree
from moga_jax.engine import islands
from moga_jax.evaluation.calls import Answer
from moga_jax.kernels import stop
from moga_jax.model import Archive, Members, Scores, Settings, State, Status, is_traced
from moga_jax.model.state import count_held_members
from moga_jax.operators.mutation import FIRST_STEP


def make_state(options: Settings, x: Points, memory: object, credits: Sequence[str]) -> State:
    """Make the state for unevaluated points `x`.

    Its scores have no columns. It holds NumPy arrays where it can, which need no device.
    """

    def make_scalar(value: float, dtype: DTypeLike = x.dtype) -> AnyArray:
        return np.full((), value, dtype)

    kept = options.archive_size
    fields: dict[str, PyTree] = _make_unranked(x)._asdict() | {
        "archive": _make_unranked(np.zeros((kept, x.shape[1]), x.dtype)) if kept else None,
        "island": jnp.asarray(islands.label_rows(options)),
        "generation": make_scalar(-1, np.int32),
        "evaluations": make_scalar(-options.scored_rows, np.int32),  # `accept` counts every row
        "gradient_evaluations": make_scalar(0, np.int32),
        "failures": make_scalar(0, np.int32),
        "spread": make_scalar(0),
        "step": make_scalar(FIRST_STEP),
        "stall": stop.make_empty_stall(x, 0),
        "status": make_scalar(Status.RUNNING, np.int32),
        "credit": {name: jnp.zeros((), x.dtype) for name in credits} or None,
    }
    if options.logged:  # `accept` counts the failed trials that are members
        failed = (options.logged.scores.f != options.logged.scores.f).any(1).sum(dtype=np.int32)
        fields |= {"unused": options.logged.unused, "failures": options.logged.unused[0] - failed}
    return State(**fields, memory=memory)


def _make_unranked(x: AnyArray) -> Archive:
    """Wrap points as members without scores, which are all infeasible and of rank 1."""
    size, none = len(x), np.zeros((len(x), 0), x.dtype)
    ranked = np.full(size, np.inf, x.dtype), np.ones(size, np.int32), np.zeros(size, x.dtype)
    return Archive._make((x, none, none, none, *ranked))


def is_blank(state: State) -> bool:
    """Tell whether a state is certainly unevaluated. If traced, only missing columns show that."""
    return not state.f.shape[1] if is_traced(state.generation) else bool(state.generation < 0)


def add_score_columns(state: State, like: Answer) -> State:
    """Give a state columns for answers `like` this one.

    The scores are NaN, and lose to real ones.
    """
    dtype, (m, _, equalities) = state.x.dtype, (part.shape[1] for part in like.scores)

    def fill_with_nan(part: object) -> PyTree:
        """Give a set of members NaN scores of the new widths, and leave anything else alone."""
        if not isinstance(part, Members | Archive | State):
            return part
        nans = (np.full((len(part.x), a.shape[1]), np.nan, dtype) for a in like.scores)
        fields: PyTree = dict(zip(Scores._fields, nans, strict=True))
        return part._replace(**fields)

    rows, noise = count_held_members(state), state.noise
    return fill_with_nan(state)._replace(
        archive=fill_with_nan(state.archive),
        memory=jax.tree.map(
            fill_with_nan, state.memory, is_leaf=lambda part: isinstance(part, Members)
        ),
        stall=stop.make_empty_stall(state.x, m),
        aux=jax.tree.map(lambda a: np.zeros((rows, *a.shape[1:]), a.dtype), like.aux),
        eq_scale=np.ones(equalities, dtype) if equalities and state.eq_scale is not None else None,
        noise=noise and noise._replace(error=np.full((len(noise.error), m), np.nan, dtype)),
    )
