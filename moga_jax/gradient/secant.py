"""The Jacobian of a host function's equalities, by differences and then by Broyden's updates.

Every point that is tried counts as an evaluation.
"""

import numpy as np

from moga_jax.backend import AnyArray
from moga_jax.constraints import equalities
from moga_jax.evaluation.evaluator import Evaluator
from moga_jax.model import Space, State


class OutOfBudget(Exception):
    pass


class Secant:
    """An `equalities.Linearisation` for one generation's children. A child that needs no more steps
    is not evaluated again, and shows no miss."""

    def __init__(
        self, space: Space, evaluator: Evaluator, state: State, allowed: AnyArray, budget: int
    ) -> None:
        self._space, self._evaluator, self._state = space, evaluator, state
        self._allowed, self._budget = allowed, budget
        self.span = equalities.choose_units(space, state.x, np)
        self._x: np.ndarray | None = None

    def __call__(self, x: AnyArray) -> tuple[AnyArray, AnyArray]:
        x, before = np.asarray(x), self._x
        try:
            if before is None:
                self._begin(x)
            else:
                self._update(x, before)
        except OutOfBudget:
            self._eq[:] = 0
        self._x = x
        return self._eq, self._slopes

    def term_size(self) -> AnyArray:
        """`equalities.measure_term_size` in the population."""
        rows = equalities.choose_review_rows(len(self._state.x))
        x, eq = np.asarray(self._state.x)[rows], np.asarray(self._state.eq)[rows]
        return equalities.measure_term_size(x, eq, self._differences(x, eq), self.span, np)

    def _begin(self, x: np.ndarray) -> None:
        state = self._state
        self._eq = np.zeros((len(x), state.eq.shape[1]), x.dtype)
        self._slopes = np.zeros((*self._eq.shape, x.shape[1]), x.dtype)
        # A child that is a copy of a feasible member needs no look.
        held = {row.tobytes() for row in np.asarray(state.x)[state.violation == 0]}
        if len(rows := np.flatnonzero([row.tobytes() not in held for row in x])):
            self._eq[rows] = self._misses(self._measured(x[rows]))
        if (missing := self._eq.any(1)).any():
            self._slopes[missing] = self._differences(x[missing], self._eq[missing])

    def _update(self, x: np.ndarray, before: np.ndarray) -> None:
        rows = np.flatnonzero(self._eq.any(1) & (x != before).any(1))
        earlier, self._eq = self._eq[rows], np.zeros_like(self._eq)
        if len(rows):
            found, step = self._measured(x[rows]), (x - before)[rows] / self.span
            with np.errstate(all="ignore"):
                surprise = found - earlier - (self._slopes[rows] * step[:, None]).sum(2)
                direction = step / (step**2).sum(1, keepdims=True)
                self._slopes[rows] += surprise[..., None] * direction[:, None]
            self._eq[rows] = self._misses(found)

    def _misses(self, eq: np.ndarray) -> np.ndarray:
        missing = (np.abs(eq) > self._allowed).any(1) & np.isfinite(eq).all(1)
        return np.where(missing[:, None], eq, 0)

    def _measured(self, x: AnyArray) -> np.ndarray:
        if len(x) + self._evaluator.evaluations > self._budget:
            raise OutOfBudget
        return np.array(self._evaluator.evaluate(x, objectives=False).scores.eq)

    def _differences(self, x: np.ndarray, eq: np.ndarray) -> np.ndarray:
        """At a few of `x`, for about a generation's evaluations. Each takes the nearest."""
        count = max(len(self._state.x) // (self._space.n_var - len(self._space.integers)), 1)
        chosen = np.arange(len(x))[:: -(-len(x) // min(count, 64))]
        found = equalities.estimate_jacobian(
            self._space, x[chosen], eq[chosen], self.span, self._measured
        )
        distances = [(((x - centre) / self.span) ** 2).sum(1) for centre in x[chosen]]
        return np.asarray(found)[np.argmin(distances, 0)]
