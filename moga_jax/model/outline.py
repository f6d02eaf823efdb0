"""The structure of the variables as JSON, which a result keeps so that it needs no problem.

It is part of the file format. A container of another class becomes a dict, because a file holds
no code.
"""

import dataclasses
import functools
import json
import math
from collections.abc import Iterator

import jax
import numpy as np

from moga_jax.backend import PyTree
from moga_jax.model import codec, stacking, text
from moga_jax.model.layout import Layout, entries, layout_of
from moga_jax.model.problem import Problem
from moga_jax.model.variables import Categorical, Form, Grid, natural

FLAT = "null"


@dataclasses.dataclass
class _Leaf:
    node: dict[str, object]


def of_problem(problem: Problem) -> str:
    if problem.variables is not None:
        return _of_layout(problem.variables)
    return json.dumps(problem.labels and {"columns": text.unique(map(str, problem.labels))})


def of_variables(variables: PyTree) -> str:
    """From the `Result.variables` of a release that kept no outline."""
    one = jax.tree.map(
        lambda a: np.zeros(a.shape[1:]) if isinstance(a, np.ndarray) else a, variables
    )
    return _of_layout(layout_of(one, None, None))


def _of_layout(layout: Layout | None) -> str:
    assert layout is not None
    forms, constants = dict(layout.forms), dict(layout.constants)
    nodes = [
        _Leaf(
            {"none": []}
            if i in constants
            else {"start": part.start, "shape": shape} | _typed(forms.get(i))
        )
        for i, (part, shape) in enumerate(zip(layout.columns(), layout.shapes, strict=True))
    ]
    return json.dumps(_described(layout.tree.unflatten(nodes)))


def _typed(form: Form | None) -> dict[str, PyTree]:
    if isinstance(form, Categorical):
        return {"labels": form.labels, "values": codec.as_json(list(form.values))}
    return {} if form is None else form._asdict() if isinstance(form, Grid) else {"type": form}


def _form(node: PyTree) -> Form:
    if "labels" in node:
        form = Categorical(codec.from_json(node["values"]))
        form.labels = tuple(node["labels"])
        return form
    if "step" in node:
        return Grid(node["low"], node["step"], node.get("high", math.inf))
    return node.get("type", "real")


def _described(node: PyTree) -> PyTree:
    if isinstance(node, _Leaf):
        return node.node
    if node is None:
        return {"none": []}
    children = jax.tree.flatten_with_path(node, is_leaf=lambda child: child is not node)[0]
    if type(node) in (list, tuple):
        return {type(node).__name__: [_described(child) for _, child in children]}
    return {"dict": [[_key(path[0]), _described(child)] for path, child in children]}


def _key(step: PyTree) -> PyTree:
    key = next(getattr(step, name) for name in ("key", "name", "idx") if hasattr(step, name))
    return codec.as_json(key)


def rebuilt(node: PyTree, leaf: PyTree) -> PyTree:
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


def _values(x: np.ndarray, node: PyTree, labels: bool = False) -> PyTree:
    block = x[:, node["start"] : node["start"] + math.prod(node["shape"])]
    return natural(_form(node), block.reshape(len(x), *node["shape"]), labels)


def filled(outline: str, x: np.ndarray) -> PyTree:
    """The rows of `x` in this structure."""
    root = json.loads(outline)
    return x if root is None or "columns" in root else rebuilt(root, functools.partial(_values, x))


def leaves(node: PyTree, path: tuple[object, ...] = ()) -> Iterator[tuple[str, PyTree]]:
    """Each variable's name and description. A flat vector has none."""
    if node is None or "columns" in node:
        return
    if "start" in node:
        yield ".".join(map(str, path)) or "x", node
        return
    ((kind, children),) = node.items()
    for key, child in children if kind == "dict" else enumerate(children):
        yield from leaves(child, (*path, codec.from_json(key)))


def columns(outline: str, x: np.ndarray) -> dict[str, np.ndarray]:
    """A column for each variable. A category is its label, and a permutation is one tuple."""
    root = json.loads(outline) or {"columns": entries("x", x.shape[1:])}
    if "columns" in root:
        return dict(zip(root["columns"], x.T, strict=True))
    nodes, names, found = [*leaves(root)], list[str](), list[np.ndarray]()
    for name, (_, node) in zip(text.unique(name for name, _ in nodes), nodes, strict=True):
        values = _values(x, node, labels=True)
        if node.get("type") == "permutation":
            names.append(name)
            found.append(stacking.objects([*map(tuple, values.tolist())]))
        else:
            names += entries(name, tuple(node["shape"]))
            found += list(values.reshape(len(x), math.prod(node["shape"])).T)
    return dict(zip(text.unique(names), found, strict=True))
