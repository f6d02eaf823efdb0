"""The settings of a sweep, and their labels."""

import collections
import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from moga_jax.backend import PyTree
from moga_jax.model import limits, stacking, text, validation

# One array, or for several problems a dict of them by name.
ByProblem = np.ndarray | dict[str | None, np.ndarray]
Setting = dict[str, object]
Labels = dict[str, str]
INSTANCE_AXES = ("problem", "args")  # settings are compared only where these are the same
_FEWER = "Try fewer values, or sweep one axis at a time."


class Grid(NamedTuple):
    """Every combination of the axes' values. The last axis changes fastest."""

    settings: tuple[Setting, ...]
    labels: tuple[Labels, ...]

    @classmethod
    def from_axes(cls, axes: Mapping[str, Mapping[str, object]]) -> "Grid":
        """Make the grid from each axis's values by their labels."""
        count = math.prod(map(len, axes.values()))
        limits.check_size(limits.SETTINGS, count, "The axes make {} settings", _FEWER)
        rows = list(itertools.product(*(axis.items() for axis in axes.values())))
        chosen = [dict(zip(axes, row, strict=True)) for row in rows]
        labels = tuple({name: label for name, (label, _) in row.items()} for row in chosen)
        settings = tuple({name: value for name, (_, value) in row.items()} for row in chosen)
        return cls(settings, labels)

    def simplify_settings(self) -> tuple[Setting, ...]:
        """Return the settings with labels in place of the values of any axis that is not plain
        numbers or text."""
        own = {
            name
            for name in self.labels[0]
            if all(_is_plain(s[name], row[name]) for s, row in zip(*self, strict=True))
        }
        pairs = zip(*self, strict=True)
        return tuple({n: s[n] if n in own else row[n] for n in row} for s, row in pairs)

    def make_columns(self) -> dict[str, np.ndarray]:
        """Return a column for each axis, with a row for each setting."""
        settings, found = self.simplify_settings(), {}
        for name in settings[0]:
            values = [setting[name] for setting in settings]
            numbers = all(isinstance(value, int | float | np.number) for value in values)
            found[name] = np.array(values) if numbers else stacking.make_object_array(values)
        return found

    def find_labels(self, wanted: Mapping[str, object]) -> Labels:
        """Return the label that each of some axes' values, or labels, stands for."""
        validation.check_names("This study", wanted, self.labels[0])
        found = {}
        for name, value in wanted.items():
            axis = {row[name]: s[name] for s, row in zip(*self, strict=True)}
            same = (
                label
                for matches in (_is_equal, _is_nearly_equal)
                for label, known in axis.items()
                if matches(known, value)
            )
            label = (
                value
                if isinstance(value, str) and value in axis
                else next(same, text.make_label(value))
            )
            found[name] = validation.check_choice(name, label, axis)
        return found

    def find_settings(self, wanted: Labels) -> list[int]:
        """Return the indices of the settings that have these labels."""
        return [i for i, row in enumerate(self.labels) if wanted.items() <= row.items()]

    def group_by_problem(self) -> dict[str | None, list[int]]:
        """Return the indices of the settings of each problem, or of each of its instances, by
        name."""
        found = dict[str | None, list[int]]()
        for i, row in enumerate(self.labels):
            found.setdefault(name_instance(row), []).append(i)
        return found

    def make_title(self, index: int, without: Sequence[str] = INSTANCE_AXES) -> str:
        """Return the text that names a setting, `without` some axes."""
        row = self.labels[index]
        parts = (
            v if n in (*INSTANCE_AXES, "algorithm") else f"{n}={v}"
            for n, v in row.items()
            if n not in without
        )
        return ", ".join(parts)


def name_instance(labels: Labels) -> str | None:
    """Return the name of a setting's problem and `args`, or None if neither is an axis."""
    parts = [labels[axis] for axis in INSTANCE_AXES if axis in labels]
    return ", ".join(parts) if parts else None


def label_values(name: str, values: object) -> dict[str, PyTree]:
    """Return an axis's values by distinct labels. A dict brings its own labels."""
    listed = []
    if isinstance(values, Iterable) and not isinstance(values, str):
        listed = limits.collect_limited(limits.SETTINGS, values, f"{name} has {{}} values", _FEWER)
    if not listed:
        raise TypeError(
            f"{name} must list the values to try, such as {name}=[...], not {values!r}."
        )
    if isinstance(values, Mapping):
        return dict(zip(text.make_unique(map(str, listed)), values.values(), strict=True))
    listed = [value.item() if getattr(value, "ndim", None) == 0 else value for value in listed]
    labels = [*map(text.make_label, listed)]
    counts = collections.Counter(labels)
    for label, value in dict(zip(labels, listed, strict=True)).items():
        if _is_plain(value, label) and counts[label] > 1:
            validation.warn(f"{name} lists {value!r} twice, so the same runs are made twice.")
    return dict(zip(text.make_unique(labels), listed, strict=True))


def _is_plain(value: object, label: str) -> bool:
    """Tell whether a value is a number, a string or None that its label spells exactly."""
    return isinstance(value, int | float | str | None) and str(value) == label


def _is_equal(a: object, b: object) -> bool:
    """Tell whether two values are the same object, or equal numbers."""
    return a is b or (
        isinstance(a, int | float) and isinstance(b, int | float | np.number) and a == b
    )


def _is_nearly_equal(a: object, b: object) -> bool:
    """Tell whether two numbers differ only by rounding, as the 0.3 of `np.arange` does from a typed
    one."""
    return (
        isinstance(a, float)
        and isinstance(b, int | float | np.number)
        and math.isclose(a, b, rel_tol=2e-7)
    )
