"""Multi-objective genetic optimisation on JAX."""

from moga_jax import baselines, operators, plot, problems
from moga_jax.algorithm import Algorithm
from moga_jax.analysis.choosing import choose, pseudo_weights, solve
from moga_jax.cache import use_compilation_cache
from moga_jax.indicators import hypervolume, igd
from moga_jax.local_search import GradientSearch
from moga_jax.matlab import gamultiobj, optimoptions
from moga_jax.nsga2 import nsga2
from moga_jax.options import Options
from moga_jax.problem import Problem
from moga_jax.ranking import crowding_distance, nondominated_rank
from moga_jax.run.batch import Batch
from moga_jax.run.minimize import minimize, minimize_batch
from moga_jax.run.progress import Progress
from moga_jax.run.result import Result
from moga_jax.run.sweep import Study, sweep
from moga_jax.saving import load, save
from moga_jax.state import Scores, State, Status

__version__ = "0.1.0"
__all__ = [
    "Algorithm",
    "Batch",
    "GradientSearch",
    "Options",
    "Problem",
    "Progress",
    "Result",
    "Scores",
    "State",
    "Status",
    "Study",
    "baselines",
    "choose",
    "crowding_distance",
    "gamultiobj",
    "hypervolume",
    "igd",
    "load",
    "minimize",
    "minimize_batch",
    "nondominated_rank",
    "nsga2",
    "operators",
    "optimoptions",
    "plot",
    "problems",
    "pseudo_weights",
    "save",
    "solve",
    "sweep",
    "use_compilation_cache",
]
