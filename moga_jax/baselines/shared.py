"""What the baselines have in common. They compare all pairs of members in plain matrices.

A `Judgement` is the members' objectives, to be minimised, and the infeasibility that outranks them.
"""

import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from moga_jax import engine
from moga_jax.backend import (
    Key,
    Objectives,
    Pairwise,
    PerMember,
    Points,
    RowData,
    RowIndices,
    RowMask,
    take,
)
from moga_jax.constraints.violation import apply_constraint_handling
from moga_jax.kernels import prng
from moga_jax.kernels.survival import fronts
from moga_jax.model import Members, Problem, Settings, State

Judgement = tuple[Objectives, PerMember]

MAX_POPULATION = 5000
CROSSING = ("crossover", "crossover_rate", "crossover_index", "archive_size")
CONSTRAINT_RULES = ("constraint_handling", "penalty")


def check_population_size(problem: Problem, options: Settings) -> Settings:
    """Raise an error if the population is too large for a baseline, and else return the options."""
    if options.population_size > MAX_POPULATION:
        raise ValueError(
            f"The baselines take a population_size of at most {MAX_POPULATION:,}, not "
            f"{options.population_size:,}. Lower it, or use nsga2."
        )
    return options


def judge(problem: Problem, options: Settings, members: Members | State) -> Judgement:
    """Return the members' objectives and infeasibility under the chosen constraint handling."""
    f, violation = apply_constraint_handling(
        problem.space, options, Members.of(members), options.constraint_handling
    )
    return (f, fronts.measure_infeasibility(f, violation))


def covers(first: Judgement, second: Judgement) -> Pairwise:
    """Return the matrix whose entry (i, j) says that i of `first` is at least as good as j of
    `second`."""
    (f, infeasibility), (g, other) = first, second
    no_worse = (infeasibility == 0)[:, None]
    for mine, theirs in zip(f.T, g.T, strict=True):
        no_worse &= mine[:, None] <= theirs[None]
    return no_worse | ((other > 0)[None] & (infeasibility[:, None] <= other[None]))


def dominates(first: Judgement, second: Judgement) -> Pairwise:
    """Return the matrix whose entry (i, j) says that i of `first` dominates j of `second`."""
    return covers(first, second) & ~covers(second, first).T


def flag_distinct_front(judgement: Judgement) -> RowMask:
    """Flag the members that no other dominates, without those that equal an earlier one."""
    cover = covers(judgement, judgement)
    return ~(cover & (~cover.T | np.triu(np.ones(cover.shape, bool), 1))).any(0)


def scale_to_unit_box(f: Objectives, among: RowMask | bool = True) -> Objectives:
    """Scale each objective to [0, 1], by the finite range of the members in the mask `among`."""
    known = jnp.isfinite(f) & jnp.reshape(among, (-1, 1))
    low = jnp.where(known, f, np.inf).min(0, keepdims=True)
    high = jnp.where(known, f, -np.inf).max(0, keepdims=True)
    return jnp.fmin(jnp.fmax((f / 2 - low / 2) / (high / 2 - low / 2), 0), 1)


def compute_distances(points: Points | Objectives) -> Pairwise:
    """Return the Euclidean distance between each pair of rows."""
    columns = points.T
    return jnp.sqrt(((columns[:, :, None] - columns[:, None, :]) ** 2).sum(0))


def shuffle(key: Key, values: RowData) -> RowData:
    """Return the rows of an array in random order."""
    return take(values, jnp.argsort(prng.generate_bits(key, len(values))))


def select_stochastic_remainder(key: Key, fitness: PerMember, count: int) -> RowIndices:
    """Select `count` members in proportion to their fitness, and return them in random order.

    Each comes as often as the integer part of its expected count, and once more with the
    probability of the fraction. One random number settles all fractions together, so that exactly
    `count` are chosen.
    """
    order_key, draw_key, pool_key = prng.derive_streams(key, 3)
    order = shuffle(order_key, jnp.arange(len(fitness), dtype=np.int32))
    ends = jnp.cumsum(take(jnp.where(fitness.max() > 0, fitness, 1), order))
    marks = np.arange(count, dtype=ends.dtype) + prng.draw_uniform(draw_key, (), ends.dtype)
    found = (ends[:-1, None] <= (marks * (ends[-1] / count))[None]).sum(0, dtype=np.int32)
    return shuffle(pool_key, take(order, found))


def _select_in_order(key: Key, count: int, state: State) -> np.ndarray:
    """Select the members in their own order, from a mating pool that is chosen already."""
    return np.arange(count, dtype=np.int32) % len(state.x)


def breed_from_pool(
    problem: Problem, options: Settings, state: State, key: Key, pool: Points
) -> Points:
    """Breed a child for each row of the mating `pool`, whose first half mates with its second."""
    options = options.updated(selection=Partial(_select_in_order))
    return engine.offspring(problem, options, state._replace(x=pool), key)


def replace_population(
    problem: Problem,
    options: Settings,
    state: State,
    children: Members,
    members: Members | None = None,
) -> State:
    """Return the next generation, which consists of `members`, or else of the children."""
    if len(children.x) != len(state.x):
        raise ValueError(f"This algorithm's tell needs all {len(state.x)} points of ask.")
    return engine.next_generation(problem, options, state, children, members or children)
