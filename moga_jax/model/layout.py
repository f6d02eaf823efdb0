"""The one description of the variables: their structure, and each one's name, type and columns.

The engine works on flat rows. The user's functions, tables and files see this structure.
"""

import itertools
import math
from collections.abc import Hashable, Iterator, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from moga_jax.backend import AnyArray, PyTree
from moga_jax.model import limits, text, validation
from moga_jax.model.categories import Categorical
from moga_jax.model.variables import Form, Type, form_of, natural, range_of

_ARRAYS = (np.ndarray, np.generic, jax.Array, jax.ShapeDtypeStruct)
_FEWER = "Use smaller shapes, or a flat vector with n_var, lb and ub."


class _Fixed:
    """An array that is no variable, and that can key a cache."""

    def __init__(self, value: object) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Fixed) and other.value is self.value


def entries(name: str, shape: tuple[int, ...]) -> list[str]:
    if len(shape) < 2:
        return [f"{name}[{i}]" for i in range(*shape)] if shape else [name]
    places = itertools.product(*([*map(str, range(length))] for length in shape))
    return [f"{name}[{', '.join(place)}]" for place in places]


class Variable(NamedTuple):
    """One leaf of the structure."""

    name: str
    columns: range  # where it lies in a row
    shape: tuple[int, ...]
    form: Form | None  # None where the user gave it no type

    def block(self, x: AnyArray) -> AnyArray:
        """Its columns of a row, or of rows."""
        return x[..., self.columns.start : self.columns.stop]

    def values(self, x: np.ndarray, labels: bool = False) -> PyTree:
        """Its values in the rows `x`. With `labels`, a category is its label."""
        return natural(self.form or "real", self.block(x).reshape(len(x), *self.shape), labels)


class Layout(NamedTuple):
    """A pytree of variables. It can key a cache."""

    tree: PyTree  # JAX's description of the containers
    shapes: tuple[tuple[int, ...], ...]
    constants: tuple[tuple[int, Hashable], ...] = ()  # leaves that are no numbers, by their place
    reordered: bool = False  # whether a dict was written in another order than JAX's sorted one
    forms: tuple[tuple[int, Form], ...] = ()  # leaves that have a type, by their place
    written: tuple[int, ...] = ()  # if `reordered`, the places of the leaves as they were written

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    def names(self) -> list[str]:
        """A name for each leaf, such as "layers.0.bias"."""
        paths = jax.tree.leaves_with_path(jax.tree.unflatten(self.tree, range(len(self.shapes))))
        return text.unique(
            jax.tree_util.keystr(path, simple=True, separator=".") or "x" for path, _ in paths
        )

    def labels(self) -> tuple[str, ...]:
        """A name for each variable, such as "width" or "layers.0.bias[2]"."""
        names = self.names()
        labels = itertools.chain(*map(entries, names, self.shapes))
        return tuple(text.unique(labels) if any("[" in name for name in names) else labels)

    def columns(self) -> list[range]:
        """Where each leaf lies in a row."""
        ends = itertools.accumulate(map(math.prod, self.shapes), initial=0)
        return [range(*pair) for pair in itertools.pairwise(ends)]

    def variables(self) -> list[Variable]:
        """One for each leaf. A constant has no columns."""
        forms = map(dict(self.forms).get, range(len(self.shapes)))
        return [*map(Variable, self.names(), self.columns(), self.shapes, forms)]

    def unflatten(self, x: AnyArray, python: bool = False) -> PyTree:
        """The pytree for `x`, (..., n_var). Each leaf keeps the leading axes. With `python`, one
        point's typed variables are Python's own numbers and lists, or the categories themselves."""
        leaves: list[PyTree] = [
            x[..., part.start : part.stop].reshape((*x.shape[:-1], *shape))[()]
            for part, shape in zip(self.columns(), self.shapes, strict=True)
        ]
        python = python and bool(self.forms) and x.ndim == 1
        for place, form in self.forms:
            if python and isinstance(form, Categorical):
                leaves[place] = form.values[round(leaves[place].item())]
            else:
                leaves[place] = natural(form, leaves[place])
                leaves[place] = leaves[place].tolist() if python else leaves[place]
        if python:
            leaves = [leaf.item() if isinstance(leaf, np.generic) else leaf for leaf in leaves]
        for place, constant in self.constants:
            leaves[place] = constant.value if isinstance(constant, _Fixed) else constant
        return jax.tree.unflatten(self.tree, leaves)

    def flatten(self, name: str, value: object) -> AnyArray:
        """One value for each variable, from a pytree in which a number may stand for a branch."""
        shaped = jax.tree.unflatten(self.tree, [np.broadcast_to(0, shape) for shape in self.shapes])
        xp = jnp if validation.is_traced(value) else np

        def spread(given: ArrayLike, branch: PyTree) -> PyTree:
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


