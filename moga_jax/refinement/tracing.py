"""Turning the points of a search into an exact and evenly spaced front."""

import contextlib
import dataclasses
import itertools
from collections.abc import Sequence

import numpy as np

from moga_jax.metrics.indicators import hypervolume, is_nondominated
from moga_jax.refinement import goals
from moga_jax.refinement.curve import Curve
from moga_jax.refinement.first_order import FirstOrder
from moga_jax.refinement.front import Front
from moga_jax.refinement.functions import EvaluatedPoint, Functions, OutOfBudget
from moga_jax.refinement.solver import Solver, find_robust_range
from moga_jax.refinement.sqp import Sqp
from moga_jax.refinement.surface import Surface, choose_spread_rows

_SEEDS = 4  # for each objective, the starts that are polished before the front is followed
_PATIENCE = 4  # further starts in a row that find no better basin
_ROUNDS = 5
_QUICK = 500_000  # gradients times variables of a first search, if more searches are affordable
# Of the hypervolume in the front's unit box. Even points cannot quite match points that were placed
# for hypervolume alone.
_ALLOWED_LOSS = 1e-4


def make_solver(functions: Functions, points: Sequence[EvaluatedPoint]) -> Solver:
    """Return the solver that suits the number of variables, scaled for some points."""
    solver = (Sqp if functions.is_dense else FirstOrder)(functions)
    with contextlib.suppress(OutOfBudget):
        solver.learn_scales(points, np.zeros(len(solver.sizes)))
    return solver


def describe_convergence(converged: np.ndarray) -> str:
    """Say how many points meet the KKT conditions, for a result's message."""
    if converged.all():
        return "Refined: every point meets the KKT conditions."
    return (
        f"Refined: {converged.sum():,} of {len(converged):,} points meet the KKT conditions, and "
        "`converged` tells which. The rest are the best that were found. They may lie on a kink, "
        "or need more steps."
    )


