"""Pictures of results.

`explore` makes a page for a browser. Each other function returns matplotlib axes, and draws into
`ax` if given one.
"""

from moga_jax.plot.explorer import explore
from moga_jax.plot.fronts import attainment, front, parallel_coordinates, scatter_matrix
from moga_jax.plot.progress import convergence
from moga_jax.plot.sweeps import heat_map

__all__ = [
    "attainment",
    "convergence",
    "explore",
    "front",
    "heat_map",
    "parallel_coordinates",
    "scatter_matrix",
]
