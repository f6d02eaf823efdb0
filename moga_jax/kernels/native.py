"""The `@kernel` decorator, which chooses between a function's JAX, C++ and CUDA forms.

A call becomes the C++ form when it is compiled for a CPU, and the CUDA form, if that is chosen, for
an NVIDIA GPU. It becomes the JAX form on any other device, in an exported program, where it is
differentiated, and wherever the other forms do not fit or do not work.
"""

import functools
import threading
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import PyTreeDef

from moga_jax.backend import AnyArray, PyTree, UserFunction, xla
from moga_jax.backend.primitives import Operation
from moga_jax.kernels import library
from moga_jax.kernels.cuda import choice, driver
from moga_jax.kernels.cuda.source import Plan, Source, write_source

T = TypeVar("T")

Shape = jax.ShapeDtypeStruct
_LEFT_OUT = np.zeros(0, np.int8)  # stands for None
_lock = threading.Lock()


def shape_like(array: AnyArray) -> Shape:
    """Return the shape and dtype of an array, to declare a kernel's result."""
    return Shape(array.shape, array.dtype)


class Kernel:
    """A function with a JAX form and native forms.

    It takes arrays or None, and static integer keywords.

    The native forms take float32 or float64. Other floats, or a mixture, get the JAX form.

    Args:
        definition: The JAX form. The C++ form has the same name, and takes the same arrays.
        results: From the same arguments to the shapes of the results.
        updates: The indices, among the arrays given, of those that the first results may overwrite.
        cuda: From the same arguments to the CUDA form's plan, or to None where they do not fit it.
        cpp: Whether there is a C++ form.
    """

    def __init__(
        self,
        definition: UserFunction,
        results: UserFunction,
        updates: Sequence[int] = (),
        cuda: Callable[..., Plan | None] | None = None,
        cpp: bool = True,
    ) -> None:
        self.definition, self._results, self.updates = definition, results, updates
        self._plan, self.has_cpp = cuda, cpp
        self.name = definition.__name__.lstrip("_")

    def __call__(self, *arrays: object, **settings: int) -> PyTree:
        """Call the kernel in the form that suits the device for which it is compiled."""
        return self.call_with(None, *arrays, **settings)

    def choose_form(self, fits: bool) -> Callable[..., PyTree]:
        """Return the kernel if the arguments fit its C++ form, or else its JAX form, which
        broadcasts."""
        return self if fits else self.definition

    def call_with(self, instructions: str | None, *arrays: object, **settings: int) -> object:
        """Call the kernel with this instruction set, where None stands for the process's own."""
        leaves, given = jax.tree.flatten(arrays)
        floats = {leaf.dtype for leaf in leaves if jax.dtypes.issubdtype(leaf.dtype, np.floating)}
        if not any(floats <= {np.dtype(kind)} for kind in (np.float32, np.float64)):
            return self.definition(*arrays, **settings)
        shapes, wanted = jax.tree.flatten(self._results(*arrays, **settings))
        shapes = [Shape(part.shape, part.dtype) for part in shapes]
        instructions = instructions or get_instructions()
        source = self.write_cuda(*arrays, **settings) if choice.uses_cuda() else None
        if source:
            driver.start_loading(source)  # while the rest is traced
        call = _Call(self, given, wanted, tuple(settings.items()), instructions, source)
        form = Operation(call, tuple(shapes)) if call.instructions else _compile_jax_form(call)
        return jax.tree.unflatten(wanted, form(*leaves))

    def write_cuda(self, *arrays: object, **settings: int) -> Source | None:
        """Write the CUDA source for arguments like these, or return None if there is none for
        them."""
        is_fixed = all(isinstance(n, int) for a in jax.tree.leaves(arrays) for n in a.shape)
        if not (self._plan and is_fixed and (plan := self._plan(*arrays, **settings))):
            return None
        return write_source(self.name, plan, arrays, self._results(*arrays, **settings))

    def __repr__(self) -> str:
        return self.name


def kernel(
    results: UserFunction,
    updates: Sequence[int] = (),
    cuda: Callable[..., Plan | None] | None = None,
    cpp: bool = True,
) -> Callable[[UserFunction], Kernel]:
    """Make a decorator that turns a JAX function into a `Kernel` with these native forms."""
    return lambda definition: Kernel(definition, results, updates, cuda, cpp)


