"""Two algorithms that keep the non-dominated members and fill up with children."""

import jax.numpy as jnp
import numpy as np
from jax import lax

from moga_jax import engine
from moga_jax.backend import Constraints, Key, Objectives, PerMember, Points, RowIndices, take
from moga_jax.baselines import shared
from moga_jax.constraints.violation import measure_each_violation
from moga_jax.engine import Algorithm, Rules
from moga_jax.kernels import prng
from moga_jax.kernels.survival.fronts import compute_ranks
from moga_jax.model import INT_MAX, Members, Options, Problem, Settings, State


def rudolph(problem: Problem, options: Options | None = None) -> Algorithm:
    """Build Rudolph's elitist GA, as Deb et al. (2002) describe it.

    Nothing in it spreads the front.

    The non-dominated of parents and children go on, and other children fill the places left. The
    description leaves open the operators (here SBX and polynomial mutation), mating (at random),
    which children fill up (those with the fewest dominators), and who goes when there are too many
    (children, so that a parent only ever gives way to a point that dominates it).
    """
    return engine.assemble(_RUDOLPH, problem, options)


def ray_tai_seow(problem: Problem, options: Options | None = None) -> Algorithm:
    """Build a GA with Ray, Tai and Seow's constraint handling, as Deb et al. (2002) outline it.

    Members are ranked three times: by the objectives, by the violations, and by both. The feasible
    ones that are best by both go on, and children fill the places left. The outline leaves open the
    rest. Here one parent is drawn by its objective rank, and two suitors by their violation rank.
    The suitor wins on violation rank, then objective rank, then niche count: the members nearer
    than the mean distance between members. A surplus of elite is cut as in `rudolph`. The
    operators are SBX and polynomial mutation, where the original has its own.
    """
    return engine.assemble(_RAY_TAI_SEOW, problem, options)


def _breed_at_random(problem: Problem, options: Settings, state: State, key: Key) -> Points:
    """Breed children from parents that are paired at random."""
    return shared.breed_from_pool(
        problem, options, state, key, shared.shuffle(prng.fold_in(key, 0), state.x)
    )


def assign_priorities(judgement: shared.Judgement, parents: int) -> PerMember:
    """Give each of the parents and then the children its priority for survival.

    It is 0 for a non-dominated parent, and for one non-dominated child that dominates each other
    parent. It is 1 for the other non-dominated children, and 2 for the rest.
    """
    elite = shared.flag_distinct_front(judgement) & (judgement[1] < np.inf)
    index = np.arange(len(elite), dtype=np.int32)
    beats = shared.dominates(judgement, judgement)[:, :parents] & elite[:, None]
    heirs = jnp.where(beats.any(0), lax.argmax(beats, 0, np.int32), -1)
    first = (index < parents) | (index[:, None] == heirs[None]).any(1)
    return jnp.where(elite, jnp.where(first, 0, 1), 2).astype(np.int32)


def _keep_elite_then_children(
    problem: Problem,
    options: Settings,
    state: State,
    children: Members,
    priority: PerMember,
    cost: PerMember,
) -> State:
    """Keep the members of priority 0 and 1, and fill up with children in the order of `cost`.

    The rows are the parents and then the children.
    """
    size, both = len(state.x), engine.merge(state, children)
    filler = jnp.where(np.arange(len(priority)) >= size, 2 + cost, INT_MAX)
    kept = jnp.argsort(jnp.where(priority < 2, priority, filler), stable=True)[:size]
    return shared.replace_population(problem, options, state, children, both.take(kept))


def _accept_rudolph(problem: Problem, options: Settings, state: State, children: Members) -> State:
    """Keep the non-dominated members, and fill up with the children that have the fewest
    dominators."""
    judgement = shared.judge(problem, options, engine.merge(state, children))
    dominators = shared.dominates(judgement, judgement).sum(0, dtype=np.int32)
    priority = assign_priorities(judgement, len(state.x))
    return _keep_elite_then_children(problem, options, state, children, priority, dominators)


def rank_three_ways(
    f: Objectives, violations: Constraints
) -> tuple[PerMember, PerMember, PerMember]:
    """Rank members by their objectives, by their violation of each constraint, and by both."""
    by_violations = (
        compute_ranks(violations, None) if violations.size else jnp.ones(len(f), np.int32)
    )
    return (
        compute_ranks(f, None),
        by_violations,
        compute_ranks(jnp.concatenate([f, violations], 1), None),
    )


def _rank_members(
    problem: Problem, options: Settings, members: Members
) -> tuple[PerMember, PerMember, PerMember]:
    """Rank members by their objectives, by their violations, and by both, from their raw scores."""
    violations = measure_each_violation(members.ineq, members.eq, options.tolerance)
    return rank_three_ways(
        shared.judge(problem, options, members)[0], jnp.concatenate(violations, 1)
    )


def _count_neighbours(f: Objectives) -> PerMember:
    """Count for each member those that are nearer than the mean distance between members."""
    distance = shared.compute_distances(shared.scale_to_unit_box(f))
    return (distance < distance.mean()).sum(0, dtype=np.int32)


def _breed_by_two_ranks(problem: Problem, options: Settings, state: State, key: Key) -> Points:
    """Breed children from one parent chosen by objective rank, and a mate chosen by violation
    rank."""
    by_f, by_violations, _ = _rank_members(problem, options, Members.of(state))
    size, pairs = len(state.x), (len(state.x) + 1) // 2

    def select_by_rank(number: int, rank: PerMember, count: int) -> RowIndices:
        fitness = (rank.max() + 1 - rank).astype(state.x.dtype)
        return shared.select_stochastic_remainder(prng.fold_in(key, number), fitness, count)

    first, second = select_by_rank(1, by_violations, 2 * pairs).reshape(2, -1)
    better = jnp.ones(pairs, bool)
    for cost in (_count_neighbours(state.f), by_f, by_violations):
        lead = take(cost, second) - take(cost, first)
        better = (lead > 0) | ((lead == 0) & better)
    pool = jnp.concatenate([select_by_rank(0, by_f, pairs), jnp.where(better, first, second)])[
        :size
    ]
    return shared.breed_from_pool(problem, options, state, key, take(state.x, pool))


def _accept_ray_tai_seow(
    problem: Problem, options: Settings, state: State, children: Members
) -> State:
    """Keep the feasible non-dominated members, and fill up with children by their combined rank."""
    both = engine.merge(state, children)
    # Only a feasible member can dominate a feasible one by objectives and violations together.
    f, infeasibility = shared.judge(problem, options, both)
    priority = jnp.where(infeasibility == 0, assign_priorities((f, infeasibility), len(state.x)), 2)
    by_both = _rank_members(problem, options, both)[2]
    return _keep_elite_then_children(problem, options, state, children, priority, by_both)


_RUDOLPH = Rules(
    "rudolph",
    shared.CROSSING + shared.CONSTRAINT_RULES,
    _breed_at_random,
    _accept_rudolph,
    configure=shared.check_population_size,
    repaired=True,
)
_RAY_TAI_SEOW = Rules(
    "ray_tai_seow",
    shared.CROSSING,
    _breed_by_two_ranks,
    _accept_ray_tai_seow,
    configure=shared.check_population_size,
    repaired=True,
)
