"""Variables as a pytree. The engine works on flat rows; the user's functions see the structure."""

import math
from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from moga_jax.backend import Numbers, PyTree
from moga_jax.model import validation
from moga_jax.model.labels import Columns


class Layout(NamedTuple):
    tree: Any
    shapes: tuple[tuple[int, ...], ...]
    constants: tuple[tuple[int, Hashable], ...] = ()  # leaves that are no numbers, by their place
    reordered: bool = False  # whether a dict was written in another order than JAX's sorted one

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    def labels(self) -> tuple[str, ...]:
        """A name for each variable, such as "width" or "layers.0.bias[2]"."""
        paths = jax.tree.leaves_with_path(jax.tree.unflatten(self.tree, range(len(self.shapes))))
        names = (jax.tree_util.keystr(path, simple=True, separator=".") for path, _ in paths)
        return tuple(
            f"{name}{list(index) if index else ''}"
            for name, shape in zip(names, self.shapes, strict=True)
            for index in np.ndindex(shape)
        )

    def unflatten(self, x: Numbers) -> PyTree:
        """The pytree for `x`, (..., n_var). Each leaf keeps the leading axes."""
        ends = np.cumsum([math.prod(shape) for shape in self.shapes])
        leaves: list[object] = [
            x[..., end - math.prod(shape) : end].reshape((*x.shape[:-1], *shape))[()]
            for end, shape in zip(ends, self.shapes, strict=True)
        ]
        for place, constant in self.constants:
            leaves[place] = constant
        return jax.tree.unflatten(self.tree, leaves)

    def flatten(self, name: str, value: Any) -> Any:
        """One value for each variable, from a pytree in which a number may stand for a branch."""
        shaped = jax.tree.unflatten(self.tree, [np.broadcast_to(0, shape) for shape in self.shapes])
        xp = jnp if validation.is_traced(value) else np

        def spread(given: Any, branch: Any) -> Any:
            return jax.tree.map(
                lambda leaf: xp.broadcast_to(
                    xp.asarray(given if leaf.size else False), leaf.shape
                ).ravel(),
                branch,
            )

        try:
            parts = jax.tree.map(spread, value, shaped, is_leaf=_is_numbers)
        except ValueError as error:
            raise ValueError(
                f"{name} does not match the structure of the variables: {error}"
            ) from None
        return xp.concatenate(jax.tree.leaves(parts))


def _is_numbers(value: Any) -> bool:
    """A list of plain numbers is an array here, not a branch."""
    return isinstance(value, list) and all(
        isinstance(v, int | float) or _is_numbers(v) for v in value
    )


def layout_of(variables: Any, lb: Any, ub: Any) -> Layout | None:
    """From `variables`, or else from a bound that is a dict."""
    if isinstance(variables, Layout):
        return variables
    if variables is None:
        variables = next((side for side in (lb, ub) if isinstance(side, Mapping)), None)
    if variables is None:
        return None
    leaves, tree = jax.tree.flatten(variables, is_leaf=_is_numbers)
    # A model may hold functions and text, such as the activations of an Equinox network.
    constants = {
        i: leaf for i, leaf in enumerate(leaves) if callable(leaf) or isinstance(leaf, str)
    }
    shapes = tuple((0,) if i in constants else np.shape(leaf) for i, leaf in enumerate(leaves))
    layout = Layout(tree, shapes, tuple(constants.items()), _reordered(variables))
    if not layout.size:
        raise ValueError("variables holds no numbers. Give a pytree of arrays of the right shapes.")
    return layout


def _reordered(node: PyTree) -> bool:
    if type(node) is dict:
        return list(node) != sorted(node) or any(map(_reordered, node.values()))
    return isinstance(node, list | tuple) and not _is_numbers(node) and any(map(_reordered, node))


def flat(layout: Layout | None, name: str, value: PyTree, columns: Columns) -> PyTree:
    """`value` as it would be given for plain variables."""
    if layout is None or value is None or getattr(value, "shape", None) == (layout.size,):
        return columns.arranged(name, value)
    return layout.flatten(name, value)