def _is_numbers(value: object) -> bool:
    """A list of plain numbers is an array here, not a branch."""
    return isinstance(value, list) and all(
        isinstance(v, int | float) or _is_numbers(v) for v in value
    )


def layout_of(variables: PyTree, lb: object, ub: object) -> Layout | None:
    """From `variables`, or else from a bound that is a dict."""
    if isinstance(variables, Layout):
        return variables
    if variables is None:
        variables = next((side for side in (lb, ub) if isinstance(side, Mapping)), None)
    if variables is None:
        return None
    leaves, tree = jax.tree.flatten(variables, is_leaf=_is_numbers)
    in_model = jax.tree.leaves(
        jax.tree.map(
            lambda part: [_is_model(part)] * len(jax.tree.leaves(part, is_leaf=_is_numbers)),
            variables,
            is_leaf=lambda part: _is_model(part) or _is_numbers(part),
        )
    )
    constants = {
        i: _Fixed(leaf) if isinstance(leaf, _ARRAYS) else leaf
        for i, leaf in enumerate(leaves)
        if callable(leaf) or isinstance(leaf, str) or (in_model[i] and not _is_weight(leaf))
    }
    typed = {i: leaf for i, leaf in enumerate(leaves) if isinstance(leaf, Type)}
    shapes = tuple(
        (0,) if i in constants else range_of(leaf)[2] if i in typed else np.shape(leaf)
        for i, leaf in enumerate(leaves)
    )
    forms = tuple((i, form_of(leaf)) for i, leaf in typed.items())
    written = tuple(_as_written(variables, itertools.count()))
    if written == tuple(range(len(leaves))):
        written = ()
    layout = Layout(tree, shapes, tuple(constants.items()), bool(written), forms, written)
    if not layout.size:
        raise ValueError("variables holds no numbers. Give a pytree of arrays of the right shapes.")
    count = sum(math.prod(shapes[i]) for i in typed)
    limits.refuse_past(limits.TYPED_VARIABLES, count, "variables has {} typed entries", _FEWER)
    limits.refuse_past(limits.NAMED_VARIABLES, layout.size, "variables has {} entries", _FEWER)
    limits.refuse_memory(250 * layout.size, f"variables, with {layout.size:,} entries,", _FEWER)
    return layout


def _is_model(node: object) -> bool:
    """A network also holds activations, a dropout rate or a key, which are not to be searched."""
    homes = {kind.__module__.partition(".")[0] for kind in type(node).__mro__}
    return bool(homes & {"equinox", "flax"})


def _is_weight(leaf: object) -> bool:
    return isinstance(leaf, _ARRAYS) and jnp.issubdtype(leaf.dtype, jnp.floating)


def _as_written(node: object, places: Iterator[int]) -> list[int]:
    """The next `places`, one for each leaf, in the order in which the user wrote the leaves."""
    if type(node) is dict:
        found = {key: _as_written(node[key], places) for key in sorted(node)}
        return [place for key in node for place in found[key]]
    if isinstance(node, list | tuple) and not jax.tree_util.all_leaves([node], _is_numbers):
        return [place for child in node for place in _as_written(child, places)]
    return [next(places) for _ in jax.tree.leaves(node, is_leaf=_is_numbers)]
