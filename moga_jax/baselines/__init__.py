"""The other algorithms of the NSGA (1994) and NSGA-II (2002) papers, and the papers' measures.

Pass one as `algorithm=`. They are for comparison: `nsga2` is the one to solve a problem with.
See docs/baselines.md.
"""

from moga_jax.baselines.binary import binary_nsga2
from moga_jax.baselines.elitist import ray_tai_seow, rudolph
from moga_jax.baselines.generational import fonseca_fleming, npga, nsga, vega
from moga_jax.baselines.measures import convergence, deviation, diversity
from moga_jax.baselines.pareto_archived import paes
from moga_jax.baselines.strength_pareto import spea

__all__ = [
    "binary_nsga2",
    "convergence",
    "deviation",
    "diversity",
    "fonseca_fleming",
    "npga",
    "nsga",
    "paes",
    "ray_tai_seow",
    "rudolph",
    "spea",
    "vega",
]
