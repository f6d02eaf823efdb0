"""The last search for host functions, which have no gradient: goal attainment by SLSQP."""

import contextlib

import numpy as np

from moga_jax.backend import Numbers
from moga_jax.constraints.repair import repair
from moga_jax.constraints.violation import total_violation
from moga_jax.evaluation.evaluator import Evaluator
from moga_jax.model import Members, Scores, Settings, Space
from moga_jax.ranking.indicators import shares_of_lead, usual_extent


class _OutOfBudget(Exception):
    pass


def polished(
    space: Space,
    evaluator: Evaluator,
    options: Settings,
    members: Members,
    front: np.ndarray,
    budget: int,
) -> Members:
    """Replace each member of `front` by a point that dominates it, where one is found within
    `budget` evaluations."""
    members = Members._make(map(np.array, members))
    sign = space.signs(members.f.shape[1])
    front = np.flatnonzero(front & np.isfinite(np.asarray(members.f)).all(1))
    if not len(front):
        return members
    f = members.f[front] * sign
    best, worst = usual_extent(np.asarray(f))
    extent = np.where(worst > best, worst - best, 1)
    weights = (shares_of_lead(f, worst, extent) + 1e-3) * extent
    # SLSQP takes its first step, and its differences, as if everything were near 1 in size.
    x = np.asarray(members.x, np.float64)
    span = np.asarray(space.ub - space.lb)
    width = np.where(np.isfinite(span), span, np.abs(x).max(0))
    sizes = (
        np.abs(part).max(0, initial=0, where=np.isfinite(part))
        for part in map(np.asarray, (members.ineq, members.eq))
    )
    size: np.ndarray = np.abs(x).max(0).clip(1e-2 * width, width)
    spans = np.maximum(np.ptp(x, axis=0), 1e-2 * size)
    units = Members._make(
        np.where(a > 0, a, 1)
        for a in (spans, extent, next(sizes), options.tolerance.eq * 1e3 + 0 * next(sizes))
    )
    for row, goal, weight in zip(front, f, weights, strict=True):
        seen: dict[bytes, Members] = {}
        first = Members(*(part[row : row + 1] for part in members))
        with contextlib.suppress(_OutOfBudget):
            _attain(space, evaluator, options, first, goal, weight, units, seen, budget)
        if seen:
            tried = Members._make(map(np.concatenate, zip(*seen.values(), strict=True)))
            merit = ((tried.f * sign - goal) / weight).max(1)
            merit[~_feasible(space, options, tried) | np.isnan(merit)] = np.inf
            if merit.min() < 0:
                for part, found in zip(members, tried, strict=True):
                    part[row] = found[merit.argmin()]
    return members


def _feasible(space: Space, options: Settings, tried: Members) -> np.ndarray:
    # Padded to a power of two, so that few shapes are compiled.
    rows = np.resize(np.arange(len(tried.x)), 2 ** len(tried.x).bit_length())
    parts = (part[rows] for part in (tried.x, tried.ineq, tried.eq))
    violation = total_violation(space, *parts, options.tolerance)
    return np.asarray(violation)[: len(tried.x)] == 0


def _in_units(matrix: Numbers, limit: Numbers, x: np.ndarray, unit: Numbers) -> np.ndarray:
    return np.asarray(limit - matrix @ x) / np.maximum(np.abs(matrix) @ unit, 1e-300)


def _attain(
    space: Space,
    evaluator: Evaluator,
    options: Settings,
    start: Members,
    goal: Numbers,
    weight: np.ndarray,
    units: Members,
    seen: dict[bytes, Members],
    budget: int,
) -> None:
    """Lower gamma subject to f - weight x gamma <= goal. Every point tried goes into `seen`."""
    from scipy import optimize

    free = ~space.whole & (space.lb < space.ub)
    sign, origin, unit = (
        space.signs(len(goal)),
        np.asarray(start.x[0, free], np.float64),
        units.x[free],
    )

    def repaired(x: np.ndarray) -> np.ndarray:
        return np.asarray(repair(space, np.zeros(2, np.uint32), x[None], start.x))[0]

    def at(z: np.ndarray) -> tuple[np.ndarray, Scores]:
        """The point in float64, so that the linear rows are smooth, and its scores."""
        exact = np.array(start.x[0], np.float64)
        exact[free] = origin + z[:-1] * unit
        x = np.clip(exact.astype(space.dtype), space.lb, space.ub)
        near = repaired(x) if space.has_linear else x
        if space.A is None or (near == x).all():
            return exact, scored(near)
        # The function may not see a point beyond a face. Its mirror image gives the slope there.
        both = zip(scored(near), scored(repaired(2 * near - x)), strict=True)
        with np.errstate(invalid="ignore"):
            return exact, Scores(*(2 * on - inside for on, inside in both))

    def scored(x: np.ndarray) -> Scores:
        if x.tobytes() not in seen:
            if evaluator.evaluations >= budget or evaluator.skipped:
                raise _OutOfBudget
            seen[x.tobytes()] = Members._make((x[None], *evaluator.evaluate(x[None]).scores))
        return Scores(*(part[0].astype(np.float64) for part in seen[x.tobytes()][1:]))

    def slack(z: np.ndarray) -> np.ndarray:
        x, scores = at(z)
        rows = [] if space.A is None else _in_units(space.A, space.b, x, units.x)
        return np.r_[
            (goal + weight * z[-1] - scores.f * sign) / units.f, -scores.ineq / units.ineq, rows
        ]

    def miss(z: np.ndarray) -> np.ndarray:
        x, scores = at(z)
        rows = [] if space.A_eq is None else _in_units(space.A_eq, space.b_eq, x, units.x)
        return np.r_[scores.eq / np.ravel(units.eq), rows]

    if free.any():
        first = np.zeros(free.sum() + 1)
        low, high = ((side[free] - origin) / unit for side in (space.lb, space.ub))
        last = np.eye(len(first))[-1]
        constraints: list[dict[str, object]] = [{"type": "ineq", "fun": slack}]
        constraints += [{"type": "eq", "fun": miss}] * bool(len(miss(first)))
        rounding = float(np.finfo(space.dtype).eps)
        optimize.minimize(
            lambda z: z[-1],
            first,
            method="SLSQP",
            jac=lambda z: last,
            bounds=[*zip(low, high, strict=True), (None, None)],
            constraints=constraints,
            options={
                "maxiter": int(options.local_search.final_steps),
                "ftol": max(1e-9, 10 * rounding),  # a finer one is never met, and wastes calls
                "eps": (rounding * max(1, np.abs(origin / unit).max())) ** 0.5,
            },
        )
