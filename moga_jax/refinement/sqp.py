"""Sequential quadratic programming in a trust region, for up to a few hundred variables.

See Nocedal and Wright (2006), chapter 18. SciPy's SLSQP cannot be handed what the neighbouring
points have shown of the curvature, and so needs several times the derivatives.
"""

import collections
import dataclasses
from typing import NamedTuple

import numpy as np

from moga_jax.refinement.functions import Functions, Point
from moga_jax.refinement.goals import Goal, Subproblem
from moga_jax.refinement.hessians import Hessians
from moga_jax.refinement.solver import Solver
from moga_jax.refinement.steps import Model, find_step

_FIRST_RADIUS, _LONGEST_RADIUS = 0.1, 1e3
_PATIENCE = 4  # steps in a row that promise next to nothing
_KINK_RADIUS, _KINK_FAILURES = 0.01, 3  # so many failures of such short steps suggest a kink
_MOST_CUTS = 20


class Merit(NamedTuple):
    """The value to minimise, plus an exact penalty for each constraint's violation."""

    own: Subproblem
    penalties: np.ndarray
    inset: np.ndarray  # how far inside of each row to aim, so that rounding leaves it feasible

    def measure(self, rows: np.ndarray) -> float:
        rows = rows[: len(self.inset)] + self.inset
        value = rows[self.own.soft].max() + self.penalties @ self.own.measure_violations(rows)
        return float(value) if np.isfinite(rows).all() else np.inf

    def shift(self, model: Model) -> Model:
        inset = np.concatenate([self.inset, np.zeros(len(model.rows))])
        return model._replace(rows=model.rows + inset[model.owners])


