"""Turning states and results into rows of named arrays, and back.

The names are part of the format.
"""

import dataclasses
import json
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from moga_jax.backend import AnyArray
from moga_jax.evaluation.log import Entry, Position
from moga_jax.model import Archive, Scores, State, codec, schema, stacking, validation
from moga_jax.model.codec import NO_EXAMPLES, Examples
from moga_jax.model.state import Names, Noise, Stall
from moga_jax.results.evaluated import make_evaluated
from moga_jax.results.result import Fronts, History, Population, Result
from moga_jax.results.runs import Run

Row = dict[str, np.ndarray]


def flatten(fields: Any, prefix: str = "") -> Row:
    """Flatten nested named tuples and dicts into one row, with dots between names.

    None is left out.
    """
    row: Row = {}
    for name, value in (fields if isinstance(fields, Mapping) else fields._asdict()).items():
        if name == "aux" and value is not None and not prefix.endswith("memory."):
            row |= flatten(_encode_aux(value), f"{prefix}aux.")
        elif isinstance(value, Mapping) or hasattr(value, "_asdict"):
            row |= flatten(value, f"{prefix}{name}.")
        elif value is not None:
            row[prefix + name] = np.asarray(value)
    return row


def select_field(row: Row, name: str) -> Row:
    """Return the entries of a row that `flatten` made from one field, without its prefix."""
    return {key[len(name) + 1 :]: a for key, a in row.items() if key.startswith(f"{name}.")}


def decode_state(row: Row, examples: Examples = NO_EXAMPLES) -> State:
    """Rebuild a state from its row. Its memory comes back as a dict."""
    fields: dict[str, Any] = {name: array for name, array in row.items() if "." not in name}
    parts: dict[str, dict[str, Any]] = {
        name: select_field(row, name) for name in ("stall", "archive", "credit", "noise")
    }
    stall, archive, credit, noise = parts.values()
    if "names" in fields:
        fields["names"] = Names(fields["names"].tolist())
    return State(
        **fields,
        aux=decode_aux(row, examples),
        noise=Noise(**noise) if noise else None,
        stall=Stall(**stall),
        archive=Archive(**archive) if archive else None,
        memory=select_field(row, "memory") or None,
        credit=credit or None,
    )


def _encode_aux(aux: object) -> Row:
    """Encode extra outputs as their structure and their numbered leaves.

    An object becomes JSON text.
    """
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


def decode_aux(row: Row, examples: Examples = NO_EXAMPLES) -> object:
    """Rebuild the extra outputs in a row, or return None if it has none."""
    if not (row := select_field(row, "aux")):
        return None

    def decode_leaf(node: dict[str, int]) -> np.ndarray:
        """Read one extra output from the row, with its own dtype or Python objects."""
        if (texts := row.get(f"json.{node['start']}")) is not None:
            return stacking.make_object_array(
                [codec.from_json(json.loads(item), examples) for item in texts]
            )
        values, dtype = row[str(node["start"])], row.get(f"dtype.{node['start']}")
        return values if dtype is None else values.astype(dtype.item())

    return schema.rebuild_tree(json.loads(row["structure"].item()), decode_leaf)


def encode_result(result: Result) -> Row:
    """Turn a result into a row."""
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


def decode_result(row: Row) -> Result:
    """Rebuild a result from its row."""
    fields: dict[str, Any] = {n: a if a.ndim else a.item() for n, a in row.items() if "." not in n}
    for name in fields.keys() & {"maximize", "objectives"}:
        fields[name] = tuple(fields[name].tolist())
    structure = fields["outline"] = fields["variables"]
    fields["variables"] = schema.unflatten_rows(structure, fields["x"])
    population, history = (
        Population(**select_field(row, "population")),
        History(**select_field(row, "history")),
    )
    fields["credit"] = {name: a.item() for name, a in select_field(row, "credit").items()} or None
    if fronts := select_field(row, "fronts"):
        f = np.split(fronts["f"], np.cumsum(fronts["sizes"])[:-1])
        fields["fronts"] = Fronts(fronts["generations"], fronts["evaluations"], f)
    if seen := select_field(row, "evaluated"):
        scores = Scores(seen["f"], seen["ineq"], seen["eq"])
        entry = Entry(seen["generation"], seen["generation"], seen["x"], scores, decode_aux(seen))
        fields["evaluated"] = make_evaluated(entry, fields.get("objectives"), structure)
    return Result(**fields, population=population, history=history, aux=decode_aux(row))


def decode_entry(row: Row, examples: Examples = NO_EXAMPLES) -> Entry:
    """Rebuild an entry of the evaluation log from its row."""
    arrays = row["number"], row["generation"], row["x"], Scores(**select_field(row, "scores"))
    names = (Names(row[n].tolist()) if n in row else None for n in ("names", "constraint_names"))
    return Entry._make((*arrays, decode_aux(row, examples), *names, row["of_fun"].item()))


def decode_position(row: Row) -> Position:
    """Read where a run stands in its log. One that has no row yet stands at the start."""
    return Position(row["position.number"].item(), row["position.untold"]) if row else Position()


def encode_entry(run: Run, entry: Entry) -> Row:
    """Turn an entry of a run's evaluation log into a row."""
    return flatten({"run": run.index} | entry._asdict())


def restore_aux(stored: object, like: object) -> object:
    """Give extra outputs back the classes of `like`, which a file has turned into dicts."""

    def key_by_path(tree: object) -> dict[str, AnyArray]:
        pairs = jax.tree.leaves_with_path(tree)
        return {jax.tree_util.keystr(path, simple=True, separator="."): a for path, a in pairs}

    found, wanted = key_by_path(stored), key_by_path(like)
    if {n: a.shape[1:] for n, a in found.items()} != {n: a.shape[1:] for n, a in wanted.items()}:
        raise ValueError(
            "fun's extra outputs are not those of the stored run. Return the same ones."
        )
    leaves = (found[name].astype(leaf.dtype, copy=False) for name, leaf in wanted.items())
    return jax.tree.unflatten(jax.tree.structure(like), leaves)
