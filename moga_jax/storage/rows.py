"""States and results as rows of named arrays, and back. The names are part of the file format."""

import dataclasses
import json
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from moga_jax.backend import PyTree
from moga_jax.evaluation.log import Entry, Position
from moga_jax.model import Archive, Scores, State, codec, schema, stacking, validation
from moga_jax.model.codec import NO_EXAMPLES, Examples
from moga_jax.model.state import Names, Noise, Stall
from moga_jax.results.evaluated import make_evaluated
from moga_jax.results.result import Fronts, History, Population, Result
from moga_jax.results.runs import Run

Row = dict[str, np.ndarray]


def flatten(fields: Any, prefix: str = "") -> Row:
    """Nested named tuples and dicts, with dots between the names. None is left out."""
    row: Row = {}
    for name, value in (fields if isinstance(fields, Mapping) else fields._asdict()).items():
        if name == "aux" and value is not None and not prefix.endswith("memory."):
            row |= flatten(_of_aux(value), f"{prefix}aux.")
        elif isinstance(value, Mapping) or hasattr(value, "_asdict"):
            row |= flatten(value, f"{prefix}{name}.")
        elif value is not None:
            row[prefix + name] = np.asarray(value)
    return row


def part(row: Row, name: str) -> Row:
    """What `flatten` made of one field."""
    return {key[len(name) + 1 :]: a for key, a in row.items() if key.startswith(f"{name}.")}


def state_from(row: Row, examples: Examples = NO_EXAMPLES) -> State:
    fields: dict[str, Any] = {name: array for name, array in row.items() if "." not in name}
    stall: Any = part(row, "stall")
    archive: Any = part(row, "archive")
    credit: Any = part(row, "credit")
    noise: Any = part(row, "noise")
    if "names" in fields:
        fields["names"] = Names(fields["names"].tolist())
    return State(
        **fields,
        aux=aux_from(row, examples),
        noise=Noise(**noise) if noise else None,
        stall=Stall(**stall),
        archive=Archive(**archive) if archive else None,
        memory=part(row, "memory") or None,
        credit=credit or None,
    )


def _of_aux(aux: PyTree) -> Row:
    """Its structure, and its leaves by number. Python's objects are a JSON text each."""
    row, writer = {"structure": np.asarray(schema.describe_tree(aux))}, codec.Encoder(classes=True)
    for i, leaf in enumerate(map(np.asarray, jax.tree.leaves(aux))):
        if leaf.dtype.hasobject:
            row[f"json.{i}"] = np.array([json.dumps(writer(item)) for item in leaf], str)
        elif leaf.dtype.kind == "V" and not leaf.dtype.names:  # such as bfloat16, which .npy lacks
            row[str(i)], row[f"dtype.{i}"] = leaf.astype(np.float32), np.asarray(leaf.dtype.name)
        else:
            row[str(i)] = leaf
    if writer.lost:
        validation.warn(
            f"aux holds a {' and a '.join(sorted(writer.lost))}, of which a file keeps only a "
            "label. Return numbers, text, arrays, containers or dataclasses of those."
        )
    return row


def aux_from(row: Row, examples: Examples = NO_EXAMPLES) -> PyTree:
    if not (row := part(row, "aux")):
        return None

    def leaf(node: dict[str, int]) -> np.ndarray:
        if (texts := row.get(f"json.{node['start']}")) is not None:
            return stacking.make_object_array(
                [codec.from_json(json.loads(item), examples) for item in texts]
            )
        values, dtype = row[str(node["start"])], row.get(f"dtype.{node['start']}")
        return values if dtype is None else values.astype(dtype.item())

    return schema.rebuild_tree(json.loads(row["structure"].item()), leaf)


def of_result(result: Result) -> Row:
    fields = {field.name: getattr(result, field.name) for field in dataclasses.fields(result)}
    structure, fronts, evaluated = fields.pop("outline"), result.fronts, result.evaluated
    if fronts is not None:
        fields["fronts"] = fronts._asdict() | {
            "f": np.concatenate(fronts.f),
            "sizes": [*map(len, fronts.f)],
        }
    if evaluated is not None:
        fields["evaluated"] = vars(evaluated) | {"objectives": None, "outline": None}
    return flatten(
        fields | {"maximize": np.array(result.maximize, np.int64), "variables": structure}
    )


def result_from(row: Row) -> Result:
    fields: dict[str, Any] = {n: a if a.ndim else a.item() for n, a in row.items() if "." not in n}
    for name in fields.keys() & {"maximize", "objectives"}:
        fields[name] = tuple(fields[name].tolist())
    structure = fields["outline"] = fields["variables"]
    fields["variables"] = schema.unflatten_rows(structure, fields["x"])
    population, history = Population(**part(row, "population")), History(**part(row, "history"))
    fields["credit"] = {name: a.item() for name, a in part(row, "credit").items()} or None
    if fronts := part(row, "fronts"):
        f = np.split(fronts["f"], np.cumsum(fronts["sizes"])[:-1])
        fields["fronts"] = Fronts(fronts["generations"], fronts["evaluations"], f)
    if seen := part(row, "evaluated"):
        scores = Scores(seen["f"], seen["ineq"], seen["eq"])
        entry = Entry(seen["generation"], seen["generation"], seen["x"], scores, aux_from(seen))
        fields["evaluated"] = make_evaluated(entry, fields.get("objectives"), structure)
    return Result(**fields, population=population, history=history, aux=aux_from(row))


def entry_from(row: Row, examples: Examples = NO_EXAMPLES) -> Entry:
    arrays = row["number"], row["generation"], row["x"], Scores(**part(row, "scores"))
    names = (Names(row[n].tolist()) if n in row else None for n in ("names", "constraint_names"))
    return Entry._make((*arrays, aux_from(row, examples), *names, row["of_fun"].item()))


def position_from(row: Row) -> Position:
    """Read where a run stands in its log. One that has no row yet stands at the start."""
    return Position(row["position.number"].item(), row["position.untold"]) if row else Position()


def of_entry_in(run: Run, entry: Entry) -> Row:
    return flatten({"run": run.index} | entry._asdict())


def restore_aux(stored: PyTree, like: PyTree) -> PyTree:
    """Give extra outputs back the classes of `like`, which a file has turned into dicts."""

    def by_path(tree: PyTree) -> dict[str, PyTree]:
        pairs = jax.tree.leaves_with_path(tree)
        return {jax.tree_util.keystr(path, simple=True, separator="."): a for path, a in pairs}

    found, wanted = by_path(stored), by_path(like)
    if {n: a.shape[1:] for n, a in found.items()} != {n: a.shape[1:] for n, a in wanted.items()}:
        raise ValueError(
            "fun's extra outputs are not those of the stored run. Return the same ones."
        )
    leaves = (found[name].astype(leaf.dtype, copy=False) for name, leaf in wanted.items())
    return jax.tree.unflatten(jax.tree.structure(like), leaves)
