"""A picture of the settings of a sweep."""

from typing import TYPE_CHECKING

import numpy as np

from moga_jax.plot import labelling
from moga_jax.plot.fronts import ensure_axes
from moga_jax.results.study import Study, compute_quartiles, get_grid, take_measure

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_VALUES = ("hypervolume", "igd", "front_size", "generations", "evaluations", "violation", "seconds")


def heat_map(
    study: Study, value: str | None = None, *, ax: "Axes | None" = None, **fixed: object
) -> "Axes":
    """Draw the median of a column of `study.table()` for each setting of one or two axes.

    The default `value` is `study.measure`. With more axes than two, fix the others by name:
    `heat_map(study, thinning="once")`.
    """
    if not isinstance(study, Study):
        raise TypeError(
            f"heat_map needs a Study, such as sweep returns, not {type(study).__name__}."
        )
    value = value or study.measure
    medians = compute_quartiles(take_measure(study, "value", value, _VALUES))[1]
    settings, chosen = get_grid(study).labels, get_grid(study).find_labels(fixed)
    levels = {name: list(dict.fromkeys(s[name] for s in settings)) for name in settings[0]}
    free = [name for name in levels if name not in chosen and len(levels[name]) > 1]
    if len(free) not in (1, 2):
        raise ValueError(
            f"heat_map shows one or two axes, but {len(free)} vary: {free}. Fix any others by name."
        )
    shown = [m for m, s in zip(medians, settings, strict=True) if chosen.items() <= s.items()]
    cells = np.reshape(shown, (-1, len(levels[free[-1]])))

    ax = ensure_axes(ax)
    image = ax.imshow(cells, origin="lower", aspect="auto")
    # Enough digits to tell the cells apart.
    known = cells[np.isfinite(cells)]
    spread = np.ptp(known) / np.abs(known).max() if known.any() else 1
    digits = int(np.clip(3 - np.log10(max(spread, 1e-4)), 4, 7))
    middle = (known.min() + known.max()) / 2 if len(known) else 0
    for (i, j), number in np.ndenumerate(cells):
        colour = "black" if number > middle else "white"
        ax.text(j, i, f"{number:.{digits}g}", ha="center", va="center", color=colour)
    ax.set_xticks(range(cells.shape[1]), levels[free[-1]])
    rows = levels[free[0]] if len(free) == 2 else []
    ax.set_yticks(range(len(rows)), rows)
    labelling.show_literally([*ax.get_xticklabels(), *ax.get_yticklabels()])
    ax.set(xlabel=free[-1], ylabel=free[0] if len(free) == 2 else "")
    ax.figure.colorbar(
        image, ax=ax, label=f"median {value.replace('_', ' ')} of {len(set(study.seeds))} seeds"
    )
    return ax
