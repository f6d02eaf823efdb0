"""The types of variables, for `Problem(variables=...)`."""

import dataclasses
import math
from collections.abc import Iterable, Sequence
from decimal import Decimal
from typing import NamedTuple

import jax
import numpy as np

from moga_jax.backend import AnyArray, NumericInput, Scalar
from moga_jax.model import limits, stacking, validation
from moga_jax.model.categories import Categorical

Shape = int | Sequence[int] | None


class Grid(NamedTuple):
    """The values of a stepped variable.

    Two grids that differ only in `high` are equal, so that a new bound never recompiles.
    """

    low: float
    step: float
    high: float = math.inf

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Grid) and self[:2] == other[:2]

    def __ne__(self, other: object) -> bool:
        return not self == other

    def __hash__(self) -> int:
        return hash(self[:2])

    def compute_values(self, steps: np.ndarray) -> np.ndarray:
        """Return the float64 values at these counts of steps.

        A grid of decimals gives 0.3, and not 0.30000000000000004.
        """
        found = self.low + steps * self.step
        places = max(-int(Decimal(repr(end)).as_tuple().exponent) for end in self[:2])
        exact = np.abs(found) < 10.0 ** (14 - places) if places < 23 else False
        return np.clip(
            np.where(exact, np.round(found, min(places, 22)), found), self.low, self.high
        )


@dataclasses.dataclass(frozen=True, init=False, eq=False)
class Real:
    """A number from `low` to `high`, or an array of them with this `shape`.

    With `log`, each decade gets the same attention. With `step`, the values are `low`,
    `low + step` and so on, up to `high`.

    >>> Real(0.5, 4.1, step=0.25)
    Real(low=0.5, high=4.0, log=False, step=0.25, shape=())
    """

    low: AnyArray
    high: AnyArray
    log: bool
    step: float | None
    shape: tuple[int, ...]

    def __init__(
        self,
        low: NumericInput,
        high: NumericInput,
        *,
        log: bool = False,
        step: float | None = None,
        shape: Shape = None,
    ) -> None:
        start, end, shape = _read_bounds_and_shape("Real", low, high, shape)
        known = not validation.is_traced(start, end)
        finite = not known or np.isfinite(np.asarray(end - start)).all()
        if validation.check_flag("log", log) and known and not (finite and np.all(start > 0)):
            raise ValueError(f"log=True needs 0 < low and a finite high, not {low!s} and {high!s}.")
        if step is not None:
            step = validation.check_number("step", step, 0, 1e300, above=True)
            if log or not known or validation.is_traced(step) or not finite or np.ndim(start):
                raise ValueError(
                    "step needs one plain number as low, a finite high, and no log. For other "
                    "spacings, list the values in a Categorical."
                )
            # The ends are known only to within their own rounding.
            slack = np.minimum(
                1e-9 + 2 * np.spacing(np.maximum(np.abs(start), np.abs(end))) / step, 0.5
            )
            steps = np.floor((end - start) / step + slack)
            if np.any((end > start) & (steps == 0)):
                raise ValueError(f"step={step} is more than the range from {low!s} to {high!s}.")
            end = _unwrap_scalar(np.minimum(Grid(float(start), step).compute_values(steps), end))
        vars(self).update(low=start, high=end, log=bool(log), step=step, shape=shape)


@dataclasses.dataclass(frozen=True, init=False, eq=False)
class Integer:
    """A whole number from `low` to `high`, both included, or an array of them with this `shape`."""

    low: AnyArray
    high: AnyArray
    shape: tuple[int, ...]

    def __init__(self, low: NumericInput, high: NumericInput, *, shape: Shape = None) -> None:
        start, end, shape = _read_bounds_and_shape("Integer", low, high, shape)
        if not validation.is_traced(start, end) and np.any(np.ceil(start) > np.floor(end)):
            raise ValueError(f"Integer({low!s}, {high!s}) holds no whole number. Widen it.")
        vars(self).update(low=start, high=end, shape=shape)


@dataclasses.dataclass(frozen=True)
class Permutation:
    """The numbers 0 to `size` - 1, in some order."""

    size: int

    def __post_init__(self) -> None:
        vars(self)["size"] = validation.check_integer(
            "size", self.size, 2, limits.PERMUTED, static=True
        )


