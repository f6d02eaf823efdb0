"""Keeping each member's extra outputs in `State.aux`, whatever the rules do with it.

`Members` is a released tuple of four arrays, which users' rules unpack, build and keep. So nothing
more can ride in it, and a member is known again by what it holds.
"""

import jax
import jax.numpy as jnp
from jax import Array

from moga_jax.backend import AnyArray, PyTree
from moga_jax.engine import scoring
from moga_jax.engine.rules import Rules
from moga_jax.engine.survival import merge
from moga_jax.kernels.equal import find_rows
from moga_jax.model import Members, Problem, Settings, State
from moga_jax.model.state import get_elite, get_held_members


def carrying(rules: Rules) -> Rules:
    def accept(problem: Problem, options: Settings, state: State, children: Members) -> State:
        assert isinstance(children, scoring.Children)
        new = rules.accept(problem, options, state, Members.of(children))
        return _carried(state, new, Members.of(children), children.aux)

    def finish(problem: Problem, options: Settings, state: State) -> State:
        new = rules.finish(problem, options, state)
        if state.aux is None:
            return new
        if options.local_search is None or get_elite(new).x is get_elite(state).x:  # no new point
            return _carried(state, new, get_held_members(state), state.aux)
        moved = Members.of(get_elite(new))
        return _carried(state, new, moved, scoring.answer_to(problem, state, moved.x).aux)

    return rules._replace(accept=accept, finish=finish)


def _carried(old: State, new: State, children: Members, aux: PyTree) -> State:
    if aux is None:
        return new
    before, after = merge(children, get_held_members(old)), get_held_members(new)
    rows = find_rows(before.x, after.x)
    if old.noise is None:  # a point that was told twice is two members, each with its own outputs
        same = find_rows(*(jnp.concatenate([side.x, side.f], 1) for side in (before, after)))
        rows = jnp.where(same < len(before.x), same, rows)

    def follow(told: AnyArray, kept: AnyArray) -> Array:
        return jnp.concatenate([told, kept]).at[rows].get(mode="fill")

    return new._replace(aux=jax.tree.map(follow, aux, old.aux))
