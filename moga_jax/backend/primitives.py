"""One JAX operation that stands for a kernel's JAX, C++ and CUDA forms.

`custom_vmap` and `custom_jvp` give it its rules. Inside them is the package's only primitive, which
chooses the form when a program is lowered. `lax.platform_dependent` cannot do that: it traces both
forms, and it would leave the native one in a program that is exported for a CPU.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.custom_derivatives import SymbolicZero

from moga_jax.backend import context

if TYPE_CHECKING:
    from jax.extend.mlir import ir

Shape = jax.ShapeDtypeStruct
ArrayFunction = Callable[..., list[Array]]


class Forms(Protocol):
    """The implementations of one kernel. It must be hashable, and call no code of the user's."""

    def run_in_jax(self, *arrays: Array) -> list[Array]:
        """Compute the results of one run with JAX operations."""

    def run_on_cpu(self, runs: int, shapes: Sequence[Shape], *arrays: Array) -> list[Array] | None:
        """Call the C++ kernel for a batch of `runs`, or return None to use the JAX form."""

    def run_on_gpu(
        self, runs: int, shapes: Sequence[Shape], mapped: Sequence[bool], *arrays: Array
    ) -> list[Array] | None:
        """Call the CUDA kernel for a batch of `runs`, or return None to use the JAX form."""


@dataclasses.dataclass(frozen=True)
class Operation:
    """A call of a kernel, with the `shapes` of its results.

    Under `vmap` the results, and the `mapped` arguments, have a leading axis of runs.
    """

    forms: Forms
    shapes: tuple[Shape, ...]
    mapped: tuple[bool, ...] = ()
    # The caller's `with jax.enable_x64()` may have ended before the program is lowered.
    x64: bool = dataclasses.field(default_factory=context.is_x64)

    def __call__(self, *arrays: Array) -> list[Array]:
        """Apply the operation, with its rules for `vmap` and differentiation."""
        return _add_rules(self)(*arrays)

    def run_in_jax(self, *arrays: Array) -> list[Array]:
        """Compute the results with the JAX form, mapped over the runs of a batch."""
        with jax.enable_x64(self.x64):
            if not self.mapped:
                return self.forms.run_in_jax(*arrays)
            return jax.vmap(self.forms.run_in_jax, [0 if m else None for m in self.mapped])(*arrays)

    def run_on_cpu(self, *arrays: Array) -> list[Array]:
        """Compute the results with the C++ form if it applies, and else with the JAX form."""
        return self.forms.run_on_cpu(self._count_runs(), self.shapes, *arrays) or self.run_in_jax(
            *arrays
        )

    def run_on_gpu(self, *arrays: Array) -> list[Array]:
        """Compute the results with the CUDA form if it applies, and else with the JAX form."""
        mapped = self.mapped or (False,) * len(arrays)
        return self.forms.run_on_gpu(
            self._count_runs(), self.shapes, mapped, *arrays
        ) or self.run_in_jax(*arrays)

    def _count_runs(self) -> int:
        return self.shapes[0].shape[0] if self.mapped else 1


def find_varying_axes(*arrays: object) -> tuple[str, ...]:
    """Return the axes of an enclosing `shard_map` along which any array differs by device."""
    manual = jax.sharding.get_abstract_mesh().manual_axes
    types = [jax.typeof(a) for a in arrays if manual and isinstance(a, jax.core.Tracer)]
    return tuple(axis for axis in manual if any(axis in t.manual_axis_type.varying for t in types))


@functools.lru_cache(maxsize=1024)
def _add_rules(operation: Operation) -> ArrayFunction:
    """Wrap an operation in its rules for `vmap` and differentiation."""

    @custom_vmap
    def call(*arrays: Array) -> list[Array]:
        """Bind the primitive, and let its results vary by device where an argument does."""
        return lax.pcast(bind(operation, *arrays), find_varying_axes(*arrays), to="varying")

    call.def_vmap(functools.partial(_map, operation))
    differentiable = jax.custom_jvp(call)
    differentiable.defjvp(functools.partial(_differentiate, operation), symbolic_zeros=True)
    return jax.jit(differentiable, inline=True)  # so that it is traced only once


