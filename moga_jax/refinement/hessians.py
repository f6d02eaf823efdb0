"""Second derivatives of each objective and constraint, which pass from point to point."""

import collections

import numpy as np

from moga_jax.refinement.functions import EvaluatedPoint, Functions
from moga_jax.refinement.region import fit_jacobian

_KEPT_BYTES = 64e6


class Hessians:
    """Estimates of the Hessian of each objective and constraint.

    The points of a front solve many problems that differ mainly in their multipliers. So each value
    has a Hessian of its own, and a search begins with those of the nearest solved point.
    """

    def __init__(self, functions: Functions) -> None:
        self._functions, self._region = functions, functions.region
        size = 8 * len(functions.equal) * len(self._region.free) ** 2
        most = int(np.clip(_KEPT_BYTES / max(size, 1), 1, 200))
        self._solved = collections.deque[tuple[np.ndarray, np.ndarray]](maxlen=most)
        self.current: np.ndarray | None = None  # (values, free, free)

    def load_nearest(self, point: EvaluatedPoint) -> None:
        """Make the Hessians of the nearest solved point the current ones, or none if there is no
        such point."""
        self.current, free = None, self._region.free
        if self._solved:
            gaps = np.array([x for x, _ in self._solved]) - point.x[free]
            distances = ((gaps / self._region.get_unit(point.x)) ** 2).sum(1)
            self.current = self._solved[int(distances.argmin())][1]

    def store(self, point: EvaluatedPoint) -> None:
        """Store the current Hessians as those of a solved point."""
        if self.current is not None:
            self._solved.append((point.x[self._region.free], self.current))

    def combine(self, weights: np.ndarray, unit: np.ndarray) -> np.ndarray:
        """Return the (free, free) Hessian of the Lagrangian with these `weights`, in scaled
        variables."""
        if self.current is None:
            return np.zeros((len(unit), len(unit)))
        flat = weights @ self.current.reshape(len(weights), -1)
        return flat.reshape(len(unit), len(unit)) * unit * unit[:, None]

    def measure(self, point: EvaluatedPoint) -> None:
        """Measure the Hessians at a point by differences of JAX's Jacobians, which needs no second
        program."""
        functions, free, unit = self._functions, self._region.free, self._region.get_unit(point.x)
        stencil = self._region.make_stencil(point.x, functions.noise**0.45, np.arange(len(free)))
        base, around = stencil
        first = functions.differentiate(point if base is point.x else functions.evaluate(base))
        changes = np.array([functions.evaluate(x).jacobian - first for x in around])
        changes = np.where(np.isfinite(changes), changes, 0).reshape(len(around), first.size)
        moves = (around - base)[:, free]
        found = fit_jacobian(moves, changes, unit).reshape(*first.shape, len(free))
        if self._region.equal.any():  # only moves along the equalities were tried
            found = (np.linalg.pinv(moves / unit) @ (moves / unit) * unit / unit[:, None]) @ found
        self.current = (found + found.transpose(0, 2, 1)) / 2

    def update(self, before: EvaluatedPoint, after: EvaluatedPoint) -> None:
        """Update each Hessian by the symmetric rank-one formula (SR1), for a step between two
        points."""
        assert before.jacobian is not None and after.jacobian is not None
        unit, noise = self._region.get_unit(before.x), self._functions.slope_noise
        step, change = (after.x - before.x)[self._region.free], after.jacobian - before.jacobian
        if (length := np.linalg.norm(step / unit)) <= 10 * noise:
            return
        change[~np.isfinite(change)] = 0
        if self.current is None:
            self.current = (change @ step / length**2)[:, None, None] * np.diag(unit**-2.0)
        residual = change - self.current @ step
        along, size = residual @ step, np.linalg.norm(residual * unit, axis=1)
        rounding = 8 * noise * np.linalg.norm(after.jacobian * unit, axis=1)
        is_safe = (np.abs(along) > 1e-4 * size * length) & (size > rounding)
        scaled = residual * np.divide(1, along, out=np.zeros(len(along)), where=is_safe)[:, None]
        self.current = self.current + scaled[:, :, None] * residual[:, None]
