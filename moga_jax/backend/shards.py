"""Working inside a user's `shard_map`, which tracks the values that vary by device.

That tracking refuses any loop that starts from a constant. Nothing in this package talks to another
device, so its arguments shed the tracking, and its whole answer varies wherever one of them did.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

T = TypeVar("T")

_shed = Primitive("moga_jax_shed")
_shed.def_abstract_eval(lambda a: a.update(manual_axis_type=type(a.manual_axis_type)()))
mlir.register_lowering(_shed, lambda context, a: [a])
batching.defvectorized(_shed)
ad.defjvp(_shed, lambda tangent, a: _shed.bind(tangent))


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
        answer = function(*jax.tree.map(lambda a: _shed.bind(a) if _varying(a) else a, args))
        return jax.tree.map(lambda a: lax.pcast(a, tuple(axes), to="varying"), answer)

    return untracked(*args)
