"""Binary coding. Each variable is a whole number of `bits` bits, spread evenly over its bounds.

The code is read back from the value, so a state needs no genes, and `tell` takes any point. float32
holds about 24 of the bits; use float64 where the others matter.
"""

import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from moga_jax import engine
from moga_jax.algorithms.nsga2 import NSGA2
from moga_jax.backend import Key, PerVariable, Points, Scalar, UserFunction
from moga_jax.baselines.shared import check_population_size
from moga_jax.engine import Algorithm
from moga_jax.kernels import prng
from moga_jax.model import Options, Problem, Settings, validation
from moga_jax.operators import uniform_creation


def binary_nsga2(problem: Problem, options: Options | None = None) -> Algorithm:
    """Build NSGA-II on bit strings, with one-point crossover and bitwise mutation.

    The paper does not say whether its code is plain binary or Gray; this one is plain. A bit flips
    with chance `mutation_rate / bits`, which by default is the paper's 1 / length, or half of that
    for a single variable.
    """
    return engine.assemble(_RULES, problem, options)


def use_binary_operators(problem: Problem, options: Settings) -> Settings:
    """Return the options with the binary operators wherever the user has chosen no other."""
    options = check_population_size(problem, options)
    if options.crossover and options.mutation:
        return options
    if not validation.is_traced(problem.lb, problem.ub):
        open_ended = np.isinf(np.array([problem.lb, problem.ub])).any(0)
        validation.refuse_entries("x", open_ended, "needs lb and ub, for its bits to span.")
    own: dict[str, UserFunction] = {
        "creation": create_on_grid,
        "crossover": cross_at_one_point,
        "mutation": flip_bits,
    }
    return options.updated(**{role: getattr(options, role) or Partial(own[role]) for role in own})


def encode(x: Points, lb: PerVariable, ub: PerVariable, bits: int) -> Points:
    """Turn points into uint32 codes of so many `bits`, spread evenly over the bounds."""
    share = jnp.where((ub > lb)[None], (x - lb[None]) / (ub - lb)[None], 0)
    code = jnp.round(jnp.clip(share, 0, 1) * float(2**bits - 1)).astype(np.uint32)
    return jnp.minimum(code, np.uint32(2**bits - 1))


def decode(code: Points, lb: PerVariable, ub: PerVariable, bits: int) -> Points:
    """Turn uint32 codes of so many `bits` back into points."""
    return lb[None] + code.astype(lb.dtype) / float(2**bits - 1) * (ub - lb)[None]


def create_on_grid(
    key: Key,
    count: int,
    low: PerVariable,
    high: PerVariable,
    lb: PerVariable,
    ub: PerVariable,
    bits: int,
) -> Points:
    """Draw `count` uniform points that the binary code holds exactly."""
    # Half a step more at each bound gives the end codes the same share as the others.
    half = (ub - lb) / (2.0 * (2**bits - 1))
    low, high = jnp.where(low <= lb, low - half, low), jnp.where(high >= ub, high + half, high)
    return decode(encode(uniform_creation(key, count, low, high), lb, ub, bits), lb, ub, bits)


def cross_at_one_point(
    key: Key,
    first: Points,
    second: Points,
    lb: PerVariable,
    ub: PerVariable,
    crossover_rate: Scalar,
    bits: int,
) -> tuple[Points, Points]:
    """Cut both parents' bit strings at one position, and exchange the tails."""
    (pairs, n), random_bits = first.shape, prng.generate_bits(key, 2 * len(first))
    cut = 1 + prng.to_integers(random_bits[:pairs], max(n * bits - 1, 1))
    cut = jnp.where(
        prng.to_uniform(random_bits[pairs:], first.dtype) < crossover_rate, cut, n * bits
    )
    head = jnp.clip(cut[:, None] - bits * np.arange(n, dtype=np.int32)[None], 0, bits)
    tail = jnp.where(head < bits, np.uint32(2**bits - 1) >> head.astype(np.uint32), 0)
    a, b = encode(first, lb, ub, bits), encode(second, lb, ub, bits)

    def decode_child(code: Points) -> Points:
        # A variable that is inherited whole keeps its value, or rounding would act as mutation.
        return jnp.where(code == a, first, jnp.where(code == b, second, decode(code, lb, ub, bits)))

    differ = (a ^ b) & tail
    return decode_child(a ^ differ), jnp.where(differ == 0, second, decode_child(b ^ differ))


def flip_bits(
    key: Key, x: Points, lb: PerVariable, ub: PerVariable, mutation_rate: Scalar, bits: int
) -> Points:
    """Flip each bit with probability `mutation_rate / bits`."""
    chance = jnp.asarray(mutation_rate / bits * 2.0**32).astype(np.uint32)
    random_bits = prng.generate_bits(key, bits * x.size).reshape(bits, *x.shape)
    flips = sum((random_bits[i] < chance).astype(np.uint32) << i for i in range(bits))
    return jnp.where(flips == 0, x, decode(encode(x, lb, ub, bits) ^ flips, lb, ub, bits))


_RULES = NSGA2._replace(
    name="binary_nsga2",
    takes=tuple(name for name in NSGA2.takes if name != "local_search"),
    configure=use_binary_operators,
    meets_equalities=False,
)
