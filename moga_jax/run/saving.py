"""Saving results and states, and loading them without the problem."""

import collections
import json
from typing import Any

import jax
import numpy as np

from moga_jax.backend import FilePath, Json
from moga_jax.model import State, codec, validation
from moga_jax.results.batch import Batch
from moga_jax.results.result import Result
from moga_jax.results.solution import HistoryFields, Solution, Struct
from moga_jax.results.study import Study
from moga_jax.run import advice
from moga_jax.storage import checkpoint, files, rows, studies
from moga_jax.storage.files import Contents

_PATIENCE = 10  # seconds; under jax.distributed every process may save the same result


def save(path: FilePath, value: Result | Batch | Study | Solution | State) -> None:
    """Write a `Result`, `Batch`, `Study` or `State`, or the outputs of `gamultiobj`, to one file.

    The file is an `.npz` of plain arrays and JSON. It is replaced in one step, or not at all.
    """
    path = files.resolve_path("path", path)
    contents = _encode_contents(value)
    with files.lock_file("path", path, _PATIENCE):
        if path.exists() and _holds_checkpoint(path):
            raise ValueError(
                f"{str(path)!r} is a checkpoint, which this would destroy. Name another file."
            )
        files.write(path, contents)


def load(path: FilePath) -> Any:
    """Read what `save` wrote, or a checkpoint.

    A checkpoint gives its `Result` so far, or a `Batch` of the runs begun, which for a sweep is
    also their `Study`.

    Loading runs no code from the file, and needs neither the problem nor its functions.
    """
    header, tables = checkpoint.read(files.resolve_path("path", path))
    kind = header["kind"]
    if kind == "State":
        return rows.decode_state(tables["states"][0])
    if kind == "Solution":
        row = tables["solutions"][0]
        output = Struct(
            {n: codec.from_json(v) for n, v in header["output"].items()},
            history=HistoryFields(**rows.select_field(row, "history")),
        )
        arrays = {name: row[name] for name in ("x", "fval", "population", "scores")}
        return Solution(**arrays, exitflag=row["exitflag"].item(), output=output)
    if kind == "checkpoint":
        if not tables["runs"]:
            raise ValueError(
                f"{str(path)!r} holds {len(tables['evaluations'])} answers for a first population, "
                "and no result yet. To go on from them, repeat the call that made it."
            )
        logs = collections.defaultdict[int, list[rows.Row]](list)
        for entry in tables["evaluations"]:
            logs[entry["run"].item()].append(entry)
        so_far = (
            checkpoint.read_result_so_far(row, logs[row["run"].item()]) for row in tables["runs"]
        )
        runs = Batch([*map(advice.add_hint, so_far)])
        if header["study"]:
            cells = (row["run"].item() for row in tables["runs"])
            return studies.decode_partial_study(
                header["study"], dict(zip(cells, runs, strict=True))
            )
        return runs[0] if header["single"] else runs
    runs = Batch([rows.decode_result(row) for row in tables["results"]])
    if kind == "Study":
        return studies.decode_study(header, tables["scores"][0], runs)
    return runs[0] if kind == "Result" else runs


def _holds_checkpoint(path: FilePath) -> bool:
    """Tell whether a file is a checkpoint, by its header alone."""
    try:
        with np.load(path) as archive:
            return bool(json.loads(archive["header"].item())["kind"] == "checkpoint")
    except Exception:
        return False  # whatever it is, no run could go on from it


def _encode_contents(value: object) -> Contents:
    """Turn a result, batch, study, state or solution into the contents of a file."""
    header: dict[str, Json] = {"kind": type(value).__name__}
    if isinstance(value, State) and not validation.is_traced(value):
        return Contents(header, {"states": [rows.flatten(jax.device_get(value))]})
    if isinstance(value, Solution):
        if not isinstance(value.x, np.ndarray) or value.x.dtype.hasobject:
            raise TypeError("A file holds only arrays, so store custom genomes your own way.")
        output = {
            n: codec.to_json(v) for n, v in value.output.items() if n not in ("history", "figure")
        }
        row = rows.flatten(value._asdict() | {"output": None}) | rows.flatten(
            value.output.history, "history."
        )
        return Contents(header | {"output": output}, {"solutions": [row]})
    if isinstance(value, Study):
        header, scores = studies.encode_study(value)
        return Contents(header, _encode_contents(value.runs).tables | {"scores": [scores]})
    if isinstance(value, Result | Batch):
        results = value if isinstance(value, Batch) else [value]
        return Contents(header, {"results": [rows.encode_result(result) for result in results]})
    raise TypeError(
        "value must be a Result, Batch, Study or State, or what gamultiobj returned, not "
        f"{type(value).__name__}. Call save(path, value)."
    )
