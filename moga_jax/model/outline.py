"""The structure of the variables as JSON, which a result keeps so that it needs no problem.

It is part of the file format. A container of another class becomes a dict, because a file holds
no code.
"""

import dataclasses
import json
import math
from collections.abc import Callable, Iterator

import jax
import numpy as np

from moga_jax.backend import Json, PyTree
from moga_jax.model import codec, stacking, text
from moga_jax.model.categories import Categorical
from moga_jax.model.layout import Layout, Variable, entries
from moga_jax.model.problem import Problem
from moga_jax.model.variables import Form, Grid

FLAT = "null"


@dataclasses.dataclass
class _Leaf:
    node: dict[str, object]


def of_problem(problem: Problem) -> str:
    if problem.variables is not None:
        return _of_layout(problem.variables)
    return json.dumps(problem.labels and {"columns": text.unique(map(str, problem.labels))})


def _of_layout(layout: Layout | None) -> str:
    assert layout is not None
    constants = dict(layout.constants)
    nodes = [
        _Leaf({"none": []} if i in constants else _node(variable))
        for i, variable in enumerate(layout.variables())
    ]
    for turn, place in enumerate(layout.written):
        if place not in constants:
            nodes[place].node["written"] = turn
    return json.dumps(_described(layout.tree.unflatten(nodes)))


def _node(variable: Variable) -> dict[str, object]:
    node, form = {"start": variable.columns.start, "shape": variable.shape}, variable.form
    if isinstance(form, Categorical):
        return node | {"labels": form.labels, "values": codec.as_json(list(form.values))}
    if isinstance(form, Grid):
        return node | form._asdict()
    return node if form is None else node | {"type": form}


def _variable(node: Json, name: str = "") -> Variable:
    start, shape = node["start"], tuple(node["shape"])
    return Variable(name, range(start, start + math.prod(shape)), shape, _form(node))


def _form(node: Json) -> Form:
    if "labels" in node:
        form = Categorical(codec.from_json(node["values"]))
        form.labels = tuple(node["labels"])
        return form
    if "step" in node:
        return Grid(node["low"], node["step"], node.get("high", math.inf))
    return node.get("type", "real")


def _described(node: object) -> Json:
    if isinstance(node, _Leaf):
        return node.node
    if node is None:
        return {"none": []}
    children = jax.tree.flatten_with_path(node, is_leaf=lambda child: child is not node)[0]
    if type(node) in (list, tuple):
        return {type(node).__name__: [_described(child) for _, child in children]}
    return {"dict": [[_key(path[0]), _described(child)] for path, child in children]}


def _key(step: object) -> Json:
    """JAX's kinds of path entry each have one of these."""
    key = next(getattr(step, name) for name in ("key", "name", "idx") if hasattr(step, name))
    return codec.as_json(key)


def rebuilt(node: Json, leaf: Callable[[Json], object]) -> PyTree:
    """The pytree that `_described` wrote down, with `leaf(node)` for each of its leaves."""
    if "start" in node:
        return leaf(node)
    ((kind, children),) = node.items()
    if kind == "dict":
        return {codec.from_json(key): rebuilt(child, leaf) for key, child in children}
    parts = [rebuilt(child, leaf) for child in children]
    return None if kind == "none" else parts if kind == "list" else tuple(parts)


def of_tree(tree: PyTree) -> str:
    """Of any pytree. Each leaf's `start` is its place among the leaves."""
    structure: PyTree = jax.tree.structure(tree)
    places = [_Leaf({"start": i}) for i in range(structure.num_leaves)]
    return json.dumps(_described(jax.tree.unflatten(structure, places)))


def filled(outline: str, x: np.ndarray) -> PyTree:
    """The rows of `x` in this structure."""
    root = json.loads(outline)
    if root is None or "columns" in root:
        return x
    return rebuilt(root, lambda node: _variable(node).values(x))


def variables(outline: str) -> list[Variable]:
    """In the order in which the user wrote them. A flat vector has none."""
    root = json.loads(outline)
    leaves = [] if root is None or "columns" in root else [*_leaves(root)]
    names = text.unique(name for name, _ in leaves)
    named = sorted(zip(names, leaves, strict=True), key=lambda pair: pair[1][1].get("written", 0))
    return [_variable(node, name) for name, (_, node) in named]


def _leaves(node: Json, path: tuple[object, ...] = ()) -> Iterator[tuple[str, Json]]:
    if "start" in node:
        yield ".".join(map(str, path)) or "x", node
        return
    ((kind, children),) = node.items()
    for key, child in children if kind == "dict" else enumerate(children):
        yield from _leaves(child, (*path, codec.from_json(key)))


def columns(outline: str, x: np.ndarray) -> dict[str, np.ndarray]:
    """A column for each variable. A category is its label, and a permutation is one tuple."""
    root = json.loads(outline) or {"columns": entries("x", x.shape[1:])}
    if "columns" in root:
        return dict(zip(root["columns"], x.T, strict=True))
    names, found = list[str](), list[np.ndarray]()
    for variable in variables(outline):
        values = variable.values(x, labels=True)
        if variable.form == "permutation":
            names.append(variable.name)
            found.append(stacking.objects([*map(tuple, values.tolist())]))
        else:
            names += entries(variable.name, variable.shape)
            found += list(values.reshape(len(x), len(variable.columns)).T)
    return dict(zip(text.unique(names), found, strict=True))
