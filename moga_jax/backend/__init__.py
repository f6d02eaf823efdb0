"""What knows how JAX and XLA work, and the names of array types."""

from moga_jax.backend.aliases import (
    FilePath,
    Function,
    Given,
    Indices,
    Json,
    Key,
    Numbers,
    Objectives,
    PerMember,
    Points,
    PyTree,
    Scalar,
    Seed,
    Values,
)
from moga_jax.backend.xla import put, take, total