def _map(
    operation: Operation, count: int, outer: list[bool], *arrays: Array
) -> tuple[list[Array], list[bool]]:
    """Apply the operation to `count` runs at once. Nested maps make one axis of runs."""
    shapes, inner = operation.shapes, operation.mapped
    if not isinstance(count, int) or any(any(jax.typeof(a).sharding.spec) for a in arrays):
        # Only the JAX form has rules for symbolic shapes and explicit sharding.
        found = jax.vmap(operation.run_in_jax, [0 if flag else None for flag in outer])(*arrays)
    elif not inner:
        shapes = tuple(Shape((count, *s.shape), s.dtype) for s in shapes)
        found = dataclasses.replace(operation, shapes=shapes, mapped=tuple(outer))(*arrays)
    else:
        runs = shapes[0].shape[0]

        def flatten(a: Array, has_outer: bool, has_inner: bool) -> Array:
            """Merge an argument's outer and inner axes of runs into one, adding those it lacks."""
            if not (has_outer or has_inner):
                return a
            a = jnp.expand_dims(a, [0] * (not has_outer) + [1] * (not has_inner))
            a = jnp.broadcast_to(a, (count, runs, *a.shape[2:]))
            return a.reshape(count * runs, *a.shape[2:])

        shapes = tuple(Shape((count * runs, *s.shape[1:]), s.dtype) for s in shapes)
        either = tuple(a or b for a, b in zip(outer, inner, strict=True))
        joint = dataclasses.replace(operation, shapes=shapes, mapped=either)
        found = joint(*map(flatten, arrays, outer, inner))
        found = [a.reshape(count, runs, *a.shape[1:]) for a in found]
    return found, [True] * len(found)


def _differentiate(
    operation: Operation, arrays: Sequence[Array], tangents: Sequence[Array | SymbolicZero]
) -> tuple[list[Array], list[Array]]:
    """Push the tangents through the JAX form."""
    moving = [i for i, tangent in enumerate(tangents) if not isinstance(tangent, SymbolicZero)]

    def run_with_inputs(*some: Array) -> list[Array]:
        given = dict(zip(moving, some, strict=True))
        return operation.run_in_jax(*(given.get(i, a) for i, a in enumerate(arrays)))

    return jax.jvp(run_with_inputs, [arrays[i] for i in moving], [tangents[i] for i in moving])


def bind(operation: Operation, *arrays: Array) -> list[Array]:
    """Apply the bare primitive. It has no rules, and `shard_map` takes its results to be the same
    on every device."""
    return _define_primitive()(*arrays, operation=operation)


@functools.cache
def _define_primitive() -> ArrayFunction:
    """Register the package's JAX primitive, and return the function that binds it.

    JAX may change how that is done in any release. So it is not done on import, and
    `kernels.native` tries the primitive out before it is used.
    """
    from jax.extend.core import Primitive
    from jax.interpreters import mlir

    primitive = Primitive("moga_jax_operation")
    primitive.multiple_results = True
    compiled = jax.jit(primitive.bind, static_argnames="operation")

    def evaluate(*arrays: Array, operation: Operation) -> list[Array]:
        """Run the operation outside a trace, by compiling it alone."""
        with jax.disable_jit(False):
            return compiled(*arrays, operation=operation)

    def infer_shapes(*arrays: object, operation: Operation) -> list[object]:
        return [jax.core.ShapedArray(s.shape, s.dtype) for s in operation.shapes]

    def make_lowering_rule(method: str) -> "mlir.LoweringRule":
        """Make the lowering rule of the platform whose form is the operation's `method`."""

        def lower(
            rule: mlir.LoweringRuleContext, *arrays: "ir.Value", operation: Operation
        ) -> "Sequence[ir.Value]":
            """Lower the platform's form of the operation, or for an export its JAX form."""
            # Whoever loads an exported program may not have this package.
            is_export = rule.module_context.lowering_parameters.for_export
            with jax.enable_x64(operation.x64):
                form = operation.run_in_jax if is_export else getattr(operation, method)
                return mlir.lower_fun(form, multiple_results=True)(rule, *arrays)

        return lower

    primitive.def_impl(evaluate)
    primitive.def_abstract_eval(infer_shapes)
    mlir.register_lowering(primitive, make_lowering_rule("run_in_jax"))
    mlir.register_lowering(primitive, make_lowering_rule("run_on_cpu"), platform="cpu")
    mlir.register_lowering(primitive, make_lowering_rule("run_on_gpu"), platform="cuda")
    return primitive.bind
