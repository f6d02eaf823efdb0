"""All of `adaptive`'s kinds of step in one call, for real variables and the default operators.

The C++ form, in `cpp/variation.h`, works out only the step that each child takes.
"""

import jax.numpy as jnp
from jax import Array

from moga_jax.backend import AnyArray, Objectives, PerMember, Points, take
from moga_jax.kernels import breeding, differential, draws
from moga_jax.kernels.draws import Stream
from moga_jax.kernels.native import kernel, like

SBX, SBX_AND_MUTATION = 0, 5  # the kinds between are those of `differential.stepped`


@kernel(lambda key, population, *_: like(population.x))
def vary(
    key: Array,
    population: breeding.Population,
    breeders: tuple[Points, Objectives],
    parents: tuple[Array, Array],
    kinds: PerMember,
    first_row: AnyArray,
    operators: breeding.Operators,
) -> Points:
    """Give a child for each member, by its kind of step.

    `parents` are the two (pairs,) rows of the `breeders` that mate. A child takes differences
    between members of the population that begins at its `first_row`.
    """
    (x, f), size = breeders, len(kinds)
    lb, ub, initial_range, crossover, mutation = operators

    def words(stream: Stream) -> Array:
        return draws.key_words(draws.stream(key, stream))

    own = jnp.concatenate(parents)[:size]
    others = first_row[None] + draws.distinct_pairs(words(Stream.DIFFERENCE_PAIRS), size, size)
    moved, uniform = differential.stepped(
        words(Stream.DIFFERENCES), x, f, own, kinds, others, lb, ub
    )
    mates = (take(x, rows) for rows in parents)
    siblings = breeding.sbx(words(Stream.CROSSOVER), *mates, lb, ub, crossover, jnp.bool_(True))
    crossed = jnp.concatenate(siblings)[:size]
    span = breeding.find_mutation_span(population, lb, ub, initial_range)
    mutants = breeding.polynomial_mutation(
        words(Stream.MUTATION), crossed, lb, ub, span, None, mutation
    )
    moved = differential.short_of_bounds(take(x, own), moved, lb, ub, uniform)
    kind = kinds[:, None]
    return jnp.where(kind == SBX, crossed, jnp.where(kind == SBX_AND_MUTATION, mutants, moved))
