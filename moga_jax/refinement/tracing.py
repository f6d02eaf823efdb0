"""From the points of a search to an exact and evenly spaced front."""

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
from moga_jax.refinement.functions import Functions, OutOfBudget, Point
from moga_jax.refinement.solver import Solver, find_usual_range
from moga_jax.refinement.sqp import Sqp
from moga_jax.refinement.surface import Surface, spread

_SEEDS = 4  # for each objective, the starts that are polished before the front is followed
_PATIENCE = 4  # further starts in a row that find no better basin
_ROUNDS = 5
_QUICK = 500_000  # gradients times variables of a first search, if more searches are affordable
# Of the hypervolume in the front's unit box. Even points cannot quite match points that were placed
# for hypervolume alone.
_ALLOWED_LOSS = 1e-4


def make_solver(functions: Functions, points: Sequence[Point]) -> Solver:
    """Give the solver that suits the number of variables, scaled for some points."""
    solver = (Sqp if functions.is_dense else FirstOrder)(functions)
    with contextlib.suppress(OutOfBudget):
        solver.learn_scales(points, np.zeros(len(solver.sizes)))
    return solver


def describe(converged: np.ndarray) -> str:
    if converged.all():
        return "Refined: every point meets the KKT conditions."
    return (
        f"Refined: {converged.sum():,} of {len(converged):,} points meet the KKT conditions, and "
        "`converged` tells which. The rest are the best that were found. They may lie on a kink, "
        "or need more steps."
    )


