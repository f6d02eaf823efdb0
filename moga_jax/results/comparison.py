"""Testing whether two settings differ, from their runs on the same seeds."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

_MOST_EXACT = 200  # seeds
_MOST_LISTED = 1000  # seeds, whose pairs take memory


class Difference(NamedTuple):
    """The outcome of a paired test."""

    difference: float  # Hodges and Lehmann's estimate of the typical difference on a seed
    low: float
    high: float
    effect_size: float  # the rank-biserial correlation: 1 if larger on every seed, -1 if smaller
    p_unadjusted: float
    pairs: int


def compare_paired(values: np.ndarray, others: np.ndarray, alpha: float) -> Difference:
    """Run Wilcoxon's signed-rank test on two (seeds,) samples, without the seeds where either is
    NaN."""
    from scipy import stats

    known = ~np.isnan(values) & ~np.isnan(others)
    with np.errstate(invalid="ignore"):  # two infinite volumes are a tie
        gaps: np.ndarray = values[known] - others[known]
    gaps = np.nan_to_num(gaps, posinf=1e300, neginf=-1e300)
    if not len(gaps):
        return Difference(np.nan, -np.inf, np.inf, np.nan, np.nan, 0)
    count, mean = len(gaps) * (len(gaps) + 1) // 2, _make_walsh_selector(gaps)
    cut, unequal = _find_critical_value(len(gaps), alpha), gaps[gaps != 0]
    low, high = (mean(cut - 1), mean(count - cut)) if cut else (-np.inf, np.inf)
    effect, p = 0.0, 1.0
    if len(unequal):
        ranks = stats.rankdata(np.abs(unequal))
        effect, p = ranks @ np.sign(unequal) / ranks.sum(), stats.wilcoxon(unequal).pvalue
    typical = mean((count - 1) // 2) / 2 + mean(count // 2) / 2
    return Difference(typical, low, high, effect, float(p), len(gaps))


def _make_walsh_selector(values: np.ndarray) -> Callable[[int], float]:
    """Make a function that returns the k-th least Walsh average: the mean of a pair, repeats
    allowed."""
    halves = np.sort(values) / 2
    if len(halves) <= _MOST_LISTED:
        return np.sort((halves[:, None] + halves[None])[np.triu_indices(len(halves))]).item

    def find_by_bisection(k: int) -> float:
        """Return the k-th smallest Walsh average, without listing them all."""
        low, high = 2 * halves[0], 2 * halves[-1]
        while low < (middle := low / 2 + high / 2) < high:
            pairs = np.searchsorted(halves, middle - halves, "right") - np.arange(len(halves))
            low, high = (low, middle) if pairs.clip(0).sum() > k else (middle, high)
        return float(high)

    return find_by_bisection


def _find_critical_value(n: int, alpha: float) -> int:
    """Count the least signed-rank sums of `n` pairs that together have a probability up to `alpha`
    / 2."""
    if n > _MOST_EXACT:
        from scipy import stats

        deviation = np.sqrt(n * (n + 1) * (2 * n + 1) / 24)
        return int(n * (n + 1) / 4 + 0.5 + stats.norm.ppf(alpha / 2) * deviation)
    chances = np.ones(1)
    for rank in range(1, n + 1):
        chances = (np.pad(chances, (0, rank)) + np.pad(chances, (rank, 0))) / 2
    return int((np.cumsum(chances) <= alpha / 2).sum())


def count_seeds_needed(family: int, alpha: float) -> int:
    """Return the fewest seeds on which winning every time is significant, in a `family` of
    tests."""
    return math.floor(math.log2(family / alpha)) + 2


def correct_by_holm(p: np.ndarray, family: int) -> np.ndarray:
    """Apply Holm's correction to p-values that are among a `family` of so many tests."""
    order, adjusted = np.argsort(p), np.empty(len(p))
    adjusted[order] = np.maximum.accumulate(p[order] * (family - np.arange(len(p))))
    return np.minimum(adjusted, 1)
