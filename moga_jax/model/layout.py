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
from jax.tree_util import PyTreeDef
from numpy.typing import ArrayLike

from moga_jax.backend import AnyArray, PyTree
from moga_jax.model import limits, text, validation
from moga_jax.model.categories import Categorical
from moga_jax.model.variables import (
    Domain,
    VariableType,
    decode_columns,
    get_bounds_and_shape,
    get_domain,
)

_ARRAYS = (np.ndarray, np.generic, jax.Array, jax.ShapeDtypeStruct)
_FEWER = "Use smaller shapes, or a flat vector with n_var, lb and ub."


class _Fixed:
    """A constant array among the variables, hashed by identity so that it can key a cache."""

    def __init__(self, value: object) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Fixed) and other.value is self.value


def name_entries(name: str, shape: tuple[int, ...]) -> list[str]:
    """Name each entry of an array, such as "w[0]" or "w[1, 2]"."""
    if len(shape) < 2:
        return [f"{name}[{i}]" for i in range(*shape)] if shape else [name]
    indices = itertools.product(*([*map(str, range(length))] for length in shape))
    return [f"{name}[{', '.join(index)}]" for index in indices]


class Variable(NamedTuple):
    """One leaf of the pytree of variables."""

    name: str
    columns: range  # where it lies in a row
    shape: tuple[int, ...]
    domain: Domain | None  # None where the user gave it no type

    def get_columns(self, x: AnyArray) -> AnyArray:
        """Return this variable's columns of `x`, (..., n_var)."""
        return x[..., self.columns.start : self.columns.stop]

    def decode(self, x: np.ndarray, labels: bool = False) -> PyTree:
        """Return this variable's values in `x`, (rows, n_var), in its own shape and type.

        With `labels`, a category is returned as its label.
        """
        return decode_columns(
            self.domain or "real", self.get_columns(x).reshape(len(x), *self.shape), labels
        )


class Layout(NamedTuple):
    """The structure of a pytree of variables, and where each leaf lies in a flat row.

    It is hashable.
    """

    tree: PyTreeDef
    shapes: tuple[tuple[int, ...], ...]
    constants: tuple[tuple[int, Hashable], ...] = ()  # leaves that are no numbers, by their index
    reordered: bool = False  # whether a dict was written in another order than JAX's sorted one
    domains: tuple[tuple[int, Domain], ...] = ()  # leaves that have a type, by their index
    written: tuple[int, ...] = ()  # if `reordered`, the indices of the leaves as they were written

    @property
    def size(self) -> int:
        """The number of flat variables, n_var."""
        return sum(map(math.prod, self.shapes))

    def name_leaves(self) -> list[str]:
        """Return a name for each leaf, such as "layers.0.bias"."""
        paths = jax.tree.leaves_with_path(jax.tree.unflatten(self.tree, range(len(self.shapes))))
        return text.make_unique(
            jax.tree_util.keystr(path, simple=True, separator=".") or "x" for path, _ in paths
        )

    def name_columns(self) -> tuple[str, ...]:
        """Return a name for each flat variable, such as "width" or "layers.0.bias[2]"."""
        names = self.name_leaves()
        labels = itertools.chain(*map(name_entries, names, self.shapes))
        return tuple(text.make_unique(labels) if any("[" in name for name in names) else labels)

    def locate_leaves(self) -> list[range]:
        """Return the range of columns that each leaf takes in a flat row."""
        ends = itertools.accumulate(map(math.prod, self.shapes), initial=0)
        return [range(*pair) for pair in itertools.pairwise(ends)]

    def list_variables(self) -> list[Variable]:
        """Describe each leaf as a `Variable`. A constant has no columns."""
        domains = map(dict(self.domains).get, range(len(self.shapes)))
        return [*map(Variable, self.name_leaves(), self.locate_leaves(), self.shapes, domains)]

    def unflatten(self, x: AnyArray, python: bool = False) -> PyTree:
        """Turn flat rows, (..., n_var), into the pytree of variables.

        Each leaf keeps the leading axes. With `python`, one point's typed variables are Python
        numbers and lists, or the categories themselves.
        """
        leaves: list[PyTree] = [
            x[..., part.start : part.stop].reshape((*x.shape[:-1], *shape))[()]
            for part, shape in zip(self.locate_leaves(), self.shapes, strict=True)
        ]
        python = python and bool(self.domains) and x.ndim == 1
        for index, domain in self.domains:
            if python and isinstance(domain, Categorical):
                leaves[index] = domain.values[round(leaves[index].item())]
            else:
                leaves[index] = decode_columns(domain, leaves[index])
                leaves[index] = leaves[index].tolist() if python else leaves[index]
        if python:
            leaves = [leaf.item() if isinstance(leaf, np.generic) else leaf for leaf in leaves]
        for index, constant in self.constants:
            leaves[index] = constant.value if isinstance(constant, _Fixed) else constant
        return jax.tree.unflatten(self.tree, leaves)

    def flatten(self, name: str, value: object) -> AnyArray:
        """Turn a pytree like the variables into an (n_var,) vector.

        A number may stand for a branch.
        """
        shaped = jax.tree.unflatten(self.tree, [np.broadcast_to(0, shape) for shape in self.shapes])
        xp = jnp if validation.is_traced(value) else np

        def broadcast_to_branch(given: ArrayLike, branch: object) -> object:
            """Repeat one given value for every entry of every leaf in a branch."""
            return jax.tree.map(
                lambda leaf: xp.broadcast_to(
                    xp.asarray(given if leaf.size else False), leaf.shape
                ).ravel(),
                branch,
            )

        try:
            parts = jax.tree.map(broadcast_to_branch, value, shaped, is_leaf=_is_number_list)
        except ValueError as error:
            raise ValueError(
                f"{name} does not match the structure of the variables: {error}"
            ) from None
        return xp.concatenate(jax.tree.leaves(parts))


