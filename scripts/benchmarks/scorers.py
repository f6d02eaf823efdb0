"""This package's test problems as NumPy functions, for the peers."""

import functools

import jax
import numpy as np
from benchmarks.peers import POPULATION

import moga_jax as moga
from moga_jax.evaluation.calls import evaluate


@functools.cache
def scorer(name):
    """The problem, and a NumPy function from rows to (objectives, inequalities) in float64."""
    with jax.enable_x64():
        problem = moga.problems.get(name)
    compiled = jax.jit(functools.partial(evaluate, problem))

    def score(x):
        padded = x if len(x) == 1 else np.resize(x, (POPULATION, problem.n_var))
        with jax.enable_x64():
            return [np.asarray(part)[: len(x)] for part in compiled(padded)[:2]]

    return problem, score
