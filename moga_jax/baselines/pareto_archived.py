"""PAES, whose archive is the population."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from moga_jax import engine
from moga_jax.backend import Array0d, Key, Objectives, PerMember, Points, RowMask, Scalar, put
from moga_jax.baselines import shared
from moga_jax.baselines.binary import use_binary_operators
from moga_jax.engine import Algorithm, Rules
from moga_jax.kernels import prng
from moga_jax.model import Members, Options, Problem, Settings, State


class PaesMemory(NamedTuple):
    """The `State.memory` of PAES."""

    parent: Members  # one row
    iteration: Array0d  # within the generation
    archived: PerMember  # which members are in the archive


def paes(problem: Problem, options: Options | None = None) -> Algorithm:
    """Build (1+1)-PAES (Knowles and Corne, 1999) on bit strings, with an archive of
    `population_size`.

    A generation is `population_size` iterations, so that limits mean the same as for the other
    algorithms; `ask` gives one point at a time. The archive starts as the front of a random first
    population, and the parent as its best member. The grid spans the archive, the parent and the
    child. A child whose cell is no fuller than its parent's takes the parent's place.
    """
    return engine.assemble(_RULES, problem, options)


def decide_on_child(
    f: Objectives, infeasibility: PerMember, archived: RowMask, depth: Scalar
) -> tuple[Array0d, Array0d, RowMask]:
    """Apply the acceptance rule of PAES. The rows are the archive's slots, the parent and the
    child.

    Return whether the child becomes the parent, its slot in the archive or one past the end, and
    which slots are then in use.
    """
    size, present = len(archived), jnp.pad(archived, (0, 2), constant_values=True)
    everyone, child = (f, infeasibility), (f[-1:], infeasibility[-1:])
    covering, covered = (
        shared.covers(everyone, child)[:, 0] & present,
        shared.covers(child, everyone)[0] & present,
    )
    beaten, beats = (covering & ~covered).any(), covered & ~covering
    left = archived & ~beats[:size]

    parts = 2.0**depth
    cells = jnp.minimum(jnp.floor(shared.scale_to_unit_box(f, present) * parts), parts - 1)
    cells = cells.T
    together = left[:, None]
    for cell in cells:
        together &= cell[:size, None] == cell[None]
    crowd = together.sum(0, dtype=np.int32)
    # A free slot, or else one in the fullest cell.
    claim = jnp.where(left, crowd[:size], size + 1)
    slot = lax.argmax(claim, 0, np.int32)
    enters = ~beaten & ~covering[:size].any() & (claim[slot] > crowd[-1])
    slot = jnp.where(enters, slot, size)
    accepted = ~beaten & (beats.any() | (crowd[-1] <= crowd[-2]))
    return (
        accepted,
        slot,
        jnp.where(beaten, archived, left | (np.arange(size, dtype=np.int32) == slot)),
    )


def _make_memory(problem: Problem, options: Settings) -> PaesMemory:
    """Make the first memory: no parent, and an empty archive."""
    parent = Members.blank(1, problem.n_var, problem.dtype)
    return PaesMemory._make(
        (parent, np.zeros((), np.int32), np.zeros(options.population_size, bool))
    )


def _mutate_parent(
    problem: Problem, options: Settings, state: State[PaesMemory], key: Key
) -> Points:
    """Return one mutant of the current parent."""
    parent, iteration, _ = state.memory
    return engine.mutants(problem, options, state, prng.fold_in(key, iteration), parent.x)


def _accept(problem: Problem, options: Settings, state: State[PaesMemory], child: Members) -> State:
    """Judge one child, and end the generation after `population_size` of them."""
    if len(child.x) != 1:
        raise ValueError("paes asks for one point at a time, so tell it one.")
    (parent, iteration, archived), first = state.memory, state.generation < 0
    rows = Members(*map(jnp.concatenate, zip(Members.of(state), parent, child, strict=True)))
    judgement = shared.judge(problem, options, rows)
    accepted, slot, archived = decide_on_child(*judgement, archived, options.grid_depth)
    slot = jnp.where(first, iteration, slot)[None]
    members = jax.tree.map(lambda a, b: put(jnp.asarray(a), slot, b), Members.of(state), child)
    parent = jax.tree.map(lambda new, old: jnp.where(accepted, new, old), child, parent)
    state = state._replace(**members._asdict(), memory=PaesMemory(parent, iteration + 1, archived))

    def close_generation() -> State:
        new = engine.next_generation(problem, options, state, members, members)
        start = jax.tree.map(lambda a, b: jnp.where(first, a[:1], b), Members.of(new), parent)
        return new._replace(memory=PaesMemory(start, iteration * 0, new.rank == 1))

    return lax.cond(iteration + 1 == len(state.x), close_generation, lambda: state)


_RULES = Rules(
    "paes",
    ("grid_depth",),
    _mutate_parent,
    _accept,
    configure=use_binary_operators,
    memory=_make_memory,
    steady_state=True,
    repaired=True,
)
