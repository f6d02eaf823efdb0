"""The early algorithms. Children replace their parents, so they differ only in selection."""

import functools
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from moga_jax import engine
from moga_jax.backend import put, take
from moga_jax.baselines import shared
from moga_jax.baselines.binary import coded
from moga_jax.constraints.repair import compute_search_widths
from moga_jax.engine import Algorithm, Rules
from moga_jax.kernels import prng
from moga_jax.kernels.survival.fronts import compute_ranks
from moga_jax.model import Options, Problem, Settings, State

_STEP_DOWN = 0.99


def nsga(problem: Problem, options: Options | None = None) -> Algorithm:
    """NSGA (Srinivas and Deb, 1994): each front shares a dummy fitness among nearby variables.

    The paper asks only that a front's dummy fitness be below the least shared fitness of the front
    before; here it is 0.99 of that. The default `sigma_share` gives ten niches within the bounds:
    half their diagonal over 10^(1/n). The paper ran with `bits=32`, `crossover_rate=1` and
    `mutation_rate=0`.
    """
    return engine.assemble(_NSGA, problem, options)


def vega(problem: Problem, options: Options | None = None) -> Algorithm:
    """VEGA (Schaffer, 1984): each objective fills an equal share of the mating pool.

    The paper does not say how an objective becomes a fitness. Here it is the lead over the worst
    feasible member, or over the worst violation while there is none.
    """
    return engine.assemble(_VEGA, problem, options)


def fonseca_fleming(problem: Problem, options: Options | None = None) -> Algorithm:
    """MOGA (Fonseca and Fleming, 1993): a member's rank is one more than its dominators.

    Fitness falls linearly with the place in that order. Each rank's total is then divided among
    its members by sharing on the objectives, scaled to their ranges. The default `sigma_share` is
    the size at which a front has as many niches as there are members.
    """
    return engine.assemble(_MOGA, problem, options)


def npga(problem: Problem, options: Options | None = None) -> Algorithm:
    """NPGA (Horn, Nafpliotis and Goldberg, 1994): tournaments against a random comparison set.

    If the set dominates just one of two rivals, the other wins. Otherwise the winner has fewer
    members within `sigma_share`, which is measured as in `fonseca_fleming`. The set has
    `comparison_size` members, drawn with replacement.
    """
    return engine.assemble(_NPGA, problem, options)


def niche_counts(points: Array, rank: Array, sigma: Array) -> Array:
    """The sum of 1 - (d / sigma)^2 over the members of one's rank within sigma, oneself too."""
    distance = shared.distances(points)
    sharing = jnp.where(distance < sigma, 1 - (distance / sigma) ** 2, 0)
    return jnp.maximum(jnp.where(rank[:, None] == rank[None], sharing, 0).sum(0), 1)


def dummy_fitness(x: Array, rank: Array, sigma: Array) -> Array:
    """Shared fitness, where the first front's dummy value is 1."""
    counts = niche_counts(x, rank, sigma)
    fullest = put(jnp.ones(len(x) + 1, x.dtype), rank, counts, lax.scatter_max)
    dummies = jnp.cumprod(_STEP_DOWN / fullest) / _STEP_DOWN
    return take(dummies, rank - 1) / counts


def _by_dummy_fitness(problem: Problem, options: Settings, state: State, key: Array) -> Array:
    usual = jnp.linalg.norm(compute_search_widths(problem.space)) / (2 * 10 ** (1 / problem.n_var))
    sigma = usual if options.sigma_share is None else options.sigma_share
    rank = compute_ranks(*shared.judged(problem, options, state))
    return shared.stochastic_remainder(key, dummy_fitness(state.x, rank, sigma), len(state.x))


