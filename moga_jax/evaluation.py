"""Calling the user's functions, and checking what they return."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from moga_jax.problem import Problem, signs
from moga_jax.state import Scores

_UNTRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)


def evaluate(problem: Problem, x: Array) -> Scores:
    """The scores of each row of `x`, for functions that JAX can trace."""

    def call(function: Callable[..., Any], x: Array) -> Any:
        try:
            return function(x) if problem.args is None else function(x, problem.args)
        except Exception as error:
            if not _needs_real_arrays(error):
                raise
            raise TypeError(
                f"JAX cannot trace {getattr(function, '__name__', function)!r}: it uses NumPy, "
                "`math`, `if` or item assignment on x. Write it with jax.numpy, or pass host=True "
                "to Problem to run it as ordinary Python."
            ) from error

    if problem.vectorized:
        return score(problem, call, x, jnp)
    return jax.vmap(lambda point: score(problem, call, point, jnp))(x)


def _needs_real_arrays(error: BaseException | None) -> bool:
    while error is not None:
        if isinstance(error, _UNTRACEABLE) or "JAX arrays are immutable" in str(error):
            return True
        error = error.__cause__ or error.__context__
    return False


def score(problem: Problem, call: Callable[..., Any], x: Any, xp: Any) -> Scores:
    """The checked scores of one point, or of a matrix of points. `xp` is NumPy or jax.numpy."""
    answer = call(problem.fun, x)
    parts = answer._asdict() if isinstance(answer, Scores) else {"f": answer}
    for name in ("ineq", "eq"):
        if (function := getattr(problem, name)) is not None:
            if parts.get(name) is not None:
                raise ValueError(
                    f"fun returns {name} in its Scores, so leave {name} out of Problem."
                )
            parts[name] = call(function, x)
            if parts[name] is None:
                raise TypeError(f"{name} returned None. It must return its values.")
    if parts["f"] is None:
        raise TypeError("fun returned None. It must return the objective values.")
    rows = len(x) if problem.vectorized else None
    scores = Scores(*(_values(n, parts.get(n), rows, problem.dtype, xp) for n in Scores._fields))
    if scores.f.shape[-1] == 0:
        raise ValueError("fun returned no values. It must return one for each objective.")
    signs(problem, scores.f.shape[-1])
    return scores


def _values(field: str, answer: Any, rows: int | None, dtype: np.dtype, xp: Any) -> Any:
    """A vector, or with `rows` a (rows, values) matrix, from what a function returned."""
    name = "fun" if field == "f" else field
    if answer is None or (isinstance(answer, list | tuple) and not answer):
        return xp.zeros((0,) if rows is None else (rows, 0), dtype)
    if rows is None:
        pieces = answer if isinstance(answer, list | tuple) else [answer]
        vectors = [_vector(name, _numbers(name, piece, xp)).astype(dtype) for piece in pieces]
        return vectors[0] if len(vectors) == 1 else xp.concatenate(vectors)
    values = _numbers(name, answer, xp)
    if values.size == 0 or values.shape == (rows,):
        values = values.reshape(rows, values.size // rows)
    if values.ndim != 2 or len(values) != rows:
        what = "objectives" if field == "f" else "constraints"
        raise ValueError(
            f"With vectorized=True, {name} must return shape ({rows}, {what}), a row for each of "
            f"the {rows} points, but it returned {values.shape}. Stack the columns with axis=1."
        )
    return values.astype(dtype)


def _numbers(name: str, value: Any, xp: Any) -> Any:
    try:
        values = xp.asarray(value)
    except (TypeError, ValueError):
        values = None
    if values is not None and values.dtype == bool and name != "fun":
        raise TypeError(
            f"{name} returned True or False, but a constraint must be a number: at most 0 when met "
            "for ineq, and 0 for eq. Write `x[0] - 0.15`, not `x[0] <= 0.15`."
        )
    if values is None or not (values.dtype.kind in "biuf" or values.dtype == jnp.bfloat16):
        raise TypeError(f"{name} must return real numbers, but it returned {value!r}.")
    return values


def _vector(name: str, values: Any) -> Any:
    if sum(length > 1 for length in values.shape) > 1:
        raise ValueError(
            f"{name} must return a vector for one point, but it returned shape {values.shape}. "
            "If it takes many points at once, pass vectorized=True."
        )
    return values.ravel()
