"""MATLAB's structures, and its habit of writing [] for nothing."""

from typing import Any

from moga_jax import validation


class Struct(dict[str, Any]):
    """A dict whose items are attributes too: `output.generations` or `output["generations"]`."""

    def __getattr__(self, name: str) -> Any:
        if name not in self:
            raise AttributeError(f"There is no field {name!r}. {validation.suggestion(name, self)}")
        return self[name]

    def __setattr__(self, name: str, value: Any) -> None:
        self[name] = value


def given(value: Any) -> Any:
    """None for None, [], () and an empty array; otherwise the value."""
    empty = not value if isinstance(value, list | tuple) else getattr(value, "size", 1) == 0
    return None if empty else value
