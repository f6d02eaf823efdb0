"""Keeping each member's extra outputs in `State.aux`, whatever the rules do with it.

`Members` is a released tuple of four arrays, which users' rules unpack, build and keep. So it
cannot take another field, and a member is recognised by its values.
"""

import jax
import jax.numpy as jnp
from jax import Array

from moga_jax.backend import AnyArray
from moga_jax.engine import scoring
from moga_jax.engine.algorithm import Rules
from moga_jax.engine.survival import merge
from moga_jax.kernels.equal import find_rows
from moga_jax.model import Members, Problem, Settings, State
from moga_jax.model.state import get_elite, get_held_members


def add_extra_outputs(rules: Rules) -> Rules:
    """Wrap rules so that `State.aux` keeps a row of extra outputs for each member."""

    def accept(problem: Problem, options: Settings, state: State, children: Members) -> State:
        """Accept children, and move the extra outputs along with the members."""
        assert isinstance(children, scoring.Children)
        new = rules.accept(problem, options, state, Members.of(children))
        return _move_aux(state, new, Members.of(children), children.aux)

    def finish(problem: Problem, options: Settings, state: State) -> State:
        """Finish a run, and evaluate the extra outputs of any point that a local search has
        moved."""
        new = rules.finish(problem, options, state)
        if state.aux is None:
            return new
        if options.local_search is None or get_elite(new).x is get_elite(state).x:  # no new point
            return _move_aux(state, new, get_held_members(state), state.aux)
        moved = Members.of(get_elite(new))
        return _move_aux(state, new, moved, scoring.evaluate_points(problem, state, moved.x).aux)

    return rules._replace(accept=accept, finish=finish)


def _move_aux(old: State, new: State, children: Members, aux: object) -> State:
    """Give the `new` state each member's extra outputs, from the children or from the `old`
    state."""
    if aux is None:
        return new
    before, after = merge(children, get_held_members(old)), get_held_members(new)
    rows = find_rows(before.x, after.x)
    if old.noise is None:  # a point that was told twice is two members, each with its own outputs
        same = find_rows(*(jnp.concatenate([side.x, side.f], 1) for side in (before, after)))
        rows = jnp.where(same < len(before.x), same, rows)

    def gather_rows(told: AnyArray, kept: AnyArray) -> Array:
        return jnp.concatenate([told, kept]).at[rows].get(mode="fill")

    return new._replace(aux=jax.tree.map(gather_rows, aux, old.aux))
