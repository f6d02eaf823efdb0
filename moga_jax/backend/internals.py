"""JAX's private and experimental parts. Any release may drop one, so each use has a fallback."""

import importlib
from typing import Any


def optional(module: str, name: str | None = None) -> Any:
    """The module, or that name in it, or None where this JAX lacks it."""
    try:
        found = importlib.import_module(module)
    except ImportError:
        return None
    return found if name is None else getattr(found, name, None)
