"""Multi-objective genetic optimisation on JAX."""

from moga_jax import algorithms, baselines, engine, operators, plot, problems
from moga_jax.about import __version__ as __version__
from moga_jax.about import environment
from moga_jax.algorithms.adaptive import adaptive
from moga_jax.algorithms.nsga2 import nsga2
from moga_jax.algorithms.nsga3 import nsga3
from moga_jax.algorithms.surrogate import surrogate
from moga_jax.analysis.choosing import choose, pseudo_weights
from moga_jax.analysis.refining import refine
from moga_jax.analysis.sensitivity import sensitivity
from moga_jax.analysis.solving import solve
from moga_jax.backend.compilation_cache import use_compilation_cache
from moga_jax.engine.algorithm import Algorithm
from moga_jax.matlab import gamultiobj, gaoptimset, optimoptions
from moga_jax.metrics.indicators import hypervolume, igd
from moga_jax.metrics.ranking import crowding_distance, nondominated_rank
from moga_jax.model import Options, Problem, Scores, State, Status
from moga_jax.model.categories import Categorical
from moga_jax.model.local_search import GradientSearch
from moga_jax.model.variables import Integer, Permutation, Real
from moga_jax.results.batch import Batch
from moga_jax.results.result import Result
from moga_jax.results.study import Study
from moga_jax.run.driver.callback import Progress
from moga_jax.run.minimize import minimize, minimize_batch
from moga_jax.run.own_loop import result_of
from moga_jax.run.saving import load, save
from moga_jax.run.sweep import sweep

__all__ = [
    "Algorithm",
    "Batch",
    "Categorical",
    "GradientSearch",
    "Integer",
    "Options",
    "Permutation",
    "Problem",
    "Progress",
    "Real",
    "Result",
    "Scores",
    "State",
    "Status",
    "Study",
    "adaptive",
    "algorithms",
    "baselines",
    "choose",
    "crowding_distance",
    "engine",
    "environment",
    "gamultiobj",
    "gaoptimset",
    "hypervolume",
    "igd",
    "load",
    "minimize",
    "minimize_batch",
    "nondominated_rank",
    "nsga2",
    "nsga3",
    "operators",
    "optimoptions",
    "plot",
    "problems",
    "pseudo_weights",
    "refine",
    "result_of",
    "save",
    "sensitivity",
    "solve",
    "surrogate",
    "sweep",
    "use_compilation_cache",
]
