"""What `adaptive` keeps beside its population."""

from typing import NamedTuple

import numpy as np
from jax import Array

from moga_jax.model import Members, Problem, Settings


class Relaxed(NamedTuple):
    """The second population. `prices.py` or `walkers.py` says what `start` and `pace` follow."""

    members: Members
    price: Array  # () of a unit of violation, in ranges of the objectives
    start: Array  # () a generation
    pace: Array  # () a running measure of progress

    @classmethod
    def blank(cls, problem: Problem, options: Settings) -> "Relaxed":
        members = Members.blank(options.population_size, problem.n_var, problem.dtype)
        # Walkers set out later. Where all variables are discrete, free spells only cost.
        waits = problem.space.permutations or not problem.space.has_continuous
        numbers = 0, np.inf if waits else 0, 1
        return cls._make((members, *(np.full((), n, problem.dtype) for n in numbers)))


class Memory(NamedTuple):
    success: Array  # (kinds,) each one's recent share of the gain for a child
    relaxed: Relaxed
