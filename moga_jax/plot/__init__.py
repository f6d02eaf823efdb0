"""Pictures of results. Each function returns matplotlib axes, and draws into `ax` if given one."""

from moga_jax.plot.fronts import attainment, front, parallel_coordinates, scatter_matrix
from moga_jax.plot.progress import convergence
from moga_jax.plot.sweeps import heat_map

__all__ = [
    "attainment",
    "convergence",
    "front",
    "heat_map",
    "parallel_coordinates",
    "scatter_matrix",
]
