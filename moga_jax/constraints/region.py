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
_CACHE_SIZE = 64
_cache: dict[Hashable, Region] = {}


class Contradiction(ValueError):
    """No point meets the linear constraints, the bounds and the integers together."""


class OutOfTime(Exception):
    """The time limit came before any point was found."""


class _System(NamedTuple):
    """A mixed-integer system: low <= matrix @ z <= high and lb <= z <= ub, in scaled variables
    z."""

    matrix: np.ndarray
    low: np.ndarray
    high: np.ndarray
    lb: np.ndarray
    ub: np.ndarray
    integers: np.ndarray
    deadline: float = math.inf

    def solve(self, cost: np.ndarray, integral: bool = False, **limits: float) -> "OptimizeResult":
        """Minimise `cost @ z` with HiGHS. With `integral`, the integer variables must be whole."""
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

    def has_time_left(self) -> bool:
        return time.monotonic() < self.deadline

    def find_nearest(
        self, target: np.ndarray, weights: np.ndarray, **limits: float
    ) -> "OptimizeResult":
        """Find the feasible point that is nearest to `target` in a weighted L1 distance."""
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


def find_feasible_region(space: Space, seconds: float = math.inf) -> Region | None:
    """Return the box around the region of the linear constraints, and some points in it.

    Return None if the solver fails. Raise `Contradiction` if the region is empty, and `OutOfTime`
    if no point is found within `seconds`.
    """
    empty = np.zeros((0, space.n_var)), np.zeros(0)
    A, b = empty if space.A is None else (space.A, space.b)
    A_eq, b_eq = empty if space.A_eq is None else (space.A_eq, space.b_eq)
    parts = np.r_[A, A_eq], np.r_[b - np.inf, b_eq], np.r_[b, b_eq], space.lb, space.ub
    arrays = (*parts, space.integer_mask)
    buffers = tuple(np.asarray(a, np.float64).tobytes() for a in arrays)
    if (found := _cache.get((space.dtype, buffers))) is None:
        deadline = time.monotonic() + seconds
        found = _search_region(space.dtype, deadline, *buffers)
        if found and time.monotonic() < deadline:
            if len(_cache) >= _CACHE_SIZE:
                _cache.clear()
            _cache[space.dtype, buffers] = found
    return found


def _search_region(dtype: np.dtype, deadline: float, *buffers: bytes) -> Region | None:
    """Solve the linear programs for a region, from the bytes of its float64 arrays."""
    matrix, low, high, lb, ub, flags = map(np.frombuffer, buffers)
    is_integer = flags > 0
    system, unit = _equilibrate(matrix.reshape(len(low), -1), low, high, lb, ub, is_integer)
    n, system = len(lb), system._replace(deadline=deadline)

    first = system.find_nearest(np.clip(0, system.lb, system.ub), np.ones(n), mip_rel_gap=np.inf)
    if _is_infeasible(first):
        # Rounding to the working precision can split rows that were consistent as given.
        slack = float(np.finfo(dtype).eps) * 2 * np.maximum(np.abs(system.high), 1)
        system = system._replace(low=system.low - slack, high=system.high + slack)
        first = system.find_nearest(
            np.clip(0, system.lb, system.ub), np.ones(n), mip_rel_gap=np.inf
        )
    if first.x is None and not _is_infeasible(first):
        if not system.has_time_left():
            raise OutOfTime("No point that meets the linear constraints was found in that time.")
        validation.warn(
            f"The solver for the linear constraints failed ({first.message}), which is no proof "
            "that they contradict each other. The run goes on without it. Scale the variables "
            "nearer to 1."
        )
        return None
    if first.x is None:
        relaxed = is_integer.any() and system.solve(np.zeros(n)).x is not None
        raise Contradiction(
            "The linear constraints and the bounds leave no point with whole numbers in the "
            "integer variables."
            if relaxed
            else "The linear constraints contradict each other or the bounds."
        )

    box, points = np.array([system.lb, system.ub]), []
    for i in np.flatnonzero(system.matrix.any(0)):
        for side, sign in enumerate((1, -1)):
            if (n <= _MOST_NARROWED or np.isinf(box[side, i])) and system.has_time_left():
                end = system.solve(sign * (np.arange(n) == i))
                if end.status == 0:
                    # A little wide, so that the solver's tolerance cannot cut off a corner.
                    box[side, i] = end.x[i] - sign * 1e-6 * abs(end.x[i])
                    points.append(end.x)

    rng, start = np.random.default_rng(0), first.x[:n]
    if is_integer.any():
        ends = np.where(np.isfinite(box), box, start + np.array([[-10], [10]]))
        weights = 1 / np.where(ends[1] > ends[0], ends[1] - ends[0], 1)
        # A node limit, unlike a time limit, gives the same points on every machine.
        found = (
            system.find_nearest(
                np.asarray(rng.uniform(*np.sort(ends, 0))), weights, mip_rel_gap=0.3, node_limit=50
            ).x
            for _ in range(ANCHORS - 1)
            if system.has_time_left()
        )
        points = [x[:n] for x in found if x is not None]
    anchors = np.resize([start, *rng.permutation(points)], (ANCHORS, n)) * unit
    anchors = np.where(is_integer, np.round(anchors), anchors)
    box = box * unit
    box = np.where(is_integer, [np.ceil(box[0] - 1e-6), np.floor(box[1] + 1e-6)], box)
    return Region._make(np.clip(a, lb, ub).astype(dtype) for a in (*box, anchors))


def _is_infeasible(answer: "OptimizeResult") -> bool:
    """Tell whether HiGHS has proved that a system has no solution."""
    return "infeasible" in answer.message.lower()  # SciPy gives a faulty model the same status


def _equilibrate(
    matrix: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    lb: np.ndarray,
    ub: np.ndarray,
    is_integer: np.ndarray,
) -> tuple[_System, np.ndarray]:
    """Scale a system to entries near 1, and return it with the (n,) units of its variables.

    HiGHS drops tiny entries and refuses huge ones.
    """
    logs = np.ma.log2(np.abs(np.c_[matrix, high]))
    columns, fixed = np.zeros(len(lb) + 1), np.r_[is_integer, True]
    for _ in range(20):
        rows = -(logs + columns).mean(1).filled(0)
        columns = np.where(fixed, 0, -(logs + rows[:, None]).mean(0).filled(0))
    unit = 2.0 ** np.round(columns[:-1])
    # The rows may say nothing of a size that the bounds force.
    forced = (np.abs(np.clip(0, lb, ub)) / unit).max(initial=1, where=~is_integer)
    unit = unit * np.where(is_integer | (forced < 1e9), 1, 2.0 ** np.round(np.log2(forced)))
    largest = np.abs(matrix * unit).max(1)
    factor = 1 / np.where(largest > 0, largest, 1)
    scaled = matrix * unit * factor[:, None]
    return _System(scaled, low * factor, high * factor, lb / unit, ub / unit, is_integer), unit
