"""Sharing a batch among the processes of `jax.distributed`.

Each process runs its own share, and they exchange results once, at the end. That goes through the
coordinator's key-value store, because a collective would time out on the first to finish.
"""

import contextlib
import io
import itertools
import json
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import jax

from moga_jax.backend.internals import optional
from moga_jax.model import validation
from moga_jax.results.result import Result
from moga_jax.storage import files, identity, rows

_PIECE = 2**21  # bytes; a message is limited to twice that
_exchanges = itertools.count()


def count() -> int:
    if not jax.distributed.is_initialized() or jax.process_count() == 1:
        return 1
    if _client() is None:
        validation.warn("With this JAX, processes cannot share runs, so each does all of them.")
        return 1
    return jax.process_count()


def share(runs: int) -> range:
    """This process's runs. Dealing them out in turn gives each a like share of a sweep's cells."""
    return range(jax.process_index(), runs, count())


def own_file(path: Path) -> Path:
    return path.with_name(f"{path.stem}.{jax.process_index()}-of-{count()}{path.suffix}")


def agree(call: identity.Call) -> None:
    for number, data in enumerate(_exchange(json.dumps(call).encode())):
        if (other := json.loads(data)) != call:
            causes = (identity.places(other, call), identity.places(call, other), "the runs' order")
            differs = next(cause for cause in causes if isinstance(cause, str))
            raise ValueError(
                f"Process {number} made another call ({differs}). Under jax.distributed, every "
                "process must call minimize_batch or sweep with the same arguments."
            )


def gather(results: Sequence[Result]) -> list[Result]:
    """Every process's results, in the order of the runs."""
    shares = []
    for number, data in enumerate(_exchange(_encoded(results, None))):
        contents = files.decode(io.BytesIO(data), f"The answer of process {number}")
        if contents.header["failure"]:
            raise RuntimeError(f"Process {number} failed with {contents.header['failure']}")
        shares.append([rows.result_from(row) for row in contents.tables["results"]])
    return [result for turn in itertools.zip_longest(*shares) for result in turn if result]


@contextlib.contextmanager
def reporting() -> Iterator[None]:
    """A failure is sent in place of the results, so that the others do not wait for ever."""
    try:
        yield
    except BaseException as error:
        _send(next(_exchanges), _encoded([], f"{type(error).__name__}: {error}"))
        raise


def _encoded(results: Sequence[Result], failure: str | None) -> bytes:
    file, table = io.BytesIO(), [rows.of_result(result) for result in results]
    files.encode(file, files.Contents({"failure": failure}, {"results": table}))
    return file.getvalue()


def _client() -> Any:
    return getattr(optional("jax._src.distributed", "global_state"), "client", None)


def _send(number: int, data: bytes) -> None:
    folder = f"moga_jax/{number}/{jax.process_index()}"
    pieces = [data[start : start + _PIECE] for start in range(0, len(data), _PIECE)]
    for i, piece in enumerate([str(len(pieces)).encode(), *pieces]):
        _client().key_value_set_bytes(f"{folder}/{i}", piece)


def _exchange(data: bytes) -> list[bytes]:
    """What each process passed to the same call."""
    number = next(_exchanges)
    _send(number, data)
    received = []
    for sender in range(count()):
        folder = f"moga_jax/{number}/{sender}"
        pieces = range(1, int(_wait_for(f"{folder}/0")) + 1)
        received.append(b"".join(_wait_for(f"{folder}/{i}") for i in pieces))
    # All have begun this exchange, so all have read the one before.
    _client().key_value_delete(f"moga_jax/{number - 1}/{jax.process_index()}")
    return received


def _wait_for(key: str) -> bytes:
    while True:  # in short waits, between which Ctrl-C works
        try:
            return _client().blocking_key_value_get_bytes(key, 1000)
        except jax.errors.JaxRuntimeError as error:
            if "DEADLINE_EXCEEDED" not in str(error):
                raise
