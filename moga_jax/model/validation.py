"""Turning what users pass into clean numbers and arrays, or into an error with a remedy."""

import difflib
import functools
import inspect
import math
import sys
import warnings
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np
from jax.typing import DTypeLike

from moga_jax.backend import UserFunction
from moga_jax.model import frames, limits

INT_MAX = 2**31 - 1
_NOT_THE_USERS = ("moga_jax", "jax", "contextlib")
# Names that users bring from other libraries.
_FOREIGN_NAMES = {
    **dict.fromkeys(("bounds", "xl", "xu"), "Pass lb= and ub= to Problem."),
    **dict.fromkeys(("n_obj", "n_objectives", "n_ieq_constr"), "The functions' answers show that."),
    "constraints": "Pass ineq= or eq= to Problem, or A= and b= for linear ones.",
    "n_gen": "Use max_generations in Options.",
    "n_eval": "Use max_evaluations in Options.",
    "seed": "Pass seed= to minimize, or seeds= to minimize_batch and sweep.",
}


class NotAVectorError(ValueError):
    """A matrix was passed where a vector is needed."""


def warn(message: str) -> None:
    """Warn at the user's own line, however deep in the package the call is."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in _NOT_THE_USERS:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, UserWarning, stacklevel=level)


def is_traced(*values: object) -> bool:
    """Tell whether any leaf is a JAX tracer, whose value cannot be checked."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))


def cast(value: Any, dtype: DTypeLike) -> Any:
    """Convert to an array of `dtype`. A known value stays in NumPy, which needs no compiling."""
    return value.astype(dtype) if is_traced(value) else np.asarray(value, dtype)


def describe_range_loss(values: object, dtype: np.dtype) -> str | None:
    """Describe a value that overflows or underflows in a float32 problem, or return None.

    Rounding does not count, nor do tiny entries beside larger ones.
    """
    if dtype != np.float32 or isinstance(values, jax.Array):
        return None
    if not (values := np.asarray(values)).size or values.dtype.itemsize < 8:
        return None
    if values.dtype.kind in "iu" and not jax.config.jax_enable_x64:
        held = np.iinfo(f"{values.dtype.kind}4")
        lost = [end for end in (values.min(), values.max()) if not held.min <= end <= held.max]
    elif values.dtype.kind == "f":
        size = max(abs(np.fmin.reduce(values, None)), abs(np.fmax.reduce(values, None)))
        lost = [size] * bool(0 < size < np.finfo(dtype).tiny or np.finfo(dtype).max < size < np.inf)
    else:
        lost = []
    remedy = 'which 32 bits cannot hold. Pass dtype="float64" to Problem.'
    return f"holds {lost[0]}, {remedy}" if lost else None


def suggest_name(name: object, valid: Iterable[str]) -> str:
    """Return a sentence that offers the valid name nearest to `name`, or lists them all."""
    plain = {_normalise_name(choice): choice for choice in valid}
    close = difflib.get_close_matches(_normalise_name(str(name)), plain, n=1, cutoff=0.55)
    return f"Did you mean {plain[close[0]]!r}?" if close else f"Use {', '.join(plain.values())}."


def _normalise_name(name: str) -> str:
    return name.lower().replace("_", "")


def check_names(owner: str, given: Iterable[str], valid: Iterable[str]) -> None:
    """Raise an error, with a suggestion, for the first keyword that `owner` does not have."""
    valid = list(valid)
    for name in given:
        if name not in valid:
            hint = _FOREIGN_NAMES.get(name) or suggest_name(name, valid)
            raise TypeError(f"{owner} has no setting {name!r}. {hint}")


def check_choice(name: str, value: object, valid: Iterable[str]) -> str:
    """Return the value if it is one of the `valid` strings, and else raise an error."""
    valid = list(valid)
    if not isinstance(value, str) or value not in valid:
        raise ValueError(f"{name}={value!r} is not known. {suggest_name(value, valid)}")
    return value


