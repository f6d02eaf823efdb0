"""The search space as plain arrays, which is all that the engine knows of the variables.

A row of `x` holds each variable's own value, and for a category its index. Operators work on an
encoding in which equal distances mean the same everywhere: the logarithm of a `log` variable, and
the number of steps of a stepped one.
"""

import dataclasses
import functools
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from moga_jax.backend import AnyArray, PerVariable, Points, PyTree
from moga_jax.model import validation
from moga_jax.model.validation import is_traced

Kind = Literal["log", "stepped", "categories", "unordered"]


class Kinds(NamedTuple):
    """The columns of each kind of typed variable."""

    log: tuple[int, ...]
    stepped: tuple[int, ...]
    integers: tuple[int, ...]
    categories: tuple[int, ...]
    permutations: tuple[tuple[int, int], ...]  # where each starts and ends

    @property
    def unordered(self) -> tuple[int, ...]:
        """The columns of categories and permutations, whose values have no order."""
        return self.categories + tuple(j for ends in self.permutations for j in range(*ends))

    @property
    def discrete(self) -> tuple[int, ...]:
        """The columns that take only some values."""
        return self.stepped + self.integers + self.unordered


class Region(NamedTuple):
    """The feasible region of the linear constraints. A stepped variable is counted in steps."""

    lb: PerVariable  # the bounds, narrowed to the feasible region
    ub: PerVariable
    anchors: Points  # feasible points, for when repair fails


@functools.partial(
    jax.tree_util.register_dataclass,
    data_fields=["lb", "ub", "A", "b", "A_eq", "b_eq", "steps", "region"],
    meta_fields=["n_var", "dtype", "integers", "kinds", "maximize"],
)
@dataclasses.dataclass(frozen=True, eq=False)
class Space:
    """The bounds, linear constraints and types of the variables.

    It holds no function, so problems of one shape share whatever is compiled for it.
    """

    lb: PerVariable
    ub: PerVariable
    A: Array  # (inequalities, n); None without such constraints, like the next three
    b: Array  # (inequalities,)
    A_eq: Array  # (equalities, n)
    b_eq: Array  # (equalities,)
    steps: Array | None  # (n,) where a variable has one
    region: Region | None
    n_var: int
    dtype: np.dtype
    integers: tuple[int, ...]  # every column that takes only some values
    kinds: Kinds | None  # None where every variable is a plain number
    maximize: tuple[int | str, ...]  # indices or a mask; names until the function has shown its own

    @property
    def has_linear(self) -> bool:
        return self.A is not None or self.A_eq is not None

    @property
    def integer_mask(self) -> np.ndarray:
        """The (n,) mask of the discrete variables."""
        return validation.make_mask("integers", self.integers, self.n_var, "variables")

    @property
    def has_continuous(self) -> bool:
        return len(self.integers) < self.n_var

    @property
    def permutations(self) -> tuple[tuple[int, int], ...]:
        """The first column and the end of each permutation."""
        return self.kinds.permutations if self.kinds else ()

    def make_mask(self, kind: Kind) -> np.ndarray:
        """Return the (n,) mask of the variables of one kind."""
        mask = np.zeros(self.n_var, bool)
        mask[list(getattr(self.kinds, kind, ()))] = True
        return mask

    def make_signs(self, n_objectives: int) -> np.ndarray:
        """Return (m,) factors that are -1 for a maximised objective, and 1 for the others."""
        if not self.maximize:  # the usual case, which each run's result asks for
            return np.ones(n_objectives, self.dtype)
        return validation.make_signs(self.maximize, n_objectives).astype(self.dtype)

    def encode(self, x: AnyArray) -> AnyArray:
        """Map values, (..., n), to the encoding that operators use: logarithms and counts of
        steps."""
        x, (log,) = self.to_steps(x), _match_rank(x, self.make_mask("log"))
        return jnp.where(log, jnp.log(jnp.where(log, x, 1)), x) if log.any() else x

    def decode(self, z: Array, *parents: Array) -> Array:
        """Map an encoding, (..., n), back to values.

        An entry inherited from `parents` keeps its bits.
        """
        x = jnp.asarray(self.from_steps(z))
        if self.make_mask("log").any():
            log, lb, ub = _match_rank(z, self.make_mask("log"), self.lb, self.ub)
            x = jnp.where(log, jnp.clip(jnp.exp(jnp.where(log, z, 0)), lb, ub), x)
            for parent in parents:
                x = jnp.where(self.encode(parent) == z, parent, x)
        return x

    def to_steps(self, x: AnyArray) -> AnyArray:
        """Express the stepped variables of `x`, (..., n), as counts of steps above their lower
        bounds."""
        if self.steps is None:
            return x
        xp = jnp if is_traced(self, x) else np
        stepped, lb, step = _match_rank(x, self.make_mask("stepped"), self.lb, self.steps)
        lb = xp.where(stepped, lb, 0)
        count = (x - lb) / step
        rounding = 4 * float(np.finfo(x.dtype).eps) * (abs(x) + abs(lb)) / step
        with np.errstate(invalid="ignore"):  # infinite bounds
            on_grid = stepped & (abs(count - xp.round(count)) <= rounding)
        return xp.where(on_grid, xp.round(count), count)

    def from_steps(self, z: AnyArray) -> AnyArray:
        """Turn the counts of steps in `z`, (..., n), back into values."""
        if self.steps is None:
            return z
        stepped, lb, ub, step = _match_rank(
            z, self.make_mask("stepped"), self.lb, self.ub, self.steps
        )
        # A sum before a product cannot be fused with it, so every program rounds it alike.
        values = (z + jnp.where(stepped, lb, 0) / step) * step
        return jnp.where(stepped, jnp.clip(values, lb, ub), z)

    def to_integer_grid(self) -> "Space":
        """Return the same bounds and linear constraints, with each stepped variable as an
        integer."""
        if self.steps is None:
            return self
        xp = jnp if is_traced(self) else np
        origin = xp.where(self.make_mask("stepped"), self.lb, 0)[None]
        changes: dict[str, PyTree] = {"lb": self.to_steps(self.lb), "ub": self.to_steps(self.ub)}
        for left, right in (("A", "b"), ("A_eq", "b_eq")):
            if (matrix := getattr(self, left)) is not None:
                changes[left] = matrix * self.steps[None]
                changes[right] = getattr(self, right) - (matrix * origin).sum(1)
        return dataclasses.replace(self, steps=None, **changes)


def _match_rank(x: AnyArray, *vectors: AnyArray) -> list[AnyArray]:
    """Give (n,) vectors as many axes as `x`, so that they broadcast without rank promotion."""
    return [vector.reshape((1,) * (x.ndim - 1) + (-1,)) for vector in vectors]
