"""The augmented Lagrangian of a subproblem, which is one smooth function without constraints."""

from types import ModuleType
from typing import NamedTuple

import numpy as np

from moga_jax.backend import AnyArray
from moga_jax.refinement.goals import Subproblem, minimise_sum


class Penalty(NamedTuple):
    """The largest soft row becomes a log-sum-exp, and each other row a shifted quadratic. Both are
    exact at the right `multipliers` (Bertsekas, 1982)."""

    subproblem: Subproblem
    multipliers: np.ndarray  # (values,)
    stiffness: np.ndarray  # (2,) for the soft rows, and for the others
    share: np.ndarray  # () the weight of the soft rows: 1, or 0 to seek feasibility alone

    @classmethod
    def blank(cls, objectives: int, constraints: int) -> "Penalty":
        """Give one that has only the right shapes."""
        equal = np.zeros(objectives + constraints, bool)
        subproblem = Subproblem.of(minimise_sum(np.ones(objectives)), np.ones(constraints), equal)
        return cls(subproblem, np.ones(len(equal)), np.ones(2), np.ones(()))

    def update(self, values: AnyArray, xp: ModuleType = np) -> tuple[np.ndarray, np.ndarray]:
        """Give the function's value, and its slope in each row, which is the next multiplier."""
        own, (sharp, stiff) = self.subproblem, self.stiffness
        rows = own.compute_rows(values, xp)
        largest = xp.where(own.soft, rows, -np.inf).max()
        terms = self.multipliers * xp.exp(sharp * xp.where(own.soft, rows - largest, -np.inf))
        shifted = self.multipliers + stiff * rows
        pulls = xp.where(own.soft, 0, xp.where(own.equal, shifted, xp.maximum(shifted, 0)))
        squares = xp.where(own.soft, 0, pulls**2 - self.multipliers**2).sum() / (2 * stiff)
        value = self.share * (largest + xp.log(terms.sum()) / sharp) + squares
        return value, self.share * terms / terms.sum() + pulls

    def weigh(self, values: AnyArray, xp: ModuleType = np) -> tuple[np.ndarray, np.ndarray]:
        """Give the function's value, and its slope in each of a point's values."""
        value, multipliers = self.update(values, xp)
        return value, self.subproblem.pull_back(multipliers, xp)
