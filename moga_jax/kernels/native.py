"""One function with several forms, and the choice between them.

A call becomes the C++ form when it is compiled for a CPU, and the CUDA form, if that is chosen, for
an NVIDIA GPU. It becomes the JAX form on any other device, in an exported program, where it is
differentiated, and wherever the other forms do not fit or do not work.
"""

import functools
import threading
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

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

Shape = jax.ShapeDtypeStruct
_LEFT_OUT = np.zeros(0, np.int8)  # stands for None
_lock = threading.Lock()


def like(array: AnyArray) -> Shape:
    return Shape(array.shape, array.dtype)


class Kernel:
    """A function of arrays and None, with whole numbers as its static keyword `settings`.

    The native forms take float32 or float64. Other floats, or a mixture, get the JAX form.

    Args:
        definition: The JAX form. The C++ form has the same name, and takes the same arrays.
        results: From the same arguments to the shapes of the results.
        updates: The places, among the arrays given, of those that the first results may overwrite.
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
        instructions = instructions or chosen()
        source = self.write_cuda(*arrays, **settings) if choice.uses_cuda() else None
        if source:
            driver.start_loading(source)  # while the rest is traced
        call = _Call(self, given, wanted, tuple(settings.items()), instructions, source)
        form = Operation(call, tuple(shapes)) if call.instructions else _compile_jax_form(call)
        return jax.tree.unflatten(wanted, form(*leaves))

    def write_cuda(self, *arrays: PyTree, **settings: int) -> Source | None:
        """Write the CUDA form for arguments like these, or give None if there is none."""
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
    return lambda definition: Kernel(definition, results, updates, cuda, cpp)


class _Call(NamedTuple):
    kernel: Kernel
    given: PyTreeDef
    wanted: PyTreeDef
    settings: tuple[tuple[str, int], ...]
    instructions: str | None
    source: Source | None

    def run_in_jax(self, *leaves: Array) -> list[Array]:
        arrays = self.given.unflatten(leaves)
        return jax.tree.leaves(self.kernel.definition(*arrays, **dict(self.settings)))

    def run_on_cpu(self, runs: int, shapes: Sequence[Shape], *leaves: Array) -> list[Array] | None:
        if not self.kernel.has_cpp:
            return None
        target = library.target(self.kernel.name, self.instructions or "")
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

    def run_on_gpu(
        self, runs: int, shapes: Sequence[Shape], mapped: Sequence[bool], *leaves: Array
    ) -> list[Array] | None:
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


def _with_gaps(tree: PyTreeDef, leaves: Sequence[PyTree]) -> list[PyTree]:
    return jax.tree.leaves(tree.unflatten(leaves), is_leaf=lambda part: part is None)


@functools.lru_cache(maxsize=1024)
def _compile_jax_form(call: _Call) -> Callable[..., list[Array]]:
    return jax.jit(call.run_in_jax)  # which holds none of the user's code, so its trace may be kept


def chosen() -> str | None:
    """The instruction set that a CPU uses, or None for the JAX form. It holds for the process."""
    with _lock:
        instructions, trouble = _choose()
        matters = trouble and (xla.get_platform() == "cpu" or choice.uses_cuda())
        message = trouble.pop() if matters else None
    if message:
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    return instructions


@functools.cache
def _choose() -> tuple[str | None, list[str]]:
    """The instruction set, and any warning that is still to be given."""
    if (widest := library.read_switch()) == "off":
        return None, []
    remedy = (
        "Run `python -m moga_jax.kernels.build`, which needs a C++ compiler or "
        "`pip install ziglang`."
    )
    try:
        instructions = widest if widest in library.available() else library.available()[-1]
        remedy = (
            f"They do not work with JAX {jax.__version__}. Upgrade moga-jax, or install "
            f"jax=={'.'.join(map(str, xla.NEWEST_TESTED))} or an earlier one."
        )
        with ThreadPoolExecutor(1) as thread:  # which is outside any trace or mesh of the caller's
            thread.submit(_try_out, instructions).result()
    except Exception as error:  # a later JAX may fail in any way
        return None, [
            "moga-jax cannot use its native kernels, so on a CPU it compiles and runs many times "
            f"slower. {remedy} {library.SWITCH}=off silences this. The cause: {error!r}"
        ]
    return instructions, []


def _try_out(instructions: str) -> None:
    """Trace, map, lower and run one kernel, since all of them take that way through JAX."""

    @kernel(lambda f, violation: Shape(f.shape[:1], np.int32))
    def rank(f: Array, violation: None) -> Array:
        raise RuntimeError("JAX took the JAX form for a CPU.")

    f = np.array([[[1, 2], [2, 3], [0, 9]]], np.float32)
    with jax.default_device("cpu"), jax.transfer_guard("allow"), jax.disable_jit(False):
        ranks = jax.jit(jax.vmap(lambda f: rank.on(instructions, f, None)))(f).tolist()
    if ranks != [[1, 2, 1]]:
        raise RuntimeError(f"A kernel gave the ranks {ranks} in place of [[1, 2, 1]].")
