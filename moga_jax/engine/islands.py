"""Subpopulations. The population is sorted as a whole; `State.island` says who lives where."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from moga_jax.backend import AnyArray, Key, PyTree, take
from moga_jax.kernels import prng
from moga_jax.model import Archive, Settings, State, is_traced
from moga_jax.model.options import compute_island_sizes

T = TypeVar("T")


def labels(options: Settings) -> np.ndarray:
    """The island of each row of an array laid out island by island. Empty for one island."""
    sizes = compute_island_sizes(options)
    return np.repeat(np.arange(len(sizes), dtype=np.int32), sizes if len(sizes) > 1 else 0)


def members(island: Array) -> Array:
    """The population's indices, island by island and best first within each."""
    return jnp.argsort(island, stable=True).astype(np.int32)


def each(options: Settings, function: Callable[..., T], *arrays: PyTree) -> T:
    """`function(number, *its rows of arrays)` for each island, with the answers joined by rows."""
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


def first_rows(options: Settings) -> np.ndarray:
    """For rows laid out island by island, the first row of each one's island."""
    return np.cumsum([0, *compute_island_sizes(options)], dtype=np.int32)[labels(options)]


def breed(
    options: Settings, function: Callable[[State, Key], Array], state: State, key: Key
) -> Array:
    """`function` for each island as a population by itself, with the answers joined by rows."""

    def on_island(number: Array, rows: Array) -> Array:
        fields: PyTree = {name: take(getattr(state, name), rows) for name in Archive._fields}
        return function(state._replace(**fields), prng.fold_in(key, number))

    return each(options, on_island, members(state.island))


@jax.jit
def migration(options: Settings, generation: Array) -> Array:
    """For rows laid out island by island and best first, the row that each is copied from.

    Every `migration_interval` generations, the best of each island replace the worst of the next
    in a ring, or of both neighbours. The count is `migration_fraction` of the smaller island.
    """
    sizes = np.array(compute_island_sizes(options), np.int32)
    starts, island = (np.cumsum(sizes) - sizes).astype(np.int32), labels(options)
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
