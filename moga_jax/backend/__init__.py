"""The little that knows how JAX and XLA work, and the type aliases for arrays."""

from moga_jax.backend.aliases import (
    AnyArray,
    Array0d,
    Constraints,
    FilePath,
    Indices,
    Json,
    Key,
    KeyData,
    NumericInput,
    Objectives,
    Pairwise,
    PerMember,
    PerObjective,
    PerVariable,
    Point,
    Points,
    PyTree,
    RowIndices,
    RowMask,
    Scalar,
    Seed,
    UserFunction,
    Values,
    Vector,
)
from moga_jax.backend.xla import put, sum_vector, take
