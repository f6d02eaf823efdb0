"""Reading a trace, by the fields of a jaxpr that `jax.extend.core` documents.

The text of the lowered program could not tell two traces apart: it names no callback, and JAX may
leave large constants out of it. Lowering would also take longer than a whole short run.
"""

import contextlib
import hashlib
import warnings
from collections.abc import Hashable, Iterator
from typing import NamedTuple

import jax
import numpy as np

from moga_jax.backend.aliases import PyTree

_BY_VALUE = (bool, int, float, complex, str, bytes, type(None), np.dtype)


class Fingerprint(NamedTuple):
    """Equal for traces that compute the same. Their derivatives and maps may differ, since JAX
    does not trace a custom rule until it needs it."""

    digest: bytes  # of the operations, their order, and every number
    objects: tuple[Hashable, ...]  # such as types and callbacks, which compare as Python does


def fingerprint(jaxpr: PyTree, mutable: list[np.ndarray] | None = None) -> Fingerprint | None:
    """Identify a trace, or warn and give None if this JAX's traces cannot be read.

    `mutable` gets the trace's arrays. It does not copy NumPy's, so the user may change them.
    """
    with _reading():
        return _fingerprint(jaxpr, mutable)
    return None


@contextlib.contextmanager
def _reading() -> Iterator[None]:
    try:
        yield
    except (AttributeError, TypeError, ValueError) as error:
        warnings.warn(
            f"moga-jax cannot read the traces of JAX {jax.__version__}, so each call compiles "
            f"anew. Upgrade moga-jax. The cause: {error!r}",
            RuntimeWarning,
            stacklevel=1,  # so that it is shown once
        )


def _fingerprint(jaxpr: PyTree, mutable: list[np.ndarray] | None) -> Fingerprint:
    digest, words, objects = hashlib.sha256(), list[object](), list[Hashable]()

    def add(value: PyTree) -> None:
        if type(value) in (tuple, list):
            words.append(len(value))
            for part in value:
                add(part)
        elif isinstance(value, _BY_VALUE):
            words.append(value)
        elif hasattr(value, "eqns"):
            add_program(value)
        elif (data := _numbers(value)) is not None:
            objects.append(data.dtype)
            words.append(data.shape)
            digest.update(data.tobytes())
            if mutable is not None:
                mutable.append(data)
        else:
            words.append(...)
            objects.append(_comparable(value))

    def add_program(closed: PyTree) -> None:
        add(list(getattr(closed, "consts", ())))
        program = closed.jaxpr if hasattr(closed, "jaxpr") else closed
        numbers = dict[object, int]()

        def add_variables(variables: list[PyTree]) -> None:
            words.append(len(variables))
            for variable in variables:
                if hasattr(variable, "val"):
                    words.append("literal")
                    add(variable.val)
                elif variable in numbers:
                    words.append(numbers[variable])
                    continue
                else:
                    words.append(numbers.setdefault(variable, len(numbers)))
                objects.append(variable.aval)

        add_variables([*program.constvars, *program.invars])
        words.append(len(program.eqns))
        for equation in program.eqns:
            words.append(equation.primitive.name)
            objects.extend((equation.primitive, _comparable(equation.ctx)))
            add_variables(equation.invars)
            add(list(_parameters(equation).items()))
            add_variables(equation.outvars)
        add_variables(program.outvars)

    add_program(jaxpr)
    digest.update(repr(words).encode())
    return Fingerprint(digest.digest(), tuple(objects))


def _parameters(equation: PyTree) -> dict[str, PyTree]:
    if equation.primitive.name in ("custom_jvp_call", "custom_vjp_call", "custom_vmap_call"):
        return {name: value for name, value in equation.params.items() if hasattr(value, "eqns")}
    return equation.params


def _numbers(value: PyTree) -> np.ndarray | None:
    if isinstance(value, jax.core.Tracer | type) or not hasattr(value, "__array__"):
        return None
    if not hasattr(value, "dtype"):
        return None
    is_key = jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)
    return np.asarray(jax.random.key_data(value) if is_key else value)


def _comparable(value: object) -> Hashable:
    """What has no hash equals nothing else."""
    try:
        hash(value)
    except TypeError:
        return object()
    return value


def largest_array(jaxpr: PyTree) -> int:
    """The most entries of any array that a trace makes."""
    with _reading():
        return max(_array_sizes(jaxpr), default=0)
    return 0


def _array_sizes(jaxpr: PyTree) -> Iterator[int]:
    for equation in jaxpr.eqns:
        yield from (getattr(variable.aval, "size", 0) for variable in equation.outvars)
        for part in jax.tree.leaves(list(equation.params.values())):
            if hasattr(part, "eqns"):
                yield from _array_sizes(part)
