"""Choosing among the points of noisy runs, without choosing the lucky ones."""

import math

import numpy as np

_LEAST_CLEAR = 3  # standard errors, by which a point is better beyond luck


def choose_unbiased(f: np.ndarray, errors: np.ndarray, run: np.ndarray) -> np.ndarray:
    """Give the rows of a mutually non-dominated front. `f` is to be minimised.

    The non-dominated rows of many noisy runs are those with the luckiest draws. So it starts from
    the first run's front. Another row joins only if, beside each that is kept, it is better in
    some objective by more than the luckiest of so many rows would be.
    """
    clear, kept = max(_LEAST_CLEAR, math.sqrt(2 * math.log(len(f)))), np.flatnonzero(run == run[0])
    for i in range(len(kept), len(f)):
        with np.errstate(invalid="ignore"):  # two infinite values
            beyond_luck = f[kept] - f[i] > clear * np.hypot(errors[kept], errors[i])
        if beyond_luck.any(1).all():
            kept = np.append(kept[(f[kept] < f[i]).any(1)], i)
    return kept
