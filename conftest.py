"""Every test, doctests included, runs under JAX's strictest promotion rules."""

import atexit
import os
import shutil
import tempfile

import jax
from hypothesis import settings

# The workers keep every core busy, so compiling one program on several threads only adds work.
os.environ.setdefault("XLA_FLAGS", "--xla_cpu_parallel_codegen_split_count=1")
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")

# Workers and child processes share the engine's programs, in a folder that is not the user's.
if "MOGA_JAX_CACHE" not in os.environ:
    os.environ["MOGA_JAX_CACHE"] = tempfile.mkdtemp()
    atexit.register(shutil.rmtree, os.environ["MOGA_JAX_CACHE"], True)
