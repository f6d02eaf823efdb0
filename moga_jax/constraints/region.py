"""Finding the feasible region of the linear constraints before a run, with SciPy's HiGHS."""

import functools
import math
import time
from collections.abc import Hashable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from moga_jax.backend import threads
from moga_jax.model import Space, validation
from moga_jax.model.space import Region

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult

ANCHORS = 32
# Narrowing takes two linear programs a variable. Beyond this, only infinite bounds get them.
_MOST_NARROWED = 200
_LEAST_SECONDS = 0.2
_MOST_KEPT = 64
_kept: dict[Hashable, Region] = {}


class Contradiction(ValueError):
    """No point meets the linear constraints, the bounds and the integers together."""


class OutOfTime(Exception):
    """The time limit came before any point was found."""


class _System(NamedTuple):
    """low <= matrix @ z <= high, lb <= z <= ub, in the variables z = x / unit."""

    matrix: np.ndarray
    low: np.ndarray
    high: np.ndarray
    lb: np.ndarray
    ub: np.ndarray
    integers: np.ndarray
    deadline: float = math.inf

    def solve(self, cost: np.ndarray, integral: bool = False, **limits: float) -> "OptimizeResult":
        from scipy import optimize  # half a second that most problems never need

        solve = functools.partial(
            optimize.milp,
            cost,
            constraints=(self.matrix, self.low, self.high),
            bounds=(self.lb, self.ub),
            integrality=self.integers if integral else None,
            options=limits | {"time_limit": max(self.deadline - time.monotonic(), _LEAST_SECONDS)},
        )
        return (
            threads.call_interruptibly(solve, daemon=True)
            if integral and self.integers.any()
            else solve()
        )

    def on_time(self) -> bool:
        return time.monotonic() < self.deadline

    def nearest(self, target: np.ndarray, weights: np.ndarray, **limits: float) -> "OptimizeResult":
        """The feasible point nearest to `target`, in a weighted L1 distance."""
        from scipy import sparse

        n, eye = len(target), sparse.eye(len(target))
        lifted = _System(
            sparse.bmat([[self.matrix, None, None], [eye, -eye, eye]], "csr"),
            np.r_[self.low, target],
            np.r_[self.high, target],
            np.r_[self.lb, np.zeros(2 * n)],
            np.r_[self.ub, np.full(2 * n, np.inf)],
            np.r_[self.integers, np.zeros(2 * n, bool)],
            self.deadline,
        )
        return lifted.solve(np.r_[np.zeros(n), weights, weights], True, **limits)


def feasible_region(space: Space, seconds: float = math.inf) -> Region | None:
    """The box around the feasible region and some points in it, or None if the solver fails.
    Raises `Contradiction` or `OutOfTime`."""
    empty = np.zeros((0, space.n_var)), np.zeros(0)
    A, b = empty if space.A is None else (space.A, space.b)
    A_eq, b_eq = empty if space.A_eq is None else (space.A_eq, space.b_eq)
    parts = np.r_[A, A_eq], np.r_[b - np.inf, b_eq], np.r_[b, b_eq], space.lb, space.ub
    arrays = (*parts, space.integer_mask)
    buffers = tuple(np.asarray(a, np.float64).tobytes() for a in arrays)
    if (found := _kept.get((space.dtype, buffers))) is None:
        deadline = time.monotonic() + seconds
        found = _searched(space.dtype, deadline, *buffers)
        if found and time.monotonic() < deadline:
            if len(_kept) >= _MOST_KEPT:
                _kept.clear()
            _kept[space.dtype, buffers] = found
    return found


