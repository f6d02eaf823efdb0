"""States and results as rows of named arrays, and back. The names are part of the file format."""

import dataclasses
import json
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np

from moga_jax.model import Archive, State
from moga_jax.model.state import Stall
from moga_jax.run.results.result import History, Population, Result
from moga_jax.run.storage.files import Row


def flatten(fields: Any, prefix: str = "") -> Row:
    """Nested named tuples and dicts, with dots between the names. None is left out."""
    row: Row = {}
    for name, value in (fields if isinstance(fields, Mapping) else fields._asdict()).items():
        if isinstance(value, Mapping) or hasattr(value, "_asdict"):
            row |= flatten(value, f"{prefix}{name}.")
        elif value is not None:
            row[prefix + name] = np.asarray(value)
    return row


def part(row: Row, name: str) -> Row:
    """What `flatten` made of one field."""
    return {key[len(name) + 1 :]: a for key, a in row.items() if key.startswith(f"{name}.")}


def state_from(row: Row) -> State:
    fields: dict[str, Any] = {name: array for name, array in row.items() if "." not in name}
    stall: Any = part(row, "stall")
    archive: Any = part(row, "archive")
    credit: Any = part(row, "credit")
    return State(
        **fields,
        stall=Stall(**stall),
        archive=Archive(**archive) if archive else None,
        memory=part(row, "memory") or None,
        credit=credit or None,
    )


def of_result(result: Result) -> Row:
    fields = {field.name: getattr(result, field.name) for field in dataclasses.fields(result)}
    structure = "null" if result.variables is result.x else outline(result.variables)
    return flatten(
        fields | {"maximize": np.array(result.maximize, np.int64), "variables": structure}
    )


def result_from(row: Row) -> Result:
    fields: dict[str, Any] = {n: a if a.ndim else a.item() for n, a in row.items() if "." not in n}
    fields["maximize"] = tuple(fields["maximize"].tolist())
    fields["variables"] = filled(fields["variables"], fields["x"])
    population, history = Population(**part(row, "population")), History(**part(row, "history"))
    fields["credit"] = {name: a.item() for name, a in part(row, "credit").items()} or None
    return Result(**fields, population=population, history=history)


def outline(variables: Any) -> str:
    """The structure of pytree variables, as JSON. A container of another class becomes a dict,
    because a file holds no code."""

    def leaves() -> Iterator[dict[str, Any]]:
        start = 0
        for leaf in (a for a in jax.tree.leaves(variables) if isinstance(a, np.ndarray)):
            yield {"start": start, "shape": leaf.shape[1:]}
            start += int(np.prod(leaf.shape[1:]))

    places = leaves()

    def describe(node: Any) -> Any:
        if isinstance(node, np.ndarray):
            return next(places)
        children = jax.tree.flatten_with_path(node, is_leaf=lambda child: child is not node)[0]
        if type(node) in (list, tuple):
            return {type(node).__name__: [describe(child) for _, child in children]}
        if node is None or jax.tree_util.all_leaves([node]):
            return {"none": []}
        return {"dict": [[_label(path[0]), describe(child)] for path, child in children]}

    return json.dumps(describe(variables))


def _label(step: Any) -> Any:
    label = next(getattr(step, name) for name in ("key", "name", "idx") if hasattr(step, name))
    return label if isinstance(label, str | int | float) else str(label)


def filled(structure: str, x: np.ndarray) -> Any:
    """The rows of `x` in the structure that `outline` wrote down."""

    def build(node: Any) -> Any:
        if "shape" in node:
            columns = x[:, node["start"] : node["start"] + int(np.prod(node["shape"]))]
            return columns.reshape(len(x), *node["shape"])
        ((kind, children),) = node.items()
        if kind == "dict":
            return {label: build(child) for label, child in children}
        return (
            None if kind == "none" else {"list": list, "tuple": tuple}[kind](map(build, children))
        )

    return x if (root := json.loads(structure)) is None else build(root)
