"""What the baselines have in common. They compare all pairs in plain matrices."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from moga_jax import engine
from moga_jax.backend import take
from moga_jax.constraints.violation import apply_constraint_handling
from moga_jax.kernels import prng
from moga_jax.kernels.survival import fronts
from moga_jax.model import Members, Problem, Settings, State

MAX_POPULATION = 5000
CROSSING = ("crossover", "crossover_rate", "crossover_index", "archive_size")
CONSTRAINT_RULES = ("constraint_handling", "penalty")


def limited(problem: Problem, options: Settings) -> Settings:
    if options.population_size > MAX_POPULATION:
        raise ValueError(
            f"The baselines take a population_size of at most {MAX_POPULATION:,}, not "
            f"{options.population_size:,}. Lower it, or use nsga2."
        )
    return options


def judged(problem: Problem, options: Settings, members: Members | State) -> tuple[Array, Array]:
    """Objectives to minimise, and the infeasibility that outranks them, by the chosen rule."""
    f, violation = apply_constraint_handling(
        problem.space, options, Members.of(members), options.constraint_handling
    )
    return (f, fronts.measure_infeasibility(f, violation))


def covers(first: tuple[Array, Array], second: tuple[Array, Array]) -> Array:
    """Entry (i, j): member i of `first` is at least as good as member j of `second`."""
    (f, infeasibility), (g, other) = first, second
    no_worse = (infeasibility == 0)[:, None]
    for mine, theirs in zip(f.T, g.T, strict=True):
        no_worse &= mine[:, None] <= theirs[None]
    return no_worse | ((other > 0)[None] & (infeasibility[:, None] <= other[None]))


def dominates(first: tuple[Array, Array], second: tuple[Array, Array]) -> Array:
    """Entry (i, j): member i of `first` dominates member j of `second`."""
    return covers(first, second) & ~covers(second, first).T


def distinct_front(judgement: tuple[Array, Array]) -> Array:
    """The members that none dominates, without those that equal an earlier one."""
    cover = covers(judgement, judgement)
    return ~(cover & (~cover.T | np.triu(np.ones(cover.shape, bool), 1))).any(0)


def in_unit_box(f: Array, among: Array | bool = True) -> Array:
    """Each objective as a share of the finite range of the members `among`."""
    known = jnp.isfinite(f) & jnp.reshape(among, (-1, 1))
    low = jnp.where(known, f, np.inf).min(0, keepdims=True)
    high = jnp.where(known, f, -np.inf).max(0, keepdims=True)
    return jnp.fmin(jnp.fmax((f / 2 - low / 2) / (high / 2 - low / 2), 0), 1)


def distances(points: Array) -> Array:
    columns = points.T
    return jnp.sqrt(((columns[:, :, None] - columns[:, None, :]) ** 2).sum(0))


def shuffled(key: Array, values: Array) -> Array:
    return take(values, jnp.argsort(prng.generate_bits(key, len(values))))


def stochastic_remainder(key: Array, fitness: Array, count: int) -> Array:
    """`count` indices in random order. Each member comes as often as the whole part of its due,
    and once more with the chance of the fraction. One draw settles all fractions together, so
    that the places are exactly filled."""
    order_key, draw_key, pool_key = prng.derive_streams(key, 3)
    order = shuffled(order_key, jnp.arange(len(fitness), dtype=np.int32))
    ends = jnp.cumsum(take(jnp.where(fitness.max() > 0, fitness, 1), order))
    marks = np.arange(count, dtype=ends.dtype) + prng.draw_uniform(draw_key, (), ends.dtype)
    found = (ends[:-1, None] <= (marks * (ends[-1] / count))[None]).sum(0, dtype=np.int32)
    return shuffled(pool_key, take(order, found))


def _in_order(key: Array, count: int, state: State) -> np.ndarray:
    return np.arange(count, dtype=np.int32) % len(state.x)


def offspring(problem: Problem, options: Settings, state: State, key: Array, pool: Array) -> Array:
    """A child for each row of the mating `pool`, whose first half mates with its second."""
    options = options.updated(selection=Partial(_in_order))
    return engine.offspring(problem, options, state._replace(x=pool), key)


def replaced(
    problem: Problem,
    options: Settings,
    state: State,
    children: Members,
    members: Members | None = None,
) -> State:
    """The next generation, which consists of `members`, or else of the children."""
    if len(children.x) != len(state.x):
        raise ValueError(f"This algorithm's tell needs all {len(state.x)} points of ask.")
    return engine.next_generation(problem, options, state, children, members or children)
