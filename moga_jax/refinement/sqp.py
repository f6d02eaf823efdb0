"""Sequential quadratic programming in a trust region, for up to a few hundred variables.

See Nocedal and Wright (2006), chapter 18. SciPy's SLSQP cannot be handed what the neighbouring
points have shown of the curvature, and so needs several times the derivatives.
"""

import collections
import dataclasses
from typing import NamedTuple

import numpy as np

from moga_jax.refinement.functions import EvaluatedPoint, Functions
from moga_jax.refinement.goals import Goal, Subproblem
from moga_jax.refinement.hessians import Hessians
from moga_jax.refinement.solver import Solver
from moga_jax.refinement.steps import Model, find_step

_FIRST_RADIUS, _LONGEST_RADIUS = 0.1, 1e3
_PATIENCE = 4  # steps in a row that predict next to no gain
_KINK_RADIUS, _KINK_FAILURES = 0.01, 3  # so many failures of such short steps suggest a kink
_MOST_CUTS = 20


class Merit(NamedTuple):
    """The merit function: the value to minimise, plus an exact penalty for each violation."""

    subproblem: Subproblem
    penalties: np.ndarray
    inset: np.ndarray  # how far inside of each row to aim, so that rounding leaves it feasible

    def measure(self, rows: np.ndarray) -> float:
        """Return the merit of a point with these rows, or inf if one is not finite."""
        rows = rows[: len(self.inset)] + self.inset
        value = rows[
            self.subproblem.soft
        ].max() + self.penalties @ self.subproblem.measure_violations(rows)
        return float(value) if np.isfinite(rows).all() else np.inf

    def shift(self, model: Model) -> Model:
        """Return the model with each inequality tightened by its inset."""
        inset = np.concatenate([self.inset, np.zeros(len(model.rows))])
        return model._replace(rows=model.rows + inset[model.owners])


class Sqp(Solver):
    """A solver that needs a Jacobian for each step, and converges in a few."""

    usual_steps, least_violation = 300, 1e-14

    def __init__(self, functions: Functions) -> None:
        super().__init__(functions)
        self._hessians = Hessians(functions)

    def differentiate_one(self, point: EvaluatedPoint, index: int) -> np.ndarray:
        """Return one row of the Jacobian at a point."""
        return self.functions.differentiate(point)[index]

    def iterate(self, goal: Goal, start: EvaluatedPoint) -> None:
        """Take trust-region SQP steps toward a goal's solution, with cutting planes near a kink."""
        functions, subproblem, hessians = self.functions, self.make_subproblem(goal), self._hessians
        here, count, free = (
            Model.linearise(functions, subproblem, start),
            len(subproblem.soft),
            functions.region.free,
        )
        multipliers, penalties = here.soft / here.soft.sum(), np.zeros(count)
        radius, margin, least, idle, age, failures = _FIRST_RADIUS, 4.0, np.inf, 0, 0, 0
        bundle = collections.deque[Model](maxlen=min(len(free) + 2, _MOST_CUTS))
        slope_noise = functions.slope_noise
        hessians.load_nearest(start)
        smooth = inherited = hessians.current
        for number in range(self.steps + 1):
            has_kink = failures >= _KINK_FAILURES
            is_stale = hessians.current is None or (age > 10 + len(free) // 2 and not has_kink)
            if functions.has_derivative and is_stale:
                hessians.measure(here.point)
                age, smooth = 0, hessians.current
            model = here.add_cuts(bundle, free) if has_kink else here
            merit = Merit(
                subproblem,
                penalties,
                margin * here.noise[:count] * ~(subproblem.soft | subproblem.equal),
            )
            if number == 0:  # a first step only finds the multipliers
                hessian = hessians.combine(subproblem.pull_back(multipliers[:count]), here.unit)
                first = find_step(merit.shift(model), hessian, multipliers, radius, slope_noise)
                if first is None:
                    return
                multipliers = first.multipliers
            hessian = hessians.combine(subproblem.pull_back(multipliers[:count]), here.unit)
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
            weights = subproblem.pull_back(multipliers[:count])
            found = dataclasses.replace(here.point, multipliers=weights, converged=is_solved)
            self.consider(found, subproblem, error)
            if (
                is_feasible
                and error <= self.target * (goal.augmentation or 1)
                and change <= self.target
            ):
                break
            margin *= 2 if not is_feasible and error <= self.tolerance else 1
            wanted = 1.5 * np.abs(multipliers[:count]) + 1e-3 * goal.augmentation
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

            trial, enough = self._evaluate_step(here, step.move), 0.1 * predicted - noise
            rows = subproblem.compute_rows(trial.values)
            if enough > before - merit.measure(rows) > -np.inf and not has_kink:
                # The constraints' curvature can spoil a good step, so correct for it once.
                bent = np.concatenate([rows - here.slopes[:count] @ step.move, here.rows[count:]])
                better = find_step(merit.shift(here._replace(rows=bent)), *rest)
                if better and before - merit.measure(bent + here.slopes @ better.move) >= enough:
                    trial = self._evaluate_step(here, better.move)
            gain = before - merit.measure(subproblem.compute_rows(trial.values))
            is_taken, length = gain >= 1e-4 * predicted - noise, np.abs(step.move).max()
            failures += bool(not is_taken and length < _KINK_RADIUS)
            if is_taken or (gain > -np.inf and (functions.has_derivative or has_kink)):
                there = Model.linearise(functions, subproblem, trial)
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
            hessians.store(self.best)

    def _evaluate_step(self, model: Model, move: np.ndarray) -> EvaluatedPoint:
        """Evaluate the end of a step, and keep its rounding from leaving it just off a bound."""
        near = 1e-12 * np.abs(move).max()
        move = np.where(move <= model.low + near, model.low * (1 + 1e-9), move)
        move = np.where(move >= model.high - near, model.high * (1 + 1e-9), move)
        region = self.functions.region
        return self.functions.evaluate(
            region.project(region.move(model.point.x, move * model.unit))
        )

    def _measure_change(self, model: Model, move: np.ndarray) -> float:
        """Return the largest share of its range by which a step would move an objective."""
        assert model.point.jacobian is not None
        changes = model.point.jacobian[: len(self.extent)] * (move * model.unit)
        return float(np.abs(np.nansum(changes, 1) / self.extent).max())
