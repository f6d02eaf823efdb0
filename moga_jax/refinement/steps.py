"""The quadratic model of a subproblem at one point, and the step that minimises it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from moga_jax.refinement.functions import EvaluatedPoint, Functions
from moga_jax.refinement.goals import Subproblem
from moga_jax.refinement.quadratic import invert_factor, solve_least_distance

_SHARES = (1, 0.3, 0.03, 0.001, 0)  # of a violation to remove, if the region is too small for all


class Model(NamedTuple):
    """A subproblem linearised at a point.

    The linear constraints follow its own rows, and any cutting planes follow those. Steps are in
    units, so that every variable has a size near 1.
    """

    point: EvaluatedPoint
    unit: np.ndarray  # (free,)
    low: np.ndarray  # (free,) the steps to the bounds
    high: np.ndarray
    rows: np.ndarray
    slopes: np.ndarray  # (rows, free)
    soft: np.ndarray  # (rows,)
    equal: np.ndarray
    noise: np.ndarray  # the rounding of each row
    owners: np.ndarray  # the row that each stands for, which only for a cutting plane is another

    @classmethod
    def linearise(
        cls, functions: Functions, subproblem: Subproblem, point: EvaluatedPoint
    ) -> "Model":
        """Linearise a subproblem and the linear constraints at a point."""
        region = functions.region
        x, unit, linear = point.x[region.free], region.get_unit(point.x), len(region.limit)
        slopes = subproblem.compute_jacobian(functions.differentiate(point))
        slopes = np.concatenate([slopes, region.matrix[:, region.free]]) * unit
        is_stuck = ~np.isfinite(slopes).all(0)  # the function fails on both sides
        slopes[:, is_stuck] = 0
        rows = subproblem.compute_rows(point.values)
        terms = np.abs(rows + subproblem.offset) + np.abs(slopes[: len(rows)]) @ (
            np.abs(x) / unit + 0.01
        )
        slack = region.matrix @ point.x - region.limit
        return cls(
            point,
            unit,
            np.where(is_stuck, 0, (region.lb[region.free] - x) / unit),
            np.where(is_stuck, 0, (region.ub[region.free] - x) / unit),
            np.concatenate([rows, np.where(region.equal | (slack > 0), 0, slack)]),
            slopes,
            np.concatenate([subproblem.soft, np.zeros(linear, bool)]),
            np.concatenate([subproblem.equal, region.equal]),
            np.concatenate([max(functions.noise, 1e-14) * terms, np.zeros(linear)]),
            np.arange(len(slopes)),
        )

    def add_cuts(self, others: Sequence["Model"], free: np.ndarray) -> "Model":
        """Add the tangents at other points as cutting planes, which show both sides of a kink
        (Kiwiel, 1985)."""
        parts = [self[4:]]
        for other in others:
            moved = (self.point.x - other.point.x)[free] / other.unit
            slopes = other.slopes * (self.unit / other.unit)
            rows = self.rows - np.abs(self.rows - other.rows - other.slopes @ moved)
            is_new = np.abs(slopes - self.slopes).sum(1) > 1e-3 * np.abs(slopes).sum(1)
            parts.append(tuple(part[is_new & ~self.equal] for part in (rows, slopes, *self[6:])))
        return Model(*self[:4], *map(np.concatenate, zip(*parts, strict=True)))

    def predict(self, move: np.ndarray) -> np.ndarray:
        """Predict each row after a step, as the largest of its tangents."""
        rows = np.full(len(self.rows), -np.inf)
        np.maximum.at(rows, self.owners, self.rows + self.slopes @ move)
        return rows

    def measure_error(self, multipliers: np.ndarray, blur: np.ndarray) -> float:
        """Return the largest residual of the KKT conditions, as a share of their terms.

        The gradient counts as 0 within its `blur`.
        """
        gradient = multipliers @ self.slopes
        terms = np.maximum(np.abs(multipliers) @ np.abs(self.slopes), 1)
        # A bound's multiplier takes up the gradient, and counts by the distance from that bound.
        slack = np.minimum(np.where(gradient > 0, -self.low, self.high), 1)
        gaps = np.abs(self.rows - self.soft * self.rows[self.soft].max())
        gap = np.abs(multipliers) @ np.maximum(gaps - 32 * self.noise, 0)
        return float(max(((np.abs(gradient) - blur) * slack / terms).max(initial=0), gap))

    def find_pressed(self, gradient: np.ndarray) -> np.ndarray:
        """Mark the variables that a gradient presses against their bounds."""
        return ((self.low >= 0) & (gradient > 0)) | ((self.high <= 0) & (gradient < 0))


class Step(NamedTuple):
    """The solution of a quadratic model."""

    move: np.ndarray  # (free,) in units
    multipliers: np.ndarray  # (rows,) of which the soft ones sum to 1
    curvature: float  # what the Hessian adds to the linear model


def find_step(
    model: Model, hessian: np.ndarray, guess: np.ndarray, radius: float, slope_noise: float
) -> Step | None:
    """Minimise the model within a box of this `radius`. `guess` is the last step's multipliers.

    Variables that press against a bound are left out at first, since the cost grows with the cube
    of their number.
    """
    size = max(np.abs(model.slopes[model.soft]).max(), 1e-4 * np.abs(hessian).max(), 1e-12)
    floor, rows = max(1e-8, 10 * slope_noise) * size, model.rows
    guess = np.concatenate([guess, np.zeros(len(rows) - len(guess))])
    is_held = model.find_pressed(guess @ model.slopes)
    for share in _SHARES:
        eased = np.where(model.equal | (~model.soft & (rows > 0)), share * rows, rows)
        while True:
            step = _solve(model._replace(rows=eased), hessian, floor, guess != 0, radius, ~is_held)
            stays = np.zeros_like(is_held)
            if step:
                gradient = step.multipliers @ model.slopes + hessian @ step.move
                stays = is_held & ~model.find_pressed(-gradient)
            if (stays == is_held).all():
                break
            is_held = stays
        if step:
            return step
    return None


def _solve(
    model: Model,
    hessian: np.ndarray,
    floor: float,
    was_active: np.ndarray,
    radius: float,
    moves: np.ndarray,
) -> Step | None:
    """Solve the quadratic program in the variables that `moves` flags, within a box of this
    `radius`.

    It minimises a last variable t plus the Hessian's term, with every soft row at most t.
    """
    rows, slopes, soft = model.rows, model.slopes[:, moves], model.soft
    n, level, ties = slopes.shape[1], rows[soft].max(), slopes[was_active & soft]
    normals = np.concatenate([ties[1:] - ties[:1], slopes[was_active & ~soft]])
    factor = invert_factor(hessian[moves][:, moves], floor, normals)
    # With a little curvature in t too, the solution is the point nearest to t = -depth.
    depth = 10 * radius * np.abs(model.slopes[soft]).sum(1).max() + 1e-30
    depth += np.abs(rows[model.equal]).sum() + rows[~soft].max(initial=0)
    matrix = np.zeros((len(rows) + 2 * n, n + 1))
    matrix[:, :n] = np.concatenate([slopes @ factor, factor, -factor])
    matrix[: len(rows), n] = soft * -(depth**0.5)
    box = np.minimum(model.high[moves], radius), np.minimum(-model.low[moves], radius)
    limits = np.concatenate([soft * (level - depth) - rows, *box])
    found = solve_least_distance(
        matrix, limits, np.concatenate([model.equal, np.zeros(2 * n, bool)])
    )
    if found is None:
        return None
    z, multipliers = found[0][:n], found[1][: len(rows)]
    move, total = np.zeros(len(moves)), multipliers[soft].sum()
    move[moves] = factor @ z
    return Step(move, multipliers / total, z @ z / 2) if total > 0 else None
