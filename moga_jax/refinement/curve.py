"""Tracing a front of two objectives: its pieces, their ends, and evenly spaced points along
them."""

import itertools

import numpy as np

from moga_jax.refinement import goals
from moga_jax.refinement.front import Front
from moga_jax.refinement.functions import EvaluatedPoint

_LONGEST, _SHORTEST = 6, 1 / 8  # chords that are split, in spacings of the final points
_BEND = 0.2  # radians between a chord and the front at its end
_ON_TARGET = 0.02  # of a spacing
_WIDEST = 1.4  # gap, over the median
Pair = tuple[EvaluatedPoint, EvaluatedPoint]


class Curve:
    """Splits the chords between solved points until they follow the front.

    A chord that cannot be split spans a gap.
    """

    def __init__(self, front: Front, count: int) -> None:
        self._front, self._count = front, count
        self._tried: set[Pair] = set()
        self._splits_left = 4 * count + 100
        self._favours_volume = False

    def favour_volume(self) -> None:
        """From now on, place points closer together where that adds the most hypervolume."""
        self._favours_volume = True

    def explore(self) -> None:
        """Add points until the front's shape and its gaps are known."""
        while self._splits_left > 0:
            pairs = [pair for pair in self._list_chords() if pair not in self._tried]
            lengths = [self._measure_chord(pair) for pair in pairs]
            spacing = sum(lengths) / max(self._count - 1, 20)
            due = [
                pair
                for pair, length in zip(pairs, lengths, strict=True)
                if length > _LONGEST * spacing
                or (length > _SHORTEST * spacing and self._is_bent(pair))
            ]
            if not due:
                return
            for pair in due:
                if all(map(self._front.contains, pair)):
                    self._splits_left -= 1
                    self._split(pair)

    def space_evenly(self) -> list[EvaluatedPoint | None]:
        """Solve for evenly spaced points. One that missed its target is None."""
        pieces = self._list_pieces()
        chords = [np.diff([*map(self._front.normalise, piece)], axis=0) for piece in pieces]
        lengths = (
            _weigh_by_volume(chords) if self._favours_volume else [np.hypot(*c.T) for c in chords]
        )
        arcs = [np.cumsum([0, *part]) for part in lengths]
        counts, placed = (
            _allot_points(np.array([arc[-1] for arc in arcs]), self._count),
            list[EvaluatedPoint | None](),
        )
        for piece, arc, count in zip(pieces, arcs, counts, strict=True):
            if count == 1:
                is_end = piece is pieces[0] or piece is pieces[-1]
                placed.append(piece[-(piece is not pieces[0]) if is_end else len(piece) // 2])
                continue
            for at in np.linspace(0, arc[-1], count):
                i = int(np.clip(np.searchsorted(arc, at) - 1, 0, len(arc) - 2))
                nearest = int(np.argmin(np.abs(arc - at)))
                if abs(arc[nearest] - at) <= _ON_TARGET * arc[-1] / (count - 1):
                    placed.append(piece[nearest])
                else:
                    share = (at - arc[i]) / (arc[i + 1] - arc[i])
                    placed.append(self._solve_between((piece[i], piece[i + 1]), share))
        return placed

    def _list_chords(self) -> list[Pair]:
        """List the pairs of neighbouring points, in the order of the first objective."""
        front = self._front
        return [*itertools.pairwise(front.points[i] for i in np.argsort(front.f[:, 0]))]

    def _list_pieces(self) -> list[list[EvaluatedPoint]]:
        """Group the points into the front's connected pieces, between the chords that could not be
        split."""
        pieces = [[self._front.points[np.argmin(self._front.f[:, 0])]]]
        for pair in self._list_chords():
            pieces += [[]] * (pair in self._tried)
            pieces[-1] = [*pieces[-1], pair[1]]
        return pieces

    def _measure_chord(self, pair: Pair) -> float:
        """Return the length of a chord, in normalised objectives."""
        return float(np.hypot(*self._front.normalise(pair[1]) - self._front.normalise(pair[0])))

    def _is_bent(self, pair: Pair) -> bool:
        """Tell whether the front leaves the chord at either end, where its multipliers are its
        normal."""
        front = self._front
        if front.region.get_discrete(pair[0].x) != front.region.get_discrete(pair[1].x):
            return True
        chord = (front.normalise(pair[1]) - front.normalise(pair[0])) / self._measure_chord(pair)
        known = (p.multipliers for p in pair if p.converged and p.multipliers is not None)
        normals = [multipliers[:2] * front.solver.extent for multipliers in known]
        return any(abs(normal @ chord) > _BEND * np.hypot(*normal) for normal in normals)

    def _solve_between(self, pair: Pair, share: float) -> EvaluatedPoint | None:
        """Solve for the point that lies this `share` along a chord, add it, and return it if it was
        hit."""
        front, weights = self._front, np.array([1 - share, share])
        target, start = weights @ [*map(front.normalise, pair)], front.interpolate(pair, weights)
        best = front.search_diagonal(target, start)
        found = [front.add(best)]
        unit, free = front.region.get_unit(start.x), front.region.free
        drift, span = (np.linalg.norm((a.x - b.x)[free] / unit) for a, b in ((best, start), pair))
        is_smooth = found[0] and start not in pair and drift <= span / 4
        if not is_smooth and any(point.converged for point in pair):
            # The ends may lie in different basins, or differ in a discrete variable.
            found += [
                front.add(front.search_diagonal(target, end)) for end in pair if end is not start
            ]
        allowed = (
            (0.05 if best.converged else 0.5) * min(share, 1 - share) * self._measure_chord(pair)
        )
        hits = (p for p in found if p and abs(np.diff(front.normalise(p) - target)[0]) <= allowed)
        return next(filter(front.contains, hits), None)

    def _split(self, pair: Pair) -> None:
        """Add a point in the middle of a chord, or if there is none, find the ends of the gap."""
        front = self._front
        self._tried.add(pair)
        if self._solve_between(pair, 0.5) or not any(point.converged for point in pair):
            return
        # Each side runs on for as long as the other does not dominate it.
        for side in (0, 1):
            own, other = pair[side], pair[1 - side]
            limits = front.solver.get_f(other) - front.resolution * front.solver.extent
            limits[1 - side] = np.nan
            found = front.search(goals.make_epsilon_constraint(limits, front.solver.extent), own)
            if self._measure_chord((found, other)) > 100 * front.resolution:
                front.add(found)


def _weigh_by_volume(chords: list[np.ndarray]) -> list[np.ndarray]:
    """Return lengths for each piece's (chords, 2) along which even points have the most
    hypervolume.

    That follows Auger and others (2009), except that no gap grows much beyond the median.
    """
    whole = np.abs(np.concatenate(chords))
    lengths, density = np.hypot(*whole.T), np.sqrt(whole.prod(1)) / np.hypot(*whole.T)
    floor, order = 0.0, np.argsort(density)
    for _ in range(8 * bool(len(whole))):
        shares = np.cumsum((np.maximum(density, floor) * lengths)[order])
        floor = max(density[order][np.searchsorted(shares, shares[-1] / 2)], floor) / _WIDEST
    weighted = np.maximum(density, floor) * lengths
    return np.split(weighted, np.cumsum([len(part) for part in chords])[:-1])


def _allot_points(lengths: np.ndarray, count: int) -> np.ndarray:
    """Divide `count` points among pieces of these lengths, so that their spacings are nearly
    equal."""
    counts = np.zeros(len(lengths), int)
    counts[np.round(np.linspace(0, len(lengths) - 1, min(count, len(lengths)))).astype(int)] = 1
    for _ in range(count - counts.sum() if lengths.any() else 0):
        counts[np.argmax(lengths / (counts - 0.5))] += 1
    return counts
