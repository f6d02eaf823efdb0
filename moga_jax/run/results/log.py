"""The few figures that are kept from each generation."""

from collections.abc import Sequence
from types import ModuleType
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from moga_jax.backend import xla
from moga_jax.model import Problem, State, signs
from moga_jax.run.results.result import History


class Log(NamedTuple):
    """One generation's figures, or a row for each of several."""

    evaluations: Any
    figures: Any  # front size, spread, violation, and the best value of each objective


def entry(problem: Problem, state: State) -> Log:
    front = (state.rank == 1) & (state.violation == 0)
    best = jnp.diagonal(state.stall.extremes) * signs(problem, state.f.shape[1])
    scalars = jnp.stack([xla.total(front.astype(best.dtype)), state.spread, state.violation[0]])
    return Log(state.evaluations, jnp.concatenate([scalars, jnp.where(front[0], best, np.nan)]))


def blank(rows: int, state: State, xp: ModuleType = jnp) -> Log:
    return Log(xp.zeros(rows, np.int32), xp.zeros((rows, 3 + state.f.shape[1]), state.f.dtype))


def joined(logs: Sequence[Log], state: State) -> Log:
    """The rows up to the state's generation."""
    rows = np.asarray(state.generation).item() + 1
    return Log(*(np.concatenate(part)[:rows] for part in zip(*logs, strict=True)))


def history(log: Log) -> History:
    evaluations, rows = log
    return History(evaluations, rows[:, 0].astype(np.int32), rows[:, 1], rows[:, 2], rows[:, 3:])