class Sqp(Solver):
    """Needs a Jacobian for each step, and converges in a few."""

    usual_steps, least_miss = 300, 1e-14

    def __init__(self, functions: Functions) -> None:
        super().__init__(functions)
        self._hessians = Hessians(functions)

    def differentiate_one(self, point: Point, index: int) -> np.ndarray:
        return self.functions.differentiate(point)[index]

    def iterate(self, goal: Goal, start: Point) -> None:
        functions, own, hessians = self.functions, self.pose(goal), self._hessians
        here, count, free = Model.of(functions, own, start), len(own.soft), functions.region.free
        multipliers, penalties = here.soft / here.soft.sum(), np.zeros(count)
        radius, margin, least, idle, age, failures = _FIRST_RADIUS, 4.0, np.inf, 0, 0, 0
        bundle = collections.deque[Model](maxlen=min(len(free) + 2, _MOST_CUTS))
        slope_noise = functions.slope_noise
        hessians.recall(start)
        smooth = inherited = hessians.current
        for number in range(self.steps + 1):
            has_kink = failures >= _KINK_FAILURES
            is_stale = hessians.current is None or (age > 10 + len(free) // 2 and not has_kink)
            if functions.has_derivative and is_stale:
                hessians.measure(here.point)
                age, smooth = 0, hessians.current
            model = here.add_cuts(bundle, free) if has_kink else here
            merit = Merit(own, penalties, margin * here.noise[:count] * ~(own.soft | own.equal))
            if number == 0:  # a first step only finds the multipliers
                hessian = hessians.combine(own.pull_back(multipliers[:count]), here.unit)
                first = find_step(merit.shift(model), hessian, multipliers, radius, slope_noise)
                if first is None:
                    return
                multipliers = first.multipliers
            hessian = hessians.combine(own.pull_back(multipliers[:count]), here.unit)
            rest = hessian, multipliers, radius, slope_noise
            if (step := find_step(merit.shift(model), *rest)) is None:
                return
            multipliers = np.bincount(model.owners, step.multipliers)

            # Rounding x alone changes the gradient by this much.
            rounding = np.abs(here.point.x[free] / here.unit) * functions.region.rounding
            blur = np.abs(hessian) @ rounding
            error = here.measure_error(multipliers, blur * (failures == 0))
            change = self._measure_change(here, step.move)
            is_feasible = self.meets(goal, here.point)
            is_solved = is_feasible and error <= self.tolerance and change <= 100 * self.tolerance
            weights = own.pull_back(multipliers[:count])
            found = dataclasses.replace(here.point, multipliers=weights, converged=is_solved)
            self.offer(found, own, error)
            if is_feasible and error <= self.target * (goal.tilt or 1) and change <= self.target:
                break
            margin *= 2 if not is_feasible and error <= self.tolerance else 1
            wanted = 1.5 * np.abs(multipliers[:count]) + 1e-3 * goal.tilt
            penalties = np.maximum(wanted, (penalties + wanted) / 2)
            merit = merit._replace(penalties=penalties)
            before = merit.measure(here.rows)
            predicted = before - merit.measure(model.predict(step.move)) - step.curvature
            noise = 4 * (here.noise[here.soft].max() + penalties @ here.noise[:count])
            is_idle = predicted <= max(noise, self.tolerance / 10 * has_kink) and error > least / 2
            least, age, idle = min(least, error), age + 1, (idle + 1) * is_idle
            is_borrowed = functions.has_derivative and inherited is not None and smooth is inherited
            if idle >= _PATIENCE and is_borrowed and not self.best.converged:
                # Another point's curvature makes steps fail just as a kink does.
                hessians.current, idle, radius, failures = None, 0, _FIRST_RADIUS, 0
                multipliers = multipliers[: len(here.rows)]
                continue
            if idle >= _PATIENCE or number == self.steps:
                break

            trial, enough = self._try(here, step.move), 0.1 * predicted - noise
            rows = own.compute_rows(trial.values)
            if enough > before - merit.measure(rows) > -np.inf and not has_kink:
                # The constraints' curvature can spoil a good step, so correct for it once.
                bent = np.concatenate([rows - here.slopes[:count] @ step.move, here.rows[count:]])
                better = find_step(merit.shift(here._replace(rows=bent)), *rest)
                if better and before - merit.measure(bent + here.slopes @ better.move) >= enough:
                    trial = self._try(here, better.move)
            gain = before - merit.measure(own.compute_rows(trial.values))
            is_taken, length = gain >= 1e-4 * predicted - noise, np.abs(step.move).max()
            failures += bool(not is_taken and length < _KINK_RADIUS)
            if is_taken or (gain > -np.inf and (functions.has_derivative or has_kink)):
                there = Model.of(functions, own, trial)
                if failures < _KINK_FAILURES:
                    hessians.update(here.point, trial)
                else:  # a jump in a slope is no curvature
                    hessians.current = smooth
                here, other = (there, here) if is_taken else (here, there)
                bundle.append(other)
            if gain < enough:
                radius = length * (0.7 if has_kink and gain > -np.inf else 0.25) or radius
            elif gain >= 0.5 * predicted:
                radius = min(max(radius, 3 * length), _LONGEST_RADIUS)
        if self.best.converged:
            hessians.keep(self.best)

    def _try(self, model: Model, move: np.ndarray) -> Point:
        """Evaluate the end of a step. The rounding of that step must not keep it off a bound."""
        near = 1e-12 * np.abs(move).max()
        move = np.where(move <= model.low + near, model.low * (1 + 1e-9), move)
        move = np.where(move >= model.high - near, model.high * (1 + 1e-9), move)
        region = self.functions.region
        return self.functions.evaluate(
            region.project(region.move(model.point.x, move * model.unit))
        )

    def _measure_change(self, model: Model, move: np.ndarray) -> float:
        """Give the largest share of its range by which a step would move an objective."""
        assert model.point.jacobian is not None
        changes = model.point.jacobian[: len(self.extent)] * (move * model.unit)
        return float(np.abs(np.nansum(changes, 1) / self.extent).max())
