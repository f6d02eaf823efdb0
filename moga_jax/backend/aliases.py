"""Names for the types and shapes that the package passes around.

N is the population size, n the number of variables and m the number of objectives.
"""

import os
from collections.abc import Callable, Sequence
from typing import Annotated, Any, TypeAlias

import numpy as np
from jax import Array
from numpy.typing import ArrayLike

Points: TypeAlias = Annotated[Array, "rows n"]
Objectives: TypeAlias = Annotated[Array, "rows m"]
PerMember: TypeAlias = Annotated[Array, "rows"]
Key: TypeAlias = Annotated[Array, "one JAX key"]

Numbers: TypeAlias = Array | np.ndarray  # NumPy where the value is known, JAX where it is traced
Scalar: TypeAlias = Numbers | float
Given: TypeAlias = ArrayLike | Array | None  # numbers as users write them, before any check
Indices: TypeAlias = int | Sequence[int] | Numbers | None  # 0-based, or a boolean mask
Values: TypeAlias = Array | Sequence[Array]  # what a function gives for one point
Seed: TypeAlias = int | np.integer | Numbers  # a whole number, or a JAX key
FilePath: TypeAlias = str | os.PathLike[str]
Function: TypeAlias = Callable[..., object]  # the user's code, whose answer must be checked
PyTree: TypeAlias = Any  # Python's types cannot describe a pytree
Json: TypeAlias = Any  # what `json.loads` gives
