"""What algorithms share, and the parts from which to make your own. See docs/own-algorithm.md."""

from moga_jax.engine.breeding import cross, mutate, select
from moga_jax.engine.contract import assemble
from moga_jax.engine.generation import Rules
from moga_jax.engine.survival import merge, next_generation, survive
from moga_jax.model import Members

__all__ = [
    "Members",
    "Rules",
    "assemble",
    "cross",
    "merge",
    "mutate",
    "next_generation",
    "select",
    "survive",
]
