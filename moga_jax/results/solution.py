"""The outputs of `gamultiobj`."""

from typing import Any, NamedTuple

import numpy as np

from moga_jax.model import validation
from moga_jax.results.result import History


class Struct(dict[str, Any]):
    """A dict whose items are attributes too: `output.generations` or `output["generations"]`."""

    def attach(self, **objects: object) -> None:
        """Add items that are not listed, so that `scipy.io.savemat` passes over them."""
        vars(self).update(objects)

    def __missing__(self, name: str) -> Any:
        return vars(self)[name]

    def __contains__(self, name: object) -> bool:
        return super().__contains__(name) or name in vars(self)

    def get(self, name: str, default: object = None) -> Any:
        return self[name] if name in self else default  # noqa: SIM401

    def __getattr__(self, name: str) -> Any:
        if name not in self:
            raise AttributeError(
                f"There is no field {name!r}. {validation.suggest_name(name, self)}"
            )
        return self[name]

    def __setattr__(self, name: str, value: object) -> None:
        self[name] = value


class HistoryFields(History):
    """A history that `scipy.io.savemat` takes for a structure."""

    def __init__(self, *columns: np.ndarray, **named: np.ndarray) -> None:
        vars(self).update(self._asdict())


class Solution(NamedTuple):
    """The six outputs of `gamultiobj`."""

    x: Any
    fval: np.ndarray
    exitflag: int
    output: Struct
    population: Any
    scores: np.ndarray
