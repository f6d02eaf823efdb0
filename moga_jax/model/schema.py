"""The schema of the variables: their structure as JSON, which lets a result do without its problem.

It is part of the file format. A container of another class becomes a dict, because a file holds
no code.

For a flat vector, `variables` is null or a list of `columns`. Otherwise it has nested `dict`,
`list`, `tuple` and `none` nodes. Each leaf gives a `start` column and a `shape`, and may give its
type and its position as `written`.

`aux.structure` is alike. Its leaves are the entries `aux.0`, `aux.1` and so on, or `aux.json.0` for
Python objects. A dtype that `.npy` lacks, such as bfloat16, is stored as float32 and named in
`aux.dtype.0`. A resumed run gets the classes back from an answer of its function.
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
from moga_jax.model.layout import Layout, Variable, name_entries
from moga_jax.model.problem import Problem
from moga_jax.model.variables import Domain, Grid

FLAT_SCHEMA = "null"


@dataclasses.dataclass
class _Leaf:
    """A JSON node, wrapped so that JAX takes it for one leaf."""

    node: dict[str, object]


def describe_problem(problem: Problem) -> str:
    """Return the schema of a problem's variables as JSON text."""
    if problem.variables is not None:
        return _describe_layout(problem.variables)
    return json.dumps(problem.labels and {"columns": text.make_unique(map(str, problem.labels))})


def _describe_layout(layout: Layout | None) -> str:
    """Return the schema of a pytree of variables as JSON text."""
    assert layout is not None
    constants = dict(layout.constants)
    nodes = [
        _Leaf({"none": []} if i in constants else _describe_variable(variable))
        for i, variable in enumerate(layout.list_variables())
    ]
    for turn, index in enumerate(layout.written):
        if index not in constants:
            nodes[index].node["written"] = turn
    return json.dumps(_describe_containers(layout.tree.unflatten(nodes)))


def _describe_variable(variable: Variable) -> dict[str, object]:
    """Return the JSON node of one variable: its first column, its shape and its type."""
    node, domain = {"start": variable.columns.start, "shape": variable.shape}, variable.domain
    if isinstance(domain, Categorical):
        return node | {"labels": domain.labels, "values": codec.to_json(list(domain.values))}
    if isinstance(domain, Grid):
        return node | domain._asdict()
    return node if domain is None else node | {"type": domain}


def _read_variable(node: Json, name: str = "") -> Variable:
    """Rebuild one variable from its JSON node."""
    start, shape = node["start"], tuple(node["shape"])
    return Variable(name, range(start, start + math.prod(shape)), shape, _read_domain(node))


def _read_domain(node: Json) -> Domain:
    """Rebuild the type of one variable from its JSON node."""
    if "labels" in node:
        domain = Categorical(codec.from_json(node["values"]))
        domain.labels = tuple(node["labels"])
        return domain
    if "step" in node:
        return Grid(node["low"], node["step"], node.get("high", math.inf))
    return node.get("type", "real")


def _describe_containers(node: object) -> Json:
    """Encode the containers of a pytree of `_Leaf`s as JSON."""
    if isinstance(node, _Leaf):
        return node.node
    if node is None:
        return {"none": []}
    children = jax.tree.flatten_with_path(node, is_leaf=lambda child: child is not node)[0]
    if type(node) in (list, tuple):
        return {type(node).__name__: [_describe_containers(child) for _, child in children]}
    return {
        "dict": [[_encode_key(path[0]), _describe_containers(child)] for path, child in children]
    }


def _encode_key(step: object) -> Json:
    """Encode the key, attribute name or index in one entry of a pytree's path."""
    key = next(getattr(step, name) for name in ("key", "name", "idx") if hasattr(step, name))
    return codec.to_json(key)


def rebuild_tree(node: Json, leaf: Callable[[Json], object]) -> object:
    """Rebuild the pytree that a schema describes, with `leaf(node)` for each of its leaves."""
    if "start" in node:
        return leaf(node)
    ((kind, children),) = node.items()
    if kind == "dict":
        return {codec.from_json(key): rebuild_tree(child, leaf) for key, child in children}
    parts = [rebuild_tree(child, leaf) for child in children]
    return None if kind == "none" else parts if kind == "list" else tuple(parts)


def describe_tree(tree: object) -> str:
    """Return the schema of any pytree as JSON text.

    A leaf's `start` is its index among the leaves.
    """
    structure: PyTree = jax.tree.structure(tree)
    indices = [_Leaf({"start": i}) for i in range(structure.num_leaves)]
    return json.dumps(_describe_containers(jax.tree.unflatten(structure, indices)))


def unflatten_rows(schema: str, x: np.ndarray) -> PyTree:
    """Turn flat rows, (points, n_var), into the pytree of variables that a schema describes."""
    root = json.loads(schema)
    if root is None or "columns" in root:
        return x
    return rebuild_tree(root, lambda node: _read_variable(node).decode(x))


def list_variables(schema: str) -> list[Variable]:
    """List a schema's variables in the order in which the user wrote them.

    A flat vector has none.
    """
    root = json.loads(schema)
    leaves = [] if root is None or "columns" in root else [*_walk_leaves(root)]
    names = text.make_unique(name for name, _ in leaves)
    named = sorted(zip(names, leaves, strict=True), key=lambda pair: pair[1][1].get("written", 0))
    return [_read_variable(node, name) for name, (_, node) in named]


def _walk_leaves(node: Json, path: tuple[object, ...] = ()) -> Iterator[tuple[str, Json]]:
    """Yield the dotted name and the JSON node of each leaf of a schema."""
    if "start" in node:
        yield ".".join(map(str, path)) or "x", node
        return
    ((kind, children),) = node.items()
    for key, child in children if kind == "dict" else enumerate(children):
        yield from _walk_leaves(child, (*path, codec.from_json(key)))


def make_columns(schema: str, x: np.ndarray) -> dict[str, np.ndarray]:
    """Turn flat rows, (points, n_var), into a named table column for each variable.

    A category is its label, and a permutation is one tuple.
    """
    root = json.loads(schema) or {"columns": name_entries("x", x.shape[1:])}
    if "columns" in root:
        return dict(zip(root["columns"], x.T, strict=True))
    names, found = list[str](), list[np.ndarray]()
    for variable in list_variables(schema):
        values = variable.decode(x, labels=True)
        if variable.domain == "permutation":
            names.append(variable.name)
            found.append(stacking.make_object_array([*map(tuple, values.tolist())]))
        else:
            names += name_entries(variable.name, variable.shape)
            found += list(values.reshape(len(x), len(variable.columns)).T)
    return dict(zip(text.make_unique(names), found, strict=True))