def _searched(dtype: np.dtype, deadline: float, *buffers: bytes) -> Region | None:
    matrix, low, high, lb, ub, flags = map(np.frombuffer, buffers)
    whole = flags > 0
    system, unit = _scaled(matrix.reshape(len(low), -1), low, high, lb, ub, whole)
    n, system = len(lb), system._replace(deadline=deadline)

    first = system.nearest(np.clip(0, system.lb, system.ub), np.ones(n), mip_rel_gap=np.inf)
    if _infeasible(first):
        # Rounding to the working precision can split rows that were consistent as given.
        room = float(np.finfo(dtype).eps) * 2 * np.maximum(np.abs(system.high), 1)
        system = system._replace(low=system.low - room, high=system.high + room)
        first = system.nearest(np.clip(0, system.lb, system.ub), np.ones(n), mip_rel_gap=np.inf)
    if first.x is None and not _infeasible(first):
        if not system.on_time():
            raise OutOfTime("No point that meets the linear constraints was found in that time.")
        validation.warn(
            f"The solver for the linear constraints failed ({first.message}), which is no proof "
            "that they contradict each other. The run goes on without it. Scale the variables "
            "nearer to 1."
        )
        return None
    if first.x is None:
        relaxed = whole.any() and system.solve(np.zeros(n)).x is not None
        raise Contradiction(
            "The linear constraints and the bounds leave no point with whole numbers in the "
            "integer variables."
            if relaxed
            else "The linear constraints contradict each other or the bounds."
        )

    box, points = np.array([system.lb, system.ub]), []
    for i in np.flatnonzero(system.matrix.any(0)):
        for side, sign in enumerate((1, -1)):
            if (n <= _MOST_NARROWED or np.isinf(box[side, i])) and system.on_time():
                end = system.solve(sign * (np.arange(n) == i))
                if end.status == 0:
                    # A little wide, so that the solver's tolerance cannot cut off a corner.
                    box[side, i] = end.x[i] - sign * 1e-6 * abs(end.x[i])
                    points.append(end.x)

    rng, start = np.random.default_rng(0), first.x[:n]
    if whole.any():
        ends = np.where(np.isfinite(box), box, start + np.array([[-10], [10]]))
        weights = 1 / np.where(ends[1] > ends[0], ends[1] - ends[0], 1)
        # A node limit, unlike a time limit, gives the same points on every machine.
        found = (
            system.nearest(
                np.asarray(rng.uniform(*np.sort(ends, 0))), weights, mip_rel_gap=0.3, node_limit=50
            ).x
            for _ in range(ANCHORS - 1)
            if system.on_time()
        )
        points = [x[:n] for x in found if x is not None]
    anchors = np.resize([start, *rng.permutation(points)], (ANCHORS, n)) * unit
    anchors = np.where(whole, np.round(anchors), anchors)
    box = box * unit
    box = np.where(whole, [np.ceil(box[0] - 1e-6), np.floor(box[1] + 1e-6)], box)
    return Region._make(np.clip(a, lb, ub).astype(dtype) for a in (*box, anchors))


def _infeasible(answer: "OptimizeResult") -> bool:
    return "infeasible" in answer.message.lower()  # SciPy gives a faulty model the same status


def _scaled(
    matrix: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    lb: np.ndarray,
    ub: np.ndarray,
    whole: np.ndarray,
) -> tuple[_System, np.ndarray]:
    """The system with entries near 1, since HiGHS drops tiny ones and refuses huge ones."""
    logs = np.ma.log2(np.abs(np.c_[matrix, high]))
    columns, fixed = np.zeros(len(lb) + 1), np.r_[whole, True]
    for _ in range(20):
        rows = -(logs + columns).mean(1).filled(0)
        columns = np.where(fixed, 0, -(logs + rows[:, None]).mean(0).filled(0))
    unit = 2.0 ** np.round(columns[:-1])
    # The rows may say nothing of a size that the bounds force.
    forced = (np.abs(np.clip(0, lb, ub)) / unit).max(initial=1, where=~whole)
    unit = unit * np.where(whole | (forced < 1e9), 1, 2.0 ** np.round(np.log2(forced)))
    largest = np.abs(matrix * unit).max(1)
    factor = 1 / np.where(largest > 0, largest, 1)
    scaled = matrix * unit * factor[:, None]
    return _System(scaled, low * factor, high * factor, lb / unit, ub / unit, whole), unit
