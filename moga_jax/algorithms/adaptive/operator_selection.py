"""Adaptive operator selection: how many children each kind of step, or variation operator,
makes."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from moga_jax.algorithms.adaptive.memory import Memory
from moga_jax.backend import Array0d, PerMember, Vector, sum_vector
from moga_jax.kernels import credit, variation
from moga_jax.model import Settings, State


class Kind(NamedTuple):
    """The settings of one kind of step."""

    least: float  # share of the children; the rest go to the kinds that have gained lately
    extra: float  # share while the front is stalled
    worth: float  # the weight of its reward; a jump also opens valleys that gain only later
    shown_as: str  # in `State.credit`


# In the order of `differential.take_differential_steps`.
KINDS = {
    "sbx": Kind(0.05, 0, 1, "sbx"),
    "near_difference": Kind(0.04, 0, 1, "near_difference"),
    "far_difference": Kind(0.04, 0, 1, "far_difference"),
    "sparse_difference": Kind(0.1, 0, 1, "sparse_difference"),
    "redraw": Kind(0.1, 0.3, 2, "sbx"),
    "mutation": Kind(0.1, 0.25, 2, "sbx"),
}
SBX, MUTATION = variation.SBX, variation.SBX_AND_MUTATION
REDRAW = list(KINDS).index("redraw")
CREDITS = tuple(dict.fromkeys(kind.shown_as for kind in KINDS.values()))
_FEW_VARIABLES = 15  # A jump tries one variable, so fewer than these need fewer jumps.
_LONGEST_WAIT = 100  # generations


def assign_kinds(options: Settings, state: State[Memory]) -> PerMember:
    """Choose each child's kind of step, as an index into `KINDS`."""
    (size, n_var), success = state.x.shape, state.memory.success
    least, extra, worth = np.array([kind[:3] for kind in KINDS.values()], state.x.dtype).T
    need = min(n_var / _FEW_VARIABLES, 1)
    least[REDRAW] *= need
    least = jnp.where(_is_stalled(options, state), least + need * extra, least)
    return credit.assign_step_kinds(success * worth, least, state.generation, size=size)


def _is_stalled(options: Settings, state: State) -> Array0d:
    """Tell whether half of the convergence window has passed with no advance, or no filled front.

    A run that outlasts the window counts as not stalled for the first half of each further one.
    """
    window = jnp.clip(options.max_stall_generations, 2, _LONGEST_WAIT)
    waited = state.generation - jnp.where(is_filled(options, state), state.stall.since, 0)
    return 2 * (waited % window) >= window


def is_filled(options: Settings, state: State) -> Array0d:
    """Tell whether the front has at least half of the members that it may have."""
    size = len(state.x)
    return 2 * sum_vector(state.rank == 1).astype(state.x.dtype) >= options.pareto_fraction * size


def add_credit(shown: dict[str, Array0d], gained: Vector) -> dict[str, Array0d]:
    """Add each kind's reward in one generation to `State.credit`."""
    shown = dict(shown)
    for kind, gain in zip(KINDS.values(), gained, strict=True):
        shown[kind.shown_as] += gain
    return shown
