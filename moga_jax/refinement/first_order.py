"""The augmented Lagrangian method with L-BFGS, for many variables such as a network's weights."""

import dataclasses

import numpy as np

from moga_jax.refinement.functions import EvaluatedPoint
from moga_jax.refinement.goals import Goal, Subproblem
from moga_jax.refinement.penalty import Penalty
from moga_jax.refinement.solver import Solver

_SHORTEST_ROUND, _LONGEST_ROUND = 50, 300  # gradients, after which the multipliers change
_SHARPNESS, _STIFFNESS = 100.0, 100.0
_LEAST_MULTIPLIER = 1e-9  # of a soft row, which could never come back from 0
# A search that is not converging ends once, at its rate of progress, all its steps would gain less
# than this share of the range, for so many rounds in a row.
_LEAST_GAIN, _PATIENCE = 0.01, 2


class FirstOrder(Solver):
    """A solver that needs one gradient for each step, and memory for a few dozen vectors."""

    usual_steps, least_violation = 5000, 1e-10

    def differentiate_one(self, point: EvaluatedPoint, index: int) -> np.ndarray:
        """Return the gradient of one of a point's values, by one backward pass."""
        penalty = Penalty.make_placeholder(len(self.extent), len(self.sizes))
        chosen = np.arange(len(point.values)) == index
        subproblem = penalty.subproblem._replace(equal=chosen)
        multipliers = chosen + 1.0 * subproblem.soft
        penalty = Penalty(subproblem, multipliers, np.array([1, 1e-30]), np.zeros(()))
        return self.functions.compute_penalty_gradient(point, penalty)

    def iterate(self, goal: Goal, start: EvaluatedPoint) -> None:
        """Minimise the augmented Lagrangian in rounds, and update its multipliers after each."""
        functions, subproblem = self.functions, self.make_subproblem(goal)
        if start.multipliers is not None:  # a constraint that pulls hard needs a stiffer penalty
            pulls = np.abs(start.multipliers[len(self.extent) :])
            subproblem = subproblem._replace(
                sizes=subproblem.sizes / np.maximum(pulls * subproblem.sizes, 1)
            )
        # It aims a little inside, since it comes from outside.
        inside = subproblem._replace(
            offset=subproblem.offset - 10 * self.target * ~(subproblem.soft | subproblem.equal)
        )
        stiffness, one = np.array([_SHARPNESS, _STIFFNESS]), np.ones(())
        penalty = Penalty(inside, self._guess_multipliers(subproblem, start), stiffness, one)
        search, target = functions.begin_search(start.x), self.target * (goal.augmentation or 1)
        point, spent, idle, last_violation, least_error = start, 0, 0, np.inf, np.inf
        while spent < self.steps and not functions.budget.is_spent:
            allowed = min(max(_SHORTEST_ROUND, spent // 2), _LONGEST_ROUND, self.steps - spent)
            before = penalty.evaluate_rows(point.values)[0]
            search, point, used = functions.descend(search, point, penalty, allowed, target)
            (after, multipliers), spent = penalty.evaluate_rows(point.values), spent + used
            rows, residual = inside.compute_rows(point.values), search.measure_residual()
            gap = float(
                np.abs(multipliers) @ np.abs(rows - subproblem.soft * rows[subproblem.soft].max())
            )
            violation, error = max(gap, inside.measure_violations(rows).max()), max(residual, gap)
            is_feasible = self.meets(goal, point)
            point = dataclasses.replace(
                point,
                multipliers=subproblem.pull_back(multipliers),
                converged=bool(is_feasible and error <= self.tolerance),
            )
            self.consider(point, subproblem, error)
            is_stalled = used < allowed and violation <= max(self.target, residual**2)
            is_slow = (before - after) * self.steps < _LEAST_GAIN * used and error > least_error / 2
            idle = (idle + 1) * is_slow
            if is_feasible and (is_stalled or idle >= _PATIENCE):
                return
            if idle >= 6 * _PATIENCE:  # the stiffest penalty has had its turn
                break
            if violation > max(last_violation / 4, residual):
                stiffness = np.minimum(4 * stiffness, 1e7)
            if not is_feasible:  # or the search would end before it closes so small a violation
                target = min(target, violation)
            multipliers[subproblem.soft] = np.maximum(
                multipliers[subproblem.soft], _LEAST_MULTIPLIER
            )
            penalty = Penalty(inside, multipliers, stiffness, one)
            last_violation, least_error = violation, min(least_error, error)
        if not self.meets(goal, point):
            self.consider(self._restore_feasibility(inside, point), subproblem, np.inf)

    def _guess_multipliers(self, subproblem: Subproblem, start: EvaluatedPoint) -> np.ndarray:
        """Return the (values,) multipliers to begin with: those of the start, where it has any."""
        multipliers, m = 1.0 * subproblem.soft, len(self.extent)
        if start.multipliers is not None:
            multipliers[m:] = start.multipliers[m:] * subproblem.sizes
            if subproblem.soft[:m].all():
                multipliers[:m] = np.maximum(start.multipliers[:m] * self.extent, 1e-3)
        multipliers[subproblem.soft] /= multipliers[subproblem.soft].sum()
        return multipliers

    def _restore_feasibility(self, subproblem: Subproblem, point: EvaluatedPoint) -> EvaluatedPoint:
        """Move a point that violates its constraints to a little within them."""
        depth = (
            subproblem.measure_violations(subproblem.compute_rows(point.values)) * ~subproblem.equal
        )
        inside = subproblem._replace(offset=subproblem.offset - depth / 10)
        penalty = Penalty(inside, 1.0 * subproblem.soft, np.ones(2), np.zeros(()))
        search = self.functions.begin_search(point.x)
        found = self.functions.descend(search, point, penalty, _SHORTEST_ROUND, 0)[1]
        return dataclasses.replace(found, multipliers=point.multipliers, converged=False)
