"""Operators written as ordinary Python."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

from moga_jax.backend import PyTree, UserFunction
from moga_jax.kernels import prng
from moga_jax.model import is_traced, validation

T = TypeVar("T")


def on_host(operator: UserFunction) -> UserFunction:
    """Mark an operator as ordinary Python, which is never traced.

    It gets NumPy copies of its arrays, and a `numpy.random.Generator` in place of the key. The
    run then returns to Python in every generation, as it does for a `host=True` function.
    """

    @functools.wraps(validation.check_callable("operator", operator))
    def hosted(*args: PyTree, **keywords: PyTree) -> PyTree:
        args, keywords = jax.tree.map(_for_numpy, (args, keywords))
        return operator(*args, **keywords)

    hosted.runs_on_host = True  # type: ignore[attr-defined]
    return hosted


def runs_on_host(operator: object) -> bool:
    while operator is not None and not hasattr(operator, "runs_on_host"):
        operator = getattr(operator, "func", getattr(operator, "fun", None))  # through partials
    return operator is not None


def repeat_while(going: Callable[[T], jax.Array], body: Callable[[T], T], carry: T) -> T:
    """`lax.while_loop`, but in Python while `carry` is not traced, since `body` may then call
    ordinary Python."""
    while not is_traced(carry):
        if not going(carry):
            return carry
        carry = body(carry)
    return jax.lax.while_loop(going, body, carry)


def _for_numpy(leaf: object) -> Any:
    if not isinstance(leaf, jax.Array):
        return leaf
    if jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key):
        return np.random.default_rng(np.asarray(prng.get_key_data(leaf)))
    return np.array(leaf)
