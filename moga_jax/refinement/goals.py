"""Scalarisations: the problems with one objective whose solutions are the points of a front."""

from types import ModuleType
from typing import NamedTuple

import numpy as np

from moga_jax.backend import AnyArray


class Goal(NamedTuple):
    """A scalarisation: minimise the largest of `matrix @ f - offset`, with the `hard` rows at most
    0.

    Objectives are signed for minimising. There is always one row for each, so that one compiled
    program serves every goal.
    """

    matrix: np.ndarray  # (m, m)
    offset: np.ndarray  # (m,)
    hard: np.ndarray  # (m,)
    augmentation: float = 0  # the least weight that any objective is sure to have

    def measure(self, f: np.ndarray) -> np.ndarray:
        """Return the value to minimise for each row of `f`, or inf where a hard row is violated."""
        rows = f @ self.matrix.T - self.offset
        is_broken = (rows[..., self.hard] > 0).any(-1)
        return np.where(is_broken, np.inf, rows[..., ~self.hard].max(-1))

    def augment(self, augmentation: float, extent: np.ndarray, f: np.ndarray) -> "Goal":
        """Add a little of every objective's change from `f`, so that no solution is dominated."""
        added = np.outer(~self.hard, augmentation / extent)
        return Goal(self.matrix + added, self.offset + added @ f, self.hard, augmentation)


def aim_at(target: np.ndarray, extent: np.ndarray) -> Goal:
    """Make the goal whose solution lies on the diagonal through `target` (Pascoletti and Serafini,
    1984).

    Unlike a weighted sum, that reaches concave parts.
    """
    return Goal(np.diag(1 / extent), target / extent, np.zeros(len(target), bool))


def make_weighted_sum(weights: np.ndarray) -> Goal:
    """Make the goal of the least weighted sum of the objectives."""
    first = np.arange(len(weights)) == 0
    return Goal(np.outer(first, weights), 1.0 - first, ~first)


def make_epsilon_constraint(limits: np.ndarray, extent: np.ndarray) -> Goal:
    """Make the goal of the least value of the objective whose limit is NaN, within the others'
    limits."""
    counts = ~np.isinf(limits)
    offset = np.where(counts, np.nan_to_num(limits, posinf=0) / extent, 1)
    return Goal(np.diag(counts / extent), offset, ~np.isnan(limits))


class Subproblem(NamedTuple):
    """A goal and the nonlinear constraints, as rows of similar size.

    "Values" are a point's objectives, inequalities and equalities in one vector. There is a row for
    each value: the goal's first, and then one for each constraint.
    """

    matrix: np.ndarray  # (m, m)
    offset: np.ndarray  # (values,)
    sizes: np.ndarray  # (constraints,)
    soft: np.ndarray  # (values,) the rows whose largest is minimised
    equal: np.ndarray  # (values,) the rows that must be 0; the rest must be at most 0

    @classmethod
    def from_goal(cls, goal: Goal, sizes: np.ndarray, equal: np.ndarray) -> "Subproblem":
        """Combine a goal with constraints of these `sizes`, of which those in the mask `equal` are
        equalities."""
        after = (0, len(sizes))
        return cls(goal.matrix, np.pad(goal.offset, after), sizes, np.pad(~goal.hard, after), equal)

    def compute_rows(self, values: AnyArray, xp: ModuleType = np) -> np.ndarray:
        """Turn a point's (values,) into the scaled rows."""
        m = len(self.matrix)
        return xp.concatenate([self.matrix @ values[:m], values[m:] / self.sizes]) - self.offset

    def compute_jacobian(self, jacobian: np.ndarray) -> np.ndarray:
        """Turn the (values, variables) Jacobian of a point's values into that of the rows."""
        m = len(self.matrix)
        return np.concatenate([self.matrix @ jacobian[:m], jacobian[m:] / self.sizes[:, None]])

    def pull_back(self, multipliers: AnyArray, xp: ModuleType = np) -> np.ndarray:
        """Turn the rows' multipliers into those of the values."""
        m = len(self.matrix)
        return xp.concatenate([multipliers[:m] @ self.matrix, multipliers[m:] / self.sizes])

    def measure_violations(self, rows: np.ndarray) -> np.ndarray:
        """Return each hard row's violation, and 0 for the soft rows."""
        return np.where(self.equal, np.abs(rows), np.maximum(rows, 0)) * ~self.soft
