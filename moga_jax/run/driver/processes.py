"""Sharing a batch among the processes of `jax.distributed`.

Each process runs its own share, and they exchange results once, at the end.

They do so with `multihost_utils`, since JAX has no other way between processes. Each keeps its own
checkpoint, such as `run.0-of-2.npz`.
"""

import contextlib
import functools
import io
import itertools
import json
from collections.abc import Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path

import jax
import numpy as np

from moga_jax.backend import threads
from moga_jax.model import validation
from moga_jax.results.result import Result
from moga_jax.storage import files, identity, rows


def count_processes() -> int:
    """Count the processes of `jax.distributed`, which is 1 without it."""
    return jax.process_count() if jax.distributed.is_initialized() else 1


def can_exchange() -> bool:
    """Tell whether the processes can send each other results, and warn if they cannot."""
    if jax.default_backend() != "cpu" or jax.config.jax_cpu_collectives_implementation:
        return True
    validation.warn(
        "With jax_cpu_collectives_implementation set to None, processes cannot exchange results, "
        "so each does all the runs. Leave that setting at its default."
    )
    return False


def choose_own_runs(runs: int) -> range:
    """Return the indices of this process's runs.

    Dealing them out in turn gives each a like share.
    """
    return range(jax.process_index(), runs, count_processes())


def name_own_file(path: Path) -> Path:
    """Return the name of this process's own checkpoint, such as "run.0-of-4.npz"."""
    return path.with_name(f"{path.stem}.{jax.process_index()}-of-{count_processes()}{path.suffix}")


def check_same_call(call: identity.Call) -> None:
    """Raise an error unless every process has made the same call."""
    for number, data in enumerate(_exchange(json.dumps(call).encode())):
        if (other := json.loads(data)) != call:
            causes = (
                identity.match_runs(other, call),
                identity.match_runs(call, other),
                "the runs' order",
            )
            differs = next(cause for cause in causes if isinstance(cause, str))
            raise ValueError(
                f"Process {number} made another call ({differs}). Under jax.distributed, every "
                "process must call minimize_batch or sweep with the same arguments."
            )


def gather(results: Sequence[Result]) -> list[Result]:
    """Exchange results with all the processes, and return them in the order of the runs."""
    shares = []
    for number, data in enumerate(_exchange(_encode(results, None))):
        contents = files.decode(io.BytesIO(data), f"The answer of process {number}")
        if contents.header["failure"]:
            raise RuntimeError(f"Process {number} failed with {contents.header['failure']}")
        shares.append([rows.decode_result(row) for row in contents.tables["results"]])
    return [result for turn in itertools.zip_longest(*shares) for result in turn if result]


@contextlib.contextmanager
def report_failure() -> Iterator[None]:
    """Send any failure in a `with` block to the other processes, so that they do not wait for
    ever."""
    try:
        yield
    except BaseException as error:
        _send(_encode([], f"{type(error).__name__}: {error}"))
        raise


def _encode(results: Sequence[Result], failure: str | None) -> bytes:
    """Encode results, or a failure, as the bytes of a file."""
    file, table = io.BytesIO(), [rows.encode_result(result) for result in results]
    files.encode(file, files.Contents({"failure": failure}, {"results": table}))
    return file.getvalue()


def _exchange(data: bytes) -> list[bytes]:
    """Send `data`, and wait for what each process passed to the same call."""
    return threads.wait_for(_send(data))


def _send(data: bytes) -> Future[list[bytes]]:
    """Start an exchange of `data` with all the processes, on the messenger's thread."""
    return _get_messenger().submit(_gather_bytes, data)


@functools.cache
def _get_messenger() -> ThreadPoolExecutor:
    """Return the one thread that exchanges data.

    It keeps the exchanges in order, and lets the caller raise or heed Ctrl-C meanwhile.
    """
    return ThreadPoolExecutor(1, "moga-jax")


def _gather_bytes(data: bytes) -> list[bytes]:
    """Gather each process's `data`, of any length, in every process."""
    from jax.experimental import multihost_utils

    # A collective would time out on the first process to finish. This waits for all, however long.
    with multihost_utils.live_devices(jax.devices()):
        pass
    with jax.transfer_guard("allow"):
        # In two halves, since JAX may have no integers of 64 bits.
        lengths = multihost_utils.process_allgather(
            np.array([len(data)], np.uint64).view(np.uint32)
        )
        lengths = np.ascontiguousarray(lengths).view(np.uint64).ravel().tolist()
        padded = np.frombuffer(data.ljust(max(lengths)), np.uint8)
        received = multihost_utils.process_allgather(padded)
    return [row[:length].tobytes() for row, length in zip(received, lengths, strict=True)]
