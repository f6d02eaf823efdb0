"""SPEA. `State.memory` is the external set, and `State.archive` is that and the population."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from moga_jax import engine
from moga_jax.backend import Key, Objectives, PerMember, Points, RowMask, sum_vector, take
from moga_jax.baselines import shared
from moga_jax.baselines.binary import use_binary_operators
from moga_jax.engine import Algorithm, Rules
from moga_jax.kernels import prng
from moga_jax.model import Members, Options, Problem, Settings, State


def spea(problem: Problem, options: Options | None = None) -> Algorithm:
    """Build SPEA (Zitzler and Thiele, 1999) on bit strings.

    An external set keeps up to `external_size` non-dominated points, pruned by average-linkage
    clustering, and joins the population in binary tournaments. As in Deb et al. (2002), who use a
    population of 80, the front is that of both together. Clustering here measures objectives scaled
    to the set's range, so that their units do not matter.
    """
    return engine.assemble(_RULES, problem, options)


def compute_strength_fitness(
    external: shared.Judgement, population: shared.Judgement
) -> tuple[PerMember, PerMember]:
    """Return the fitness of the external points and of the members. Lower is better.

    An external point has its strength: the share of the population that it covers. A member has 1
    more than the strengths of the external points that cover it.
    """
    cover = shared.covers(external, population)
    strength = cover.sum(1, dtype=external[0].dtype) / (len(population[0]) + 1)
    return strength, 1 + jnp.where(cover, strength[:, None], 0).sum(0)


def choose_representatives(points: Objectives, among: RowMask, count: int) -> RowMask:
    """Cluster the points `among` into at most `count`, and flag the most central point of each
    cluster."""
    size, distance = len(points), shared.compute_distances(points)
    index = jnp.arange(size, dtype=np.int32)

    def merge_nearest_clusters(
        _: Array, carry: tuple[Array, Array, Array]
    ) -> tuple[Array, Array, Array]:
        """Merge the two clusters with the least average linkage."""
        linkage, sizes, cluster = carry
        a = lax.argmin((linkage.min(0)), 0, np.int32)
        b = lax.argmin(linkage[a], 0, np.int32)
        joint = sizes[a] + sizes[b]
        row = (sizes[a] * linkage[a] + sizes[b] * linkage[b]) / joint  # inf at a and at b
        linkage = jnp.where(
            index[:, None] == a, row[None], jnp.where(index[None] == a, row[:, None], linkage)
        )
        linkage = jnp.where((index[:, None] == b) | (index[None] == b), np.inf, linkage)
        return linkage, sizes.at[a].set(joint), jnp.where(cluster == b, a, cluster)

    apart = among[:, None] & among[None] & ~np.eye(size, dtype=bool)
    start = jnp.where(apart, distance, np.inf), jnp.ones(size, points.dtype), index
    cluster = lax.fori_loop(np.int32(count), sum_vector(among), merge_nearest_clusters, start)[2]
    together = cluster[:, None] == cluster[None]
    remoteness = jnp.where(together, distance, 0).sum(0)
    return among & (
        lax.argmin(jnp.where(together, remoteness[:, None], np.inf), 0, np.int32) == index
    )


def _get_external_size(options: Settings) -> int:
    """Return `external_size`, or by default a quarter of the population."""
    return options.external_size or max(options.population_size // 4, 1)


def _configure(problem: Problem, options: Settings) -> Settings:
    """Use the binary operators, and an archive that holds the population and the external set."""
    both = options.population_size + _get_external_size(options)
    return use_binary_operators(problem, options).updated(archive_size=both)


def _make_memory(problem: Problem, options: Settings) -> Members:
    """Make an empty external set."""
    return Members.blank(_get_external_size(options), problem.n_var, problem.dtype)


def _breed(problem: Problem, options: Settings, state: State[Members], key: Key) -> Points:
    """Breed children from binary tournaments among the population and the external set."""
    external = state.memory
    judgement = shared.judge(problem, options, external)
    strength, fitness = compute_strength_fitness(judgement, shared.judge(problem, options, state))
    # The slots in use come first, and only those enter a tournament.
    fitness, size = jnp.concatenate([fitness, strength]), len(state.x)
    entrants = size + sum_vector(judgement[1] < np.inf)
    first, second = prng.to_integers(
        prng.generate_bits(prng.fold_in(key, 0), 2 * size), entrants
    ).reshape(2, -1)
    chosen = jnp.where(take(fitness, first) <= take(fitness, second), first, second)
    pool = take(jnp.concatenate([state.x, external.x]), chosen)
    return shared.breed_from_pool(problem, options, state, key, pool)


def _accept(problem: Problem, options: Settings, state: State[Members], children: Members) -> State:
    """Update and prune the external set, and replace the population by the children."""
    old = state.memory
    both = engine.merge(old, children)
    f, infeasibility = shared.judge(problem, options, both)
    front = shared.flag_distinct_front((f, infeasibility)) & (infeasibility < np.inf)
    kept = choose_representatives(shared.scale_to_unit_box(f, front), front, len(old.x))
    order = jnp.argsort(~kept, stable=True)[: len(old.x)]
    external = both.take(order)
    external = external._replace(f=jnp.where(take(kept, order)[:, None], external.f, np.nan))
    new = shared.replace_population(problem, options, state._replace(archive=None), children)
    everyone = engine.ranked(problem, options, engine.merge(external, children))[0]
    return new._replace(memory=external, archive=everyone)


_TAKES = (
    "crossover",
    "crossover_rate",
    "crossover_index",
    "external_size",
    *shared.CONSTRAINT_RULES,
)
_RULES = Rules(
    "spea", _TAKES, _breed, _accept, configure=_configure, memory=_make_memory, repaired=True
)
