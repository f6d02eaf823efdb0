"""Where a local solver may go: the continuous variables, their bounds and the linear
constraints."""

import functools

import jax
import numpy as np

from moga_jax.backend import AnyArray
from moga_jax.constraints import linear
from moga_jax.model import Space
from moga_jax.refinement.lbfgs import Domain
from moga_jax.refinement.quadratic import solve_least_distance

MOST_DENSE = 200  # free variables, beyond which no Jacobian or Hessian is formed
_WIDE = 10  # times a variable's largest value, beyond which its bounds say nothing of its size


_project = jax.jit(linear.project)


class Region:
    """The continuous part of a `Space`, in float64. `seen` are points that show its scale."""

    def __init__(self, space: Space, seen: AnyArray) -> None:
        self.dtype, self.rounding = space.dtype, float(np.finfo(space.dtype).eps)
        self.lb, self.ub = (np.asarray(side, float) for side in (space.lb, space.ub))
        self.free = np.flatnonzero(~space.integer_mask & (self.lb < self.ub))
        self._is_discrete, self._log = space.integer_mask, space.make_mask("log")[self.free]
        self.is_dense, largest = len(self.free) <= MOST_DENSE, np.abs(seen).max(0)
        if not self.is_dense:
            # Units that differ by chance would slow a first-order method, so like bounds get one.
            kinds = np.unique(self.ub - self.lb, return_inverse=True)[1]
            largest = (np.bincount(kinds, largest) / np.bincount(kinds))[kinds]
        unit = np.minimum(self.ub - self.lb, np.maximum(_WIDE * largest, 1))
        self._unit = np.where(np.isfinite(self.ub - self.lb), unit, np.maximum(largest, 1))
        pairs = (space.A, space.b), (space.A_eq, space.b_eq)
        none = np.zeros((0, space.n_var)), np.zeros(0)
        blocks = [none if pair[0] is None else pair for pair in pairs]
        matrix, limit = (np.concatenate(p, dtype=float) for p in zip(*blocks, strict=True))
        length = np.linalg.norm(matrix[:, self.free] * self._unit[self.free], axis=1)
        length, kept = np.where(length > 0, length, 1), np.isfinite(limit)
        self.matrix, self.limit = matrix[kept] / length[kept, None], limit[kept] / length[kept]
        self.equal = (np.arange(len(limit)) >= len(blocks[0][1]))[kept]

    def get_unit(self, x: np.ndarray) -> np.ndarray:
        """Return the size of a long step in each free variable, at the point `x`."""
        return np.where(self._log, x[self.free], self._unit[self.free])

    def get_discrete(self, x: np.ndarray) -> bytes:
        """Return a point's discrete values as bytes.

        Only points that share them may be interpolated.
        """
        return (x[self._is_discrete] + 0).tobytes()

    def clip(self, x: np.ndarray) -> np.ndarray:
        """Bring points within the bounds, and round them as the functions will see them."""
        return np.minimum(np.maximum(x, self.lb), self.ub).astype(self.dtype).astype(float)

    def project_rows(self, x: np.ndarray) -> np.ndarray:
        """Move each row of `x` within the bounds and the linear constraints, which may be new to
        it."""
        return np.array([*map(self.project, self.clip(x))])

    def move(self, x: np.ndarray, step: np.ndarray) -> np.ndarray:
        """Add one step, or each row of `step`, to the free variables."""
        if len(self.free) == len(x):
            return self.clip(x + step)
        moved = np.tile(x, (*step.shape[:-1], 1))
        moved[..., self.free] += step
        return self.clip(moved)

    def is_outside(self, x: np.ndarray, margin: float = 4) -> bool:
        """Tell whether a point violates a linear constraint by more than `margin` times its
        rounding."""
        if not len(self.limit):
            return False
        residual = self.matrix @ x - self.limit
        terms = np.abs(self.matrix) @ np.abs(x) + np.abs(self.limit) + 1e-6
        allowed = margin * np.maximum(linear.ROUNDINGS * self.rounding * terms, 1e-12)
        return bool((np.where(self.equal, np.abs(residual), residual) > allowed).any())

    def project(self, x: np.ndarray) -> np.ndarray:
        """Return a point near `x` that meets the linear constraints, if its free variables can."""
        if not self.is_outside(x, 1):
            return x
        rows, lb, ub = self.make_domain(x)
        return np.asarray(_project(rows, x[None].astype(self.dtype), lb[None], ub[None]), float)[0]

    def make_domain(self, x: np.ndarray) -> Domain:
        """Describe the region for compiled code, with the variables that are not free fixed at
        `x`."""
        lb, ub, unit = np.array([x, x, np.ones(len(x))], self.dtype)
        lb[self.free], ub[self.free] = self.lb[self.free], self.ub[self.free]
        unit[self.free] = self.get_unit(x)
        matrix, limit = self.matrix.astype(self.dtype), self.limit.astype(self.dtype)
        return Domain(linear.LinearSystem._make((matrix, limit, self.equal, unit)), lb, ub)

    @functools.cached_property
    def _directions(self) -> np.ndarray:
        """Orthonormal rows, in units, that span the moves which keep the linear equalities."""
        from scipy.linalg import null_space

        return null_space((self.matrix * self._unit)[self.equal][:, self.free]).T

    def make_stencil(
        self, x: np.ndarray, share: float, columns: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return a base point and (columns, n) points around it, for finite differences in some
        `columns`.

        The steps are about this `share` of a unit. Every point meets the bounds and the linear
        rows, for which the base may lie a few steps inside of `x`.
        """
        unit, own = self.get_unit(x), x[self.free]
        length = share * np.sqrt(unit * np.maximum(np.abs(own), unit / 100))
        up, down = self.ub[self.free] - own, own - self.lb[self.free]
        slopes, slack = self.matrix[:, self.free], self.limit - self.matrix @ x
        if not (self.equal.any() or (slack < np.abs(slopes * length).max(1)).any()):
            steps = np.zeros((len(columns), len(own)))
            signed = np.where((up >= length) | (up >= down), length, -length)
            steps[np.arange(len(columns)), columns] = signed[columns]
            return x, self.move(x, steps)
        unit = self._unit[self.free]
        steps, eye = share * self._directions * unit, np.eye(len(own))
        rows, slack = np.concatenate([slopes, eye, -eye]), np.concatenate([slack, up, down])
        equal = np.pad(self.equal, (0, 2 * len(own)))
        spare = np.where(equal, 0, slack - (rows @ steps.T).max(1, initial=0))
        near = np.isfinite(spare)
        inward = solve_least_distance(rows[near] * unit, spare[near], equal[near])
        base = x if inward is None else self.move(x, inward[0] * unit)
        return base, self.move(base, steps)


def fit_jacobian(steps: np.ndarray, changes: np.ndarray, unit: np.ndarray) -> np.ndarray:
    """Return the (values, variables) Jacobian that turns each row of `steps` into that of
    `changes`."""
    if (np.count_nonzero(steps, 1) <= 1).all():
        return changes.T @ np.divide(1, steps, out=np.zeros_like(steps), where=steps != 0)
    return (np.linalg.pinv(steps / unit) @ changes).T / unit
