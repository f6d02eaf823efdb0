"""NSGA-III (Deb and Jain, 2014), with the constraint handling of Jain and Deb (2014)."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from moga_jax import engine
from moga_jax.backend import Key, Objectives, PerMember, Points, RowMask
from moga_jax.constraints.linear import matmul
from moga_jax.constraints.violation import apply_constraint_handling
from moga_jax.engine import Algorithm, Rules
from moga_jax.kernels import prng, scale
from moga_jax.kernels.survival import rounding
from moga_jax.kernels.survival.fronts import compute_ranks
from moga_jax.model import Members, Options, Problem, Settings, State, limits
from moga_jax.problems.fronts import make_simplex_lattice

MAX_POPULATION = 5000  # every member is compared with every direction
_MOST_OBJECTIVES = 50


def nsga3(problem: Problem, options: Options | None = None) -> Algorithm:
    """Build NSGA-III, which has reference directions in place of crowding, for three or more
    objectives.

    `Options(reference_directions=...)` gives the directions. The default is as many of Das and
    Dennis's as the population holds, with an inner layer where they would all lie on the boundary.
    `crossover_rate` and `crossover_index` are the paper's 1 and 30, unless you set them.
    It follows Deb and Jain (2014), and Jain and Deb (2014) for constraints.
    """
    return engine.assemble(NSGA3, problem, options)


def make_default_directions(m: int, size: int) -> np.ndarray:
    """Return about `size` directions, (directions, m), on one or two layers of Das and Dennis's
    lattice."""
    outer = make_simplex_lattice(m, max(size, m)) if m > 1 else np.ones((1, 1))
    if (outer > 0).all(1).any() or size - len(outer) < m:
        return outer
    return np.r_[outer, (make_simplex_lattice(m, size - len(outer)) + 1 / m) / 2]


def normalise_by_intercepts(
    f: Objectives, among: RowMask, known: Objectives
) -> tuple[Objectives, Objectives]:
    """Normalise objectives by the ideal point and the intercepts of the plane through the extremes.

    Also return that point and those extremes, (m + 1, m). `known` is the same from the last
    generation, or NaN.
    """
    m, rivals = f.shape[1], jnp.concatenate([known[1:], jnp.where(among[:, None], f, np.nan)])
    ideal = jnp.fmin(known[:1], jnp.nanmin(rivals, 0, keepdims=True))
    worst = jnp.nanmax(rivals[m:] - ideal, 0)
    # The last extremes give a steadier unit than the worst members, which may be far out.
    unit = jnp.fmin(jnp.diagonal(known[1:] - ideal), worst)
    unit = jnp.where(unit > 1e-6 * worst, unit, jnp.where(worst > 0, worst, 1))[None]
    z = (rivals - ideal) / unit
    # Distances under a thousandth are ties, or a far point that hugs an axis would win.
    aside = jnp.where(z < 1e-3, 0, 1e6 * z)
    achievement = jnp.where(np.eye(m, dtype=bool)[:, None], z[None], aside[None]).max(2)
    best = jnp.where(jnp.isnan(z).any(1)[None], np.inf, achievement).argmin(1)
    intercepts = unit / jnp.linalg.solve(z[best], jnp.ones(m, f.dtype))[None]
    worst = jnp.where(worst > 0, worst, 1)[None]
    nadir = jnp.where((intercepts > 1e-6 * unit).all(), jnp.minimum(intercepts, worst), worst)
    return (f - ideal) / nadir, jnp.concatenate([ideal, rivals[best]])


def order_by_niche(z: Objectives, directions: Array, level: PerMember, lots: Array) -> PerMember:
    """Return the members in the order in which NSGA-III's niching takes them.

    `directions` is (directions, m). `level` is -1 for members that are in already, 0 for the last
    front and 1 for the rest. The emptiest niche is served first: by its nearest member if it is
    empty, and by a random one otherwise. `lots` is (2, members) random numbers, which break ties
    within a niche and between niches.
    """
    unit = directions / jnp.linalg.norm(directions, axis=1, keepdims=True)
    squares = (z**2).sum(1, keepdims=True) - matmul(z, unit.T) ** 2
    niche, away = squares.argmin(1), squares.min(1)
    same, last = niche[:, None] == niche[None], level == 0
    held = (same & (level < 0)[:, None]).sum(0)
    nearest = last & (held == 0) & ~(same & last[:, None] & (away[:, None] < away[None])).any(0)
    ticket = jnp.where(nearest, lots[0] - 1, lots[0])
    ahead = (same & last[:, None] & (ticket[:, None] < ticket[None])).sum(0)
    return jnp.lexsort((lots[1], held + ahead, level))


def _propose(problem: Problem, options: Settings, state: State, key: Key) -> Points:
    """Breed children from parents that are chosen at random, unless their violations differ."""
    # Mating is at random, except that the smaller violation wins.
    equals = state._replace(rank=state.rank * 0, distance=-state.violation)
    parents = engine.select(problem, options, equals, key)
    x = engine.cross(problem, options, state, key, parents)
    return engine.mutate(problem, options, state, key, parents, x)


def _accept(problem: Problem, options: Settings, state: State[Members], children: Members) -> State:
    """Keep the best fronts of the parents and the children, and fill up from the last by
    niching."""
    pool, size = engine.merge(children, state), len(state.x)
    f, violation = apply_constraint_handling(problem.space, options, pool)
    given, m = options.reference_directions, f.shape[1]
    if given is not None and given.shape[1] != m:
        raise ValueError(
            f"reference_directions has {given.shape[1]} columns, but there are {m} objectives."
        )
    directions = jnp.asarray(make_default_directions(m, size) if given is None else given, f.dtype)
    f = rounding.discount_rounding(
        f, jnp.pad(state.rank == 1, (len(children.x), 0)), state.stall.goes_negative
    )
    rank = compute_ranks(f, violation)
    level = jnp.sign(rank - jnp.sort(rank)[size - 1])
    known = jnp.isfinite(f).all(1)
    if m > _MOST_OBJECTIVES:
        raise ValueError(f"nsga3 takes at most {_MOST_OBJECTIVES} objectives, not {m}. Use nsga2.")
    # Points from before the first feasible one must not stay as landmarks.
    feasible = state.violation[0] == 0
    z, landmarks = normalise_by_intercepts(
        f, known & (rank == 1), jnp.where(feasible, state.memory.f[: m + 1], np.nan)
    )
    # An outlier would become an extreme, and all other members would share a few niches.
    ranges = scale.compute_robust_ranges(
        lax.stop_gradient(jnp.where(rank[:, None] == 1, f, np.nan))
    )
    has_outlier = jnp.any(ranges.has_outlier())
    z = jnp.where(has_outlier, scale.normalise(f, ranges), z)
    landmarks = jnp.where(has_outlier, np.nan, landmarks)
    state = state._replace(
        memory=state.memory._replace(f=jnp.asarray(state.memory.f).at[: m + 1].set(landmarks))
    )
    # `accept` gets no key, but the children differ from seed to seed.
    salt = lax.bitcast_convert_type(
        lax.stop_gradient(children.x.sum().astype(np.float32)), np.uint32
    )
    key = prng.fold_in(jnp.stack([salt, salt]), state.evaluations)
    lots = prng.draw_uniform(key, (2, len(f)), f.dtype)
    order = order_by_niche(jnp.where(known[:, None], z, 1e9), directions, level, lots)
    return engine.next_generation(problem, options, state, children, pool.take(order[:size]))


def _make_memory(problem: Problem, options: Settings) -> Members:
    """Make the memory whose first rows of `f` hold the ideal point and the extremes, for
    minimising."""
    return Members.blank(_MOST_OBJECTIVES + 1, 0, problem.dtype)


def _check_sizes(problem: Problem, options: Settings) -> Settings:
    """Raise an error if the population or the directions are too many, and else return the
    options."""
    if options.population_size > MAX_POPULATION:
        raise ValueError(
            f"nsga3 takes a population_size of at most {MAX_POPULATION:,}. Lower it, or use nsga2."
        )
    if (given := options.reference_directions) is not None:
        what = f"reference_directions, with {len(given):,} rows for this population_size,"
        pairs = 2 * options.population_size * len(given)
        limits.check_memory(
            3 * pairs * problem.dtype.itemsize, what, "Give about one row a member."
        )
    return options


_TAKES = (
    "reference_directions",
    "archive_size",
    "initial_scores",
    "crossover",
    "crossover_rate",
    "crossover_index",
)
# With NSGA-II's rate, the uncrossed copies take over while the front is still a local one.
_DEFAULTS = Options(crossover_rate=1, crossover_index=30)
NSGA3 = Rules(
    "nsga3",
    _TAKES,
    _propose,
    _accept,
    configure=_check_sizes,
    memory=_make_memory,
    defaults=_DEFAULTS,
)
