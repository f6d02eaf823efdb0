"""Two algorithms that keep the non-dominated members and fill up with children."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from moga_jax import engine
from moga_jax.backend import take
from moga_jax.baselines import shared
from moga_jax.constraints.violation import measure_each_violation
from moga_jax.engine import Algorithm, Rules
from moga_jax.kernels import prng
from moga_jax.kernels.survival.fronts import compute_ranks
from moga_jax.model import INT_MAX, Members, Options, Problem, Settings, State


def rudolph(problem: Problem, options: Options | None = None) -> Algorithm:
    """Rudolph's elitist GA, as Deb et al. (2002) describe it. Nothing in it spreads the front.

    The non-dominated of parents and children go on, and other children fill the places left. The
    description leaves open the operators (here SBX and polynomial mutation), mating (at random),
    which children fill up (those with the fewest dominators), and who goes when there are too many
    (children, so that a parent only ever gives way to a point that dominates it).
    """
    return engine.assemble(_RUDOLPH, problem, options)


def ray_tai_seow(problem: Problem, options: Options | None = None) -> Algorithm:
    """Ray, Tai and Seow's handling of constraints, as Deb et al. (2002) outline it.

    Members are ranked three times: by the objectives, by the violations, and by both. The feasible
    ones that are best by both go on, and children fill the places left. The outline leaves open the
    rest. Here one parent is drawn by its objective rank, and two suitors by their violation rank.
    The suitor wins on violation rank, then objective rank, then niche count: the members nearer
    than the mean distance between members. A surplus of elite is cut as in `rudolph`. The
    operators are SBX and polynomial mutation, where the original has its own.
    """
    return engine.assemble(_RAY_TAI_SEOW, problem, options)


def _at_random(problem: Problem, options: Settings, state: State, key: Array) -> Array:
    return shared.offspring(
        problem, options, state, key, shared.shuffled(prng.fold_in(key, 0), state.x)
    )


def claims(judgement: tuple[Array, Array], parents: int) -> Array:
    """0 for a non-dominated parent, and for one heir of each other parent: a non-dominated child
    that dominates it. 1 for the other non-dominated children, and 2 for the rest."""
    elite = shared.distinct_front(judgement) & (judgement[1] < np.inf)
    index = np.arange(len(elite), dtype=np.int32)
    beats = shared.dominates(judgement, judgement)[:, :parents] & elite[:, None]
    heirs = jnp.where(beats.any(0), lax.argmax(beats, 0, np.int32), -1)
    first = (index < parents) | (index[:, None] == heirs[None]).any(1)
    return jnp.where(elite, jnp.where(first, 0, 1), 2).astype(np.int32)


def _elite_then_children(
    problem: Problem, options: Settings, state: State, children: Members, claim: Array, cost: Array
) -> State:
    """The rows are the parents and then the children, who fill up in the order of `cost`."""
    size, both = len(state.x), engine.merge(state, children)
    filler = jnp.where(np.arange(len(claim)) >= size, 2 + cost, INT_MAX)
    kept = jnp.argsort(jnp.where(claim < 2, claim, filler), stable=True)[:size]
    return shared.replaced(problem, options, state, children, both.take(kept))


def _rudolph_survivors(
    problem: Problem, options: Settings, state: State, children: Members
) -> State:
    judgement = shared.judged(problem, options, engine.merge(state, children))
    dominators = shared.dominates(judgement, judgement).sum(0, dtype=np.int32)
    claim = claims(judgement, len(state.x))
    return _elite_then_children(problem, options, state, children, claim, dominators)


def three_ranks(f: Array, violations: Array) -> tuple[Array, Array, Array]:
    """By the objectives, by the violation of each constraint, and by both."""
    by_violations = (
        compute_ranks(violations, None) if violations.size else jnp.ones(len(f), np.int32)
    )
    return (
        compute_ranks(f, None),
        by_violations,
        compute_ranks(jnp.concatenate([f, violations], 1), None),
    )


def _ranks(problem: Problem, options: Settings, members: Members) -> tuple[Array, Array, Array]:
    violations = measure_each_violation(members.ineq, members.eq, options.tolerance)
    return three_ranks(shared.judged(problem, options, members)[0], jnp.concatenate(violations, 1))


def _niche_counts(f: Array) -> Array:
    distance = shared.distances(shared.in_unit_box(f))
    return (distance < distance.mean()).sum(0, dtype=np.int32)


def _by_two_ranks(problem: Problem, options: Settings, state: State, key: Array) -> Array:
    by_f, by_violations, _ = _ranks(problem, options, Members.of(state))
    size, pairs = len(state.x), (len(state.x) + 1) // 2

    def drawn(number: int, rank: Array, count: int) -> Array:
        fitness = (rank.max() + 1 - rank).astype(state.x.dtype)
        return shared.stochastic_remainder(prng.fold_in(key, number), fitness, count)

    first, second = drawn(1, by_violations, 2 * pairs).reshape(2, -1)
    better = jnp.ones(pairs, bool)
    for cost in (_niche_counts(state.f), by_f, by_violations):
        lead = take(cost, second) - take(cost, first)
        better = (lead > 0) | ((lead == 0) & better)
    pool = jnp.concatenate([drawn(0, by_f, pairs), jnp.where(better, first, second)])[:size]
    return shared.offspring(problem, options, state, key, take(state.x, pool))


def _feasible_elite(problem: Problem, options: Settings, state: State, children: Members) -> State:
    both = engine.merge(state, children)
    # Only a feasible member can dominate a feasible one by objectives and violations together.
    f, infeasibility = shared.judged(problem, options, both)
    claim = jnp.where(infeasibility == 0, claims((f, infeasibility), len(state.x)), 2)
    by_both = _ranks(problem, options, both)[2]
    return _elite_then_children(problem, options, state, children, claim, by_both)


_RUDOLPH = Rules(
    "rudolph",
    shared.CROSSING + shared.CONSTRAINT_RULES,
    _at_random,
    _rudolph_survivors,
    configure=shared.limited,
    repaired=True,
)
_RAY_TAI_SEOW = Rules(
    "ray_tai_seow",
    shared.CROSSING,
    _by_two_ranks,
    _feasible_elite,
    configure=shared.limited,
    repaired=True,
)
