"""The largest sizes that are taken. docs/scaling.md lists them."""

import itertools
from collections.abc import Iterable, Sized
from typing import TypeVar

from moga_jax.backend import machine

T = TypeVar("T")

POPULATION = 1_000_000  # ranks of parents and children must stay exact in float32
VARIABLES = 500_000_000
ENTRIES = 1_000_000_000  # of a population, so that an int32 can index parents and children together
NAMED_VARIABLES = 50_000_000
TYPED_VARIABLES = 10_000_000  # and integers, each of which Python lists
PERMUTED = 100_000
PERMUTATION_WORK = 10**11  # members times size squared: each generation moves only a few entries
UNEQUAL_ISLANDS = 1_000  # each is compiled by itself
CATEGORIES = 1_000_000
OBJECTIVES = 2_000  # the stop keeps a square matrix of their extremes
DIRECTIONS = 1_000_000
SETTINGS = 100_000
PROBLEMS = 1_000_000
RUNS = 10_000_000
WORKERS = 1_024
POINTS = 2_000_000  # in a table that is ranked
REFINED = 10_000  # points of an exact front, each of which is compared with all others
EXPLORED = 10_000_000  # values on a page, which is then about 100 MB


def refuse_past(limit: int, count: int, what: str, remedy: str) -> None:
    """`what` has a place for the count."""
    if count > limit:
        raise ValueError(f"{what.format(f'{count:,}')}, but the limit is {limit:,}. {remedy}")


def length(values: object) -> int:
    """0 where it is not known without going through them."""
    if isinstance(values, range):  # which may be too long for `len`
        return max(-((values.start - values.stop) // values.step), 0)
    return len(values) if isinstance(values, Sized) and getattr(values, "ndim", None) != 0 else 0


def listed(limit: int, values: Iterable[T], what: str, remedy: str) -> list[T]:
    """Also of values that never end."""
    refuse_past(limit, length(values), what, remedy)
    found = list(itertools.islice(values, limit + 1))
    refuse_past(limit, len(found), what.replace("{}", "at least {}"), remedy)
    return found


def refuse_memory(needed: float, what: str, remedy: str) -> None:
    """Work of `needed` bytes, or more, in this machine's own memory."""
    if needed > 1e8 and needed > (there := machine.find_memory_limit()):
        raise ValueError(
            f"{what} needs about {gigabytes(needed)} of memory, but there is {gigabytes(there)}. "
            + remedy
        )


def gigabytes(count: float) -> str:
    return f"{count / 1e9:,.1f} GB"
