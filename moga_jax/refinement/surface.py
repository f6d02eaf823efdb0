"""Covering a front of three or more objectives with evenly spaced points."""

from typing import NamedTuple

import numpy as np

from moga_jax.refinement.front import Front
from moga_jax.refinement.functions import EvaluatedPoint

_CANDIDATES = 30  # for each point that is wanted
_LEAST_SURVEYED = 40
_SWEEPS = 6
_REACH = 0.3  # of a simplex, by which a survey looks beyond it


class Cloud(NamedTuple):
    """Targets where the front is likely to be. Each is a weighted mean of some solved points."""

    positions: np.ndarray  # (candidates, m)
    corners: np.ndarray  # (candidates, m) indices of those points
    weights: np.ndarray  # (candidates, m)

    def take(self, rows: np.ndarray) -> "Cloud":
        """Return the targets at these indices."""
        return Cloud(*(part[rows] for part in self))


class Surface:
    """Spreads targets over the simplices between solved points, and solves for each. A target that
    the solver misses marks a hole, which later targets avoid."""

    def __init__(self, front: Front, count: int, is_thorough: bool) -> None:
        self._is_thorough = is_thorough
        self._front, self._count, self._random = front, count, np.random.default_rng(0)
        self._holes = np.zeros((0, front.f.shape[1]))
        self._is_surveyed, self._checked = False, set[EvaluatedPoint]()

    def explore(self) -> None:
        """Add points until the front's edges and holes are known."""
        points, count = self._front.points, max(self._count, _LEAST_SURVEYED)
        if self._is_surveyed or len(points) < 2:
            return
        self._is_surveyed = True
        if self._is_thorough and any(point.converged for point in points):
            self._solve_evenly(self._make_cloud(count, len(points), 0.1), count, 0.4)
            self._solve_evenly(self._make_cloud(count, 0, _REACH), count, 0.25)
        else:  # searches are long, so a few only give the rest a nearer start
            self._solve_evenly(self._make_cloud(count, 0, 0), count // 4, 0.4)

    def space_evenly(self) -> list[EvaluatedPoint | None]:
        """Solve for evenly spaced points. One that missed its target is None."""
        if len(self._front.points) == 1:
            return [*self._front.points]
        placed = self._solve_evenly(self._make_cloud(self._count, 0, 0), self._count, 0.15)
        spacing = _measure_spacing(np.array([self._front.normalise(p) for p in placed if p]))
        return [point and self._check_across_gaps(point, spacing) for point in placed]

    def _make_cloud(self, count: int, neighbours: int, reach: float) -> Cloud:
        """Sample targets in simplices, each of a point and some of its nearest `neighbours`, away
        from holes."""
        from scipy.spatial import KDTree

        positions, random = self._front.normalised_f, self._random
        (size, m), samples = positions.shape, int(np.clip(_CANDIDATES * count, 1500, 30_000))
        tree, neighbours = KDTree(positions), min(neighbours or 4 * m, size - 1)
        near = tree.query(positions, neighbours + 1)[1]
        first = random.integers(size, size=samples)
        corners = near[first[:, None], random.integers(1, neighbours + 1, (samples, m))]
        corners[:, 0] = first
        weights = (1 + m * reach) * random.dirichlet(np.full(m, 0.6), samples) - reach
        cloud = Cloud(np.einsum("ij,ijk->ik", weights, positions[corners]), corners, weights)
        if len(self._holes):
            holes, flat = (
                _project_along_diagonal(self._holes / self._front.solver.extent),
                _project_along_diagonal(cloud.positions),
            )
            solved = KDTree(_project_along_diagonal(positions))
            gaps, nearest = KDTree(holes).query(flat)
            is_clear = gaps > np.maximum(solved.query(holes)[0][nearest], solved.query(flat)[0])
            cloud = cloud.take(is_clear)
        own = Cloud(positions, np.tile(np.arange(size)[:, None], m), np.full((size, m), 1 / m))
        return Cloud(*map(np.concatenate, zip(own, cloud, strict=True)))

    def _solve_evenly(self, cloud: Cloud, count: int, slack: float) -> list[EvaluatedPoint | None]:
        """Solve for `count` evenly spread targets of a cloud.

        A solved point stands in for a target that is within `slack` spacings of it.
        """
        front, points, positions = self._front, self._front.points, self._front.normalised_f
        cloud = cloud.take(
            choose_spread_rows(
                cloud.positions, count, _list_ends(positions, front.resolution)[:count]
            )
        )
        spacing, placed = _measure_spacing(cloud.positions), list[EvaluatedPoint | None]()
        for target, corners, weights in zip(
            *cloud.take(np.argsort(cloud.corners[:, 0])), strict=True
        ):
            gaps = np.linalg.norm(_project_along_diagonal(front.normalised_f - target), axis=1)
            if gaps.min() <= slack * spacing:
                placed.append(front.points[gaps.argmin()])
                continue
            start, nearest = (
                front.interpolate([points[i] for i in corners], weights),
                front.points[gaps.argmin()],
            )
            found, error = self._search_target(target, start)
            if error > 0.1 * spacing and nearest.converged and nearest is not start:
                # The mean may lie in another basin.
                found, error = self._search_target(target, nearest)
            if error > 0.1 * spacing and (found is None or found.converged):
                self._holes = np.vstack([self._holes, target * front.solver.extent])
            placed.append(found if error <= 0.5 * spacing else None)
        return placed

    def _search_target(
        self, target: np.ndarray, start: EvaluatedPoint
    ) -> tuple[EvaluatedPoint | None, float]:
        """Search for a target, and return the point that the front has gained, and its distance
        from that."""
        if (found := self._front.add(self._front.search_diagonal(target, start))) is None:
            return None, np.inf
        return found, float(
            np.linalg.norm(_project_along_diagonal(self._front.normalise(found) - target))
        )

    def _check_across_gaps(self, point: EvaluatedPoint, spacing: float) -> EvaluatedPoint | None:
        """Return a point, unless a search from across a gap finds one that dominates it."""
        front, position = self._front, self._front.normalise(point)
        for j in range(len(position) * (point.converged and point not in self._checked)):
            gaps = front.normalised_f - position
            lags = np.where(gaps[:, j] < -2 * spacing, gaps.max(1), np.inf)
            if lags.min() < spacing / 2 and front.contains(point):
                front.add(front.search_diagonal(position, front.points[lags.argmin()]))
        self._checked.add(point)
        if front.contains(point):
            return point
        self._holes = np.vstack([self._holes, position * front.solver.extent])
        return None


def _list_ends(positions: np.ndarray, resolution: float) -> list[int]:
    """List a front's corners, and the best point of each objective unless a corner is as good."""
    ends, m = list[int](), positions.shape[1]
    for weights in np.vstack([1 - np.eye(m), np.eye(m)]):
        sums = positions @ weights
        if sums[ends].min(initial=np.inf) > sums.min() + m * resolution:
            ends.append(int(sums.argmin()))
    return ends


def _project_along_diagonal(positions: np.ndarray) -> np.ndarray:
    """Project normalised objectives along the diagonal, which is how a search moves."""
    return positions - positions.mean(-1, keepdims=True)


def _measure_spacing(positions: np.ndarray) -> float:
    """Return the median distance from a point to its nearest neighbour."""
    from scipy.spatial import KDTree

    return (
        float(np.median(KDTree(positions).query(positions, 2)[0][:, 1]))
        if len(positions) > 1
        else 0
    )


def choose_spread_rows(
    positions: np.ndarray, count: int, fixed: list[int], least_gap: float = 0
) -> np.ndarray:
    """Choose `count` evenly spaced rows, which begin with the `fixed` ones.

    Each next one is the farthest from those so far. Then each in turn moves to where the others
    repel it least.
    """
    columns = np.ascontiguousarray(positions.T)

    def measure(row: int) -> np.ndarray:
        """Return the squared distance of every point from the one in `row`."""
        return ((columns - columns[:, row, None]) ** 2).sum(0)

    chosen, nearest = [*fixed], np.min([*map(measure, fixed)], 0)
    while len(chosen) < count and nearest.max() > least_gap**2:
        chosen.append(int(nearest.argmax()))
        nearest = np.minimum(nearest, measure(chosen[-1]))
    if (square := nearest.max()) > least_gap**2:

        def repel(row: int) -> np.ndarray:
            """Return the repulsive energy between every point and the one in `row`."""
            closeness = 1 / (measure(row) / square + 0.05)
            return (closeness * closeness) ** 2

        energy = sum(map(repel, chosen))
        for i in [*range(len(fixed), len(chosen))] * _SWEEPS:
            energy = energy - repel(chosen[i])
            chosen[i] = int(np.argmin(energy))
            energy = energy + repel(chosen[i])
    return np.array(chosen)
