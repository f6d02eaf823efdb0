"""Optional dependencies, imported when they are first needed."""

import importlib
from types import ModuleType


def _imported(name: str) -> ModuleType:
    try:
        return importlib.import_module(name)
    except ImportError:
        package = name.partition(".")[0]
        raise ImportError(
            f'This plot needs {package}, from the "plot" extra: pip install {package}, or, in a '
            'clone of moga-jax, pip install ".[plot]".'
        ) from None


def pyplot() -> ModuleType:
    return _imported("matplotlib.pyplot")


def plotly_script() -> str:
    return _imported("plotly.offline").get_plotlyjs()