VariableType = Real | Integer | Permutation | Categorical
Domain = str | Grid | Categorical  # what is needed to decode a variable's columns


def list_shared_categories(domains: Iterable[tuple[int, Domain]]) -> list[object]:
    """List the categories that a host function gets as they are, and not as copies."""
    return [
        value for _, domain in domains if isinstance(domain, Categorical) for value in domain.shared
    ]


def get_domain(variable: VariableType) -> Domain:
    """Return the static part of a variable's type, which is needed to decode its columns."""
    if isinstance(variable, Real):
        if variable.step is not None:
            return Grid(float(variable.low), variable.step, float(np.max(variable.high)))
        return "log" if variable.log else "real"
    if isinstance(variable, Categorical):
        return variable
    return "integer" if isinstance(variable, Integer) else "permutation"


def get_bounds_and_shape(variable: VariableType) -> tuple[Scalar, Scalar, tuple[int, ...]]:
    """Return the bounds of a variable's columns, and its shape. A category is held as its index."""
    if isinstance(variable, Permutation):
        return 0, variable.size - 1, (variable.size,)
    if isinstance(variable, Categorical):
        return 0, len(variable.values) - 1, ()
    return variable.low, variable.high, variable.shape


def decode_columns(domain: Domain, x: AnyArray, labels: bool = False) -> AnyArray:
    """Convert one variable's columns to its own type: reals, integers or the categories' values.

    With `labels`, a category is returned as its label.
    """
    traced = isinstance(x, jax.Array)
    if isinstance(domain, Grid) and not traced:
        return domain.compute_values(
            np.round((np.asarray(x, np.float64) - domain.low) / domain.step)
        )[()]
    if isinstance(domain, Grid) or domain in ("real", "log"):
        return x
    whole = x.round().astype(f"int{8 * x.dtype.itemsize}" if traced else np.int64)
    if not isinstance(domain, Categorical):
        return whole
    if not traced:
        return stacking.take_rows(
            stacking.stack_labels(domain.labels) if labels else domain.exact, whole
        )

    def look_up_values(column: AnyArray) -> AnyArray:
        real = column.dtype.kind == "f" or (x.dtype == np.float32 and exceeds_int32(column))
        return jax.numpy.asarray(column, x.dtype if real else None)[whole]

    return jax.tree.map(look_up_values, domain.table)


def exceeds_int32(column: AnyArray) -> bool:
    """Tell whether an array holds integers past 32 bits, which a float32 problem gets as floats."""
    whole = isinstance(column, np.ndarray) and column.dtype.kind in "iu"
    return whole and validation.describe_range_loss(column, np.dtype(np.float32)) is not None


def _read_bounds_and_shape(
    kind: str, low: NumericInput, high: NumericInput, shape: Shape
) -> tuple[Scalar, Scalar, tuple[int, ...]]:
    """Check the bounds and the shape of a `Real` or an `Integer`, and return the three."""
    start, end = (
        validation.read_array(f"{kind}'s low", low),
        validation.read_array(f"{kind}'s high", high),
    )
    sizes = () if shape is None else np.atleast_1d(shape).tolist()
    wanted = tuple(
        validation.check_integer("Each entry of shape", n, 1, static=True) for n in sizes
    )
    try:
        found = np.broadcast_shapes(start.shape, end.shape, wanted)
    except ValueError:
        found = None
    if found is None or (shape is not None and found != wanted):
        raise ValueError(
            f"{kind} has low of shape {start.shape}, high of shape {end.shape} and shape={shape}. "
            "Give one number for each end, or arrays of that shape."
        )
    limits.check_size(
        limits.TYPED_VARIABLES,
        math.prod(found),
        f"{kind}'s shape has {{}} entries",
        "Use a smaller one.",
    )
    if not validation.is_traced(start, end) and np.any(start > end):
        raise ValueError(f"{kind} has low={low!s} above high={high!s}. Swap them.")
    return _unwrap_scalar(start), _unwrap_scalar(end), found


def _unwrap_scalar(end: AnyArray) -> Scalar:
    """Return a known array without axes as a float, and any other as it is."""
    return end if validation.is_traced(end) or np.ndim(end) else float(end)
