"""Every test, doctests included, runs under JAX's strictest promotion rules."""

import gc
import os

import jax
from hypothesis import settings

# The workers keep every core busy, so compiling one program on several threads only adds work.
os.environ.setdefault("XLA_FLAGS", "--xla_cpu_parallel_codegen_split_count=1")
gc.set_threshold(50_000)  # tracing makes many objects that last
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")
