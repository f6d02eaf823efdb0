"""The last search for host functions, which have no gradient: goal attainment by SLSQP."""

import contextlib
from typing import Any

import numpy as np

from moga_jax.backend import Numbers
from moga_jax.constraints.violation import total_violation
from moga_jax.evaluation import host
from moga_jax.evaluation.calls import without_functions
from moga_jax.model import Members, Options, Problem, Scores, integer_mask, signs
from moga_jax.ranking.indicators import shares_of_lead


class _OutOfBudget(Exception):
    pass


def polished(
    problem: Problem, options: Options, members: Members, front: np.ndarray, budget: int
) -> tuple[Members, int]:
    """The members with each of `front` replaced by a point that dominates it, where one is found,
    and the number of evaluations that took, which is at most `budget`."""
    members = Members._make(map(np.array, members))
    sign = signs(problem, members.f.shape[1])
    front = np.flatnonzero(front & np.isfinite(members.f).all(1))
    if not len(front):
        return members, 0
    f, spent = members.f[front] * sign, 0
    extent = np.where(np.ptp(f, axis=0) > 0, np.ptp(f, axis=0), 1)
    weights = (shares_of_lead(f, f.max(0), extent) + 1e-3) * extent
    for row, goal, weight in zip(front, f, weights, strict=True):
        seen: dict[bytes, Members] = {}
        first = Members(*(part[row : row + 1] for part in members))
        with contextlib.suppress(_OutOfBudget):
            _attain(problem, options, first, goal, weight, extent, seen, budget - spent)
        spent += len(seen)
        if seen:
            tried = Members._make(map(np.concatenate, zip(*seen.values(), strict=True)))
            merit = ((tried.f * sign - goal) / weight).max(1)
            merit[~_feasible(problem, options, tried) | np.isnan(merit)] = np.inf
            if merit.min() < 0:
                for part, found in zip(members, tried, strict=True):
                    part[row] = found[merit.argmin()]
    return members, spent


def _feasible(problem: Problem, options: Options, tried: Members) -> np.ndarray:
    # Padded to a power of two, so that few shapes are compiled.
    rows = np.resize(np.arange(len(tried.x)), 2 ** len(tried.x).bit_length())
    parts = (part[rows] for part in (tried.x, tried.ineq, tried.eq))
    violation = total_violation(without_functions(problem), *parts, options.tolerance)
    return np.asarray(violation)[: len(tried.x)] == 0


def _attain(
    problem: Problem,
    options: Options,
    start: Members,
    goal: Numbers,
    weight: np.ndarray,
    extent: np.ndarray,
    seen: dict[bytes, Members],
    budget: int,
) -> None:
    """Lower gamma subject to f - weight x gamma <= goal. Every point tried goes into `seen`."""
    from scipy import optimize

    free = ~integer_mask(problem) & (problem.lb < problem.ub)
    sign = signs(problem, len(goal))

    def at(z: np.ndarray) -> tuple[np.ndarray, Scores]:
        x = np.array(start.x[0])
        x[free] = z[:-1]
        x = np.clip(x, problem.lb, problem.ub)
        if x.tobytes() not in seen:
            if len(seen) >= budget:
                raise _OutOfBudget
            seen[x.tobytes()] = Members(x[None], *host.evaluate(problem, x[None], like=start[1:]))
        return x, Scores(*(part[0].astype(np.float64) for part in seen[x.tobytes()][1:]))

    def slack(z: np.ndarray) -> np.ndarray:
        x, scores = at(z)
        rows = [] if problem.A is None else problem.b - problem.A @ x
        return np.r_[(goal + weight * z[-1] - scores.f * sign) / extent, -scores.ineq, rows]

    def miss(z: np.ndarray) -> np.ndarray:
        x, scores = at(z)
        return np.r_[scores.eq, [] if problem.A_eq is None else problem.A_eq @ x - problem.b_eq]

    if free.any():
        first = np.r_[start.x[0, free], 0].astype(np.float64)
        last = np.eye(len(first))[-1]
        constraints: list[Any] = [{"type": "ineq", "fun": slack}]
        constraints += [{"type": "eq", "fun": miss}] * bool(len(miss(first)))
        limits = {"maxiter": int(options.local_search.final_steps), "ftol": 1e-9}
        optimize.minimize(
            lambda z: z[-1],
            first,
            method="SLSQP",
            jac=lambda z: last,
            bounds=[*zip(problem.lb[free], problem.ub[free], strict=True), (None, None)],
            constraints=constraints,
            options=limits | {"eps": float(np.finfo(problem.dtype).eps) ** 0.5},
        )
