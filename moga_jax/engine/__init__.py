"""The parts from which every algorithm is made, your own too. See docs/own-algorithm.md."""

from moga_jax.engine.algorithm import Algorithm as Algorithm
from moga_jax.engine.algorithm import Rules, sized_by
from moga_jax.engine.algorithm import declare_workspace as declare_workspace
from moga_jax.engine.assembly import assemble
from moga_jax.engine.breeding import Parents, cross, mutants, mutate, offspring, parentage, select
from moga_jax.engine.breeding import find_default_operators as find_default_operators
from moga_jax.engine.operator_calls import get_population as get_population
from moga_jax.engine.rescoring import LEAST_ROUNDS as LEAST_ROUNDS
from moga_jax.engine.survival import fitness_memory, merge, next_generation, ranked, survive
from moga_jax.model import Members

__all__ = [
    "Members",
    "Parents",
    "Rules",
    "assemble",
    "cross",
    "fitness_memory",
    "merge",
    "mutants",
    "mutate",
    "next_generation",
    "offspring",
    "parentage",
    "ranked",
    "select",
    "sized_by",
    "survive",
]