class Tracer:
    """Makes a front of up to `count` points from some `starts`.

    A start counts as feasible if it violates no constraint by more than its `tolerance`. The new
    points are exactly feasible, and never violate one by more than a tolerance that is above 0.
    """

    def __init__(
        self,
        functions: Functions,
        starts: Sequence[EvaluatedPoint],
        count: int,
        tolerance: np.ndarray,
    ) -> None:
        self._functions, self._count, self._tolerance = functions, count, tolerance
        self._all = [point for point in starts if np.isfinite(point.values).all()]
        self._solver = (Sqp if functions.is_dense else FirstOrder)(functions)
        self._front = Front(self._solver)
        self._starts: list[EvaluatedPoint] = []
        self._polished: dict[EvaluatedPoint, EvaluatedPoint] = {}
        self._placed: list[EvaluatedPoint | None] = []
        self._is_thorough = functions.is_dense  # or else each search is expensive
        self._is_done = False

    def trace(self, steps: int | None) -> None:
        """Run the local searches, each of up to so many `steps`, for as long as the budget
        lasts."""
        if not (self._all and len(self._functions.region.free)):
            return
        f, self._solver.steps = self._get_f(self._all), steps or self._solver.steps
        is_usual = (f <= find_robust_range(f)[1]).all(1)
        self._starts = [*itertools.compress(self._all, is_usual)] or self._all
        try:
            self._solver.learn_scales(self._starts, self._tolerance)
            self._search()
        except BaseException as error:
            self._is_done = False
            if not isinstance(error, OutOfBudget):
                raise

    def _search(self) -> None:
        """Find the front's ends, then its pieces and better basins, and then evenly spaced
        points."""
        front, m = self._front, len(self._solver.extent)
        if m > 1 and not self._is_thorough:  # the ends then share what this search has learnt
            middle = goals.make_weighted_sum(1 / self._solver.extent)
            best = middle.measure(self._get_f(self._starts)).argmin()
            found = front.search(middle, self._starts[best])
            front.add(found)
            work = self._functions.budget.gradients * len(front.region.free)
            self._is_thorough = found.converged and work < _QUICK
        if m > 1:
            front.find_ends(self._starts)
        if self._is_thorough or m == 1:
            self._polish_seeds()
        self._is_done = bool(front.points)
        if m == 1 or not front.points:
            return
        shape = (
            Curve(front, self._count) if m == 2 else Surface(front, self._count, self._is_thorough)
        )
        shape.explore()
        if self._is_thorough:
            self._seek_basins()
        for _ in range(_ROUNDS if self._is_thorough else 1):
            if front.has_new_ends() and self._is_thorough:
                front.find_ends(self._starts)
            shape.explore()
            self._placed = shape.space_evenly()
            if isinstance(shape, Curve) and self._loses_volume(self._choose(self._placed), 0):
                shape.favour_volume()
                self._placed = shape.space_evenly()
            for point in [*filter(front.is_behind, self._list_unpolished())]:
                self._polish(point)
            if all(map(front.contains, self._placed)) and not front.has_new_ends():
                break
        if self._loses_volume(self._choose(self._placed)):
            for point in self._list_unpolished():
                self._polish(point)

    def conclude(self) -> list[EvaluatedPoint]:
        """Return the new front, in the order of the first objective.

        It is no worse than the starts, and is empty if no feasible point is known.
        """
        front = self._front
        for point in self._given:
            if not self._is_done or (point not in self._starts and front.is_behind(point)):
                front.insert(point)
        chosen = self._choose(self._placed)
        in_place = [self._polished.get(point, point) for point in self._given]
        if self._loses_volume(chosen):
            chosen = self._choose(in_place, as_they_are=True)
        if self._loses_volume(chosen):  # even making way for new ends costs too much
            chosen = in_place
        chosen = self._drop_dominated(self._restore_dominating_starts(chosen))
        return sorted(chosen, key=lambda point: tuple(point.values * self._functions.signs))

    @property
    def _given(self) -> list[EvaluatedPoint]:
        """The starts that the new front must match. One that is only within a tolerance of its
        constraints may lie beyond the true front, and counts only if that was not found."""
        solver = self._solver
        allowed = solver.allowed if self._is_done else np.maximum(solver.allowed, self._tolerance)
        return [point for point in self._all if solver.is_feasible(point, allowed)]

    def _get_f(self, points: Sequence[EvaluatedPoint]) -> np.ndarray:
        """Return the (points, m) objectives of some points, signed for minimising."""
        return np.reshape([*map(self._solver.get_f, points)], (-1, len(self._solver.extent)))

    def _list_unpolished(self) -> list[EvaluatedPoint]:
        """List the starts from which no search has begun yet."""
        return [point for point in self._starts if point not in self._polished]

    def _polish(self, point: EvaluatedPoint) -> bool:
        """Run a local search from a point, and tell whether its solution has displaced a front
        point."""
        front, before = self._front, self._front.points
        found = front.search_diagonal(front.normalise(point), point)
        self._polished[point] = found if self._solver.is_feasible(found) else point
        front.add(found)
        return not all(map(front.contains, before))

    def _polish_seeds(self) -> None:
        """Polish a few starts all along the front, and one for each set of discrete values."""
        positions, discrete = self._get_f(self._starts) / self._solver.extent, self._front.region
        rows = choose_spread_rows(
            positions, _SEEDS * positions.shape[1], [*dict.fromkeys(positions.argmin(0))]
        )
        kinds = {discrete.get_discrete(self._starts[row].x) for row in rows}
        others = {discrete.get_discrete(point.x): point for point in self._starts}
        for point in [
            *(self._starts[row] for row in rows),
            *(others[k] for k in others if k not in kinds),
        ]:
            self._polish(point)

    def _seek_basins(self) -> None:
        """Polish the starts whose variables are least like the front's, for as long as that finds
        gains."""
        from scipy.spatial.distance import cdist

        free, unit = self._front.region.free, self._front.region.get_unit(self._starts[0].x)
        failures = 0
        while (left := self._list_unpolished()) and failures < _PATIENCE:
            seen = [*self._front.points, *self._polished]
            distances = cdist(*([point.x[free] / unit for point in some] for some in (left, seen)))
            failures = 0 if self._polish(left[distances.min(1).argmax()]) else failures + 1

    def _choose(
        self, wanted: Sequence[EvaluatedPoint | None], as_they_are: bool = False
    ) -> list[EvaluatedPoint]:
        """Return the front's ends and the `wanted` points still on it, and fill the widest gaps
        with others."""
        front = self._front
        held = [point for point in wanted if point and (as_they_are or front.contains(point))]
        pool = self._drop_dominated([*dict.fromkeys([*held, *front.points])])
        if not pool:
            return []
        positions, rows = (
            self._get_f(pool) / self._solver.extent,
            {p: i for i, p in enumerate(pool)},
        )
        kept = [rows[point] for point in dict.fromkeys(held) if point in rows]
        is_lost = positions[kept].min(0, initial=np.inf) > positions.min(0) + front.resolution
        ends = positions.argmin(0)[is_lost].tolist()
        kept = [*dict.fromkeys([*kept, *ends] if as_they_are else [*ends, *kept])]
        while len(kept) > self._count:  # the nearest neighbour of a new end makes way for it
            gaps = np.linalg.norm(
                positions[kept] - positions[ends.pop() if ends else kept[0]], axis=1
            )
            del kept[np.argsort(gaps)[1]]
        return [pool[i] for i in choose_spread_rows(positions, self._count, kept, front.resolution)]

    def _drop_dominated(self, points: list[EvaluatedPoint]) -> list[EvaluatedPoint]:
        """Return the distinct points that no other dominates."""
        distinct = [*{point.x.tobytes(): point for point in reversed(points)}.values()][::-1]
        return [
            p
            for p, kept in zip(distinct, is_nondominated(self._get_f(distinct)), strict=True)
            if kept
        ]

    def _loses_volume(self, chosen: list[EvaluatedPoint], allowed: float = _ALLOWED_LOSS) -> bool:
        """Tell whether the `chosen` points have less hypervolume than the starts, where those are
        no more."""
        old, new = self._get_f(self._given), self._get_f(chosen)
        if not 0 < len(old) <= self._count or old.shape[1] == 1:
            return False
        low, high = find_robust_range(np.concatenate([old, new]))
        extent = np.where(high > low, high - low, self._solver.extent)
        before, after = (hypervolume((f - low) / extent, 1.1 + 0 * low) for f in (old, new))
        return after < before - allowed

    def _restore_dominating_starts(self, chosen: list[EvaluatedPoint]) -> list[EvaluatedPoint]:
        """Put a start in place of each point that it dominates, as one may by a rounding error."""
        given, found = self._given, list[EvaluatedPoint]()
        f = self._get_f(given)
        for point in chosen:
            gaps = (f - self._solver.get_f(point)) / self._solver.extent
            for row in np.flatnonzero((gaps <= 0).all(1) & (gaps < 0).any(1))[:1]:
                is_same = bool(gaps[row].min() >= -self._front.resolution)
                point = dataclasses.replace(given[row], converged=point.converged and is_same)
            found.append(point)
        return found
