"""A pytree as one vector for each dtype. A call of compiled code costs by the array."""

import collections
import math
from types import ModuleType
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax

from moga_jax.backend.aliases import Numbers, PyTree

Packed = dict[str, Numbers]


class Packing(NamedTuple):
    tree: Any
    leaves: tuple[tuple[str, tuple[int, ...], bool], ...]  # dtype, shape, and whether it is weak

    @classmethod
    def of(cls, example: PyTree) -> "Packing":
        leaves, tree = jax.tree.flatten(example)
        types = map(jax.typeof, leaves)
        return cls(tree, tuple((t.dtype.name, t.shape, t.weak_type) for t in types))

    def pack(self, tree: PyTree, xp: ModuleType = np) -> Packed:
        parts = collections.defaultdict(list)
        for leaf, (dtype, _, _) in zip(jax.tree.leaves(tree), self.leaves, strict=True):
            parts[dtype].append(xp.asarray(leaf, dtype).reshape(-1))
        return {dtype: xp.concatenate(vectors) for dtype, vectors in parts.items()}

    def unpack(self, packed: Packed) -> PyTree:
        used, leaves = dict.fromkeys(packed, 0), []
        for dtype, shape, weak in self.leaves:
            start = used[dtype]
            used[dtype] += math.prod(shape)
            leaf: Any = packed[dtype][start : used[dtype]].reshape(shape)
            # A Python number must go on adapting to the arrays that it meets.
            leaves.append(
                lax.full_like(np.zeros((), dtype).item(), leaf) if weak and not shape else leaf
            )
        return jax.tree.unflatten(self.tree, leaves)
