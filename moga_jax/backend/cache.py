"""The switch for JAX's persistent compilation cache."""

from pathlib import Path

import jax

from moga_jax.backend.aliases import FilePath
from moga_jax.backend.internals import optional


def use_compilation_cache(folder: FilePath | None = "~/.cache/moga-jax") -> None:
    """Keep compiled programs in `folder`, so that a later process loads them and does not compile.

    It sets JAX's own cache, so it applies to all JAX code in this process. The folder holds machine
    code: keep it private, and do not share it between kinds of processor. None turns it off.
    """
    if folder is not None:
        try:
            folder = Path(folder).expanduser().absolute()
            folder.mkdir(0o700, parents=True, exist_ok=True)
        except (TypeError, OSError) as error:
            raise type(error)(
                f"folder={folder!r} must name a folder that you may write to."
            ) from None
    if reset := optional("jax.experimental.compilation_cache.compilation_cache", "reset_cache"):
        reset()  # JAX looks for a cache only once
    jax.config.update("jax_compilation_cache_dir", folder and str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
