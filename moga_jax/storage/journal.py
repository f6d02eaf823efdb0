"""Keeping each evaluation of a run, and writing it to a text file as it comes."""

import functools
import json
import math
import os
import threading
from collections.abc import Sequence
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


class Journal:
    """The file that some runs write their evaluations to. Lines wait while it cannot be written."""

    def __init__(self, path: Path) -> None:
        self._path, self._waiting, self._lock = _checked(path), bytearray(), threading.Lock()
        self._failure: OSError | None = None

    def append(self, lines: str) -> None:
        with self._lock:
            self._waiting += lines.encode()
            try:
                with self._path.open("ab", buffering=0) as file:
                    while self._waiting:  # a full disk may take half a line
                        del self._waiting[: file.write(bytes(self._waiting))]
            except OSError as error:
                if self._failure is None:
                    validation.warn(f"{self._describe(error)}. The run goes on, and tries again.")
                self._failure = error

    def check_saved(self) -> None:
        """Raise if some lines can still not be written."""
        if self._waiting:
            self.append("")
        if self._waiting and (error := self._failure):
            words = f"{self._describe(error)}. The result's `evaluated` has every point."
            raise OSError(error.errno, words) from error

    def _describe(self, error: OSError) -> str:
        return f"keep_evaluations={str(self._path)!r} could not be written ({error.strerror})"


def attach(runs: Sequence[Run]) -> list[Journal]:
    """Let each run keep its evaluations, if its options ask for that."""
    journals = dict[Path, Journal]()
    for run in (run for run in runs if run.task.keeps):
        journal = None
        if not isinstance(name := run.task.keeps, bool):
            path = files.checked_path("keep_evaluations", name)
            journal = journals[path] = journals.get(path) or Journal(path)
        run.keep = functools.partial(_keep, run, journal)
    return list(journals.values())


def _keep(run: Run, journal: Journal | None, generation: int, x: np.ndarray, found: Answer) -> None:
    block = Block(np.full(len(x), generation, np.int32), np.array(x), found.scores, found.aux)
    run.evaluated.append(block)
    if journal is not None:
        journal.append(_lines(run, block, found.names))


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


def _lines(run: Run, block: Block, names: tuple[str, ...] | None) -> str:
    if block.scores.f is None:
        f = np.full((len(block.x), len(names or ())), np.nan)
        block = block._replace(scores=Scores(f, f[:, :0], f[:, :0]), aux=None)
    table = evaluated.of_block(block, names, run.task.outline).table()
    first = {"run": run.index, "seed": seed_number(run.key)}
    rows = (
        tables.beside(first, dict(zip(table, map(_plain, row), strict=True)))
        for row in zip(*table.values(), strict=True)
    )
    return "".join(f"{json.dumps(row)}\n" for row in rows)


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
