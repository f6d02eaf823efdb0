"""Optional dependencies, imported when they are first needed."""

from types import ModuleType


def pyplot() -> ModuleType:
    try:
        import matplotlib.pyplot
    except ImportError:
        raise ImportError(
            'Plots need matplotlib, from the "plot" extra: pip install matplotlib, or, in a clone '
            'of moga-jax, pip install ".[plot]".'
        ) from None
    return matplotlib.pyplot
