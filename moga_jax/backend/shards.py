"""Working inside a user's `shard_map`, which tracks the values that vary by device.

That tracking refuses any loop that starts from a constant, in the user's functions too, and
`lax.pcast` cannot take it off. Nothing in this package talks to another device, so its arguments
shed the tracking, and its whole answer varies wherever one of them did.
"""

import dataclasses
from collections.abc import Callable
from typing import TypeVar

import jax
from jax import Array, lax
from jax.custom_batching import custom_vmap

from moga_jax.backend.aliases import PyTree
from moga_jax.backend.primitives import Operation, Shape, bind, varying_axes

T = TypeVar("T")


@dataclasses.dataclass(frozen=True)
class _Identity:
    def in_jax(self, *arrays: Array) -> list[Array]:
        return list(arrays)

    def on_cpu(self, *_: object) -> None: ...

    def on_gpu(self, *_: object) -> None: ...


@custom_vmap
def _shed_value(array: Array) -> Array:
    return bind(Operation(_Identity(), (Shape(array.shape, array.dtype),)), array)[0]


_shed = jax.custom_jvp(_shed_value)
_shed_value.def_vmap(lambda count, mapped, array: (_shed(array), True))
_shed.defjvps(lambda tangent, answer, array: _shed(tangent))


def on_each_shard(function: Callable[..., T], *args: PyTree) -> T:
    """Call `function(*args)`, also where the arguments differ by device."""
    manual = jax.sharding.get_abstract_mesh().manual_axes
    if not manual or not (axes := varying_axes(*jax.tree.leaves(args))):
        return function(*args)

    # One compiled whole, so that no value outside it is wrongly marked as the same everywhere.
    @jax.jit
    def untracked(*args: PyTree) -> T:
        answer = function(*jax.tree.map(lambda a: _shed(a) if varying_axes(a) else a, args))
        return lax.pcast(answer, axes, to="varying")

    return untracked(*args)
