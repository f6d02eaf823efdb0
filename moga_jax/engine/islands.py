"""The island model.

The population is sorted as a whole, and `State.island` says who lives where.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from moga_jax.backend import AnyArray, Array0d, Key, PerMember, RowIndices, take
from moga_jax.kernels import prng
from moga_jax.model import Archive, Settings, State, is_traced
from moga_jax.model.options import compute_island_sizes

T = TypeVar("T")


def label_rows(options: Settings) -> np.ndarray:
    """Return the island of each row, for rows laid out island by island.

    With one island it is empty.
    """
    sizes = compute_island_sizes(options)
    return np.repeat(np.arange(len(sizes), dtype=np.int32), sizes if len(sizes) > 1 else 0)


def sort_by_island(island: PerMember) -> RowIndices:
    """Return the population's indices, island by island and best first within each."""
    return jnp.argsort(island, stable=True).astype(np.int32)


def map_islands(options: Settings, function: Callable[..., T], *arrays: object) -> T:
    """Call `function(number, *rows)` with each island's rows of `arrays`, and concatenate the
    results."""
    sizes = compute_island_sizes(options)
    if len(set(sizes)) == 1 and is_traced(arrays):
        blocks = jax.tree.map(lambda a: a.reshape(len(sizes), sizes[0], *a.shape[1:]), arrays)
        numbers = np.arange(len(sizes), dtype=np.int32)
        answers = lax.map(lambda block: function(*block), (numbers, *blocks))  # compiled only once
        return jax.tree.map(lambda a: a.reshape(a.shape[0] * a.shape[1], *a.shape[2:]), answers)
    edges = np.cumsum([0, *sizes])
    answers = [
        function(np.int32(i), *jax.tree.map(lambda a, i=i: a[edges[i] : edges[i + 1]], arrays))
        for i in range(len(sizes))
    ]
    return jax.tree.map(lambda *parts: jnp.concatenate(parts), *answers)


def find_first_rows(options: Settings) -> np.ndarray:
    """Return the first row of each row's island, for rows laid out island by island."""
    return np.cumsum([0, *compute_island_sizes(options)], dtype=np.int32)[label_rows(options)]


def breed(
    options: Settings, function: Callable[[State, Key], Array], state: State, key: Key
) -> Array:
    """Call `function` on each island as a population by itself, and concatenate the results."""

    def call_on_island(number: Array0d, rows: RowIndices) -> Array:
        members = Archive._make(take(getattr(state, name), rows) for name in Archive._fields)
        return function(state._replace(**members._asdict()), prng.fold_in(key, number))

    return map_islands(options, call_on_island, sort_by_island(state.island))


@jax.jit
def plan_migration(options: Settings, generation: Array0d) -> RowIndices:
    """Return the row from which each row is copied, for rows laid out by island and best first.

    Every `migration_interval` generations, the best of each island replace the worst of the next
    in a ring, or of both neighbours. The count is `migration_fraction` of the smaller island.
    """
    sizes = np.array(compute_island_sizes(options), np.int32)
    starts, island = (np.cumsum(sizes) - sizes).astype(np.int32), label_rows(options)
    source: AnyArray = np.arange(len(island), dtype=np.int32)
    from_worst: AnyArray = (starts + sizes - 1)[island] - source
    due = (generation > 0) & (generation % options.migration_interval == 0)
    both = options.migration_direction == "both" and len(sizes) > 2
    for offset in (-1, 1) if both else (-1,):
        neighbour = (island + offset) % len(sizes)
        smaller = np.minimum(sizes[island], sizes[neighbour]).astype(
            options.migration_fraction.dtype
        )
        count = jnp.floor(options.migration_fraction * smaller + 0.5).astype(np.int32)
        # An island always keeps its own best member.
        arrives = due & (from_worst >= 0) & (from_worst < count) & (source != starts[island])
        source, from_worst = (
            jnp.where(arrives, starts[neighbour] + from_worst, source),
            from_worst - count,
        )
    return jnp.asarray(source)
