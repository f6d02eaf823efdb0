"""The file format: a JSON header and tables of plain arrays in one `.npz`. See docs/files.md.

A `.partial` file that a killed process has left is removed by the next call.
"""

import contextlib
import glob
import io
import itertools
import json
import os
import shutil
import uuid
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np

from moga_jax.backend import FilePath, Json
from moga_jax.storage.migrations import migrate
from moga_jax.storage.rows import Row

FORMAT, VERSION = "moga-jax", 5


class Contents(NamedTuple):
    """What a file holds: a header, and tables whose rows are dicts of arrays."""

    header: dict[str, Json]
    tables: dict[str, list[Row]]


def resolve_path(name: str, path: FilePath) -> Path:
    """Check a file name, and return its absolute path with links resolved."""
    if not isinstance(path, str | os.PathLike) or not os.fspath(path):
        raise TypeError(f'{name} must be a file name, such as "run.npz", not {path!r}.')
    return Path(os.path.realpath(os.path.expanduser(path)))  # a link keeps pointing at the file


def check_writable(name: str, path: Path) -> None:
    """Raise an error that names the option unless a file can be written at `path`."""
    try:
        if path.exists() and not (path.is_file() and os.access(path, os.W_OK)):
            raise PermissionError(13, "it is a folder, a device or read-only")
        (trial := _name_temporary(path)).touch()
        trial.unlink(missing_ok=True)
    except OSError as error:
        raise type(error)(
            f"{name}={str(path)!r} cannot be written: {error.strerror}. "
            "Name a file in a folder that exists and that you may write to."
        ) from None


@contextlib.contextmanager
def lock_file(name: str, path: Path, seconds: float = 0) -> Iterator[None]:
    """Lock a file against other calls in a `with` block, after waiting up to `seconds` for it.

    The operating system ends the lock if the process dies.
    """
    import filelock  # a twentieth of a second that most runs never need

    check_writable(name, path)
    lock = filelock.FileLock(path.with_name(f".{path.name}.lock"), timeout=seconds)
    try:
        lock.acquire()
    except filelock.Timeout:
        raise ValueError(
            f"{name}={str(path)!r} is in use by another call, whose work this one would overwrite. "
            "Wait for that call, or name another file. moga_jax.load reads it meanwhile."
        ) from None
    try:
        _remove_temporaries(path)
        yield
    finally:
        # While it is held: filelock then passes over the old file. Windows removes its own.
        with contextlib.suppress(OSError):
            os.unlink(lock.lock_file)
        lock.release()


def _name_temporary(path: Path) -> Path:
    """Return a new hidden name beside `path`, for a file that is still being written."""
    return path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.partial")


def _remove_temporaries(path: Path) -> None:
    """Delete the temporary files that a killed process has left beside `path`."""
    for left in path.parent.glob(f".{glob.escape(path.name)}.{'?' * 8}.partial"):
        left.unlink(missing_ok=True)


def create_like(new: Path, old: Path) -> None:
    """Create an empty file that only those can read who can read `old`."""
    new.touch(exist_ok=False)
    with contextlib.suppress(OSError):
        shutil.copymode(old, new)


def write(path: Path, contents: Contents) -> None:
    """Replace a file in one step, so that it is always whole: the old one or the new."""
    temporary = _name_temporary(path)
    try:
        create_like(temporary, path)
        with temporary.open("wb") as file:
            encode(file, contents)
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, path)
    finally:
        temporary.unlink(missing_ok=True)
    with contextlib.suppress(OSError):  # Windows cannot open a folder
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def _describe_layout(row: Row) -> list[Json]:
    """Return the names, dtypes and trailing shapes of a row's arrays."""
    return [
        (n, "U" if a.dtype.kind == "U" else a.dtype, a.ndim, a.shape[1:]) for n, a in row.items()
    ]


def encode(file: IO[bytes], contents: Contents) -> None:
    """Write contents as an `.npz` archive.

    Neighbouring rows with the same layout form a group, which has one entry for each name.
    """
    with zipfile.ZipFile(file, "w") as archive:

        def write_array(name: str, array: np.ndarray) -> None:
            with archive.open(f"{name}.npy", "w", force_zip64=True) as entry:
                np.lib.format.write_array(entry, array, allow_pickle=False)

        index: dict[str, list[list[str]]] = {}
        for table, rows in contents.tables.items():
            index[table] = []
            for number, (_, grouped) in enumerate(itertools.groupby(rows, _describe_layout)):
                group = list(grouped)
                index[table].append(list(group[0]))
                lengths = [[len(a) if a.ndim else -1 for a in row.values()] for row in group]
                write_array(f"{table}/{number}/lengths", np.array(lengths, np.int64))
                for name in group[0]:
                    joined = np.concatenate([np.atleast_1d(row[name]) for row in group])
                    write_array(f"{table}/{number}/{name}", joined)
        header = {"format": FORMAT, "version": VERSION, **contents.header, "tables": index}
        write_array("header", np.array(json.dumps(header)))


def read(path: Path) -> Contents:
    """Read a file of any version, and return its contents in today's format."""
    with path.open("rb") as file:
        contents = decode(file, repr(str(path)))
    migrate(*contents)
    return contents


def decode(file: IO[bytes], label: str) -> Contents:
    """Read the contents of an `.npz` archive, or raise an error that names it by `label`."""
    # A damaged archive can raise nearly anything, from a bad offset to an unknown compression.
    try:
        archive = zipfile.ZipFile(file)
        header = json.loads(_read_array(archive, "header").item())
        if header["format"] != FORMAT:
            raise ValueError(f"its format is {header['format']!r}")
        if not (newer := header["version"] > VERSION):
            tables = {
                name: _read_table(archive, name, index) for name, index in header["tables"].items()
            }
    except Exception as error:
        raise ValueError(
            f"{label} is damaged, or is not a moga-jax file ({type(error).__name__}: {error}). "
            "It was left as it is. Restore it from a copy, or name another file."
        ) from None
    if newer:
        raise ValueError(
            f"{label} has format version {header['version']}, from a newer moga-jax; this one "
            f"reads up to version {VERSION}. It was left as it is. Upgrade moga-jax."
        )
    return Contents(header, tables)


def _read_array(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    """Read one array of an archive."""
    # Read whole, so that its checksum is tested before NumPy believes a word of it.
    return np.lib.format.read_array(io.BytesIO(archive.read(f"{name}.npy")), allow_pickle=False)


def _read_table(archive: zipfile.ZipFile, table: str, index: list[list[str]]) -> list[Row]:
    """Read the rows of one table of an archive, group by group."""
    rows: list[Row] = []
    for number, names in enumerate(index):
        columns = []
        for name, lengths in zip(
            names, _read_array(archive, f"{table}/{number}/lengths").T, strict=True
        ):
            joined = _read_array(archive, f"{table}/{number}/{name}")
            scalars = lengths[0] < 0
            columns.append(joined if scalars else np.split(joined, np.cumsum(lengths)[:-1]))
        rows += [
            dict(zip(names, map(np.asarray, row), strict=True))
            for row in zip(*columns, strict=True)
        ]
    return rows
