"""The Jacobian of a host function's equalities, by finite differences and Broyden's updates.

Every point that is tried counts as an evaluation.
"""

import numpy as np

from moga_jax.backend import AnyArray
from moga_jax.constraints import equalities
from moga_jax.evaluation.evaluator import Evaluator
from moga_jax.model import Space, State


class OutOfBudget(Exception):
    """The evaluations that the equalities may take in this generation are used up."""

    pass


class Secant:
    """An `equalities.Linearisation` for one generation's children.

    A child that needs no more steps is not evaluated again, and shows no violation.
    """

    def __init__(
        self, space: Space, evaluator: Evaluator, state: State, allowed: AnyArray, budget: int
    ) -> None:
        self._space, self._evaluator, self._state = space, evaluator, state
        self._allowed, self._budget = allowed, budget
        self.span = equalities.choose_units(space, state.x, np)
        self._x: np.ndarray | None = None

    def __call__(self, x: AnyArray) -> tuple[AnyArray, AnyArray]:
        """Return the equalities' violations at the rows of `x`, and their estimated Jacobians."""
        x, before = np.asarray(x), self._x
        try:
            if before is None:
                self._begin(x)
            else:
                self._update(x, before)
        except OutOfBudget:
            self._eq[:] = 0
        self._x = x
        return self._eq, self._jacobians

    def measure_term_size(self) -> AnyArray:
        """Estimate the size of each equality's terms at a few members of the population."""
        rows = equalities.choose_review_rows(len(self._state.x))
        x, eq = np.asarray(self._state.x)[rows], np.asarray(self._state.eq)[rows]
        return equalities.measure_term_size(x, eq, self._estimate_jacobians(x, eq), self.span, np)

    def _begin(self, x: np.ndarray) -> None:
        """Evaluate the children, and difference the Jacobian for those that violate an equality."""
        state = self._state
        self._eq = np.zeros((len(x), state.eq.shape[1]), x.dtype)
        self._jacobians = np.zeros((*self._eq.shape, x.shape[1]), x.dtype)
        # A child that is a copy of a feasible member needs no evaluation.
        held = {row.tobytes() for row in np.asarray(state.x)[state.violation == 0]}
        if len(rows := np.flatnonzero([row.tobytes() not in held for row in x])):
            self._eq[rows] = self._keep_violated(self._evaluate(x[rows]))
        if (is_violated := self._eq.any(1)).any():
            self._jacobians[is_violated] = self._estimate_jacobians(
                x[is_violated], self._eq[is_violated]
            )

    def _update(self, x: np.ndarray, before: np.ndarray) -> None:
        """Evaluate the children that have moved, and update their Jacobians by Broyden's rule."""
        rows = np.flatnonzero(self._eq.any(1) & (x != before).any(1))
        earlier, self._eq = self._eq[rows], np.zeros_like(self._eq)
        if len(rows):
            found, step = self._evaluate(x[rows]), (x - before)[rows] / self.span
            with np.errstate(all="ignore"):
                surprise = found - earlier - (self._jacobians[rows] * step[:, None]).sum(2)
                direction = step / (step**2).sum(1, keepdims=True)
                self._jacobians[rows] += surprise[..., None] * direction[:, None]
            self._eq[rows] = self._keep_violated(found)

    def _keep_violated(self, eq: np.ndarray) -> np.ndarray:
        """Zero the rows of (rows, equalities) that are within the tolerance, or are not finite."""
        is_violated = (np.abs(eq) > self._allowed).any(1) & np.isfinite(eq).all(1)
        return np.where(is_violated[:, None], eq, 0)

    def _evaluate(self, x: AnyArray) -> np.ndarray:
        """Evaluate the equalities at the rows of `x`, or raise `OutOfBudget`."""
        if len(x) + self._evaluator.evaluations > self._budget:
            raise OutOfBudget
        return np.array(self._evaluator.evaluate(x, objectives=False).scores.eq)

    def _estimate_jacobians(self, x: np.ndarray, eq: np.ndarray) -> np.ndarray:
        """Difference the Jacobian at a few of `x`, and give each row that of the nearest.

        It costs about one generation's evaluations.
        """
        count = max(len(self._state.x) // (self._space.n_var - len(self._space.integers)), 1)
        chosen = np.arange(len(x))[:: -(-len(x) // min(count, 64))]
        found = equalities.estimate_jacobian(
            self._space, x[chosen], eq[chosen], self.span, self._evaluate
        )
        distances = [(((x - centre) / self.span) ** 2).sum(1) for centre in x[chosen]]
        return np.asarray(found)[np.argmin(distances, 0)]
