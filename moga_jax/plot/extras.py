"""Optional dependencies, imported when they are first needed."""

import importlib
from types import ModuleType


def _import(name: str) -> ModuleType:
    """Import a module of the `plot` extra, or raise an error that says how to install it."""
    try:
        return importlib.import_module(name)
    except ImportError:
        package = name.partition(".")[0]
        raise ImportError(
            f'This plot needs {package}, from the "plot" extra: pip install {package}, or, in a '
            'clone of moga-jax, pip install ".[plot]".'
        ) from None


def import_pyplot() -> ModuleType:
    return _import("matplotlib.pyplot")


def read_plotly_script() -> str:
    """Return Plotly's JavaScript, which the explorer's page embeds."""
    return _import("plotly.offline").get_plotlyjs()
