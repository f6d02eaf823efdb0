"""A JAX primitive for work that has a JAX form, and a native form for a CPU.

`lax.platform_dependent` would trace both forms on every call, and could not tell an export.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Protocol

import jax
import jax.numpy as jnp
from jax import Array

from moga_jax.backend.aliases import Function, PyTree
from moga_jax.backend.internals import optional

Shape = jax.ShapeDtypeStruct


class Forms(Protocol):
    """It must be hashable."""

    def in_jax(self, *arrays: Array) -> list[Array]: ...

    def is_native(self) -> bool: ...

    def on_cpu(self, runs: int, shapes: Sequence[Shape], *arrays: Array) -> list[Array]: ...


@dataclasses.dataclass(frozen=True)
class Operation:
    """Under vmap the results, and the `mapped` arguments, have a leading axis of runs."""

    forms: Forms
    shapes: tuple[Shape, ...]
    mapped: tuple[bool, ...] = ()

    def __call__(self, *arrays: Array) -> list[Array]:
        if (bind := _bind()) is None:
            return self.in_jax(*arrays)
        return bind(*arrays, operation=self, x64=jax.enable_x64.value)

    def in_jax(self, *arrays: Array) -> list[Array]:
        if not self.mapped:
            return self.forms.in_jax(*arrays)
        return jax.vmap(self.forms.in_jax, [0 if m else None for m in self.mapped])(*arrays)

    def on_cpu(self, *arrays: Array) -> list[Array]:
        runs = self.shapes[0].shape[0] if self.mapped else 1
        return self.forms.on_cpu(runs, self.shapes, *arrays)


def _batched(
    arrays: Sequence[Array], axes: Sequence[int | None], *, operation: Operation, x64: bool
) -> tuple[list[Array], list[int]]:
    """Nested maps make one axis of runs."""
    forms, shapes, mapped = operation.forms, operation.shapes, operation.mapped
    outer = [axis is not None for axis in axes]
    arrays = [
        a if at is None else jnp.moveaxis(a, at, 0) for a, at in zip(arrays, axes, strict=True)
    ]
    count = len(arrays[outer.index(True)])
    if not isinstance(count, int) or any(any(jax.typeof(a).sharding.spec) for a in arrays):
        # Only the JAX form has rules for symbolic shapes and explicit sharding.
        found = jax.vmap(operation.in_jax, [0 if flag else None for flag in outer])(*arrays)
    elif not mapped:
        shapes = tuple(Shape((count, *s.shape), s.dtype) for s in shapes)
        found = Operation(forms, shapes, tuple(outer))(*arrays)
    else:
        runs = shapes[0].shape[0]

        def flat(a: Array, has_outer: bool, has_inner: bool) -> Array:
            if not (has_outer or has_inner):
                return a
            a = jnp.expand_dims(a, [0] * (not has_outer) + [1] * (not has_inner))
            return jnp.broadcast_to(a, (count, runs, *a.shape[2:])).reshape(
                count * runs, *a.shape[2:]
            )

        joint = tuple(Shape((count * runs, *s.shape[1:]), s.dtype) for s in shapes)
        either = tuple(a or b for a, b in zip(outer, mapped, strict=True))
        found = Operation(forms, joint, either)(*map(flat, arrays, outer, mapped))
        found = [a.reshape(count, runs, *a.shape[1:]) for a in found]
    return found, [0] * len(found)


def _abstract(*arrays: PyTree, operation: Operation, x64: bool) -> list[PyTree]:
    """Inside `shard_map`, the results vary by device wherever an argument does."""
    model = max(arrays, key=lambda a: len(a.manual_axis_type.varying))
    varying = frozenset().union(*(a.manual_axis_type.varying for a in arrays))
    manual = model.manual_axis_type.update(varying=varying)
    spec = jax.sharding.PartitionSpec()
    return [
        jax.core.ShapedArray(
            s.shape, s.dtype, sharding=model.sharding.update(spec=spec), manual_axis_type=manual
        )
        for s in operation.shapes
    ]


@functools.cache
def _bind() -> Callable[..., list[Array]] | None:
    """None where this JAX has no way to define a primitive."""
    kind = optional("jax.extend.core", "Primitive")
    ad, batching, mlir = (optional(f"jax.interpreters.{n}") for n in ("ad", "batching", "mlir"))
    if None in (kind, ad, batching, mlir):
        return None
    primitive = kind("moga_jax_kernel")
    primitive.multiple_results = True
    compiled = jax.jit(primitive.bind, static_argnames=("operation", "x64"))

    def eagerly(*arrays: Array, **parameters: PyTree) -> list[Array]:
        with jax.disable_jit(False):
            return compiled(*arrays, **parameters)

    def lowering(on_cpu: bool) -> Function:
        def lower(context: PyTree, *arrays: PyTree, operation: Operation, x64: bool) -> PyTree:
            # Whoever loads an exported program may not have this package.
            exported = context.module_context.lowering_parameters.for_export
            native = on_cpu and not exported and operation.forms.is_native()
            with jax.enable_x64(x64):
                form = operation.on_cpu if native else operation.in_jax
                return mlir.lower_fun(form, multiple_results=True)(context, *arrays)

        return lower

    def jvp(
        arrays: list[Array], tangents: list[Array], *, operation: Operation, x64: bool
    ) -> PyTree:
        moving = [i for i, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero)]

        def of_moving(*some: Array) -> list[Array]:
            given = dict(zip(moving, some, strict=True))
            return operation.in_jax(*(given.get(i, a) for i, a in enumerate(arrays)))

        points, directions = ([side[i] for i in moving] for side in (arrays, tangents))
        found, slopes = jax.jvp(of_moving, points, directions)
        return found, [
            ad.Zero(jax.typeof(s)) if s.dtype == jax.dtypes.float0 else s for s in slopes
        ]

    primitive.def_impl(eagerly)
    primitive.def_abstract_eval(_abstract)
    mlir.register_lowering(primitive, lowering(False))
    mlir.register_lowering(primitive, lowering(True), platform="cpu")
    batching.primitive_batchers[primitive] = _batched
    ad.primitive_jvps[primitive] = jvp
    return primitive.bind
