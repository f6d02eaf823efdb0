"""Fingerprinting a jaxpr, through the fields that `jax.extend.core` documents.

The text of the lowered program could not tell two traces apart: it names no callback, and JAX may
leave large constants out of it. Lowering would also take longer than a whole short run.
"""

import contextlib
import hashlib
import warnings
from collections.abc import Hashable, Iterator
from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np

from moga_jax.backend.aliases import PyTree

if TYPE_CHECKING:
    from jax.extend.core import Jaxpr, JaxprEqn, Var

_BY_VALUE = (bool, int, float, complex, str, bytes, type(None), np.dtype)


class Fingerprint(NamedTuple):
    """A value that is equal for two jaxprs that compute the same.

    Their derivatives and `vmap`s may still differ, since JAX does not trace a custom rule until it
    needs it.
    """

    digest: bytes  # of the operations, their order, and every number
    objects: tuple[Hashable, ...]  # such as types and callbacks, which compare as Python does


def compute_fingerprint(
    jaxpr: PyTree, mutable: list[np.ndarray] | None = None
) -> Fingerprint | None:
    """Fingerprint a jaxpr, or warn and return None if this JAX's jaxprs cannot be read.

    `mutable` collects the jaxpr's constants. JAX does not copy NumPy arrays, so the user may change
    them.
    """
    with _warn_if_unreadable():
        return _hash_jaxpr(jaxpr, mutable)
    return None


@contextlib.contextmanager
def _warn_if_unreadable() -> Iterator[None]:
    """Turn an error from an unknown layout of jaxprs into a warning."""
    try:
        yield
    except (AttributeError, TypeError, ValueError) as error:
        warnings.warn(
            f"moga-jax cannot read the traces of JAX {jax.__version__}, so each call compiles "
            f"anew. Upgrade moga-jax. The cause: {error!r}",
            RuntimeWarning,
            stacklevel=1,  # so that it is shown once
        )


def _hash_jaxpr(jaxpr: "Jaxpr", mutable: list[np.ndarray] | None) -> Fingerprint:
    """Walk a jaxpr, and hash its operations, their wiring and its constants."""
    digest, tokens, objects = hashlib.sha256(), list[object](), list[Hashable]()

    def add(value: PyTree) -> None:
        """Add a constant, a parameter or a nested jaxpr to the fingerprint."""
        if type(value) in (tuple, list):
            tokens.append(len(value))
            for part in value:
                add(part)
        elif isinstance(value, _BY_VALUE):
            tokens.append(value)
        elif hasattr(value, "eqns"):
            add_program(value)
        elif (data := _read_constant(value)) is not None:
            objects.append(data.dtype)
            tokens.append(data.shape)
            digest.update(data.tobytes())
            if mutable is not None:
                mutable.append(data)
        else:
            tokens.append(...)
            objects.append(_make_comparable(value))

    def add_program(closed: PyTree) -> None:
        """Add a jaxpr's constants, variables and equations to the fingerprint."""
        add(list(getattr(closed, "consts", ())))
        program = closed.jaxpr if hasattr(closed, "jaxpr") else closed
        numbers = dict[object, int]()

        def add_variables(variables: list["Var"]) -> None:
            """Add variables by their order of first use, since their names mean nothing."""
            tokens.append(len(variables))
            for variable in variables:
                if hasattr(variable, "val"):
                    tokens.append("literal")
                    add(variable.val)
                elif variable in numbers:
                    tokens.append(numbers[variable])
                    continue
                else:
                    tokens.append(numbers.setdefault(variable, len(numbers)))
                objects.append(variable.aval)

        add_variables([*program.constvars, *program.invars])
        tokens.append(len(program.eqns))
        for equation in program.eqns:
            tokens.append(equation.primitive.name)
            objects.extend((equation.primitive, _make_comparable(equation.ctx)))
            add_variables(equation.invars)
            add(list(_get_parameters(equation).items()))
            add_variables(equation.outvars)
        add_variables(program.outvars)

    add_program(jaxpr)
    digest.update(repr(tokens).encode())
    return Fingerprint(digest.digest(), tuple(objects))


def _get_parameters(equation: "JaxprEqn") -> dict[str, object]:
    """Return an equation's parameters, without the Python functions of custom rules."""
    if equation.primitive.name in ("custom_jvp_call", "custom_vjp_call", "custom_vmap_call"):
        return {name: value for name, value in equation.params.items() if hasattr(value, "eqns")}
    return equation.params


def _read_constant(value: PyTree) -> np.ndarray | None:
    """Return an array or a key as a NumPy array, and None for anything else."""
    if isinstance(value, jax.core.Tracer | type) or not hasattr(value, "__array__"):
        return None
    if not hasattr(value, "dtype"):
        return None
    is_key = jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)
    return np.asarray(jax.random.key_data(value) if is_key else value)


def _make_comparable(value: object) -> Hashable:
    """Return the value if it has a hash, and else an object that equals nothing."""
    try:
        hash(value)
    except TypeError:
        return object()
    return value


def find_largest_array(jaxpr: "Jaxpr") -> int:
    """Return the number of entries of the largest array that a jaxpr computes."""
    with _warn_if_unreadable():
        return max(_list_array_sizes(jaxpr), default=0)
    return 0


def _list_array_sizes(jaxpr: "Jaxpr") -> Iterator[int]:
    """Yield the size of every array that a jaxpr, or one nested in it, computes."""
    for equation in jaxpr.eqns:
        yield from (getattr(variable.aval, "size", 0) for variable in equation.outvars)
        for part in jax.tree.leaves(list(equation.params.values())):
            if hasattr(part, "eqns"):
                yield from _list_array_sizes(part)
