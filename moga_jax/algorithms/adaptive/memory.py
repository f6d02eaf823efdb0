"""The state that `adaptive` keeps beside its population."""

from typing import NamedTuple

import numpy as np

from moga_jax.backend import Array0d, Vector
from moga_jax.model import Members, Problem, Settings


class SecondPopulation(NamedTuple):
    """The second population.

    `penalty.py` and `hill_climbers.py` each use `start` and `progress`.
    """

    members: Members
    penalty: Array0d  # for a unit of violation, in ranges of the objectives
    start: Array0d  # the generation at which a push phase, or the hill climbing, starts
    progress: Array0d  # a moving average of the gain in a generation

    @classmethod
    def make_empty(cls, problem: Problem, options: Settings) -> "SecondPopulation":
        """Make the second population of a run that has not begun."""
        members = Members.blank(options.population_size, problem.n_var, problem.dtype)
        # Hill climbers start later. Where all variables are discrete, a push phase does not help.
        waits = problem.space.permutations or not problem.space.has_continuous
        numbers = 0, np.inf if waits else 0, 1
        return cls._make((members, *(np.full((), n, problem.dtype) for n in numbers)))


class Memory(NamedTuple):
    """The `State.memory` of `adaptive`."""

    success: Vector  # (kinds,) each kind of step's recent share of the reward
    relaxed: SecondPopulation
