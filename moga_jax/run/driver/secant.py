"""Moving children onto the nonlinear equalities of a host function, by Broyden's secant method.

Every point that is tried counts as an evaluation. Where `eq` is a function of its own, `fun` is not
called at those points.
"""

import contextlib
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from moga_jax.backend import Numbers
from moga_jax.constraints import equalities, repair
from moga_jax.engine.equalities import is_review
from moga_jax.evaluation import host
from moga_jax.evaluation.calls import without_functions
from moga_jax.model import Members, Options, Problem, Scores, State, has_linear


class Moved(NamedTuple):
    x: np.ndarray
    tried: list[Members]  # their `f` has no columns where `fun` was not called
    terms: np.ndarray  # `equalities.term_size` in the population, or NaN where it is not due


class _OutOfBudget(Exception):
    pass


def onto_equalities(
    problem: Problem, options: Options, state: State, x: np.ndarray, budget: int
) -> Moved:
    """Each of `x` that misses an equality, moved toward them in at most `budget` evaluations."""
    moved = Moved(np.array(x), [], np.full(state.eq.shape[1], np.nan, x.dtype))
    if len(problem.integers) < problem.n_var:
        with contextlib.suppress(_OutOfBudget):
            _move(problem, options, jax.device_get(state), moved, budget)
    return moved


def _move(problem: Problem, options: Options, state: State, moved: Moved, budget: int) -> None:
    x, span = moved.x, equalities.span_for(problem, state.x, np)
    allowed = equalities.tolerance_at(options.tolerance, np.asarray(state.eq_scale), np).eq

    def measured(points: Numbers) -> np.ndarray:
        if len(points) + sum(len(block.x) for block in moved.tried) > budget:
            raise _OutOfBudget
        like = Scores(state.f[:, : 0 if _apart(problem) else None], state.ineq, state.eq)
        moved.tried.append(
            Members._make((np.array(points), *host.evaluate(problem, points, False, like)))
        )
        return np.array(moved.tried[-1].eq)

    def missing(eq: np.ndarray) -> np.ndarray:
        return (np.abs(eq) > allowed).any(1) & np.isfinite(eq).all(1)

    if is_review(state) and options.tolerance.automatic:
        members, known = (
            np.asarray(a)[equalities.reviewed_rows(len(x))] for a in (state.x, state.eq)
        )
        slopes = _first_slopes(problem, members, known, span, measured, len(x))
        moved.terms[:] = equalities.term_size(members, known, slopes, span, np)

    # A child that is a copy of a feasible member needs no look.
    held = {row.tobytes() for row in np.asarray(state.x)[state.violation == 0]}
    rows = np.flatnonzero([row.tobytes() not in held for row in x])
    eq = measured(x[rows]) if len(rows) else np.zeros((0, 1))
    rows, eq = rows[missing(eq)], eq[missing(eq)]
    if not len(rows):
        return
    slopes = _first_slopes(problem, x[rows], eq, span, measured, len(x))
    for _ in range(equalities.STEPS):
        with np.errstate(all="ignore"):
            new = equalities.newton_step(problem, x[rows], eq, slopes, span, np)
        new = _repaired(problem, new, x[rows], len(x))
        going = (new != x[rows]).any(1)
        rows, eq, slopes, new = (part[going] for part in (rows, eq, slopes, new))
        if not len(rows):
            return
        found, step = measured(new), (new - x[rows]) / span
        with np.errstate(all="ignore"):
            surprise = found - eq - (slopes * step[:, None]).sum(2)
            slopes += surprise[..., None] * (step / (step**2).sum(1, keepdims=True))[:, None]
        x[rows], going = new, missing(found)
        rows, eq, slopes = rows[going], found[going], slopes[going]


def _apart(problem: Problem) -> bool:
    """Whether the constraints can be evaluated without `fun`."""
    return problem.ineq is not None or problem.eq is not None


def _first_slopes(
    problem: Problem,
    x: np.ndarray,
    eq: np.ndarray,
    span: Numbers,
    measured: Callable[[Numbers], np.ndarray],
    size: int,
) -> np.ndarray:
    """Finite differences at a few of `x`, for about `size` evaluations. Each takes the nearest."""
    count = max(size // (problem.n_var - len(problem.integers)), 1)
    chosen = np.arange(len(x))[:: -(-len(x) // min(count, 64))]
    probes = np.asarray(equalities.probes(problem, x[chosen], span, np))
    origins = np.broadcast_to(x[chosen, None], probes.shape).reshape(-1, problem.n_var)
    points = _repaired(problem, probes.reshape(origins.shape), origins, size)
    gains = measured(points).reshape(*probes.shape[:2], -1) - eq[chosen, None]
    steps = ((points - origins) / span).reshape(probes.shape)
    slopes = np.linalg.pinv(steps, 1e-3) @ np.where(np.isfinite(gains), gains, 0)
    distances = [(((x - centre) / span) ** 2).sum(1) for centre in x[chosen]]
    return slopes.transpose(0, 2, 1)[np.argmin(distances, 0)]


def _repaired(problem: Problem, x: Numbers, origins: np.ndarray, size: int) -> np.ndarray:
    if not has_linear(problem):
        return np.asarray(x)
    rows = np.resize(np.arange(len(x)), size * -(-len(x) // size))  # so that few shapes compile
    found = repair.repair(
        without_functions(problem), np.zeros(2, np.uint32), x[rows], origins[rows]
    )
    return np.asarray(found)[: len(x)]