class _Call(NamedTuple):
    """One call of a kernel: the structure of its arguments and results, and its settings."""

    kernel: Kernel
    given: PyTreeDef
    wanted: PyTreeDef
    settings: tuple[tuple[str, int], ...]
    instructions: str | None
    source: Source | None

    def run_in_jax(self, *leaves: Array) -> list[Array]:
        """Compute the kernel's results from flat arguments with its JAX form."""
        arrays = self.given.unflatten(leaves)
        return jax.tree.leaves(self.kernel.definition(*arrays, **dict(self.settings)))

    def run_on_cpu(self, runs: int, shapes: Sequence[Shape], *leaves: Array) -> list[Array] | None:
        """Call the C++ form through XLA's FFI, or return None if the kernel has none."""
        if not self.kernel.has_cpp:
            return None
        target = library.get_target(self.kernel.name, self.instructions or "")
        wide = any(leaf.dtype == np.float64 for leaf in leaves)
        settings = {"runs": runs, "float64": wide, **dict(self.settings)}
        wanted = _flatten_with_nones(self.wanted, shapes)
        arguments = [_LEFT_OUT if a is None else a for a in _flatten_with_nones(self.given, leaves)]
        results = [shape_like(_LEFT_OUT) if s is None else s for s in wanted]
        pairs = enumerate(self.kernel.updates)
        shared = {
            a: r for r, a in pairs if results[r].size and arguments[a].shape == results[r].shape
        }
        call = jax.ffi.ffi_call(target, results, input_output_aliases=shared)
        found = call(*arguments, **{name: np.int64(value) for name, value in settings.items()})
        return [array for array, shape in zip(found, wanted, strict=True) if shape is not None]

    def run_on_gpu(
        self, runs: int, shapes: Sequence[Shape], mapped: Sequence[bool], *leaves: Array
    ) -> list[Array] | None:
        """Launch the CUDA form, or return None if there is none or it failed to load."""
        if not (runs and self.source and choice.is_loaded(self.source)):
            return None
        updated = self.kernel.updates[: len(shapes)] if self.source.in_place else ()
        arrays, mapped = list(leaves), list(mapped)
        for result, place in enumerate(updated):  # each run needs a copy of its own to overwrite
            arrays[place], mapped[place] = (
                jnp.broadcast_to(arrays[place], shapes[result].shape),
                True,
            )
        aliases = {place: result for result, place in enumerate(updated)}
        return driver.launch(self.source, runs, arrays, mapped, shapes, aliases)


def _flatten_with_nones(tree: PyTreeDef, leaves: Sequence[T]) -> list[T | None]:
    """Flatten a pytree so that each None keeps its position, as the C++ form expects."""
    return jax.tree.leaves(tree.unflatten(leaves), is_leaf=lambda part: part is None)


@functools.lru_cache(maxsize=1024)
def _compile_jax_form(call: _Call) -> Callable[..., list[Array]]:
    """Return the jitted JAX form of a call, for when the native kernels are off."""
    return jax.jit(call.run_in_jax)  # which holds none of the user's code, so its trace may be kept


def get_instructions() -> str | None:
    """Return the instruction set of this process's C++ kernels, or None if they are not in use."""
    with _lock:
        instructions, trouble = _choose_instructions()
        matters = trouble and (xla.get_platform() == "cpu" or choice.uses_cuda())
        message = trouble.pop() if matters else None
    if message:
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    return instructions


@functools.cache
def _choose_instructions() -> tuple[str | None, list[str]]:
    """Choose and test an instruction set. Return it, or None, and any warning still to be given."""
    if (widest := library.read_switch()) == "off":
        return None, []
    remedy = (
        "Run `python -m moga_jax.kernels.build`, which needs a C++ compiler or "
        "`pip install ziglang`."
    )
    try:
        instructions = (
            widest
            if widest in library.list_available_instructions()
            else library.list_available_instructions()[-1]
        )
        remedy = (
            f"They do not work with JAX {jax.__version__}. Upgrade moga-jax, or install "
            f"jax=={'.'.join(map(str, xla.NEWEST_TESTED))} or an earlier one. If they were "
            "built with a later JAX than this one, run `python -m moga_jax.kernels.build` instead."
        )
        with ThreadPoolExecutor(1) as thread:  # which is outside any trace or mesh of the caller's
            thread.submit(_run_test_kernel, instructions).result()
    except Exception as error:  # a later JAX may fail in any way
        return None, [
            "moga-jax cannot use its native kernels, so on a CPU it compiles and runs many times "
            f"slower. {remedy} {library.SWITCH}=off silences this. The cause: {error!r}"
        ]
    return instructions, []


def _run_test_kernel(instructions: str) -> None:
    """Trace, map, lower and run one C++ kernel, and raise an error if that does not work."""

    @kernel(lambda f, violation: Shape(f.shape[:1], np.int32))
    def rank(f: Array, violation: None) -> Array:
        """Stand in for the test kernel's JAX form, which must not be chosen."""
        raise RuntimeError("JAX took the JAX form for a CPU.")

    f = np.array([[[1, 2], [2, 3], [0, 9]]], np.float32)
    with jax.default_device("cpu"), jax.transfer_guard("allow"), jax.disable_jit(False):
        ranks = jax.jit(jax.vmap(lambda f: rank.call_with(instructions, f, None)))(f).tolist()
    if ranks != [[1, 2, 1]]:
        raise RuntimeError(f"A kernel gave the ranks {ranks} in place of [[1, 2, 1]].")
