"""Pure functions on arrays that create, select, cross and mutate. See docs/operators.md."""

from moga_jax.operators.creation import (
    feasible_creation,
    nonlinear_feasible_creation,
    sobol_creation,
    uniform_creation,
)
from moga_jax.operators.crossover import (
    arithmetic_crossover,
    heuristic_crossover,
    intermediate_crossover,
    laplace_crossover,
    sbx,
    scattered_crossover,
    single_point_crossover,
    two_point_crossover,
)
from moga_jax.operators.hosted import on_host
from moga_jax.operators.mutation import (
    adaptive_mutation,
    basis_mutation,
    gaussian_mutation,
    polynomial_mutation,
    power_mutation,
    uniform_mutation,
)
from moga_jax.operators.permutations import (
    inversion_mutation,
    order_crossover,
    permutation_creation,
)
from moga_jax.operators.selection import shuffled_tournament, tournament

__all__ = [
    "adaptive_mutation",
    "arithmetic_crossover",
    "basis_mutation",
    "feasible_creation",
    "gaussian_mutation",
    "heuristic_crossover",
    "intermediate_crossover",
    "inversion_mutation",
    "laplace_crossover",
    "nonlinear_feasible_creation",
    "on_host",
    "order_crossover",
    "permutation_creation",
    "polynomial_mutation",
    "power_mutation",
    "sbx",
    "scattered_crossover",
    "shuffled_tournament",
    "single_point_crossover",
    "sobol_creation",
    "tournament",
    "two_point_crossover",
    "uniform_creation",
    "uniform_mutation",
]
