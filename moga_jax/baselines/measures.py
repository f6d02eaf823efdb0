"""The papers' measures of a front. Smaller is better for each."""

import numpy as np

from moga_jax.backend import NumericInput
from moga_jax.metrics import indicators
from moga_jax.model import validation


def convergence(f: NumericInput, true_front: NumericInput) -> float:
    """Measure the mean distance from each row of `f` to the true front (Deb et al., 2002).

    The paper samples that front at 500 points, whose spacing sets a floor.

    >>> round(convergence([(0, 1), (3, 0)], [(0, 1), (1, 0)]), 3)
    1.0
    """
    found, reference = indicators.read_fronts(f, true_front)
    return indicators.igd(reference, found) if len(found) else np.inf


def diversity(f: NumericInput, true_front: NumericInput) -> float:
    """Measure how unevenly a two-objective front is spread (Deb et al., 2002).

    It is (d_f + d_l + sum |d_i - mean d|) / (d_f + d_l + sum d_i). The d_i are the steps between
    neighbours, and d_f and d_l the gaps to the ends of the true front. The paper is silent on a
    front in pieces, and here the steps from one piece to another are left out. A piece ends where
    the true front's points are ten times as far apart as usual.

    >>> diversity([(0, 2), (1, 1), (2, 0)], [(0, 2), (2, 0)])
    0.0
    """
    found, reference = indicators.read_fronts(f, true_front)
    if reference.shape[1] != 2:
        raise ValueError(f"diversity is for two objectives, not {reference.shape[1]}.")
    if not len(found):
        return np.inf
    found, reference = (a[np.lexsort((-a[:, 1], a[:, 0]))] for a in (found, reference))
    steps, spacing = (np.linalg.norm(np.diff(a, axis=0), axis=1) for a in (found, reference))
    if len(spacing):
        piece = np.r_[0, np.cumsum(spacing > 10 * np.median(spacing))]
        nearest = [np.linalg.norm(reference - point, axis=1).argmin() for point in found]
        steps = steps[np.diff(piece[nearest]) == 0]
    ends = np.linalg.norm(found[[0, -1]] - reference[[0, -1]], axis=1).sum()
    uneven = np.abs(steps - steps.mean()).sum() if len(steps) else 0
    return float((ends + uneven) / (ends + steps.sum())) if ends + steps.sum() else 0.0


def deviation(counts: object, population_size: int) -> float:
    """Measure how unevenly members cover the Pareto set, like chi-square (Srinivas and Deb, 1994).

    `counts` are the members in each of q equal subregions of the Pareto set; the others are
    dominated. A subregion expects e = P / q, with variance e (1 - e / P). The dominated region
    expects none, with the sum of those variances. The measure is the root of the sum of the
    squared, standardised differences.

    >>> round(deviation([13, 7] + [10] * 8, 100), 3)
    1.414
    """
    counts = np.atleast_1d(validation.read_vector("counts", counts))
    size = validation.check_integer("population_size", population_size, 1)
    if len(counts) < 2 or counts.min() < 0 or counts.sum() > size:
        raise ValueError(
            "counts needs two or more numbers, none negative, that sum to at most population_size."
        )
    expected = size / len(counts)
    variance = expected * (1 - expected / size)
    squares = ((counts - expected) ** 2).sum() + (size - counts.sum()) ** 2 / len(counts)
    return float(np.sqrt(squares / variance))