def check_flag(name: str, value: object) -> bool:
    """Return the value if it is True or False, and else raise an error."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def check_callable(name: str, value: object) -> UserFunction:
    """Return the value if it can be called, and else raise an error."""
    if not callable(value):
        joined = " Let one function return all the values." * isinstance(value, list | tuple)
        raise TypeError(f"{name} must be a function, not {type(value).__name__}.{joined}")
    return value


def make_hashable(value: UserFunction) -> UserFunction:
    """Wrap a function that has no hash, such as a callable dataclass, so that it can key a
    cache."""
    try:
        hash(value)
    except TypeError:
        return functools.partial(value)
    return value


def check_number(
    name: str, value: Any, low: float, high: float = math.inf, *, above: bool = False
) -> Any:
    """Check for one real number in [low, high], or in (low, high] with `above`. Tracers pass."""
    if is_traced(value) and np.ndim(value) == 0:
        return value
    if isinstance(value, np.ndarray) and value.shape == (1, 1):
        value = value[0, 0]  # as MATLAB's files hold a number
    if is_traced(value) or np.ndim(value) != 0 or np.asarray(value).dtype.kind not in "iuf":
        raise TypeError(f"{name} must be one number, not {value!r}.")
    if not (low < value <= high if above else low <= value <= high):
        upper = "" if high == math.inf else f" and at most {high:,.10g}"
        lower = f"{'above' if above else 'at least'} {low:g}"
        raise ValueError(f"{name} must be {lower}{upper}, not {value}.")
    return float(value)


def check_integer(
    name: str, value: object, low: int, high: int = INT_MAX, *, static: bool = False
) -> Any:
    """Check for one whole number in [low, high].

    A `static` one sets a shape, so it cannot be traced.
    """
    value = check_number(name, value, low, high)
    if is_traced(value):
        if static:
            raise TypeError(f"{name} sets an array shape, so it cannot be traced. Pass an int.")
        return value
    if value != int(value):
        raise ValueError(f"{name} must be a whole number, not {value}.")
    return int(value)


def read_array(name: str, value: Any) -> Any:
    """Copy any array-like to float64, or raise an error if it holds NaN or text. Tracers pass."""
    if is_traced(value):
        return jax.numpy.asarray(value)
    size = value.size if isinstance(value, np.ndarray) else limits.get_length(value)
    limits.check_memory(
        (9 if isinstance(value, np.ndarray) else 50) * size, name, "Give fewer numbers."
    )
    try:
        value = frames.fill_masked(value)
        if np.iscomplexobj(value) and not np.imag(value).any():
            value = np.real(value)
        if np.asarray(value).dtype.kind in "cUS":
            raise TypeError
        clean = np.array(value, np.float64)
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be real numbers in rows of equal length.") from None
    refuse_entries(name, np.isnan(clean), "is None or NaN. Give a number.")
    return clean


def refuse_entries(name: str, bad: np.ndarray, problem: str) -> None:
    """Raise an error that names the first entry which the mask `bad` selects, if there is one."""
    if bad.any():
        index = [int(i) for i in np.argwhere(np.atleast_1d(bad))[0]]
        where = f" (row {index[0]}, column {index[1]})" if bad.ndim == 2 else ""
        raise ValueError(f"{name}{index if bad.ndim else ''}{where} {problem}")


def read_vector(name: str, value: object) -> Any:
    """Read a scalar, a row or a column as a float64 array with at most one axis."""
    ragged = isinstance(value, list | tuple) or getattr(value, "dtype", None) == np.dtype(object)
    if ragged and not is_traced(value) and np.ndim(listed := np.asarray(value, object)) == 2:
        value = listed.ravel().tolist() if 1 in listed.shape else value
    clean = read_array(name, value)
    if clean.ndim == 2 and 1 in clean.shape:
        return clean.ravel()
    if clean.ndim > 1:
        raise NotAVectorError(f"{name} must be a number or a vector, but has shape {clean.shape}.")
    return clean


def read_selection(name: str, value: object) -> tuple[int, ...] | tuple[bool, ...]:
    """Read 0-based indices or a boolean mask as a hashable tuple."""
    if getattr(value, "dtype", None) != np.dtype(bool):
        limits.check_size(
            limits.TYPED_VARIABLES,
            limits.get_length(value),
            f"{name} has {{}} entries",
            "Give fewer.",
        )
    items = np.asarray(() if value is None else value).ravel()
    if items.dtype.kind == "b":
        return tuple(items.tolist())
    if items.dtype.kind not in "iuf" or np.any(items % 1 != 0) or np.any(items < 0):
        raise ValueError(f"{name} must be 0-based indices or a boolean mask, not {value!r}.")
    if len(set(items.tolist())) < len(items):
        raise ValueError(f"{name}={value!r} repeats an index. For a mask, use True and False.")
    return tuple(sorted(int(item) for item in items))


def make_mask(name: str, chosen: tuple[int, ...], size: int, things: str) -> np.ndarray:
    """Turn indices or a mask from `read_selection` into a (size,) boolean mask."""
    if chosen and isinstance(chosen[0], bool):
        if len(chosen) != size:
            raise ValueError(
                f"{name} has {len(chosen)} entries, but there are {size} {things}. "
                "Give True or False for each, or a list of indices."
            )
        return np.array(chosen)
    if chosen and chosen[-1] >= size:
        raise ValueError(
            f"{name} holds index {chosen[-1]}, but there are {size} {things}. "
            f"Indices count from 0, so the last is {size - 1}."
        )
    flags = np.zeros(size, bool)
    flags[list(chosen)] = True
    return flags


def make_signs(maximize: object, n_objectives: int) -> np.ndarray:
    """Return (n_objectives,) factors that are -1 for a maximised objective, and 1 for the
    others."""
    flags = make_mask("maximize", read_selection("maximize", maximize), n_objectives, "objectives")
    return np.where(flags, -1, 1).astype(np.int8)


def check_signature(name: str, value: UserFunction, *arguments: str) -> UserFunction:
    """Return the function if it accepts these positional arguments, and else raise an error."""
    try:
        signature = inspect.signature(check_callable(name, value), follow_wrapped=False)
    except ValueError:
        return value  # compiled code that does not say
    try:
        signature.bind(*arguments)
    except TypeError:
        raise TypeError(
            f"{name} is called as {name}({', '.join(arguments)}), but it takes {signature}."
        ) from None
    return value