class Tracer:
    """Makes a front of up to `count` points from some `starts`.

    A start counts as feasible if it misses no constraint by more than the `tolerance` for that. The
    new points are exactly feasible, and never miss by more than a tolerance that is above 0.
    """

    def __init__(
        self, functions: Functions, starts: Sequence[Point], count: int, tolerance: np.ndarray
    ) -> None:
        self._functions, self._count, self._tolerance = functions, count, tolerance
        self._all = [point for point in starts if np.isfinite(point.values).all()]
        self._solver = (Sqp if functions.is_dense else FirstOrder)(functions)
        self._front = Front(self._solver)
        self._starts: list[Point] = []
        self._polished: dict[Point, Point] = {}
        self._placed: list[Point | None] = []
        self._is_thorough = functions.is_dense  # or else each search is expensive
        self._is_done = False

    def trace(self, steps: int | None) -> None:
        """Do the searches, each of up to so many `steps`, for as long as the budget lasts."""
        if not (self._all and len(self._functions.region.free)):
            return
        f, self._solver.steps = self._get_f(self._all), steps or self._solver.steps
        is_usual = (f <= find_usual_range(f)[1]).all(1)
        self._starts = [*itertools.compress(self._all, is_usual)] or self._all
        try:
            self._solver.learn_scales(self._starts, self._tolerance)
            self._search()
        except BaseException as error:
            self._is_done = False
            if not isinstance(error, OutOfBudget):
                raise

    def _search(self) -> None:
        front, m = self._front, len(self._solver.extent)
        if m > 1 and not self._is_thorough:  # the ends then share what this search has learnt
            middle = goals.minimise_sum(1 / self._solver.extent)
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
            self._placed = shape.place()
            if isinstance(shape, Curve) and self._loses_volume(self._choose(self._placed), 0):
                shape.favour_volume()
                self._placed = shape.place()
            for point in [*filter(front.is_behind, self._list_unpolished())]:
                self._polish(point)
            if all(map(front.holds, self._placed)) and not front.has_new_ends():
                break
        if self._loses_volume(self._choose(self._placed)):
            for point in self._list_unpolished():
                self._polish(point)

    def conclude(self) -> list[Point]:
        """Give the new front, in the order of the first objective. It is no worse than the starts,
        and is empty if no feasible point is known."""
        front = self._front
        for point in self._given:
            if not self._is_done or (point not in self._starts and front.is_behind(point)):
                front.insert(point)
        chosen = self._choose(self._placed)
        in_place = [self._polished.get(point, point) for point in self._given]
        if self._loses_volume(chosen):
            chosen = self._choose(in_place, as_they_are=True)
        if self._loses_volume(chosen):  # even the room for new ends costs too much
            chosen = in_place
        chosen = self._drop_dominated(self._give_way(chosen))
        return sorted(chosen, key=lambda point: tuple(point.values * self._functions.signs))

    @property
    def _given(self) -> list[Point]:
        """The starts that the new front must match. One that is only within a tolerance of its
        constraints may lie beyond the true front, and counts only if that was not found."""
        solver = self._solver
        allowed = solver.allowed if self._is_done else np.maximum(solver.allowed, self._tolerance)
        return [point for point in self._all if solver.is_feasible(point, allowed)]

    def _get_f(self, points: Sequence[Point]) -> np.ndarray:
        return np.reshape([*map(self._solver.get_f, points)], (-1, len(self._solver.extent)))

    def _list_unpolished(self) -> list[Point]:
        return [point for point in self._starts if point not in self._polished]

    def _polish(self, point: Point) -> bool:
        """Search from a start, and tell whether that has displaced a point of the front."""
        front, before = self._front, self._front.points
        found = front.aim(front.locate(point), point)
        self._polished[point] = found if self._solver.is_feasible(found) else point
        front.add(found)
        return not all(map(front.holds, before))

    def _polish_seeds(self) -> None:
        """Polish a few starts all along the front, and one for each set of discrete values."""
        places, discrete = self._get_f(self._starts) / self._solver.extent, self._front.region
        rows = spread(places, _SEEDS * places.shape[1], [*dict.fromkeys(places.argmin(0))])
        kinds = {discrete.get_discrete(self._starts[row].x) for row in rows}
        others = {discrete.get_discrete(point.x): point for point in self._starts}
        for point in [
            *(self._starts[row] for row in rows),
            *(others[k] for k in others if k not in kinds),
        ]:
            self._polish(point)

    def _seek_basins(self) -> None:
        """Polish the starts whose variables are least like the front's, for as long as it pays."""
        from scipy.spatial.distance import cdist

        free, unit = self._front.region.free, self._front.region.get_unit(self._starts[0].x)
        misses = 0
        while (left := self._list_unpolished()) and misses < _PATIENCE:
            seen = [*self._front.points, *self._polished]
            distances = cdist(*([point.x[free] / unit for point in some] for some in (left, seen)))
            misses = 0 if self._polish(left[distances.min(1).argmax()]) else misses + 1

    def _choose(self, wanted: Sequence[Point | None], as_they_are: bool = False) -> list[Point]:
        """Give the front's ends and the `wanted` points that it still holds, and fill the widest
        gaps with its other points."""
        front = self._front
        held = [point for point in wanted if point and (as_they_are or front.holds(point))]
        pool = self._drop_dominated([*dict.fromkeys([*held, *front.points])])
        if not pool:
            return []
        places, rows = self._get_f(pool) / self._solver.extent, {p: i for i, p in enumerate(pool)}
        kept = [rows[point] for point in dict.fromkeys(held) if point in rows]
        is_lost = places[kept].min(0, initial=np.inf) > places.min(0) + front.resolution
        ends = places.argmin(0)[is_lost].tolist()
        kept = [*dict.fromkeys([*kept, *ends] if as_they_are else [*ends, *kept])]
        while len(kept) > self._count:  # the nearest neighbour of a new end makes way for it
            gaps = np.linalg.norm(places[kept] - places[ends.pop() if ends else kept[0]], axis=1)
            del kept[np.argsort(gaps)[1]]
        return [pool[i] for i in spread(places, self._count, kept, front.resolution)]

    def _drop_dominated(self, points: list[Point]) -> list[Point]:
        distinct = [*{point.x.tobytes(): point for point in reversed(points)}.values()][::-1]
        return [
            p
            for p, kept in zip(distinct, is_nondominated(self._get_f(distinct)), strict=True)
            if kept
        ]

    def _loses_volume(self, chosen: list[Point], allowed: float = _ALLOWED_LOSS) -> bool:
        """Whether as many points as were given, or more, have less hypervolume than those."""
        old, new = self._get_f(self._given), self._get_f(chosen)
        if not 0 < len(old) <= self._count or old.shape[1] == 1:
            return False
        low, high = find_usual_range(np.concatenate([old, new]))
        extent = np.where(high > low, high - low, self._solver.extent)
        before, after = (hypervolume((f - low) / extent, 1.1 + 0 * low) for f in (old, new))
        return after < before - allowed

    def _give_way(self, chosen: list[Point]) -> list[Point]:
        """Put a start in place of each point that it dominates, as one may by a rounding error."""
        given, found = self._given, list[Point]()
        f = self._get_f(given)
        for point in chosen:
            gaps = (f - self._solver.get_f(point)) / self._solver.extent
            for row in np.flatnonzero((gaps <= 0).all(1) & (gaps < 0).any(1))[:1]:
                is_same = bool(gaps[row].min() >= -self._front.resolution)
                point = dataclasses.replace(given[row], converged=point.converged and is_same)
            found.append(point)
        return found
