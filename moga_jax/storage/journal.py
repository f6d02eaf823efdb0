"""Keeping each evaluation of a run, and writing it to a text file as it comes."""

import json
import math
import os
from pathlib import Path

import numpy as np

from moga_jax.backend import PyTree
from moga_jax.evaluation.calls import Answer
from moga_jax.model import Scores, validation
from moga_jax.model.text import label
from moga_jax.results import evaluated, tables
from moga_jax.results.evaluated import Block
from moga_jax.results.runs import Run, seed_number
from moga_jax.storage import files


def attach(run: Run) -> None:
    """Let the run keep its evaluations, if its options ask for that."""
    if not (keeps := run.task.keeps):
        return
    path = None if keeps is True else _checked(files.checked_path("keep_evaluations", keeps))

    def keep(generation: int, x: np.ndarray, found: Answer) -> None:
        block = Block(np.full(len(x), generation, np.int32), np.array(x), found.scores, found.aux)
        run.evaluated.append(block)
        if path is not None:
            _append(path, run, block, found.names)

    run.keep = keep


def _checked(path: Path) -> Path:
    """Lines are only ever added, and only to a file of such lines."""
    files.check_writable("keep_evaluations", path)
    if path.exists() and path.stat().st_size:
        with path.open("rb+") as file:
            start = file.read(6)
            if not (b'{"run"'.startswith(start) or b'{"moga'.startswith(start)):
                raise ValueError(
                    f"keep_evaluations={str(path)!r} holds something else than evaluations. It was "
                    "left as it is. Name another file."
                )
            file.seek(-1, os.SEEK_END)
            file.write(b"" if file.read(1) == b"\n" else b"\n")  # after a line that was cut short
    return path


def _append(path: Path, run: Run, block: Block, names: tuple[str, ...] | None) -> None:
    if block.scores.f is None:
        f = np.full((len(block.x), len(names or ())), np.nan)
        block = block._replace(scores=Scores(f, f[:, :0], f[:, :0]), aux=None)
    table = evaluated.of_block(block, names, run.task.outline).table()
    first = {"run": run.index, "seed": seed_number(run.key)}
    rows = (
        tables.beside(first, dict(zip(table, map(_plain, row), strict=True)))
        for row in zip(*table.values(), strict=True)
    )
    try:
        with path.open("a", encoding="utf-8") as file:
            file.write("".join(f"{json.dumps(row)}\n" for row in rows))
    except OSError as error:
        validation.warn(
            f"keep_evaluations={str(path)!r} could not be written ({error.strerror}). The run goes "
            "on, and result.evaluated will have every point."
        )


def _plain(value: object) -> PyTree:
    """As strict JSON, which has no NaN or inf."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, list | tuple):
        return [*map(_plain, value)]
    if isinstance(value, dict):
        return {str(name): _plain(part) for name, part in value.items()}
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    return value if isinstance(value, int | float | str | None) else label(value)
