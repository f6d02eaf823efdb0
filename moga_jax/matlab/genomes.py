"""Members of any Python type. The engine sees each as one variable: its number in a table."""

import contextlib
import itertools
import pickle
from collections.abc import Iterable
from copy import deepcopy
from typing import Any

import numpy as np


class Rows:
    """Ordinary members, which are their own rows."""

    def encode(self, members: Any) -> np.ndarray:
        return np.asarray(members, np.float64)

    def decode(self, x: object) -> Any:
        return np.array(x)

    def keep_only(self, x: np.ndarray) -> None:
        """Forget the members that are not rows of `x`."""


class Genomes(Rows):
    def __init__(self) -> None:
        self._table: dict[int, Any] = {}
        self._numbers: dict[bytes, int] = {}  # so that equal genomes are one point
        self._next = itertools.count()

    def encode(self, members: Iterable[Any]) -> np.ndarray:
        return np.array([self._number(member) for member in members], np.float64)[:, None]

    def _number(self, member: object) -> int:
        number = next(self._next)
        with contextlib.suppress(pickle.PicklingError, AttributeError, TypeError):
            number = self._numbers.setdefault(pickle.dumps(member), number)
        self._table[number] = deepcopy(member)
        return number

    def decode(self, x: Any) -> Any:
        """Copies of the genomes: a matrix if they are equal-shaped arrays, and a list otherwise."""
        members = [deepcopy(self._table[int(number)]) for number in x[:, 0]]
        shapes = {member.shape if isinstance(member, np.ndarray) else None for member in members}
        return np.stack(members) if len(shapes) == 1 and None not in shapes else members

    def keep_only(self, x: np.ndarray) -> None:
        self._table = {int(number): self._table[int(number)] for number in x[:, 0]}
        self._numbers = {key: n for key, n in self._numbers.items() if n in self._table}
