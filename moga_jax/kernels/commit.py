"""Keeping the old state of a run that has ended, while other runs of its batch go on."""

import jax.numpy as jnp
from jax import Array

from moga_jax.backend import Array0d
from moga_jax.kernels.cuda.source import Plan, count_blocks
from moga_jax.kernels.native import kernel, shape_like


def _plan_cuda(old: list[Array], new: list[Array], going: Array0d) -> Plan:
    """Choose the thread blocks of the CUDA form of `commit`."""
    blocks = count_blocks(max(array.size for array in old))
    return Plan("commit.cuh", 256, blocks=blocks, in_place=True)


@kernel(lambda old, *_: [*map(shape_like, old)], updates=range(2**31), cuda=_plan_cuda, cpp=False)
def commit(old: list[Array], new: list[Array], going: Array0d) -> list[Array]:
    """Return the new arrays if the run is still `going`, and else the old ones.

    As JAX code, it would cost a GPU one launch for each array.
    """
    return [jnp.where(going, *pair) for pair in zip(new, old, strict=True)]
