"""Calling the user's functions, and checking what they return."""

import re
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from moga_jax.backend import Function, xla
from moga_jax.model import Problem, Scores, unchecked, validation

_UNTRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)
_CAST = (
    "x holds floats, even for integer variables. To use one as an index, cast it: "
    "`jnp.asarray(table)[x[0].astype(int)]`, or `table[int(x[0])]` with host=True."
)


class Untraceable(TypeError):
    """The function needs real arrays, not JAX's tracers."""


def functions_of(problem: Problem, objectives: bool = True) -> dict[str, Function]:
    """The functions to call, by field of `Scores`. `fun` is left out only where it can be."""
    functions = {n: getattr(problem, n) for n in ("ineq", "eq") if getattr(problem, n) is not None}
    return {"f": problem.fun} | functions if objectives or not functions else functions


def structured(problem: Problem, x: Any) -> Any:
    """Flat points in the form that the user's functions take."""
    return x if problem.variables is None else problem.variables.unflatten(x)


def absent(*args: Any) -> None:
    """Stands for a function that compiled code does not call."""


def without_functions(problem: Problem) -> Problem:
    """The problem's numbers alone, so that problems of one shape share compiled code."""
    functions = dict.fromkeys(["fun", *functions_of(problem).keys() - {"f"}], absent)
    return unchecked(
        problem,
        args=None,
        variables=None,
        vectorized=False,
        parallel=False,
        on_error="raise",
        **functions,
    )


def for_compiled_code(problem: Problem) -> Problem:
    return without_functions(problem) if problem.host else problem


def evaluate(problem: Problem, x: Any, objectives: bool = True) -> Scores:
    """The scores of each row of `x`, for functions that JAX can trace."""

    def call(function: Function, x: Array) -> Any:
        try:
            with xla.checked_indices():
                return function(x) if problem.args is None else function(x, problem.args)
        except Exception as error:
            if not _needs_real_arrays(error):
                explain(problem, error)
                raise
            raise Untraceable(
                f"JAX cannot trace {getattr(function, '__name__', function)!r}: it uses NumPy, "
                "`math`, `if` or item assignment on x. Write it with jax.numpy, or pass host=True "
                "to Problem to run it as ordinary Python." + f" {_CAST}" * bool(problem.integers)
            ) from error

    def scores(x: Array) -> Scores:
        answers = {
            n: call(f, structured(problem, x)) for n, f in functions_of(problem, objectives).items()
        }
        return score(problem, answers, len(x) if problem.vectorized else None, jnp)

    return scores(x) if problem.vectorized else jax.vmap(scores)(x)


def explain(problem: Problem, error: Exception) -> None:
    """Add the likely remedy to an error from the user's function."""
    text, n = str(error), problem.n_var
    if isinstance(error, IndexError | TypeError) and re.search(
        "ind(ex|ices).*integer|only integers", text, re.I
    ):
        error.add_note(_CAST)
    elif re.search(rf"out of bounds.* size {n}\b|values to unpack", text):
        error.add_note(f"This problem has {n} variables, counted from 0.")


def _needs_real_arrays(error: BaseException | None) -> bool:
    while error is not None:
        if isinstance(error, _UNTRACEABLE) or "JAX arrays are immutable" in str(error):
            return True
        error = error.__cause__ or error.__context__
    return False


def score(problem: Problem, answers: dict[str, Any], rows: int | None, xp: ModuleType) -> Scores:
    """The checked scores of one point, or of `rows` points. `xp` is NumPy or jax.numpy."""
    parts: dict[str, Any] = {}
    for name, answer in answers.items():
        if answer is None:
            raise TypeError(
                f"{'fun' if name == 'f' else name} returned None. It must return its values."
            )
        given = answer._asdict() if isinstance(answer, Scores) else {name: answer}
        given = {field: value for field, value in given.items() if value is not None}
        if given.keys() & parts.keys() or (name == "f" and len(given) > 1 and len(answers) > 1):
            raise ValueError("Constraints come both in a Scores and from ineq or eq. Use one way.")
        parts |= given
    scores = Scores(*(_values(n, parts.get(n), rows, problem.dtype, xp) for n in Scores._fields))
    if "f" in answers:
        if scores.f.shape[-1] == 0:
            raise ValueError("fun returned no values. It must return one for each objective.")
        validation.mask("maximize", problem.maximize, scores.f.shape[-1], "objectives")
    return scores


def _values(field: str, answer: Any, rows: int | None, dtype: np.dtype, xp: ModuleType) -> Any:
    """A vector, or with `rows` a (rows, values) matrix, from what a function returned."""
    name = "fun" if field == "f" else field
    if answer is None or (isinstance(answer, list | tuple) and not answer):
        return xp.zeros((0,) if rows is None else (rows, 0), dtype)
    if rows is None:
        pieces = answer if isinstance(answer, list | tuple) else [answer]
        if xp is np and all(isinstance(piece, float | np.floating) for piece in pieces):
            return np.array(pieces, dtype)  # the usual answer of a host function, quickly
        vectors = [_vector(name, _numbers(name, piece, xp)).astype(dtype) for piece in pieces]
        nested = len(pieces) in (2, 3) and (
            (len(vectors[0]) > 1 and isinstance(pieces[0], list | tuple))
            or min(len(vectors[0]), len(vectors[1])) > 1
        )
        if field == "f" and nested:
            validation.warn(
                f"fun returned {len(pieces)} groups of values, and all {sum(map(len, vectors))} "
                "count as objectives. If some are constraints, return moga_jax.Scores(f, "
                "ineq=..., eq=...). If not, join them into one list."
            )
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


def _numbers(name: str, value: Any, xp: ModuleType) -> Any:
    try:
        values = xp.asarray(value)
    except (TypeError, ValueError):
        values = None
    if values is not None and values.dtype == bool and name != "fun":
        raise TypeError(
            f"{name} returned True or False, but a constraint must be a number: at most 0 when met "
            "for ineq, and 0 for eq. Write `x[0] - 0.15`, not `x[0] <= 0.15`."
        )
    if values is not None and values.dtype.kind == "c" and not (xp is np and values.imag.any()):
        values = xp.where(values.imag == 0, values.real, np.nan)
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
