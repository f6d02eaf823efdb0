"""Keeping batches of matrices away from LAPACK, on the jaxlibs where they can hang the process.

Before 0.11.1, jaxlib shares a batch out to XLA's threads and waits for them, though it may be on
one of them itself. With as many batches under way as there are cores, every thread soon waits, and
one run with two `solve`s is enough for that. It never shares one matrix. No later JAX runs any of
this code, so none can break it.
"""

import functools
import math
import operator
from typing import cast

import jax
import jaxlib.version
from jax import Array, lax
from jax.extend import core

from moga_jax.backend import xla

_HANGS = jaxlib.version.__version_info__ < (0, 11, 1)
_SHARED_FLOPS = 200_000  # jaxlib keeps less work than this on one thread
# Upper bounds on its count of the flops, in cubes of a matrix's longer side.
_FLOPS = {
    **dict.fromkeys(("cholesky", "lu", "triangular_solve"), 2),
    **dict.fromkeys(("geqp3", "geqrf", "householder_product", "ormqr", "qr"), 8),
    **dict.fromkeys(("eig", "eigh", "hessenberg", "schur", "svd"), 40),
    **dict.fromkeys(("tridiagonal", "tridiagonal_solve"), 40),
}


def unbatch_lapack_calls(jaxpr: "core.ClosedJaxpr") -> object:
    """Rewrite a jaxpr to loop over batched matrices, on a jaxlib where a batch can hang."""
    return _rewrite(jaxpr) if _HANGS and xla.get_platform() == "cpu" else jaxpr


def _rewrite(part: object) -> object:
    """Rewrite the batched LAPACK calls in a jaxpr, or in a parameter of one of its equations.

    A part without any stays the same object, since JAX remembers how it lowered that.
    """
    if isinstance(part, core.Jaxpr):
        equations = list(map(_rewrite_equation, part.eqns))
        same = all(map(operator.is_, equations, part.eqns))
        return part if same else part.replace(eqns=equations)
    if isinstance(part, core.ClosedJaxpr):
        inner = _rewrite(part.jaxpr)
        return part if inner is part.jaxpr else part.replace(jaxpr=inner)
    if isinstance(part, tuple):  # the branches of a `cond`, or the named parts of a linear solve
        items = list(map(_rewrite, part))
        if not all(map(operator.is_, items, part)):
            return getattr(part, "_make", tuple)(items)
    return part


def _rewrite_equation(equation: "core.JaxprEqn") -> "core.JaxprEqn":
    """Replace a LAPACK call on a large batch by a loop over its matrices."""
    if equation.primitive.name not in _FLOPS:
        params = {name: _rewrite(value) for name, value in equation.params.items()}
        same = all(map(operator.is_, params.values(), equation.params.values()))
        return equation if same else equation.replace(params=params)
    types = cast("list[jax.core.ShapedArray]", [variable.aval for variable in equation.invars])
    batch = max((each.shape for each in types), key=len)[:-2]
    count, side = math.prod(batch), max(n for each in types for n in each.shape[len(batch) :])
    flops = _FLOPS[equation.primitive.name] * side**3 * (4 if types[0].dtype.kind == "c" else 1)
    if count <= 1 or count * flops < _SHARED_FLOPS:
        return equation

    def call_on_one_matrix(arrays: list[Array]) -> list[Array]:
        return jax.tree.leaves(equation.primitive.bind(*arrays, **equation.params))

    each = call_on_one_matrix
    for _ in batch:
        each = functools.partial(lax.map, each)
    with equation.ctx.manager:
        loop = jax.make_jaxpr(each)(types)
    return equation.replace(primitive=core.primitives.closed_call_p, params={"call_jaxpr": loop})
