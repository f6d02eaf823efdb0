"""Checking a problem's functions, their data, and how they are to be called."""

import inspect
from collections.abc import Mapping
from concurrent.futures import Executor

import jax
import numpy as np

from moga_jax.backend import Scalar, UserFunction
from moga_jax.model import frames, limits, validation
from moga_jax.model.copies import copy_data


def checked_parallel(parallel: object, host: bool) -> bool | int | Executor:
    if not isinstance(parallel, Executor):
        plain = isinstance(parallel, bool | np.bool_)
        parallel = (
            bool(parallel) if plain else validation.whole("parallel", parallel, 1, limits.WORKERS)
        )
    if parallel is not False and not host:
        raise ValueError(
            "parallel is for host=True functions. Compiled ones use every core already."
        )
    return parallel


def checked_on_error(on_error: object, host: bool) -> str:
    if validation.choice("on_error", on_error, ("raise", "continue")) != "raise" and not host:
        raise ValueError(
            "on_error is for host=True functions. A compiled one returns NaN where it fails."
        )
    return str(on_error)


def checked_timeout(timeout: object, host: bool, parallel: object) -> float | None:
    if (
        timeout is None
        or (seconds := validation.number("timeout", timeout, 0, above=True)) == np.inf
    ):
        return None
    if not host:
        raise ValueError(
            "timeout is for host=True functions, since compiled code cannot be ended. To limit "
            "the whole run, use Options(max_time=...)."
        )
    if isinstance(parallel, Executor):
        raise ValueError(
            f"timeout needs workers that can be ended, and a {type(parallel).__name__} cannot end "
            "a call. Pass a number of processes as parallel, or leave timeout out and let your "
            "function limit itself, as subprocess.run(..., timeout=...) does."
        )
    return float(seconds)


def _parameters(function: UserFunction) -> Mapping[str, inspect.Parameter]:
    try:
        return inspect.signature(function).parameters
    except (TypeError, ValueError):
        return {}  # compiled code that does not say


def wants_key(constraint: UserFunction, args: object) -> bool:
    """Whether a constraint of a stochastic problem takes the key too."""
    parameters = list(_parameters(constraint).values())
    return any(
        p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)
        and (p.default is p.empty or p.name in ("key", "rng"))
        for p in parameters[1 + (args is not None) :][:1]
    )


def checked_constraint(
    name: str, function: UserFunction | None, args: object, stochastic: bool
) -> UserFunction | None:
    if function is None:
        return None
    return checked_function(name, function, args, stochastic and wants_key(function, args))


def checked_function(
    name: str, function: UserFunction, args: object, stochastic: bool
) -> UserFunction:
    try:
        validation.takes(name, function, "x", *["args"] * (args is not None), *["key"] * stochastic)
    except TypeError as error:
        if callable(function) and not stochastic and {"key", "rng"} & {*_parameters(function)}:
            error.add_note("For a function that takes a key or a generator, pass stochastic=True.")
        raise
    return validation.hashable(function)


def traceable(dtype: np.dtype, path: tuple[object, ...], leaf: object) -> Scalar | complex:
    """One leaf of `args`, as something that JAX can trace."""
    name = f"args{jax.tree_util.keystr(path)}"
    refuse_narrowing(name, leaf, dtype)
    if isinstance(leaf, jax.Array | bool | int | float | complex):
        return leaf
    data = np.asarray(frames.fill_masked(leaf))
    if data.dtype.kind in "OUSMm":
        raise TypeError(
            f"{name} is a {type(leaf).__name__}, but args is traced and "
            "holds only numbers and arrays. Bind it with functools.partial, or pass host=True."
        )
    return copy_data(data)


def refuse_narrowing(name: str, values: object, dtype: np.dtype) -> None:
    if not jax.config.jax_enable_x64 and (loss := validation.lost_in(values, dtype)) is not None:
        raise ValueError(f"{name} {loss}")