def by_each_objective(key: Array, f: Array, infeasibility: Array) -> Array:
    (size, m), feasible = f.shape, infeasibility == 0
    costs = jnp.where(
        feasible.any(), jnp.where(feasible[:, None], f, np.nan), infeasibility[:, None]
    )
    leads = 1 - shared.in_unit_box(costs) + 1e-6
    leads = jnp.where(costs < np.inf, leads, 0)
    *keys, pool_key = (prng.fold_in(key, j) for j in range(m + 1))
    parts = [
        shared.stochastic_remainder(keys[j], leads[:, j], count)
        for j in range(m)
        if (count := (size + j) // m)
    ]
    return shared.shuffled(pool_key, jnp.concatenate(parts))


def _by_each_objective(problem: Problem, options: Settings, state: State, key: Array) -> Array:
    return by_each_objective(key, *shared.judged(problem, options, state))


def _objective_niche(options: Settings, size: int, m: int) -> Array:
    """The default is the s that solves (1 + s)^m - 1 = size x s^m (Fonseca and Fleming)."""
    sigma = 1 / size
    for _ in range(100 * (m > 1)):
        sigma = min((((1 + sigma) ** m - 1) / sigma / size) ** (1 / (m - 1)), 1)
    return jnp.asarray(sigma) if options.sigma_share is None else options.sigma_share


def rank_fitness(f: Array, infeasibility: Array, sigma: Array) -> Array:
    rank = shared.dominates((f, infeasibility), (f, infeasibility)).sum(0, dtype=np.int32)
    same = rank[:, None] == rank[None]
    better, peers = (mask.sum(0, dtype=f.dtype) for mask in (rank[:, None] < rank[None], same))
    average = len(f) - better - (peers - 1) / 2
    share = 1 / niche_counts(
        shared.in_unit_box(f, infeasibility == infeasibility.min()), rank, sigma
    )
    return average * peers * share / jnp.where(same, share[:, None], 0).sum(0)


def _by_rank_fitness(problem: Problem, options: Settings, state: State, key: Array) -> Array:
    f, infeasibility = shared.judged(problem, options, state)
    fitness = rank_fitness(f, infeasibility, _objective_niche(options, *f.shape))
    return shared.stochastic_remainder(key, fitness, len(f))


def niched_winners(
    f: Array, infeasibility: Array, rivals: Array, judges: Array, sigma: Array
) -> Array:
    """`rivals` is (2, tournaments), and `judges` is (comparison size, tournaments)."""
    beats = shared.dominates((f, infeasibility), (f, infeasibility)).ravel()
    beaten = take(beats, judges[:, None] * len(f) + rivals[None]).any(0)
    near = shared.distances(shared.in_unit_box(f, infeasibility == infeasibility.min())) < sigma
    crowd = take(near.sum(0, dtype=np.int32), rivals)
    first_wins = jnp.where(beaten[0] == beaten[1], crowd[0] <= crowd[1], beaten[1])
    return jnp.where(first_wins, rivals[0], rivals[1])


def _by_tournaments(problem: Problem, options: Settings, state: State, key: Array) -> Array:
    f, infeasibility = shared.judged(problem, options, state)
    size, (rival_key, judge_key) = len(f), prng.derive_streams(key, 2)
    count = options.comparison_size or max(size // 10, 1)
    judges = prng.to_integers(prng.generate_bits(judge_key, count * size), size).reshape(
        count, size
    )
    rivals = prng.draw_distinct_pairs(rival_key, size, size)
    return niched_winners(f, infeasibility, rivals, judges, _objective_niche(options, *f.shape))


def _children(
    select: Callable[..., Array], problem: Problem, options: Settings, state: State, key: Array
) -> Array:
    chosen = select(problem, options, state, prng.fold_in(key, 0))
    return shared.offspring(problem, options, state, key, take(state.x, chosen))


def _rules(name: str, select: Callable[..., Array], *takes: str) -> Rules:
    takes += shared.CROSSING + shared.CONSTRAINT_RULES
    return Rules(
        name,
        takes,
        functools.partial(_children, select),
        shared.replaced,
        configure=coded,
        repaired=True,
    )


_NSGA = _rules("nsga", _by_dummy_fitness, "sigma_share")
_VEGA = _rules("vega", _by_each_objective)
_MOGA = _rules("fonseca_fleming", _by_rank_fitness, "sigma_share")
_NPGA = _rules("npga", _by_tournaments, "sigma_share", "comparison_size")
