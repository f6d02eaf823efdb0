"""PAES. The archive is the members that `State.memory` flags. The parent is there too."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from moga_jax import breeding, survivors
from moga_jax.algorithm import Algorithm, assemble
from moga_jax.baselines import shared
from moga_jax.baselines.binary import coded
from moga_jax.generation import Rules
from moga_jax.operators import draws
from moga_jax.options import Options
from moga_jax.problem import Problem
from moga_jax.state import Members, State
from moga_jax.xla import put, stored


def paes(problem: Problem, options: Options | None = None) -> Algorithm:
    """(1+1)-PAES (Knowles and Corne, 1999), on bit strings, with an archive of `population_size`.

    A generation is `population_size` iterations, so that limits mean the same as for the other
    algorithms; `ask` gives one point at a time. The archive starts as the front of a random first
    population, and the parent as its best member. The grid spans the archive, the parent and the
    child. A child whose cell is no fuller than its parent's takes the parent's place.
    """
    return assemble(_RULES, problem, options)


def decide(f: Array, handicap: Array, archived: Array, depth: Any) -> tuple[Array, Array, Array]:
    """The rows are the archive's places, then the parent, then the child. Gives whether the child
    becomes the parent, its place in the archive or one past the end, and the new flags."""
    size, present = len(archived), jnp.pad(archived, (0, 2), constant_values=True)
    everyone, child = (f, handicap), (f[-1:], handicap[-1:])
    covering, covered = stored(
        (
            shared.covers(everyone, child)[:, 0] & present,
            shared.covers(child, everyone)[0] & present,
        )
    )
    beaten, beats = (covering & ~covered).any(), covered & ~covering
    left = archived & ~beats[:size]

    parts = 2.0**depth
    cells = jnp.minimum(jnp.floor(shared.in_unit_box(f, present) * parts), parts - 1)
    cells = stored(cells.T)
    together: Any = left[:, None]
    for cell in cells:
        together &= cell[:size, None] == cell[None]
    crowd = stored(together.sum(0, dtype=np.int32))
    # A free place, or else one in the fullest cell.
    claim = jnp.where(left, crowd[:size], size + 1)
    place = lax.argmax(claim, 0, np.int32)
    enters = ~beaten & ~covering[:size].any() & (claim[place] > crowd[-1])
    place = jnp.where(enters, place, size)
    accepted = ~beaten & (beats.any() | (crowd[-1] <= crowd[-2]))
    return (
        accepted,
        place,
        jnp.where(beaten, archived, left | (np.arange(size, dtype=np.int32) == place)),
    )


def _memory(problem: Problem, options: Options) -> dict[str, Any]:
    return {
        "x": np.zeros((1, problem.n_var), problem.dtype),
        "turn": np.zeros((), np.int32),
        "archived": np.zeros(options.population_size, bool),
    }


def _mutant(problem: Problem, options: Options, state: State, key: Array) -> Array:
    memory: Any = state.memory
    return breeding.mutants(
        problem, options, state, draws.fold_in(key, memory["turn"]), memory["x"]
    )


def _accept(problem: Problem, options: Options, state: State, child: Members) -> State:
    if len(child.x) != 1:
        raise ValueError("paes asks for one point at a time, so tell it one.")
    memory: Any = state.memory
    parent, first = Members(*(memory[name] for name in Members._fields)), state.generation < 0
    rows = Members(*map(jnp.concatenate, zip(Members.of(state), parent, child, strict=True)))
    accepted, place, archived = decide(
        *shared.judged(problem, options, rows), memory["archived"], options.grid_depth
    )
    place = jnp.where(first, memory["turn"], place)[None]
    members = Members(
        *(put(jnp.asarray(a), place, b) for a, b in zip(Members.of(state), child, strict=True))
    )
    parent = jax.tree.map(lambda new, old: jnp.where(accepted, new, old), child, parent)
    memory = parent._asdict() | {"turn": memory["turn"] + 1, "archived": archived}
    state = state._replace(**members._asdict(), memory=memory)

    def close_generation() -> State:
        fields = survivors.ranked(problem, options, members)[0]
        start = {name: jnp.where(first, fields[name][:1], memory[name]) for name in Members._fields}
        fields["memory"] = start | {"turn": memory["turn"] * 0, "archived": fields["rank"] == 1}
        return survivors.next_generation(problem, options, state, members, fields)

    return lax.cond(memory["turn"] == len(state.x), close_generation, lambda: state)


_RULES = Rules("paes", ("grid_depth",), _mutant, _accept, configure=coded, memory=_memory)
