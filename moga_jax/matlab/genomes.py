"""Members of any Python type. The engine sees each as one variable: its number in a table."""

import contextlib
import itertools
import pickle
from collections.abc import Iterable
from copy import deepcopy

import numpy as np

from moga_jax.backend.aliases import AnyArray


class Rows:
    """The encoding of ordinary members, which are already rows of numbers."""

    def encode(self, members: Iterable[object]) -> np.ndarray:
        """Turn the user's members into the (rows, n) array that the engine holds."""
        return np.asarray(members, np.float64)

    def decode(self, x: AnyArray) -> np.ndarray | list[object]:
        """Turn the engine's (rows, n) array into a copy of the user's members."""
        return np.array(x)

    def keep_only(self, x: np.ndarray) -> None:
        """Forget the members that are not rows of `x`."""


class Genomes(Rows):
    """The encoding of custom members, each of which is replaced by its number in a table."""

    def __init__(self) -> None:
        self._table: dict[int, object] = {}
        self._numbers: dict[bytes, int] = {}  # so that equal genomes are one point
        self._next = itertools.count()

    def encode(self, members: Iterable[object]) -> np.ndarray:
        """Store the members, and return their numbers as a (rows, 1) array."""
        return np.array([self._register(member) for member in members], np.float64)[:, None]

    def _register(self, member: object) -> int:
        """Store a copy of a member, and return its number, which equal members share."""
        number = next(self._next)
        with contextlib.suppress(pickle.PicklingError, AttributeError, TypeError):
            number = self._numbers.setdefault(pickle.dumps(member), number)
        self._table[number] = deepcopy(member)
        return number

    def decode(self, x: AnyArray) -> np.ndarray | list[object]:
        """Return copies of the members: a matrix if they are arrays of one shape, and otherwise a
        list."""
        members = [deepcopy(self._table[int(number)]) for number in x[:, 0]]
        shapes = {member.shape if isinstance(member, np.ndarray) else None for member in members}
        arrays = [member for member in members if isinstance(member, np.ndarray)]
        return np.stack(arrays) if len(shapes) == 1 and None not in shapes else members

    def keep_only(self, x: np.ndarray) -> None:
        self._table = {int(number): self._table[int(number)] for number in x[:, 0]}
        self._numbers = {key: n for key, n in self._numbers.items() if n in self._table}
