"""Saving results and states, and loading them without the problem."""

import json
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from moga_jax.backend import FilePath
from moga_jax.model import State, validation
from moga_jax.model.options import brief
from moga_jax.run.results.batch import Batch
from moga_jax.run.results.result import Result
from moga_jax.run.results.solution import HistoryFields, Solution, Struct
from moga_jax.run.results.study import Study
from moga_jax.run.storage import checkpoint, files, rows
from moga_jax.run.storage.files import Contents


def save(path: FilePath, value: Result | Batch | Study | Solution | State) -> None:
    """Write a `Result`, `Batch`, `Study` or `State`, or the outputs of `gamultiobj`, to one file.

    The file is an `.npz` of plain arrays and JSON. It is replaced in one step, or not at all.
    """
    path = files.checked_path("path", path)
    contents = _contents(value)
    files.check_writable("path", path)
    if path.exists() and _holds_checkpoint(path):
        raise ValueError(
            f"{str(path)!r} is a checkpoint, which this would destroy. Name another file."
        )
    files.write(path, contents)


def load(path: FilePath) -> Any:
    """What `save` wrote. A checkpoint gives its `Result` so far, or a `Batch` of the runs begun.

    Loading runs no code from the file, and needs neither the problem nor its functions.
    """
    header, tables = files.read(files.checked_path("path", path))
    kind = header["kind"]
    if kind == "State":
        return rows.state_from(tables["states"][0])
    if kind == "Solution":
        row = tables["solutions"][0]
        output = Struct(
            {n: _restored(v) for n, v in header["output"].items()},
            history=HistoryFields(**rows.part(row, "history")),
        )
        arrays = {name: row[name] for name in ("x", "fval", "population", "scores")}
        return Solution(**arrays, exitflag=row["exitflag"].item(), output=output)
    if kind == "checkpoint":
        runs = Batch([checkpoint.result_so_far(row) for row in tables["runs"]])
        return runs[0] if header["single"] else runs
    runs = Batch([rows.result_from(row) for row in tables["results"]])
    if kind == "Study":
        grid = tuple({name: _restored(v) for name, v in row.items()} for row in header["settings"])
        return Study(runs, grid, tuple(header["seeds"]), **tables["scores"][0])
    return runs[0] if kind == "Result" else runs


def _holds_checkpoint(path: FilePath) -> bool:
    try:
        with np.load(path) as archive:
            return bool(json.loads(archive["header"].item())["kind"] == "checkpoint")
    except Exception:
        return False  # whatever it is, no run could go on from it


def _contents(value: Any) -> Contents:
    header: dict[str, Any] = {"kind": type(value).__name__}
    if isinstance(value, State) and not validation.is_traced(value):
        return Contents(header, {"states": [rows.flatten(jax.device_get(value))]})
    if isinstance(value, Solution):
        if not isinstance(value.x, np.ndarray) or value.x.dtype.hasobject:
            raise TypeError("A file holds only arrays, so store custom genomes your own way.")
        output = {n: _plain(v) for n, v in value.output.items() if n not in ("history", "figure")}
        row = rows.flatten(value._asdict() | {"output": None}) | rows.flatten(
            value.output.history, "history."
        )
        return Contents(header | {"output": output}, {"solutions": [row]})
    if isinstance(value, Study):
        header["settings"] = [
            {name: _plain(v) for name, v in row.items()} for row in value.settings
        ]
        scores = {"reference_point": value.reference_point, "hypervolumes": value.hypervolumes}
        tables = _contents(value.runs).tables | {"scores": [scores]}
        return Contents(header | {"seeds": value.seeds}, tables)
    if isinstance(value, Result | Batch):
        results = value if isinstance(value, Batch) else [value]
        return Contents(header, {"results": [rows.of_result(result) for result in results]})
    raise TypeError(
        "value must be a Result, Batch, Study or State, or what gamultiobj returned, not "
        f"{type(value).__name__}. Call save(path, value)."
    )


def _plain(value: Any) -> Any:
    """As JSON. Code, such as an operator on an axis of a sweep, leaves its name."""
    if isinstance(value, np.ndarray | jax.Array) and value.ndim:
        return {"array": value.tolist()}
    if isinstance(value, dict):
        return {"dict": {str(name): _plain(item) for name, item in value.items()}}
    if isinstance(value, list | tuple):
        items = [_plain(item) for item in value]
        return items if isinstance(value, list) else {"tuple": items}
    value = value.item() if isinstance(value, np.generic | np.ndarray | jax.Array) else value
    return value if isinstance(value, int | float | str | None) else brief(value)


def _restored(value: Any) -> Any:
    if isinstance(value, Mapping) and "dict" in value:
        return {name: _restored(item) for name, item in value["dict"].items()}
    if isinstance(value, Mapping):
        return np.array(value["array"]) if "array" in value else tuple(_restored(value["tuple"]))
    return [_restored(item) for item in value] if isinstance(value, list) else value
