"""Short labels for any value, in which code appears by its name."""

import collections
import functools
import inspect
from collections.abc import Iterable

import jax
import numpy as np

_MOST_SHOWN = 4  # entries of an array


def make_label(value: object) -> str:
    """Return a short label for a value. A function's label shows the numbers bound to it."""
    if isinstance(value, functools.partial):
        bound = [
            *map(make_label, value.args),
            *(f"{n}={make_label(v)}" for n, v in value.keywords.items()),
        ]
        return make_label(getattr(value.func, "fun", value.func)) + f"({', '.join(bound)})" * bool(
            bound
        )
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        return f"<array {value.shape}>" if value.size > _MOST_SHOWN else str(value)
    if callable(value) and hasattr(value, "__name__"):
        return value.__name__ + _format_closure(inspect.unwrap(value))
    text = str(value)
    return (
        type(value).__name__ if " at 0x" in text else text if len(text) < 90 else f"{text[:80]}..."
    )


def _format_closure(function: object) -> str:
    """Format the numbers that a function closes over, such as "(scale=2)"."""
    if not inspect.isfunction(function):
        return ""
    try:
        bound = dict(inspect.getclosurevars(function).nonlocals)
    except ValueError:
        return ""  # a variable has no value yet
    if function.__name__ == "<lambda>":
        bound |= {n: p.default for n, p in inspect.signature(function).parameters.items()}
    numbers = [f"{n}={v}" for n, v in bound.items() if isinstance(v, int | float | np.number)]
    return f"({', '.join(numbers)})" if numbers else ""


def make_unique(labels: Iterable[str]) -> list[str]:
    """Return the labels, with a number appended to each repeat."""
    labels = list(labels)
    if len(set(labels)) == len(labels):
        return labels
    found, counts = list[str](), collections.Counter[str]()
    for first in labels:
        counts[first] += 1
        found.append(first if counts[first] == 1 else f"{first} #{counts[first]}")
    return make_unique(found)
