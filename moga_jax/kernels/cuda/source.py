"""Writing the CUDA source of one call of a kernel: its constants, and an entry that calls it."""

import hashlib
import math
from collections.abc import Mapping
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
    """How a kernel's CUDA form takes arguments of certain shapes.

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
    """A kernel for arguments of certain shapes, and any number of runs."""

    text: str
    threads: int
    blocks: int
    in_place: bool

    def number(self) -> int:
        """Name the kernel by 63 bits that are the same in every process."""
        return int.from_bytes(hashlib.sha256(self.text.encode()).digest()[:8]) >> 1


def round_to_warps(threads: int) -> int:
    return -(-threads // _WARP) * _WARP


def count_blocks(entries: int) -> int:
    """Give the number of blocks that share the copying of so many entries of one run."""
    return max(-(-entries // _ENTRIES_FOR_A_BLOCK), 1)


def write_source(name: str, plan: Plan, arguments: PyTree, results: PyTree) -> Source | None:
    """Write the source for these trees of one run's shapes, or give None if no entry takes them."""
    leaves = jax.tree.leaves((arguments, results))
    if len(leaves) > _MOST_ARRAYS or not all(map(_is_plain, leaves)):
        return None
    places = iter(range(len(leaves)))

    def spell(tree: PyTree, view: str) -> str:
        if tree is None:
            return "{}"
        if hasattr(tree, "_fields"):
            fields = (f".{field} = {spell(part, view)}" for field, part in tree._asdict().items())
            return f"{{{', '.join(fields)}}}"
        if isinstance(tree, tuple | list):
            return f"{{{', '.join(spell(part, view) for part in tree)}}}"
        kind = _TYPES.get(tree.dtype.name, _UNSIGNED[tree.dtype.itemsize])
        shape = f"{{{math.prod(tree.shape[:1])}, {math.prod(tree.shape[1:])}}}"
        return f"\n    {view}<{kind}>{{{shape}, all.at[{next(places)}].of_this_run<{kind}>()}}"

    parameters = [spell(part, "In") for part in arguments]
    parameters += [
        spell(part, "Out") for part in (results if type(results) is tuple else [results])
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
    if not isinstance(array.dtype, np.dtype) or array.dtype.kind not in "biuf":
        return False
    return math.prod(array.shape) * array.dtype.itemsize < 2**31  # so that an int is any index


def _count_resident(threads: int) -> int:
    return min(max(_RESIDENT_THREADS // threads, 1), 8)
