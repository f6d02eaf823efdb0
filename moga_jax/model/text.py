"""Short labels for values. Code leaves only its name."""

import collections
import functools
import inspect
from collections.abc import Iterable

import jax
import numpy as np

_MOST_SHOWN = 4  # entries of an array


def label(value: object) -> str:
    """A function shows the numbers that are bound to it."""
    if isinstance(value, functools.partial):
        bound = [*map(label, value.args), *(f"{n}={label(v)}" for n, v in value.keywords.items())]
        return label(getattr(value.func, "fun", value.func)) + f"({', '.join(bound)})" * bool(bound)
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        return f"<array {value.shape}>" if value.size > _MOST_SHOWN else str(value)
    if callable(value) and hasattr(value, "__name__"):
        return value.__name__ + _closure(inspect.unwrap(value))
    text = str(value)
    return (
        type(value).__name__ if " at 0x" in text else text if len(text) < 90 else f"{text[:80]}..."
    )


def _closure(function: object) -> str:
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


def unique(labels: Iterable[str]) -> list[str]:
    """The labels, with a number after any that came before."""
    labels = list(labels)
    if len(set(labels)) == len(labels):
        return labels
    found, counts = list[str](), collections.Counter[str]()
    for first in labels:
        counts[first] += 1
        found.append(first if counts[first] == 1 else f"{first} #{counts[first]}")
    return unique(found)
