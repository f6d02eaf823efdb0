"""Pictures that compare runs: over the generations, and over the settings of a sweep."""

import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from moga_jax.model import validation
from moga_jax.model.options import brief
from moga_jax.plot.fronts import batched, new_axes
from moga_jax.run.results.batch import Batch
from moga_jax.run.results.result import History, Result
from moga_jax.run.results.study import Study

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_VALUES = ("hypervolume", "front_size", "generations", "evaluations", "violation")


def convergence(
    runs: Any, measure: str = "best", *, objective: int | None = None, ax: "Axes | None" = None
) -> "Axes":
    """The median of a measure in each generation, in a band between the quartiles over the seeds.

    Args:
        runs: A `Result`, a `Batch`, or a `Study`, which gets a line for each setting. A sequence of
            your own curves, one for each run, works too; `measure` is then just their name.
        measure: A field of `Result.history`.
        objective: For "best", the one objective to show. The default shows each.
        ax: Axes to draw into.

    A run that has stopped keeps its last value. The line starts once every run has a value.
    """
    lines: dict[str, Sequence[Any]] = {}
    if isinstance(runs := batched(runs), Result | Batch | Study):
        validation.choice("measure", measure, History._fields)
        if objective is not None and measure != "best":
            raise ValueError('objective goes with measure="best" only. Leave it out.')
        for name, group in _groups(runs).items():
            curves = [getattr(run.history, measure) for run in group]
            if measure != "best":
                lines[name] = curves
                continue
            m = curves[0].shape[1]
            for j in (
                range(m)
                if objective is None
                else [validation.whole("objective", objective, 0, m - 1)]
            ):
                lines[f"{name} f[{j}]".strip()] = [curve[:, j] for curve in curves]
    else:
        lines[""] = [np.ravel(np.asarray(curve, float)) for curve in runs]
    ax = new_axes(ax)
    for name, series in lines.items():
        length = max(map(len, series), default=0)
        held = [np.pad(curve, (0, length - len(curve)), "edge") for curve in series if len(curve)]
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # inf - inf
            low, middle, high = np.percentile(held or np.zeros((1, 0)), [25, 50, 75], axis=0)
        (line,) = ax.plot(middle, label=name)
        ax.fill_between(
            np.arange(length), low, high, color=line.get_color(), alpha=0.25, linewidth=0
        )
    ax.set(xlabel="generation", ylabel=measure.replace("_", " "))
    if any(lines):
        ax.legend()
    return ax


def _groups(runs: Result | Batch | Study) -> dict[str, Sequence[Result]]:
    if not isinstance(runs, Study):
        return {"": runs if isinstance(runs, Batch) else [runs]}
    n = len(runs.seeds)
    names = (", ".join(f"{k}={brief(v)}" for k, v in setting.items()) for setting in runs.settings)
    return {name: runs.runs[i * n : (i + 1) * n] for i, name in enumerate(names)}


def heat_map(
    study: Study, value: str = "hypervolume", *, ax: "Axes | None" = None, **fixed: Any
) -> "Axes":
    """The median of a column of `study.table()` for each setting of one or two axes.

    With more axes than two, fix the others by name: `heat_map(study, thinning="once")`.
    """
    if not isinstance(study, Study):
        raise TypeError(
            f"heat_map needs a Study, such as sweep returns, not {type(study).__name__}."
        )
    medians = np.median(
        study.table()[validation.choice("value", value, _VALUES)].reshape(len(study.settings), -1),
        1,
    )
    settings = [{name: brief(v) for name, v in setting.items()} for setting in study.settings]
    levels = {name: list(dict.fromkeys(s[name] for s in settings)) for name in settings[0]}
    validation.check_names("This study", fixed, levels)
    chosen = {name: validation.choice(name, brief(v), levels[name]) for name, v in fixed.items()}
    free = [name for name in levels if name not in chosen and len(levels[name]) > 1]
    if len(free) not in (1, 2):
        raise ValueError(
            f"heat_map shows one or two axes, but {len(free)} vary: {free}. Fix any others by name."
        )
    shown = [m for m, s in zip(medians, settings, strict=True) if chosen.items() <= s.items()]
    cells = np.reshape(shown, (-1, len(levels[free[-1]])))

    ax = new_axes(ax)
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
    ax.set(xlabel=free[-1], ylabel=free[0] if len(free) == 2 else "")
    ax.figure.colorbar(
        image, ax=ax, label=f"median {value.replace('_', ' ')} of {len(study.seeds)} seeds"
    )
    return ax
