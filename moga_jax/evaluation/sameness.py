"""Whether a function is the one that gave an earlier answer. Only asking it can tell."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from moga_jax.model import Scores

_LEAST_TOLERANCE = 1e-6  # another process may hold a constant in another precision


class Mismatch(NamedTuple):
    words: str  # such as "f was [1, 2] and is now [1, 7]"
    steady: bool  # whether a second call gave the new answer too, so that it is not noise


def difference(old: Scores, new: Scores, least: float = 0) -> str | None:
    """The first one that is more than rounding."""
    for name, before, now in zip(Scores._fields, old, new, strict=True):
        tolerance = max(float(np.finfo(before.dtype).eps) ** 0.7, least)
        scale = np.abs(before).max(0, initial=0, where=np.isfinite(before))
        same = before.shape == now.shape and np.isclose(now, before, 0, tolerance * scale, True)
        if not np.all(same):
            row = np.argwhere(~np.atleast_2d(same))[0, 0]
            return f"{name} was {before[row]} and is now {now[row]}"
    return None


def mismatch(old: Scores, ask: Callable[[], Scores], elsewhere: bool = False) -> Mismatch | None:
    """One call, and a second only if the first differs. `old` may come from `elsewhere`, another
    process."""
    least, new = _LEAST_TOLERANCE * elsewhere, ask()
    if (words := difference(old, new, least)) is None:
        return None
    return Mismatch(words, difference(new, ask()) is None)
