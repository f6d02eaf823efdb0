"""The augmented Lagrangian of a subproblem, which is one smooth function without constraints."""

from types import ModuleType
from typing import NamedTuple

import numpy as np

from moga_jax.backend import AnyArray
from moga_jax.refinement.goals import Subproblem, make_weighted_sum


class Penalty(NamedTuple):
    """The augmented Lagrangian of a subproblem, with its multipliers.

    The largest soft row becomes a log-sum-exp, and each other row a shifted quadratic. Both are
    exact at the right `multipliers` (Bertsekas, 1982).
    """

    subproblem: Subproblem
    multipliers: np.ndarray  # (values,)
    stiffness: np.ndarray  # (2,) for the soft rows, and for the others
    share: np.ndarray  # () the weight of the soft rows: 1, or 0 to seek feasibility alone

    @classmethod
    def make_placeholder(cls, objectives: int, constraints: int) -> "Penalty":
        """Make a penalty function that has only the right shapes, for compiling."""
        equal = np.zeros(objectives + constraints, bool)
        subproblem = Subproblem.from_goal(
            make_weighted_sum(np.ones(objectives)), np.ones(constraints), equal
        )
        return cls(subproblem, np.ones(len(equal)), np.ones(2), np.ones(()))

    def evaluate_rows(self, values: AnyArray, xp: ModuleType = np) -> tuple[np.ndarray, np.ndarray]:
        """Return the function's value at a point's `values`, and its derivative in each row.

        Those derivatives are the next multipliers.
        """
        problem, (sharp, stiff) = self.subproblem, self.stiffness
        rows = problem.compute_rows(values, xp)
        largest = xp.where(problem.soft, rows, -np.inf).max()
        terms = self.multipliers * xp.exp(sharp * xp.where(problem.soft, rows - largest, -np.inf))
        shifted = self.multipliers + stiff * rows
        pulls = xp.where(problem.soft, 0, xp.where(problem.equal, shifted, xp.maximum(shifted, 0)))
        squares = xp.where(problem.soft, 0, pulls**2 - self.multipliers**2).sum() / (2 * stiff)
        value = self.share * (largest + xp.log(terms.sum()) / sharp) + squares
        return value, self.share * terms / terms.sum() + pulls

    def evaluate(self, values: AnyArray, xp: ModuleType = np) -> tuple[np.ndarray, np.ndarray]:
        """Return the function's value at a point's `values`, and its derivative in each of them."""
        value, multipliers = self.evaluate_rows(values, xp)
        return value, self.subproblem.pull_back(multipliers, xp)
