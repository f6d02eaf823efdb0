"""Writing the CUDA source of one call of a kernel: its constants, and an entry that calls it."""

import hashlib
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

from moga_jax.backend import PyTree

INCLUDE_PATH = (Path(__file__).parent, Path(__file__).parents[1] / "cpp")
ENTRY = "moga_kernel"
# A thread holds a bit for each member in its registers, and a few values for each objective.
MOST_MEMBERS, MOST_OBJECTIVES = 512, 16
_WARP = 32
_MOST_ARRAYS = 250  # a kernel's parameters may take 4 kB
_RESIDENT_THREADS = 896  # on one multiprocessor, which leaves 72 registers for each
_ENTRIES_FOR_A_BLOCK = 2**15
_TYPES = {"float32": "float", "float64": "double", "int32": "int"}
_UNSIGNED = {1: "unsigned char", 2: "unsigned short", 4: "unsigned", 8: "unsigned long long"}


class Plan(NamedTuple):
    """The launch configuration of a kernel's CUDA form, for arguments of certain shapes.

    Attributes:
        header: The file in this folder that defines the function of the kernel's name.
        threads: At least so many in each block.
        constants: By their names in the source.
        blocks: For each run.
        in_place: Whether the first results overwrite the arguments that the kernel `updates`.
    """

    header: str
    threads: int
    constants: Mapping[str, int | bool] = {}
    blocks: int = 1
    in_place: bool = False


class Source(NamedTuple):
    """The CUDA source of a kernel, for arguments of certain shapes and any number of runs."""

    text: str
    threads: int
    blocks: int
    in_place: bool

    def compute_id(self) -> int:
        """Return a 63-bit hash of the source, which is the same in every process."""
        return int.from_bytes(hashlib.sha256(self.text.encode()).digest()[:8]) >> 1


def round_to_warps(threads: int) -> int:
    """Round a number of threads up to whole warps of 32."""
    return -(-threads // _WARP) * _WARP


def count_blocks(entries: int) -> int:
    """Return how many thread blocks should share the copying of so many entries of one run."""
    return max(-(-entries // _ENTRIES_FOR_A_BLOCK), 1)


def write_source(
    name: str, plan: Plan, arguments: Sequence[object], results: object
) -> Source | None:
    """Write a kernel's CUDA source for the shapes of one run's arguments and results.

    Return None if there are too many arrays, or one of a type or size that CUDA code cannot take.
    """
    leaves = jax.tree.leaves((arguments, results))
    if len(leaves) > _MOST_ARRAYS or not all(map(_is_plain, leaves)):
        return None
    places = iter(range(len(leaves)))

    def write_initialiser(tree: PyTree, view: str) -> str:
        """Write the C++ initialiser that passes a pytree of buffers to the kernel's function."""
        if tree is None:
            return "{}"
        if hasattr(tree, "_fields"):
            fields = (
                f".{field} = {write_initialiser(part, view)}"
                for field, part in tree._asdict().items()
            )
            return f"{{{', '.join(fields)}}}"
        if isinstance(tree, tuple | list):
            return f"{{{', '.join(write_initialiser(part, view) for part in tree)}}}"
        kind = _TYPES.get(tree.dtype.name, _UNSIGNED[tree.dtype.itemsize])
        shape = f"{{{math.prod(tree.shape[:1])}, {math.prod(tree.shape[1:])}}}"
        return f"\n    {view}<{kind}>{{{shape}, all.at[{next(places)}].of_this_run<{kind}>()}}"

    parameters = [write_initialiser(part, "In") for part in arguments]
    parameters += [
        write_initialiser(part, "Out")
        for part in (results if type(results) is tuple else [results])
    ]
    threads = round_to_warps(plan.threads)
    constants = {"kThreads": threads, "kBlocks": plan.blocks, **plan.constants}
    lines = (
        f"using Real = {'double' if any(a.dtype == np.float64 for a in leaves) else 'float'};",
        *(f"constexpr auto {key} = {str(value).lower()};" for key, value in constants.items()),
        f'#include "{plan.header}"',
        f"struct Buffers {{ Buffer at[{len(leaves)}]; }};",
        f'extern "C" __global__ void __launch_bounds__({threads}, {_count_resident(threads)})',
        f"{ENTRY}(const Buffers all) {{\n  {name}({', '.join(parameters)});\n}}\n",
    )
    return Source("\n".join(lines), threads, plan.blocks, plan.in_place)


def _is_plain(array: jax.ShapeDtypeStruct) -> bool:
    """Tell whether an array holds real numbers or booleans, and fewer than 2 GB of them."""
    if not isinstance(array.dtype, np.dtype) or array.dtype.kind not in "biuf":
        return False
    return math.prod(array.shape) * array.dtype.itemsize < 2**31  # so that an int is any index


def _count_resident(threads: int) -> int:
    """Return how many blocks of so many threads should fit on one multiprocessor."""
    return min(max(_RESIDENT_THREADS // threads, 1), 8)
