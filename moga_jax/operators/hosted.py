"""Operators written as ordinary Python."""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np

from moga_jax.backend import UserFunction
from moga_jax.kernels import prng
from moga_jax.model import is_traced, validation

T = TypeVar("T")


def on_host(operator: UserFunction) -> UserFunction:
    """Mark an operator as ordinary Python, which is never traced.

    It gets NumPy copies of its arrays, and a `numpy.random.Generator` in place of the key. The
    run then returns to Python in every generation, as it does for a `host=True` function.
    """

    @functools.wraps(validation.check_callable("operator", operator))
    def call_with_numpy(*args: object, **keywords: object) -> object:
        args, keywords = jax.tree.map(_convert_to_numpy, (args, keywords))
        return operator(*args, **keywords)

    call_with_numpy.runs_on_host = True  # type: ignore[attr-defined]
    return call_with_numpy


def runs_on_host(operator: object) -> bool:
    """Tell whether an operator, or the function inside its partials, is marked by `on_host`."""
    while operator is not None and not hasattr(operator, "runs_on_host"):
        operator = getattr(operator, "func", getattr(operator, "fun", None))  # through partials
    return operator is not None


def repeat_while(condition: Callable[[T], jax.Array], body: Callable[[T], T], carry: T) -> T:
    """Run a `lax.while_loop`, or a Python loop while nothing is traced, so that `body` may be
    Python."""
    while not is_traced(carry):
        if not condition(carry):
            return carry
        carry = body(carry)
    return jax.lax.while_loop(condition, body, carry)


def _convert_to_numpy(leaf: object) -> object:
    """Turn a JAX array into a NumPy copy, and a JAX key into a NumPy generator."""
    if not isinstance(leaf, jax.Array):
        return leaf
    if jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key):
        return np.random.default_rng(np.asarray(prng.get_key_data(leaf)))
    return np.array(leaf)
