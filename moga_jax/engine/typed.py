"""Breeding typed variables.

The operators work on an encoding. Categories and permutations have no order, and get operators of
their own.
"""

import jax.numpy as jnp
import numpy as np

from moga_jax.backend import Key, Points
from moga_jax.kernels import prng
from moga_jax.model import Settings, Space
from moga_jax.operators import permutations
from moga_jax.operators.permutations import order_crossover


def decode_crossed(
    space: Space,
    options: Settings,
    key: Key,
    parents: tuple[Points, Points],
    encoded: list[Points],
) -> list[Points]:
    """Decode the two `encoded` children of each pair, and cross their categories and permutations.

    As in SBX, each variable of a pair is crossed with probability 1/2.
    """
    if space.kinds is None:
        return encoded
    (first, second), (key, order_key) = parents, prng.derive_streams(prng.fold_in(key, 0), 2)
    chance = prng.draw_uniform(key, (len(first), space.n_var + 1), first.dtype)
    swap = (chance[:, -1:] < options.crossover_rate) & (chance[:, :-1] < 0.5)
    inherited = [jnp.where(swap, second, first), jnp.where(swap, first, second)]
    for start, end in space.kinds.permutations:
        blocks = [parent[:, start:end] for parent in parents]
        mixed = order_crossover(prng.fold_in(order_key, start), *blocks)
        inherited = [
            child.at[:, start:end].set(jnp.where(swap[:, start, None], new, old))
            for child, new, old in zip(inherited, mixed, blocks, strict=True)
        ]
    own = space.make_mask("unordered")[None]
    return [
        jnp.where(own, child, space.decode(z, *parents))
        for child, z in zip(inherited, encoded, strict=True)
    ]


def decode_mutated(space: Space, options: Settings, key: Key, x: Points, encoded: Points) -> Points:
    """Decode the `encoded` mutants of `x`, and mutate their categories and permutations."""
    if space.kinds is None:
        return encoded
    key, rate = prng.fold_in(key, 0), options.mutation_rate
    found = space.decode(encoded, x)
    if len(columns := np.array(space.kinds.categories)):
        redrawn = permutations.mutate_categories(key, x[:, columns], space.ub[columns], rate)
        found = found.at[:, columns].set(redrawn)
    for start, end in space.kinds.permutations:
        block, (move_key, chance_key) = (
            x[:, start:end],
            prng.derive_streams(prng.fold_in(key, start), 2),
        )
        spared = prng.draw_uniform(chance_key, (len(x), 1), x.dtype) < (1 - rate) ** (end - start)
        found = found.at[:, start:end].set(
            jnp.where(spared, block, permutations.mutate_permutations(move_key, block))
        )
    return found
