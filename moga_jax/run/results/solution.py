"""The outputs of `gamultiobj`."""

from typing import Any, NamedTuple

import numpy as np

from moga_jax.model import validation


class Struct(dict[str, Any]):
    """A dict whose items are attributes too: `output.generations` or `output["generations"]`."""

    def __getattr__(self, name: str) -> Any:
        if name not in self:
            raise AttributeError(f"There is no field {name!r}. {validation.suggestion(name, self)}")
        return self[name]

    def __setattr__(self, name: str, value: Any) -> None:
        self[name] = value


class Solution(NamedTuple):
    """The six outputs of `gamultiobj`."""

    x: Any
    fval: np.ndarray
    exitflag: int
    output: Struct
    population: Any
    scores: np.ndarray
