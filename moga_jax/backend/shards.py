"""Working inside a user's `shard_map`, which tracks the values that vary by device.

That tracking refuses any loop that starts from a constant. Nothing in this package talks to another
device, so its arguments shed the tracking, and its whole answer varies wherever one of them did.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import Array, lax

from moga_jax.backend.internals import optional

T = TypeVar("T")


@functools.cache
def _shed() -> Callable[[Array], Array]:
    primitive = optional("jax.extend.core", "Primitive")
    ad, batching, mlir = (optional(f"jax.interpreters.{n}") for n in ("ad", "batching", "mlir"))
    if None in (primitive, ad, batching, mlir):
        raise NotImplementedError("With this JAX, pass check_vma=False to your shard_map.")
    shed = primitive("moga_jax_shed")
    shed.def_abstract_eval(lambda a: a.update(manual_axis_type=type(a.manual_axis_type)()))
    mlir.register_lowering(shed, lambda context, a: [a])
    batching.defvectorized(shed)
    ad.defjvp(shed, lambda tangent, a: shed.bind(tangent))
    return shed.bind


def _varying(leaf: Any) -> frozenset[Any]:
    traced = isinstance(leaf, jax.core.Tracer)
    return jax.typeof(leaf).manual_axis_type.varying if traced else frozenset()


def on_each_shard(function: Callable[..., T], *args: Any) -> T:
    """`function(*args)`."""
    manual = jax.sharding.get_abstract_mesh().manual_axes
    if not manual or not (axes := frozenset().union(*map(_varying, jax.tree.leaves(args)))):
        return function(*args)

    # One compiled whole, so that no value outside it is wrongly marked as the same everywhere.
    @jax.jit
    def untracked(*args: Any) -> T:
        answer = function(*jax.tree.map(lambda a: _shed()(a) if _varying(a) else a, args))
        return jax.tree.map(lambda a: lax.pcast(a, tuple(axes), to="varying"), answer)

    return untracked(*args)
