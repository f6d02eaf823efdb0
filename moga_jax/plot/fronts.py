"""Pictures in the space of the objectives."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, TypeVar

import moocore
import numpy as np

from moga_jax.backend import NumericInput
from moga_jax.model import objectives, validation
from moga_jax.plot import extras, labelling
from moga_jax.results.batch import Batch
from moga_jax.results.fronts import get_front_objectives, get_objective_names
from moga_jax.results.result import Result
from moga_jax.results.study import PartialStudy
from moga_jax.results.tables import name_objective_columns

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

T = TypeVar("T")
_MOST_PAIRED = 50  # objectives, for which there are 2,500 axes


def ensure_axes(ax: "Axes | None", **how: object) -> "Axes":
    """Return `ax`, or the axes of a new figure if it is None."""
    return ax or extras.import_pyplot().figure(layout="constrained").add_subplot(**how)


def gather_batch(source: T) -> T | Batch:
    """Turn a list of results into a `Batch`, and leave anything else as it is."""
    if isinstance(source, PartialStudy):
        return source.runs
    if isinstance(source, list | tuple) and source and all(isinstance(r, Result) for r in source):
        return Batch(source)
    return source


def _read_objectives(source: object) -> np.ndarray:
    """Return the finite (points, m) objectives of a result, of all runs of a batch, or of an
    array."""
    if isinstance(source := gather_batch(source), Batch) and source:
        feasible = [run for run in source if run.exitflag != -2]
        return np.concatenate([_read_objectives(run) for run in feasible or source[:1]])
    if getattr(source, "exitflag", 0) == -2:
        validation.warn("This run found no feasible point, so what is drawn is not a Pareto front.")
    values = get_front_objectives(source)[0]
    if np.ndim(values) != 2:
        raise TypeError("Pass a Result, a Batch, a table, or a (points, objectives) array.")
    f = np.asarray(values, float)
    return f[np.isfinite(f).all(1)]


def _choose_labels(source: object, labels: Sequence[str] | None, count: int) -> list[str]:
    """Return the user's labels for the objectives, or else their names."""
    if labels is not None and len(labels) != count:
        raise ValueError(f"labels has {len(labels)} entries, but there are {count} objectives.")
    return name_objective_columns(_get_names(source), count) if labels is None else list(labels)


def _get_names(source: object) -> tuple[str, ...] | None:
    """Return the objectives' names, if the source has any."""
    source = gather_batch(source)
    return get_objective_names(source[0] if isinstance(source, Batch) else source)


def front(
    result: object,
    *,
    true_front: NumericInput = None,
    labels: Sequence[str] | None = None,
    ax: Any = None,  # plain or 3-D axes
    **style: object,
) -> "Axes":
    """Draw a front in two or three objectives. `result` may also be a `Batch` or an array.

    `labels` names the objectives, and `style` goes to matplotlib's `scatter`.
    """
    f = _read_objectives(result)
    if (m := f.shape[1]) not in (2, 3):
        raise ValueError(
            f"front draws 2 or 3 objectives, not {m}. Use parallel_coordinates or scatter_matrix."
        )
    names, truth = _choose_labels(result, labels, m), None
    if true_front is not None:
        if not isinstance(true_front, Batch) and objectives.read_named_table(true_front):
            true_front = objectives.read_objectives("true_front", true_front, _get_names(result))[0]
        truth = _read_objectives(true_front)
    if truth is not None and truth.shape[1] != m:
        raise ValueError(f"true_front has {truth.shape[1]} objectives, but the front has {m}.")
    if m == 3 and ax is not None and ax.name != "3d":
        raise ValueError('Three objectives need axes made with projection="3d".')
    ax = ensure_axes(ax, projection="3d" if m == 3 else None)
    if m == 3:
        ax.view_init(25, 45)  # from where a minimised front faces the viewer
        ax.set_box_aspect(None, zoom=0.9)
    if truth is not None:
        ax.scatter(*truth.T, s=2, color="0.7", label="true front")
    ax.scatter(*f.T, **({"s": 14, "alpha": 1} if len(f) <= 500 else {"s": 3, "alpha": 0.4}) | style)
    labelling.label_axes(ax, names, labels is None)
    if truth is not None or "label" in style:
        ax.legend()
    return ax


