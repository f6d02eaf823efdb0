"""The files to which evaluations are appended as they come.

That of `keep_evaluations` is for people. That of a checkpoint is read back bit for bit.

A checkpoint's log is called `NAME.TOKEN.log`. Each line is a row of the table `evaluations`: a
CRC-32 in hexadecimal, a space, and JSON with each array's dtype, shape and bytes in base64. A line
that fails its checksum is dropped. The log is flushed to disk at most once a second.
"""

import base64
import functools
import glob
import json
import math
import mmap
import os
import time
import uuid
import zlib
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from moga_jax.evaluation.log import Entry
from moga_jax.model import Scores, validation
from moga_jax.model.text import make_label
from moga_jax.results import evaluated, tables
from moga_jax.results.runs import Run, convert_key_to_seed
from moga_jax.storage import files
from moga_jax.storage.rows import Row, encode_entry

_SYNC_SECONDS = 1  # a killed process loses no line, and a power cut only a quick succession of them


class LogFile:
    """A file to which lines are only ever appended. Lines wait in memory while it cannot be
    written. `name` is the option that messages blame."""

    def __init__(self, name: str, path: Path) -> None:
        self.path, self._name, self._waiting = path, name, bytearray()
        self._failure: OSError | None = None
        self._synced = -math.inf

    @property
    def token(self) -> str:
        """The random part of the file's name, which the checkpoint stores to find it."""
        return self.path.stem.rpartition(".")[2]

    def append(self, lines: bytes, sync: bool = False) -> None:
        """Append lines, with any that are still waiting.

        A failure causes a warning, or with `sync` raises.
        """
        self._waiting += lines
        try:
            with self.path.open("ab", buffering=0) as file:
                while self._waiting:  # a full disk may take half a line
                    del self._waiting[: file.write(bytes(self._waiting))]
                if sync or time.monotonic() - self._synced > _SYNC_SECONDS:
                    os.fsync(file.fileno())
                    self._synced = time.monotonic()
        except OSError as error:
            if sync:
                raise
            if self._failure is None:
                validation.warn(f"{self._describe(error)}. The run goes on, and tries again.")
            self._failure = error

    def check_saved(self) -> None:
        """Raise an error if some lines can still not be written."""
        if self._waiting:
            self.append(b"")
        if self._waiting and (error := self._failure):
            message = f"{self._describe(error)}. The result's `evaluated` has every point."
            raise OSError(error.errno, message) from error

    def _describe(self, error: OSError) -> str:
        """Say which file could not be written, and why."""
        return f"{self._name}={str(self.path)!r} could not be written ({error.strerror})"


def start_beside(checkpoint: Path, entries: Iterable[tuple[Run, Entry]]) -> LogFile:
    """Start a checkpoint's log under a new name, so that the old one serves until the file names
    this."""
    log = LogFile("checkpoint", _name_beside(checkpoint, uuid.uuid4().hex[:8]))
    files.create_like(log.path, checkpoint)
    try:
        log.append(b"".join(encode(*pair) for pair in entries), sync=True)
    except OSError:
        log.path.unlink()
        raise
    return log


def remove_beside(checkpoint: Path, but: LogFile | None) -> None:
    """Delete the logs beside a checkpoint, `but` the one in use."""
    for path in checkpoint.parent.glob(f"{glob.escape(checkpoint.name)}.{'[0-9a-f]' * 8}.log"):
        if but is None or path != but.path:
            path.unlink(missing_ok=True)


def _name_beside(checkpoint: Path, token: str) -> Path:
    """Return the path of the checkpoint's log with this token."""
    return checkpoint.with_name(f"{checkpoint.name}.{token}.log")


def encode(run: Run, entry: Entry) -> bytes:
    """Encode an entry as a line of a checkpoint's log: a checksum, and each array's type, shape and
    bytes."""
    row = encode_entry(run, entry)
    parts = {
        n: (a.dtype.str, a.shape, base64.b64encode(a.tobytes()).decode()) for n, a in row.items()
    }
    text = json.dumps(parts).encode()
    return b"%08x %s\n" % (zlib.crc32(text), text)


def read_beside(checkpoint: Path, token: str) -> list[Row]:
    """Read the entries in a checkpoint's log, without any line that is torn or damaged."""

    def decode_array(dtype: str, shape: list[int], data: str) -> np.ndarray:
        return np.frombuffer(base64.b64decode(data), dtype).reshape(shape)

    with _name_beside(checkpoint, token).open("rb") as file:
        whole = (line[9:-1] for line in file if line[:8] == b"%08x" % zlib.crc32(line[9:-1]))
        return [
            {name: decode_array(*part) for name, part in json.loads(text).items()} for text in whole
        ]


def attach(runs: Sequence[Run]) -> list[LogFile]:
    """Let each run write to the file that its `keep_evaluations` names, and return those files."""
    found = dict[Path, LogFile]()
    for run in runs:
        if not isinstance(name := run.task.keeps, bool):
            if (path := files.resolve_path("keep_evaluations", name)) not in found:
                _prepare(path)
                found[path] = LogFile("keep_evaluations", path)
            run.log.writers.append(functools.partial(_write_table, found[path], run))
    return list(found.values())


def _prepare(path: Path) -> None:
    """Check that a file holds evaluations and nothing else, and drop a last line that was cut
    short."""
    files.check_writable("keep_evaluations", path)
    if not (path.exists() and path.stat().st_size):
        return
    with path.open("rb+") as file:
        with mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as text:
            start, end = text[:6], text.rfind(b"\n") + 1
            last = text[end:]
        if not (b'{"run"'.startswith(start) or b'{"moga'.startswith(start)):
            raise ValueError(
                f"keep_evaluations={str(path)!r} holds something else than evaluations. It was "
                "left as it is. Name another file."
            )
        try:
            json.loads(last)
        except ValueError:
            file.truncate(end)
        else:  # an editor has taken off only the line's end
            file.seek(0, os.SEEK_END)
            file.write(b"\n")


def _write_table(file: LogFile, run: Run, entry: Entry) -> None:
    """Append an entry's points to a file, each as one line of JSON."""
    if not entry.of_fun:
        return
    if entry.scores.f is None:
        f = np.full((len(entry.x), len(entry.names or ())), np.nan)
        entry = entry._replace(scores=Scores(f, f[:, :0], f[:, :0]), aux=None)
    table = evaluated.make_evaluated(entry, entry.names, run.task.variable_schema).table()
    first = {"run": run.index, "seed": convert_key_to_seed(run.key)}
    rows = (
        tables.prepend_columns(first, dict(zip(table, map(_to_strict_json, row), strict=True)))
        for row in zip(*table.values(), strict=True)
    )
    file.append("".join(f"{json.dumps(row)}\n" for row in rows).encode())


def _to_strict_json(value: object) -> object:
    """Convert a value to strict JSON, which has no NaN or inf."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, list | tuple):
        return [*map(_to_strict_json, value)]
    if isinstance(value, dict):
        return {str(name): _to_strict_json(part) for name, part in value.items()}
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    return value if isinstance(value, int | float | str | None) else make_label(value)
