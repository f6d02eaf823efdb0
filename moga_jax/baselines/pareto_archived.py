"""PAES, whose archive is the population."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from moga_jax import engine
from moga_jax.backend import PerMember, Scalar, put
from moga_jax.baselines import shared
from moga_jax.baselines.binary import coded
from moga_jax.engine import Algorithm, Rules
from moga_jax.kernels import prng
from moga_jax.model import Members, Options, Problem, Settings, State


class Walk(NamedTuple):
    parent: Members  # one row
    iteration: Array  # () within the generation
    archived: PerMember  # which members are in the archive


def paes(problem: Problem, options: Options | None = None) -> Algorithm:
    """(1+1)-PAES (Knowles and Corne, 1999), on bit strings, with an archive of `population_size`.

    A generation is `population_size` iterations, so that limits mean the same as for the other
    algorithms; `ask` gives one point at a time. The archive starts as the front of a random first
    population, and the parent as its best member. The grid spans the archive, the parent and the
    child. A child whose cell is no fuller than its parent's takes the parent's place.
    """
    return engine.assemble(_RULES, problem, options)


def decide(
    f: Array, infeasibility: Array, archived: Array, depth: Scalar
) -> tuple[Array, Array, Array]:
    """The rows are the archive's places, then the parent, then the child. Gives whether the child
    becomes the parent, its place in the archive or one past the end, and the new flags."""
    size, present = len(archived), jnp.pad(archived, (0, 2), constant_values=True)
    everyone, child = (f, infeasibility), (f[-1:], infeasibility[-1:])
    covering, covered = (
        shared.covers(everyone, child)[:, 0] & present,
        shared.covers(child, everyone)[0] & present,
    )
    beaten, beats = (covering & ~covered).any(), covered & ~covering
    left = archived & ~beats[:size]

    parts = 2.0**depth
    cells = jnp.minimum(jnp.floor(shared.in_unit_box(f, present) * parts), parts - 1)
    cells = cells.T
    together = left[:, None]
    for cell in cells:
        together &= cell[:size, None] == cell[None]
    crowd = together.sum(0, dtype=np.int32)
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


def _memory(problem: Problem, options: Settings) -> Walk:
    parent = Members.blank(1, problem.n_var, problem.dtype)
    return Walk._make((parent, np.zeros((), np.int32), np.zeros(options.population_size, bool)))


def _mutant(problem: Problem, options: Settings, state: State[Walk], key: Array) -> Array:
    parent, iteration, _ = state.memory
    return engine.mutants(problem, options, state, prng.fold_in(key, iteration), parent.x)


def _accept(problem: Problem, options: Settings, state: State[Walk], child: Members) -> State:
    if len(child.x) != 1:
        raise ValueError("paes asks for one point at a time, so tell it one.")
    (parent, iteration, archived), first = state.memory, state.generation < 0
    rows = Members(*map(jnp.concatenate, zip(Members.of(state), parent, child, strict=True)))
    judgement = shared.judged(problem, options, rows)
    accepted, place, archived = decide(*judgement, archived, options.grid_depth)
    place = jnp.where(first, iteration, place)[None]
    members = jax.tree.map(lambda a, b: put(jnp.asarray(a), place, b), Members.of(state), child)
    parent = jax.tree.map(lambda new, old: jnp.where(accepted, new, old), child, parent)
    state = state._replace(**members._asdict(), memory=Walk(parent, iteration + 1, archived))

    def close_generation() -> State:
        new = engine.next_generation(problem, options, state, members, members)
        start = jax.tree.map(lambda a, b: jnp.where(first, a[:1], b), Members.of(new), parent)
        return new._replace(memory=Walk(start, iteration * 0, new.rank == 1))

    return lax.cond(iteration + 1 == len(state.x), close_generation, lambda: state)


_RULES = Rules(
    "paes",
    ("grid_depth",),
    _mutant,
    _accept,
    configure=coded,
    memory=_memory,
    steady_state=True,
    repaired=True,
)
