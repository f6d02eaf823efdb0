"""The early algorithms. Children replace their parents, so they differ only in selection."""

import functools
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from moga_jax import engine
from moga_jax.backend import Array0d, Key, Objectives, PerMember, Points, RowIndices, put, take
from moga_jax.baselines import shared
from moga_jax.baselines.binary import use_binary_operators
from moga_jax.constraints.repair import compute_search_widths
from moga_jax.engine import Algorithm, Rules
from moga_jax.kernels import prng
from moga_jax.kernels.survival.fronts import compute_ranks
from moga_jax.model import Options, Problem, Settings, State

_STEP_DOWN = 0.99


def nsga(problem: Problem, options: Options | None = None) -> Algorithm:
    """Build NSGA (Srinivas and Deb, 1994), in which a front shares a dummy fitness among
    neighbours.

    The paper asks only that a front's dummy fitness be below the least shared fitness of the front
    before; here it is 0.99 of that. The default `sigma_share` gives ten niches within the bounds:
    half their diagonal over 10^(1/n). The paper ran with `bits=32`, `crossover_rate=1` and
    `mutation_rate=0`.
    """
    return engine.assemble(_NSGA, problem, options)


def vega(problem: Problem, options: Options | None = None) -> Algorithm:
    """Build VEGA (Schaffer, 1984), in which each objective fills an equal share of the mating pool.

    The paper does not say how an objective becomes a fitness. Here it is the lead over the worst
    feasible member, or over the worst violation while there is none.
    """
    return engine.assemble(_VEGA, problem, options)


def fonseca_fleming(problem: Problem, options: Options | None = None) -> Algorithm:
    """Build MOGA (Fonseca and Fleming, 1993), in which a rank is one more than the count of
    dominators.

    Fitness falls linearly with the place in that order. Each rank's total is then divided among
    its members by sharing on the objectives, scaled to their ranges. The default `sigma_share` is
    the size at which a front has as many niches as there are members.
    """
    return engine.assemble(_MOGA, problem, options)


def npga(problem: Problem, options: Options | None = None) -> Algorithm:
    """Build NPGA (Horn, Nafpliotis and Goldberg, 1994), whose tournaments use a random comparison
    set.

    If the set dominates just one of two rivals, the other wins. Otherwise the winner has fewer
    members within `sigma_share`, which is measured as in `fonseca_fleming`. The set has
    `comparison_size` members, drawn with replacement.
    """
    return engine.assemble(_NPGA, problem, options)


def compute_niche_counts(points: Points | Objectives, rank: PerMember, sigma: Array0d) -> PerMember:
    """Sum the sharing function 1 - (d / sigma)^2 over each row's own rank, itself included."""
    distance = shared.compute_distances(points)
    sharing = jnp.where(distance < sigma, 1 - (distance / sigma) ** 2, 0)
    return jnp.maximum(jnp.where(rank[:, None] == rank[None], sharing, 0).sum(0), 1)


def share_dummy_fitness(x: Points, rank: PerMember, sigma: Array0d) -> PerMember:
    """Return NSGA's shared fitness, where the first front's dummy value is 1."""
    counts = compute_niche_counts(x, rank, sigma)
    fullest = put(jnp.ones(len(x) + 1, x.dtype), rank, counts, lax.scatter_max)
    dummies = jnp.cumprod(_STEP_DOWN / fullest) / _STEP_DOWN
    return take(dummies, rank - 1) / counts


def _select_nsga(problem: Problem, options: Settings, state: State, key: Key) -> RowIndices:
    """Select a mating pool in proportion to NSGA's shared fitness."""
    usual = jnp.linalg.norm(compute_search_widths(problem.space)) / (2 * 10 ** (1 / problem.n_var))
    sigma = usual if options.sigma_share is None else options.sigma_share
    rank = compute_ranks(*shared.judge(problem, options, state))
    return shared.select_stochastic_remainder(
        key, share_dummy_fitness(state.x, rank, sigma), len(state.x)
    )


