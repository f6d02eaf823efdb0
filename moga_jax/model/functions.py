"""Checking a problem's functions, their `args`, and the settings for calling them."""

import inspect
from collections.abc import Mapping
from concurrent.futures import Executor

import jax
import numpy as np

from moga_jax.backend import Scalar, UserFunction
from moga_jax.model import frames, limits, validation
from moga_jax.model.copies import copy_data


def check_parallel(parallel: object, host: bool) -> bool | int | Executor:
    """Check `Problem(parallel=...)`, and return it as a flag, a count or an executor."""
    if not isinstance(parallel, Executor):
        plain = isinstance(parallel, bool | np.bool_)
        parallel = (
            bool(parallel)
            if plain
            else validation.check_integer("parallel", parallel, 1, limits.WORKERS)
        )
    if parallel is not False and not host:
        raise ValueError(
            "parallel is for host=True functions. Compiled ones use every core already."
        )
    return parallel


def check_on_error(on_error: object, host: bool) -> str:
    """Check `Problem(on_error=...)`, and return it."""
    if validation.check_choice("on_error", on_error, ("raise", "continue")) != "raise" and not host:
        raise ValueError(
            "on_error is for host=True functions. A compiled one returns NaN where it fails."
        )
    return str(on_error)


def check_timeout(timeout: object, host: bool, parallel: object) -> float | None:
    """Check `Problem(timeout=...)`, and return it in seconds, or None for no limit."""
    if (
        timeout is None
        or (seconds := validation.check_number("timeout", timeout, 0, above=True)) == np.inf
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


def _get_parameters(function: UserFunction) -> Mapping[str, inspect.Parameter]:
    """Return a function's parameters by name, or none if it has no readable signature."""
    try:
        return inspect.signature(function).parameters
    except (TypeError, ValueError):
        return {}  # compiled code that does not say


def takes_key(constraint: UserFunction, args: object) -> bool:
    """Tell whether a constraint of a stochastic problem has a parameter for the random key."""
    parameters = list(_get_parameters(constraint).values())
    return any(
        p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)
        and (p.default is p.empty or p.name in ("key", "rng"))
        for p in parameters[1 + (args is not None) :][:1]
    )


def check_constraint(
    name: str, function: UserFunction | None, args: object, stochastic: bool
) -> UserFunction | None:
    """Check the signature of `ineq` or `eq`, and return the function in a hashable form."""
    if function is None:
        return None
    return check_function(name, function, args, stochastic and takes_key(function, args))


def check_function(
    name: str, function: UserFunction, args: object, stochastic: bool
) -> UserFunction:
    """Check that a function takes x, and any args and key, and return it in a hashable form."""
    try:
        validation.check_signature(
            name, function, "x", *["args"] * (args is not None), *["key"] * stochastic
        )
    except TypeError as error:
        if callable(function) and not stochastic and {"key", "rng"} & {*_get_parameters(function)}:
            error.add_note("For a function that takes a key or a generator, pass stochastic=True.")
        raise
    return validation.make_hashable(function)


def make_traceable(dtype: np.dtype, path: tuple[object, ...], leaf: object) -> Scalar | complex:
    """Copy one leaf of `args` as a number or an array, or raise an error if JAX cannot trace it."""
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
    """Raise an error if 32-bit types would overflow or underflow on these values."""
    if (
        not jax.config.jax_enable_x64
        and (loss := validation.describe_range_loss(values, dtype)) is not None
    ):
        raise ValueError(f"{name} {loss}")
