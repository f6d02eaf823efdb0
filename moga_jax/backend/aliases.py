"""Names for the types and shapes that the package passes around.

N is the population size, n the number of variables and m the number of objectives.
"""

import os
from collections.abc import Callable, Sequence
from typing import Annotated, Any, TypeAlias

import numpy as np
from jax import Array
from numpy.typing import ArrayLike

# JAX arrays, with their shapes. A row is a member of a population, or some other point.
Point: TypeAlias = Annotated[Array, "n"]
Points: TypeAlias = Annotated[Array, "rows n"]
Objectives: TypeAlias = Annotated[Array, "rows m"]
Constraints: TypeAlias = Annotated[Array, "rows constraints"]
Columns: TypeAlias = Annotated[Array, "coordinates rows"]  # points or objectives, transposed
ScoreTable: TypeAlias = Annotated[Array, "rows m+constraints"]  # objectives, `ineq` and `eq`
RowData: TypeAlias = Annotated[Array, "rows ..."]
MemberSets: TypeAlias = Annotated[Array, "rows sets, bool; or rows/32 sets, uint32"]
PerMember: TypeAlias = Annotated[Array, "rows"]
PerVariable: TypeAlias = Annotated[Array, "n"]
PerObjective: TypeAlias = Annotated[Array, "m"]
Pairwise: TypeAlias = Annotated[Array, "rows rows"]
RowMask: TypeAlias = Annotated[Array, "rows, bool"]
RowIndices: TypeAlias = Annotated[Array, "any length, int32"]
Vector: TypeAlias = Annotated[Array, "any length"]
Array0d: TypeAlias = Annotated[Array, "no axes"]
Key: TypeAlias = Annotated[Array, "one JAX key"]
KeyData: TypeAlias = Annotated[Array, "2, uint32"]

AnyArray: TypeAlias = Array | np.ndarray  # NumPy where the value is known, JAX where it is traced
Scalar: TypeAlias = AnyArray | float

# What users pass, before any check.
NumericInput: TypeAlias = ArrayLike | Array | None
Indices: TypeAlias = int | Sequence[int] | AnyArray | None  # 0-based, or a boolean mask
Values: TypeAlias = Array | Sequence[Array]  # what a function returns for one point
Seed: TypeAlias = int | np.integer | AnyArray  # a whole number, or a JAX key
FilePath: TypeAlias = str | os.PathLike[str]
UserFunction: TypeAlias = Callable[..., object]  # what it returns must be checked
PyTree: TypeAlias = Any  # Python's types cannot describe a pytree
Json: TypeAlias = Any  # what `json.loads` returns
