"""A state whose population is not evaluated yet."""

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


def state(options: Settings, x: Points, memory: object, credits: Sequence[str]) -> State:
    """Its scores have no columns. It holds NumPy's arrays where it can, which need no device."""

    def number(value: float, dtype: DTypeLike = x.dtype) -> AnyArray:
        return np.full((), value, dtype)

    kept = options.archive_size
    fields: dict[str, PyTree] = _unranked(x)._asdict() | {
        "archive": _unranked(np.zeros((kept, x.shape[1]), x.dtype)) if kept else None,
        "island": jnp.asarray(islands.labels(options)),
        "generation": number(-1, np.int32),
        "evaluations": number(-options.scored_rows, np.int32),  # `accept` counts every row
        "gradient_evaluations": number(0, np.int32),
        "failures": number(0, np.int32),
        "spread": number(0),
        "step": number(FIRST_STEP),
        "stall": stop.make_empty_stall(x, 0),
        "status": number(Status.RUNNING, np.int32),
        "credit": {name: jnp.zeros((), x.dtype) for name in credits} or None,
    }
    if options.logged:  # `accept` counts the failed trials that are members
        failed = (options.logged.scores.f != options.logged.scores.f).any(1).sum(dtype=np.int32)
        fields |= {"unused": options.logged.unused, "failures": options.logged.unused[0] - failed}
    return State(**fields, memory=memory)


def _unranked(x: AnyArray) -> Archive:
    size, none = len(x), np.zeros((len(x), 0), x.dtype)
    ranked = np.full(size, np.inf, x.dtype), np.ones(size, np.int32), np.zeros(size, x.dtype)
    return Archive._make((x, none, none, none, *ranked))


def is_blank(state: State) -> bool:
    """For certain. Of a traced state, only scores without columns show that."""
    return not state.f.shape[1] if is_traced(state.generation) else bool(state.generation < 0)


def with_columns(state: State, like: Answer) -> State:
    """With room for answers `like` this one. The scores are NaN, and so lose to any real ones."""
    dtype, (m, _, equalities) = state.x.dtype, (part.shape[1] for part in like.scores)

    def unscored(part: PyTree) -> PyTree:
        if not isinstance(part, Members | Archive | State):
            return part
        nans = (np.full((len(part.x), a.shape[1]), np.nan, dtype) for a in like.scores)
        fields: PyTree = dict(zip(Scores._fields, nans, strict=True))
        return part._replace(**fields)

    rows, noise = count_held_members(state), state.noise
    return unscored(state)._replace(
        archive=unscored(state.archive),
        memory=jax.tree.map(unscored, state.memory, is_leaf=lambda part: isinstance(part, Members)),
        stall=stop.make_empty_stall(state.x, m),
        aux=jax.tree.map(lambda a: np.zeros((rows, *a.shape[1:]), a.dtype), like.aux),
        eq_scale=np.ones(equalities, dtype) if equalities and state.eq_scale is not None else None,
        noise=noise and noise._replace(error=np.full((len(noise.error), m), np.nan, dtype)),
    )