def select_by_each_objective(key: Key, f: Objectives, infeasibility: PerMember) -> RowIndices:
    """Fill an equal share of a mating pool by each objective, and shuffle the pool."""
    (size, m), feasible = f.shape, infeasibility == 0
    costs = jnp.where(
        feasible.any(), jnp.where(feasible[:, None], f, np.nan), infeasibility[:, None]
    )
    leads = 1 - shared.scale_to_unit_box(costs) + 1e-6
    leads = jnp.where(costs < np.inf, leads, 0)
    *keys, pool_key = (prng.fold_in(key, j) for j in range(m + 1))
    parts = [
        shared.select_stochastic_remainder(keys[j], leads[:, j], count)
        for j in range(m)
        if (count := (size + j) // m)
    ]
    return shared.shuffle(pool_key, jnp.concatenate(parts))


def _select_vega(problem: Problem, options: Settings, state: State, key: Key) -> RowIndices:
    """Select VEGA's mating pool from a state."""
    return select_by_each_objective(key, *shared.judge(problem, options, state))


def _choose_niche_radius(options: Settings, size: int, m: int) -> Array0d:
    """Return `sigma_share`, or by default the s that solves (1 + s)^m - 1 = size x s^m (Fonseca and
    Fleming)."""
    sigma = 1 / size
    for _ in range(100 * (m > 1)):
        sigma = min((((1 + sigma) ** m - 1) / sigma / size) ** (1 / (m - 1)), 1)
    return jnp.asarray(sigma) if options.sigma_share is None else options.sigma_share


def share_rank_fitness(f: Objectives, infeasibility: PerMember, sigma: Array0d) -> PerMember:
    """Return MOGA's fitness: linear in the order of the ranks, and shared within each rank."""
    rank = shared.dominates((f, infeasibility), (f, infeasibility)).sum(0, dtype=np.int32)
    same = rank[:, None] == rank[None]
    better, peers = (mask.sum(0, dtype=f.dtype) for mask in (rank[:, None] < rank[None], same))
    average = len(f) - better - (peers - 1) / 2
    share = 1 / compute_niche_counts(
        shared.scale_to_unit_box(f, infeasibility == infeasibility.min()), rank, sigma
    )
    return average * peers * share / jnp.where(same, share[:, None], 0).sum(0)


def _select_moga(problem: Problem, options: Settings, state: State, key: Key) -> RowIndices:
    """Select a mating pool in proportion to MOGA's shared fitness."""
    f, infeasibility = shared.judge(problem, options, state)
    fitness = share_rank_fitness(f, infeasibility, _choose_niche_radius(options, *f.shape))
    return shared.select_stochastic_remainder(key, fitness, len(f))


def pick_niched_winners(
    f: Objectives, infeasibility: PerMember, rivals: Array, judges: Array, sigma: Array0d
) -> RowIndices:
    """Decide NPGA's tournaments by dominance against a comparison set, and then by niche count.

    `rivals` is (2, tournaments), and `judges` is (comparison size, tournaments).
    """
    beats = shared.dominates((f, infeasibility), (f, infeasibility)).ravel()
    beaten = take(beats, judges[:, None] * len(f) + rivals[None]).any(0)
    near = (
        shared.compute_distances(shared.scale_to_unit_box(f, infeasibility == infeasibility.min()))
        < sigma
    )
    crowd = take(near.sum(0, dtype=np.int32), rivals)
    first_wins = jnp.where(beaten[0] == beaten[1], crowd[0] <= crowd[1], beaten[1])
    return jnp.where(first_wins, rivals[0], rivals[1])


def _select_npga(problem: Problem, options: Settings, state: State, key: Key) -> RowIndices:
    """Select a mating pool by NPGA's tournaments."""
    f, infeasibility = shared.judge(problem, options, state)
    size, (rival_key, judge_key) = len(f), prng.derive_streams(key, 2)
    count = options.comparison_size or max(size // 10, 1)
    judges = prng.to_integers(prng.generate_bits(judge_key, count * size), size).reshape(
        count, size
    )
    rivals = prng.draw_distinct_pairs(rival_key, size, size)
    return pick_niched_winners(
        f, infeasibility, rivals, judges, _choose_niche_radius(options, *f.shape)
    )


def _breed(
    select: Callable[..., Array], problem: Problem, options: Settings, state: State, key: Key
) -> Points:
    """Breed a population of children from the mating pool that `select` chooses."""
    chosen = select(problem, options, state, prng.fold_in(key, 0))
    return shared.breed_from_pool(problem, options, state, key, take(state.x, chosen))


def _make_rules(name: str, select: Callable[..., Array], *takes: str) -> Rules:
    """Make the rules of a generational GA on bit strings with this selection."""
    takes += shared.CROSSING + shared.CONSTRAINT_RULES
    return Rules(
        name,
        takes,
        functools.partial(_breed, select),
        shared.replace_population,
        configure=use_binary_operators,
        repaired=True,
    )


_NSGA = _make_rules("nsga", _select_nsga, "sigma_share")
_VEGA = _make_rules("vega", _select_vega)
_MOGA = _make_rules("fonseca_fleming", _select_moga, "sigma_share")
_NPGA = _make_rules("npga", _select_npga, "sigma_share", "comparison_size")
