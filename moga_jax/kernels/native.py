"""One function with two forms.

A call is one JAX primitive. It becomes the C++ form when it is compiled for a CPU. It becomes the
JAX form on any other device, in an exported program, and where it is differentiated.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from jax.tree_util import PyTreeDef

from moga_jax.backend import Function, Numbers, PyTree
from moga_jax.backend.primitives import Operation
from moga_jax.kernels import library

Shape = jax.ShapeDtypeStruct
_LEFT_OUT = np.zeros(0, np.int8)  # stands for None


def like(array: Numbers) -> Shape:
    return Shape(array.shape, array.dtype)


class Kernel:
    """A function of arrays and None, with whole numbers as its static keyword `settings`.

    The C++ form takes float32 or float64. Other floats, or a mixture, get the JAX form.

    Args:
        definition: The JAX form. The C++ form has the same name, and takes the same arrays.
        results: From the same arguments to the shapes of the results.
        updates: The places, among the arrays given, of those that the first results may overwrite.
    """

    def __init__(self, definition: Function, results: Function, updates: Sequence[int]) -> None:
        self.definition, self._results, self.updates = definition, results, updates
        self.name = definition.__name__.lstrip("_")

    def __call__(self, *arrays: PyTree, **settings: int) -> PyTree:
        return self.on(None, *arrays, **settings)

    def where(self, fits: bool) -> Callable[..., PyTree]:
        """Itself if the arguments fit the C++ form, or else the JAX form, which broadcasts."""
        return self if fits else self.definition

    def on(self, instructions: str | None, *arrays: PyTree, **settings: int) -> PyTree:
        """The call with this instruction set, where None stands for the chosen one."""
        leaves, given = jax.tree.flatten(arrays)
        floats = {leaf.dtype for leaf in leaves if jax.dtypes.issubdtype(leaf.dtype, np.floating)}
        if not any(floats <= {np.dtype(kind)} for kind in (np.float32, np.float64)):
            return self.definition(*arrays, **settings)
        shapes, wanted = jax.tree.flatten(self._results(*arrays, **settings))
        shapes = [Shape(part.shape, part.dtype) for part in shapes]
        call = _Call(self, given, wanted, tuple(settings.items()), instructions)
        return jax.tree.unflatten(wanted, Operation(call, tuple(shapes))(*leaves))

    def __repr__(self) -> str:
        return self.name


def kernel(results: Function, updates: Sequence[int] = ()) -> Callable[[Function], Kernel]:
    return functools.partial(Kernel, results=results, updates=updates)


class _Call(NamedTuple):
    kernel: Kernel
    given: PyTreeDef
    wanted: PyTreeDef
    settings: tuple[tuple[str, int], ...]
    instructions: str | None

    def in_jax(self, *leaves: Array) -> list[Array]:
        arrays = self.given.unflatten(leaves)
        return jax.tree.leaves(self.kernel.definition(*arrays, **dict(self.settings)))

    def is_native(self) -> bool:
        return bool(self.instructions or library.chosen())

    def on_cpu(self, runs: int, shapes: Sequence[Shape], *leaves: Array) -> list[Array]:
        target = library.target(self.kernel.name, self.instructions or library.chosen() or "")
        wide = any(leaf.dtype == np.float64 for leaf in leaves)
        settings = {"runs": runs, "float64": wide, **dict(self.settings)}
        wanted = _with_gaps(self.wanted, shapes)
        arguments = [_LEFT_OUT if a is None else a for a in _with_gaps(self.given, leaves)]
        results = [like(_LEFT_OUT) if s is None else s for s in wanted]
        pairs = enumerate(self.kernel.updates)
        shared = {
            a: r for r, a in pairs if results[r].size and arguments[a].shape == results[r].shape
        }
        call = jax.ffi.ffi_call(target, results, input_output_aliases=shared)
        found = call(*arguments, **{name: np.int64(value) for name, value in settings.items()})
        return [array for array, shape in zip(found, wanted, strict=True) if shape is not None]


def _with_gaps(tree: PyTreeDef, leaves: Sequence[PyTree]) -> list[PyTree]:
    return jax.tree.leaves(tree.unflatten(leaves), is_leaf=lambda part: part is None)
