"""Keeping the old state of a run that has ended, while others beside it go on."""

import jax.numpy as jnp
from jax import Array

from moga_jax.kernels.cuda.source import Plan, count_blocks
from moga_jax.kernels.native import kernel, like


def _plan(old: list[Array], new: list[Array], going: Array) -> Plan:
    blocks = count_blocks(max(array.size for array in old))
    return Plan("commit.cuh", 256, blocks=blocks, in_place=True)


@kernel(lambda old, *_: [*map(like, old)], updates=range(2**31), cuda=_plan, cpp=False)
def commit(old: list[Array], new: list[Array], going: Array) -> list[Array]:
    """Give the new arrays if the run is going, and else the old ones. XLA would launch a kernel for
    each array."""
    return [jnp.where(going, *pair) for pair in zip(new, old, strict=True)]
