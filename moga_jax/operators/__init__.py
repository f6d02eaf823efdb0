"""Pure functions on arrays that create, select, cross and mutate. See docs/operators.md."""

from moga_jax.operators.creation import uniform_creation
from moga_jax.operators.crossover import sbx
from moga_jax.operators.mutation import polynomial_mutation
from moga_jax.operators.selection import tournament

__all__ = ["polynomial_mutation", "sbx", "tournament", "uniform_creation"]
