"""The largest sizes that the package accepts. docs/scaling.md lists them."""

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


def check_size(limit: int, count: int, what: str, remedy: str) -> None:
    """Raise an error if `count` exceeds `limit`. The message `what` has a `{}` for the count."""
    if count > limit:
        raise ValueError(f"{what.format(f'{count:,}')}, but the limit is {limit:,}. {remedy}")


def get_length(values: object) -> int:
    """Return the length of a collection, or 0 if only iterating could tell it."""
    if isinstance(values, range):  # which may be too long for `len`
        return max(-((values.start - values.stop) // values.step), 0)
    return len(values) if isinstance(values, Sized) and getattr(values, "ndim", None) != 0 else 0


def collect_limited(limit: int, values: Iterable[T], what: str, remedy: str) -> list[T]:
    """Collect an iterable into a list, or raise an error past `limit`, even if it never ends."""
    check_size(limit, get_length(values), what, remedy)
    found = list(itertools.islice(values, limit + 1))
    check_size(limit, len(found), what.replace("{}", "at least {}"), remedy)
    return found


def check_memory(needed: float, what: str, remedy: str) -> None:
    """Raise an error if work needs more bytes than this process may use."""
    if needed > 1e8 and needed > (there := machine.find_memory_limit()):
        raise ValueError(
            f"{what} needs about {format_gigabytes(needed)} of memory, but there is "
            f"{format_gigabytes(there)}. " + remedy
        )


def format_gigabytes(count: float) -> str:
    return f"{count / 1e9:,.1f} GB"
