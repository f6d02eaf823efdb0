"""NSGA-II's loop, with variation that learns which kind of step works on the problem at hand."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from moga_jax import engine
from moga_jax.algorithms.relaxed import Relaxed, next_relaxed
from moga_jax.backend import Key, PerMember, Points, take, total
from moga_jax.constraints import repair
from moga_jax.engine import Algorithm, Parents, Rules
from moga_jax.kernels import credit, differential, draws
from moga_jax.kernels.draws import Stream
from moga_jax.kernels.ranking.survival import by_rank_and_volume
from moga_jax.model import Members, Options, Problem, Settings, State

# The least share of the children that each kind of step makes. Only SBX leaves a local front, and
# that pays too seldom to earn its share.
KINDS = {
    "sbx": 0.25,
    "near_difference": 0.04,
    "far_difference": 0.04,
    "sparse_difference": 0.04,
}
# So many more have one variable drawn anew, since no difference leads back to a valley that the
# whole population has left. That pays too seldom to be learned, and counts as SBX's mutation.
_REDRAWN = 0.04
_RELAXED_SHARE = 0.4  # of the children, where there are constraints
_FOR_EACH_END, _MOST_FOR_ENDS = 3, 0.3  # pairs, and as a share of all pairs


class Memory(NamedTuple):
    success: Array  # (kinds,) each one's recent share of the gain for a child
    relaxed: Relaxed


def _sizes(problem: Problem, options: Options, scored: int) -> dict[str, int | None]:
    """About as many generations as members. An archive keeps the front that so few cannot hold."""
    usual, budget = options.population_size, options.max_evaluations
    if budget is None or not options._leaves_out("population_size"):
        return {}
    size = max(2 * round(math.sqrt(budget) / 2), 4)
    if size >= usual:
        return {}
    # Under noise an archive would take evaluations to score, and it would void pareto_fraction.
    if (
        problem.stochastic
        or options.pareto_fraction != 1
        or not options._leaves_out("archive_size")
    ):
        return {"population_size": size}
    return {"population_size": size, "archive_size": usual}


@engine.sized_by(_sizes)
def adaptive(problem: Problem, options: Options | None = None) -> Algorithm:
    """The algorithm for problems of an unknown kind. It has no settings to tune.

    It learns during the run which of four kinds of step work, thins by hypervolume, and with
    constraints keeps a second population that may break them. `Result.credit` shows what paid.
    Unless `population_size` is given, `minimize` and its like fit it to `max_evaluations`.
    """
    return engine.assemble(ADAPTIVE, problem, options)


def _constrained(state: State) -> bool:
    return bool(state.ineq.size or state.eq.size)


def _kinds(state: State[Memory]) -> PerMember:
    """For each child its place in KINDS, or the next number for a redraw."""
    least = np.array([*KINDS.values(), _REDRAWN], state.x.dtype)
    return credit.step_kinds(state.memory.success, least, state.generation, size=len(state.x))


def _mating(
    problem: Problem, options: Settings, state: State[Memory], key: Key
) -> tuple[Points, Parents, Array]:
    """The breeders, the parents among them, and two others from each child's own population."""
    (size, m), (first, second) = state.f.shape, engine.select(problem, options, state, key)
    others = draws.distinct_pairs(draws.stream(key, Stream.DIFFERENCE_PAIRS), size, size)
    pair = np.arange(len(first), dtype=np.int32)
    # The ends of the front are the first rows. They have no neighbour beyond to pull them along.
    # Before the front has filled, the extra children would let them take over the population.
    filled = 2 * total(state.rank == 1).astype(state.x.dtype) >= options.pareto_fraction * size
    for_ends = pair < min(_FOR_EACH_END * m, _MOST_FOR_ENDS * len(pair))
    first, second = (jnp.where(filled & for_ends, pair % m, rows) for rows in (first, second))
    if not _constrained(state):
        return state.x, Parents(first, second), others
    # Both populations are sorted best first, so the same tournaments serve.
    offset = np.where(pair >= (1 - _RELAXED_SHARE) * len(pair), size, 0).astype(np.int32)
    breeders = jnp.concatenate([state.x, state.memory.relaxed.members.x])
    return (
        breeders,
        Parents(first + offset, second + offset),
        others + np.tile(offset, 2)[None, :size],
    )


def _propose(problem: Problem, options: Settings, state: State[Memory], key: Key) -> Points:
    size, space = len(state.x), problem.space
    breeders, parents, others = _mating(problem, options, state, key)
    x = take(breeders, parents.by_child(size)[:, 0])
    z, codes = (jnp.asarray(space.encoded(rows)) for rows in (x, breeders))
    lb, ub = (space.encoded(side) for side in (space.lb, space.ub))
    kinds, limits = _kinds(state), map(jnp.asarray, (lb, ub))
    step_key = draws.key_words(draws.stream(key, Stream.DIFFERENCES))
    moved, uniform = differential.stepped(step_key, z, kinds, codes, others, *limits)
    children = engine.cross(problem, options, state._replace(x=breeders), key, parents)[:size]
    children = engine.mutate(problem, options, state, key, parents, children)
    ordered = ~space.mask("unordered")[None]  # the others have no differences
    children = jnp.where((kinds[:, None] > 0) & ordered, space.decoded(moved, x), children)
    if not space.has_linear:
        children = differential.short_of_bounds(x, children, space.lb, space.ub, uniform)
    return repair.repair(space, draws.stream(key, Stream.LAST_REPAIR), children, x)


def _parents(problem: Problem, options: Settings, state: State[Memory], key: Key) -> Array:
    """A parent in the relaxed population is -1, and so is the second of a step other than SBX."""
    pairs = _mating(problem, options, state, key)[1].by_child(len(state.x))
    known = (pairs < len(state.x)) & ((_kinds(state) == 0)[:, None] | np.array([[True, False]]))
    return jnp.where(known, pairs, -1)


def _accept(problem: Problem, options: Settings, state: State[Memory], children: Members) -> State:
    survivors = engine.survive(
        problem, options, state, engine.merge(children, state), by_rank_and_volume
    )
    success, relaxed = state.memory
    if _constrained(state):
        relaxed = next_relaxed(problem.space, options, relaxed, children)
    # Other points than those of `ask` say nothing of its steps.
    if len(children.x) == len(state.x) and survivors.rows is not None and state.credit:
        sign = problem.space.signs(state.f.shape[1])[None]
        parents = credit.Parents(state.f * sign, state.rank, state.violation, state.generation)
        outcome = lax.stop_gradient((parents, children.f * sign))
        success, gained = credit.learned(success, *outcome, _kinds(state), survivors.rows)
        state = state._replace(credit={k: state.credit[k] + gained[i] for i, k in enumerate(KINDS)})
    state = state._replace(memory=Memory(success, relaxed))
    return engine.next_generation(problem, options, state, children, survivors)


def _memory(problem: Problem, options: Settings) -> Memory:
    return Memory._make((np.zeros(len(KINDS), problem.dtype), Relaxed.blank(problem, options)))


_TAKES = ("pareto_fraction", "archive_size", "local_search", "initial_scores")
ADAPTIVE = Rules(
    "adaptive",
    _TAKES,
    _propose,
    _accept,
    memory=_memory,
    parents=_parents,
    repaired=True,
    meets_equalities=True,
    credits=tuple(KINDS),
)
