"""Turning on JAX's persistent compilation cache."""

import contextlib
import functools
import hashlib
import os
import warnings
from pathlib import Path

import jax

from moga_jax.backend import machine
from moga_jax.backend.aliases import FilePath


def use_compilation_cache(folder: FilePath | None = "~/.cache/moga-jax") -> None:
    """Keep compiled programs in `folder`, so that a later process loads them and does not compile.

    It sets JAX's own cache, so it applies to all JAX code in this process. The folder holds machine
    code: keep it private, and do not share it between kinds of processor. None turns it off.

    The environment variable `MOGA_JAX_CACHE` names a folder for the same cache, unless JAX has one
    already. Each kind of processor gets a private folder inside it, so machines may share it. A
    folder that others could write to causes a warning and is not used. JAX's
    `jax_compilation_cache_max_size` limits the size.
    """
    apply_cache_variable()  # so that it cannot override this later
    _set_folder(folder)


def _set_folder(folder: FilePath | None) -> None:
    """Create the cache folder and point JAX at it. None turns the cache off."""
    if folder is not None:
        try:
            folder = Path(folder).expanduser().absolute()
            folder.mkdir(0o700, parents=True, exist_ok=True)
        except (TypeError, OSError) as error:
            raise type(error)(
                f"folder={folder!r} must name a folder that you may write to."
            ) from None
    with contextlib.suppress(ImportError):  # it is experimental, so a later JAX may lack it
        from jax.experimental.compilation_cache.compilation_cache import reset_cache

        reset_cache()  # JAX looks for a cache only once
    jax.config.update("jax_compilation_cache_dir", folder and str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


@functools.cache
def apply_cache_variable() -> None:
    """Turn the cache on in the folder that `MOGA_JAX_CACHE` names, unless JAX already has one."""
    chosen = os.environ.get("MOGA_JAX_CACHE", "").strip()
    if chosen.lower() in ("", "off", "0") or jax.config.jax_compilation_cache_dir:
        return
    # Machines of several kinds may share one folder.
    kind = hashlib.sha256(str(machine.describe_processor()).encode()).hexdigest()[:12]
    try:
        folder = Path(chosen).expanduser()
        for part in (folder, folder / kind):
            part.mkdir(0o700, parents=True, exist_ok=True)
        status = (folder / kind).stat()
        if hasattr(os, "getuid") and (status.st_uid != os.getuid() or status.st_mode & 0o022):
            raise PermissionError("it holds machine code, and others may write to it")
        _set_folder(folder / kind)
    except (OSError, RuntimeError) as error:
        warnings.warn(
            f"MOGA_JAX_CACHE={chosen} is not used: {error}. Name a folder of your own.",
            RuntimeWarning,
            stacklevel=2,
        )