def parallel_coordinates(
    result: object,
    *,
    labels: Sequence[str] | None = None,
    ax: "Axes | None" = None,
    **style: object,
) -> "Axes":
    """Draw a line for each point, across an axis for each objective, coloured by the first
    objective.

    Each axis spans its objective's range. `style` goes to matplotlib's `LineCollection`.
    """
    f = _read_objectives(result)
    names, ax = _choose_labels(result, labels, f.shape[1]), ensure_axes(ax)
    from matplotlib.collections import LineCollection

    positions = list(range(f.shape[1]))
    if len(f):
        low, span = f.min(0), np.ptp(f, axis=0)
        heights = np.where(span > 0, (f - low) / np.where(span > 0, span, 1), 0.5)
        lines = np.stack(np.broadcast_arrays(positions, heights), -1)
        colours: Any = {} if {"color", "colors"} & style.keys() else {"array": heights[:, 0]}
        ax.add_collection(
            LineCollection(list(lines), **{"linewidth": 0.8, "alpha": 0.7} | colours | style)
        )
        for j in positions:
            ax.axvline(j, 0.07, 0.93, color="0.2", linewidth=0.8)
            ax.text(j, -0.02, f"{low[j]:.4g}", ha="center", va="top", size="x-small")
            ax.text(j, 1.02, f"{low[j] + span[j]:.4g}", ha="center", va="bottom", size="x-small")
    ax.set_xticks(positions, names)
    labelling.show_literally(ax.get_xticklabels(), labels is None)
    ax.set(xlim=(-0.3, len(positions) - 0.7), ylim=(-0.08, 1.08), yticks=[], frame_on=False)
    return ax


def scatter_matrix(
    result: object,
    *,
    labels: Sequence[str] | None = None,
    figure: "Figure | None" = None,
    **style: object,
) -> np.ndarray:
    """Draw every pair of objectives, with histograms on the diagonal, and return the (m, m)
    axes."""
    f = _read_objectives(result)
    names, m = _choose_labels(result, labels, f.shape[1]), f.shape[1]
    if m > _MOST_PAIRED:
        raise ValueError(
            f"scatter_matrix draws up to {_MOST_PAIRED} objectives, not {m}. Use "
            "parallel_coordinates."
        )
    figure = figure or extras.import_pyplot().figure(
        figsize=(1.6 * m + 1,) * 2, layout="constrained"
    )
    axes = figure.subplots(m, m, sharex="col", squeeze=False)
    for (i, j), ax in np.ndenumerate(axes):
        if i == j:
            ax.hist(f[:, j], 15, color="0.7")
        else:
            ax.scatter(f[:, j], f[:, i], **{"s": 5} | style)
        labelling.label_axes(ax, (names[j], names[i]), labels is None)
        ax.locator_params(nbins=2)
        ax.tick_params(labelsize="small")
        ax.label_outer(remove_inner_ticks=True)
    axes[0, 0].set_yticks([])  # they would be counts, beside a row of objectives
    return axes


def attainment(
    runs: Batch,
    percentiles: Sequence[float] | float = (0, 50, 100),
    *,
    labels: Sequence[str] | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw the attainment surfaces of a batch in two objectives (Fonseca and Fleming, 1996).

    The percentiles show what some run reaches (0), what half of the runs reach (50), and what every
    run reaches (100). A run with no feasible point reaches nothing.
    """
    if not isinstance(runs := gather_batch(runs), Batch) or not runs:
        raise TypeError("attainment needs a Batch, such as minimize_batch returns.")
    shares = [
        validation.check_number("Each of percentiles", p, 0, 100) for p in np.ravel(percentiles)
    ]
    fronts = [_read_objectives(run) for run in runs if run.exitflag != -2]
    if not fronts or {f.shape[1] for f in fronts} != {2}:
        raise ValueError("attainment needs two objectives, and a run with a feasible point.")
    names, sign = _choose_labels(runs, labels, 2), validation.make_signs(runs[0].maximize, 2)
    points = np.concatenate(fronts) * sign
    sets = np.repeat(np.arange(len(fronts)), [len(f) for f in fronts])
    far = points.max(0) + 0.05 * np.ptp(points, axis=0)
    ax = ensure_axes(ax)
    for share in shares:
        needed = max(int(np.ceil(share / 100 * len(runs) - 1e-9)), 1)
        label = {0: "best of all runs", 100: "every run"}.get(
            int(share) if share % 100 == 0 else -1, f"{share:g}% of runs"
        )
        steps = np.zeros((0, 2))
        if needed <= len(np.unique(sets)):
            level = 100 * (needed - 0.5) / len(np.unique(sets))
            steps = moocore.eaf(points, sets=sets, percentiles=[level])[:, :2]
            steps = steps[np.argsort(steps[:, 0])]
            steps = np.vstack([(steps[0, 0], far[1]), steps, (far[0], steps[-1, 1])])
        ax.step(*(steps * sign).T, where="post", label=label + ("" if len(steps) else ": none"))
    labelling.label_axes(ax, names, labels is None)
    ax.legend()
    return ax
