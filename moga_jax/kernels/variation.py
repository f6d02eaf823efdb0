"""All of `adaptive`'s variation operators in one call, for real variables and default operators.

The C++ form, in `cpp/variation.h`, works out only the step that each child takes.
"""

import jax.numpy as jnp

from moga_jax.backend import AnyArray, KeyData, Objectives, PerMember, Points, RowIndices, take
from moga_jax.kernels import breeding, differential, prng
from moga_jax.kernels.native import kernel, shape_like
from moga_jax.kernels.prng import Stream

# The kinds between these are those of `differential.take_differential_steps`.
SBX, SBX_AND_MUTATION = 0, 5


@kernel(lambda key, population, *_: shape_like(population.x))
def vary(
    key: KeyData,
    population: breeding.Population,
    breeders: tuple[Points, Objectives],
    parents: tuple[RowIndices, RowIndices],
    kinds: PerMember,
    first_row: AnyArray,
    operators: breeding.Operators,
) -> Points:
    """Make a child for each member, by the kind of step that `kinds` assigns to it.

    `parents` are the two (pairs,) rows of the `breeders` that mate. A child takes differences
    between members of the population that begins at its `first_row`.
    """
    (x, f), size = breeders, len(kinds)
    lb, ub, initial_range, crossover, mutation = operators

    def derive_key(stream: Stream) -> KeyData:
        return prng.get_key_data(prng.derive_stream(key, stream))

    own = jnp.concatenate(parents)[:size]
    others = first_row[None] + prng.draw_distinct_pairs(
        derive_key(Stream.DIFFERENCE_PAIRS), size, size
    )
    moved, uniform = differential.take_differential_steps(
        derive_key(Stream.DIFFERENCES), x, f, own, kinds, others, lb, ub
    )
    mates = (take(x, rows) for rows in parents)
    siblings = breeding.sbx(
        derive_key(Stream.CROSSOVER), *mates, lb, ub, crossover, jnp.bool_(True)
    )
    crossed = jnp.concatenate(siblings)[:size]
    span = breeding.find_mutation_span(population, lb, ub, initial_range)
    mutants = breeding.polynomial_mutation(
        derive_key(Stream.MUTATION), crossed, lb, ub, span, None, mutation
    )
    moved = differential.stop_short_of_bounds(take(x, own), moved, lb, ub, uniform)
    kind = kinds[:, None]
    return jnp.where(kind == SBX, crossed, jnp.where(kind == SBX_AND_MUTATION, mutants, moved))
