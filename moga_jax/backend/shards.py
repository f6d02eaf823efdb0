"""Running inside a user's `shard_map`, which tracks the values that vary by device.

That tracking refuses any loop that starts from a constant, in the user's functions too, and
`lax.pcast` cannot take it off. Nothing in this package talks to another device, so its arguments
drop the tracking, and its whole output varies wherever one of them did.
"""

import dataclasses
from collections.abc import Callable
from typing import TypeVar

import jax
from jax import Array, lax
from jax.custom_batching import custom_vmap

from moga_jax.backend.primitives import Operation, Shape, bind, find_varying_axes

T = TypeVar("T")


@dataclasses.dataclass(frozen=True)
class _Identity:
    """A kernel that returns its arguments, through which `shard_map` loses track of them."""

    def run_in_jax(self, *arrays: Array) -> list[Array]:
        return list(arrays)

    def run_on_cpu(self, *_: object) -> None: ...

    def run_on_gpu(self, *_: object) -> None: ...


@custom_vmap
def _untrack_value(array: Array) -> Array:
    """Return the array unchanged, but no longer marked as varying by device."""
    return bind(Operation(_Identity(), (Shape(array.shape, array.dtype),)), array)[0]


_untrack = jax.custom_jvp(_untrack_value)
_untrack_value.def_vmap(lambda count, mapped, array: (_untrack(array), True))
_untrack.defjvps(lambda tangent, answer, array: _untrack(tangent))


def call_on_each_shard(function: Callable[..., T], *args: object) -> T:
    """Call `function(*args)`, even where the arguments differ between the devices of a mesh."""
    manual = jax.sharding.get_abstract_mesh().manual_axes
    if not manual or not (axes := find_varying_axes(*jax.tree.leaves(args))):
        return function(*args)

    # One compiled whole, so that no value outside it is wrongly marked as the same everywhere.
    @jax.jit
    def call_untracked(*args: object) -> T:
        answer = function(*jax.tree.map(lambda a: _untrack(a) if find_varying_axes(a) else a, args))
        return lax.pcast(answer, axes, to="varying")

    return call_untracked(*args)
