"""Compiled programs on disk, so that a later process neither traces nor compiles them.

Any fault here costs time and nothing else: the program is then compiled as if there were no cache.
"""

import contextlib
import functools
import hashlib
import importlib
import os
import pickle
import platform
import re
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.tree_util import Partial

from moga_jax.backend import context, machine
from moga_jax.backend.aliases import Function, PyTree
from moga_jax.backend.internals import optional

MOST_BYTES = 256 * 2**20
_SUFFIX = ".program"
_PACKAGE = Path(__file__).parents[1]


def folder() -> Path | None:
    chosen = os.environ.get("MOGA_JAX_CACHE", "")
    if chosen.lower() == "off":
        return None
    usual = os.path.join(os.environ.get("XDG_CACHE_HOME") or "~/.cache", "moga-jax")
    return Path(os.path.expanduser(chosen or usual))


def name_of(description: object) -> str | None:
    """A file name for all that the machine code depends on. It is None for code that is not the
    package's own, since nothing tells when that has changed."""
    try:
        settings = {name: value for name, value in context.current().items() if "cache" not in name}
        text = repr(
            (_described(description), _surroundings(), settings, os.environ.get("XLA_FLAGS"))
        )
    except Exception:
        return None
    return hashlib.sha256(text.encode()).hexdigest()[:40] + _SUFFIX


def _described(value: Any) -> object:
    if value is None or isinstance(value, bool | int | float | str | np.dtype):
        return repr(value)
    if isinstance(value, tuple | list):
        return [*map(_described, value)]
    if isinstance(value, dict):
        return _described(list(value.items()))
    if hasattr(value, "node_data"):
        return _described((value.node_data(), value.children()))
    if isinstance(value, functools.partial):
        return _described((getattr(value.func, "fun", value.func), value.args, value.keywords))
    module, name = (getattr(value, part, "") for part in ("__module__", "__qualname__"))
    ours = (
        module.partition(".")[0] == "moga_jax" and getattr(sys.modules[module], name, None) is value
    )
    if ours or any(value is known for known in (tuple, list, dict, type(None), Partial)):
        return module, name
    raise LookupError


@functools.cache
def _surroundings() -> list[object]:
    source = hashlib.sha256()
    if not (files := sorted(_PACKAGE.rglob("*.py"))):
        raise LookupError
    for file in files:
        if file.stat().st_mtime > _IMPORTED:
            raise LookupError  # this process runs other code than the file now holds
        source.update(file.read_bytes())
    versions = (
        jax.__version__,
        _device().client.platform_version,
        importlib.import_module("jaxlib.version").__version__,
        np.__version__,
    )
    return [
        source.hexdigest(),
        versions,
        sys.version,
        platform.platform(),
        machine.processor(),
        machine.cores(),
    ]


_IMPORTED = time.time()


def _device() -> Any:
    chosen = jax.default_device.value
    return chosen if hasattr(chosen, "client") else jax.local_devices(backend="cpu")[0]


def _is_private(status: os.stat_result) -> bool:
    """The file holds machine code, so nobody else may have written it."""
    return not hasattr(os, "getuid") or (
        status.st_uid == os.getuid() and not status.st_mode & 0o022
    )


def load(name: str, args: tuple[PyTree, ...]) -> Function | None:
    """The stored program, which takes arguments like `args`."""
    with contextlib.suppress(Exception):
        if (home := folder()) is None:
            return None
        with (home / name).open("rb") as file:
            private, digest, data = _is_private(os.fstat(file.fileno())), file.read(32), file.read()
        if private and digest == hashlib.sha256(name.encode() + data).digest():
            code, answer = pickle.loads(data)
            if b"lapack" in code:
                _link_lapack()
            revive = optional("jax.experimental.serialize_executable", "deserialize_and_load")
            program = revive(
                code, jax.tree.structure((args, {})), answer, _device().client, [_device()]
            )
            with contextlib.suppress(OSError):
                os.utime(home / name)  # the least recently used go first
            return program
    return None


@functools.cache
def _link_lapack() -> None:
    """JAX finds LAPACK's routines when it first lowers a call of one. A stored program that calls
    one before that crashes the process."""
    jax.jit(jax.lax.linalg.cholesky).trace(np.eye(2, dtype=np.float32)).lower(
        lowering_platforms=("cpu",)
    )


def save(name: str, program: Function) -> None:
    with contextlib.suppress(Exception):
        # A program that came out of JAX's own cache would be written without its machine code.
        if (home := folder()) is None or jax.config.values["jax_compilation_cache_dir"]:
            return
        code, _, answer = optional("jax.experimental.serialize_executable", "serialize")(program)
        data = pickle.dumps((code, answer))
        home.mkdir(0o700, parents=True, exist_ok=True)
        handle, temporary = tempfile.mkstemp(_SUFFIX, ".", home)
        try:
            with open(handle, "wb") as file:
                file.write(hashlib.sha256(name.encode() + data).digest() + data)
            os.replace(temporary, home / name)
        finally:
            Path(temporary).unlink(missing_ok=True)
        _prune(home)


def _prune(home: Path) -> None:
    ours = (
        file
        for file in home.iterdir()
        if re.fullmatch(rf"([0-9a-f]{{40}}|\.\w{{8}}){_SUFFIX}", file.name)
    )
    kept = 0
    for status, file in sorted(
        ((file.stat(), file) for file in ours), key=lambda pair: -pair[0].st_mtime
    ):
        if (kept := kept + status.st_size) > MOST_BYTES:
            file.unlink(missing_ok=True)
