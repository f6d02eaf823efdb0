"""Variables as a pytree. The engine works on flat rows; the user's functions see the structure."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from moga_jax.model import validation


class Layout(NamedTuple):
    tree: Any
    shapes: tuple[tuple[int, ...], ...]

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    def unflatten(self, x: Any) -> Any:
        """The pytree for `x`, (..., n_var). Each leaf keeps the leading axes."""
        ends = np.cumsum([math.prod(shape) for shape in self.shapes])
        leaves = (
            x[..., end - math.prod(shape) : end].reshape((*x.shape[:-1], *shape))[()]
            for end, shape in zip(ends, self.shapes, strict=True)
        )
        return jax.tree.unflatten(self.tree, leaves)

    def flatten(self, name: str, value: Any) -> Any:
        """One value for each variable, from a pytree in which a number may stand for a branch."""
        shaped = jax.tree.unflatten(self.tree, [np.broadcast_to(0, shape) for shape in self.shapes])
        xp = jnp if validation.is_traced(value) else np

        def spread(given: Any, branch: Any) -> Any:
            return jax.tree.map(
                lambda leaf: xp.broadcast_to(xp.asarray(given), leaf.shape).ravel(), branch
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
    layout = Layout(tree, tuple(np.shape(leaf) for leaf in leaves))
    if not layout.size:
        raise ValueError("variables holds no numbers. Give a pytree of arrays of the right shapes.")
    return layout


def flat(layout: Layout | None, name: str, value: Any) -> Any:
    """`value` as it would be given for plain variables. What is flat already passes through."""
    if layout is None or value is None or getattr(value, "shape", None) == (layout.size,):
        return value
    return layout.flatten(name, value)