def _is_number_list(value: object) -> bool:
    """Tell whether a value is a list of plain numbers, which counts as an array and not a
    branch."""
    return isinstance(value, list) and all(
        isinstance(v, int | float) or _is_number_list(v) for v in value
    )


def read_layout(variables: object, lb: object, ub: object) -> Layout | None:
    """Read the structure of the variables from `variables`, or else from a bound that is a dict."""
    if isinstance(variables, Layout):
        return variables
    if variables is None:
        variables = next((side for side in (lb, ub) if isinstance(side, Mapping)), None)
    if variables is None:
        return None
    leaves, tree = jax.tree.flatten(variables, is_leaf=_is_number_list)
    in_model = jax.tree.leaves(
        jax.tree.map(
            lambda part: [_is_model(part)] * len(jax.tree.leaves(part, is_leaf=_is_number_list)),
            variables,
            is_leaf=lambda part: _is_model(part) or _is_number_list(part),
        )
    )
    constants = {
        i: _Fixed(leaf) if isinstance(leaf, _ARRAYS) else leaf
        for i, leaf in enumerate(leaves)
        if callable(leaf) or isinstance(leaf, str) or (in_model[i] and not _is_weight(leaf))
    }
    typed = {i: leaf for i, leaf in enumerate(leaves) if isinstance(leaf, VariableType)}
    shapes = tuple(
        (0,) if i in constants else get_bounds_and_shape(leaf)[2] if i in typed else np.shape(leaf)
        for i, leaf in enumerate(leaves)
    )
    domains = tuple((i, get_domain(leaf)) for i, leaf in typed.items())
    written = tuple(_order_as_written(variables, itertools.count()))
    if written == tuple(range(len(leaves))):
        written = ()
    layout = Layout(tree, shapes, tuple(constants.items()), bool(written), domains, written)
    if not layout.size:
        raise ValueError("variables holds no numbers. Give a pytree of arrays of the right shapes.")
    count = sum(math.prod(shapes[i]) for i in typed)
    limits.check_size(limits.TYPED_VARIABLES, count, "variables has {} typed entries", _FEWER)
    limits.check_size(limits.NAMED_VARIABLES, layout.size, "variables has {} entries", _FEWER)
    limits.check_memory(250 * layout.size, f"variables, with {layout.size:,} entries,", _FEWER)
    return layout


def _is_model(node: object) -> bool:
    """Tell whether a node is an Equinox or Flax module, of which only the weights are searched."""
    homes = {kind.__module__.partition(".")[0] for kind in type(node).__mro__}
    return bool(homes & {"equinox", "flax"})


def _is_weight(leaf: object) -> bool:
    """Tell whether a leaf of a model is a floating-point array."""
    return isinstance(leaf, _ARRAYS) and jnp.issubdtype(leaf.dtype, jnp.floating)


def _order_as_written(node: object, indices: Iterator[int]) -> list[int]:
    """Give each leaf the next index from `indices`, and list those in the order the user wrote."""
    if type(node) is dict:
        found = {key: _order_as_written(node[key], indices) for key in sorted(node)}
        return [index for key in node for index in found[key]]
    if isinstance(node, list | tuple) and not jax.tree_util.all_leaves([node], _is_number_list):
        return [index for child in node for index in _order_as_written(child, indices)]
    return [next(indices) for _ in jax.tree.leaves(node, is_leaf=_is_number_list)]
