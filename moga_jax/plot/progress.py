"""Pictures of how runs converge."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from moga_jax.backend import NumericInput
from moga_jax.metrics import indicators
from moga_jax.model import validation
from moga_jax.plot import extras, labelling
from moga_jax.plot.fronts import ensure_axes, gather_batch
from moga_jax.results import volumes
from moga_jax.results.batch import Batch
from moga_jax.results.result import History, Result
from moga_jax.results.study import (
    Study,
    compute_quartiles,
    get_grid,
    get_reference_points,
    get_true_fronts,
    select_runs,
)
from moga_jax.results.tables import name_objective_columns

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Curve = tuple[np.ndarray, np.ndarray]  # where it was measured, and the values
Groups = dict[str, Sequence[Result]]
Scorer = Callable[[Sequence[np.ndarray]], np.ndarray]  # a value for each of some fronts
_INDICATORS = ("hypervolume", "igd")
_DASHES = ("-", "--", ":", "-.")
_COLOURS, _FEW, _IN_A_COLUMN = 10, 5, 20
_MOST_STEPS, _MOST_TRUE = 2000, 500


def convergence(
    runs: Result | Batch | Study | Iterable[Result] | Iterable[NumericInput],
    measure: str = "best",
    *,
    by: str = "generations",
    objective: int | str | None = None,
    problem: str | None = None,
    reference_point: object = None,
    true_front: object = None,
    ax: "Axes | None" = None,
) -> "Axes | np.ndarray":
    """Draw the median of a measure as the runs go on, in a band between the quartiles over the
    seeds.

    Args:
        runs: A `Result`, a `Batch`, or a `Study`, which gets a line for each setting. A sequence of
            your own curves, one for each run, works too; `measure` is then just their name.
        measure: A field of `Result.history`; or "hypervolume" or "igd", which need `record_every`.
        by: "generations" or "evaluations".
        objective: For "best", the one objective to show. The default shows each.
        problem: The one problem of a study to show. The default has a panel for each, and returns
            an array of axes.
        reference_point: For "hypervolume". The default is the study's, or lies beyond the last
            fronts.
        true_front: For "igd"; a dict for several problems. The default is the study's, or the best
            of all last fronts, pruned to 500 points.
        ax: Axes to draw into, or one for each problem.

    A run that has stopped keeps its last value. The line starts once every run has a value.
    """
    validation.check_choice("by", by, ("generations", "evaluations"))
    runs = runs if isinstance(runs, Study) else gather_batch(runs)
    for argument, value, goes_with in (
        ("objective", objective, "best"),
        ("reference_point", reference_point, "hypervolume"),
        ("true_front", true_front, "igd"),
    ):
        if value is not None and measure != goes_with:
            raise ValueError(f'{argument} goes with measure="{goes_with}" only. Leave it out.')
    if not isinstance(runs, Result | Batch | Study):
        own = [np.ravel(np.asarray(curve, float)) for curve in runs]
        ax = _draw_lines(
            ensure_axes(ax), {"": [(np.arange(len(c)), c) for c in own]}, by, measure, True
        )
        labelling.show_literally([ax.yaxis.label])
        return ax
    validation.check_choice("measure", measure, (*History._fields, *_INDICATORS))
    panels, found, is_true = _group_runs(runs, problem), {}, False
    for name, groups in panels.items():
        if measure not in _INDICATORS:
            found[name] = _read_history_curves(groups, measure, objective, by)
            continue
        given = reference_point if measure == "hypervolume" else true_front
        if isinstance(given, Mapping) and name is not None and _is_by_problem(given, runs):
            given = given.get(name)
        if given is None and measure == "hypervolume" and isinstance(runs, Study):
            given = get_reference_points(runs)[name]
        if given is None and measure == "igd" and isinstance(runs, Study):
            given = get_true_fronts(runs).get(name)
        is_true = given is not None
        score = _make_scorer([run for group in groups.values() for run in group], measure, given)
        found[name] = {
            n: [_score_fronts(run, score, by) for run in group] for n, group in groups.items()
        }
    axes = _make_panels(ax, len(panels), _count_legend_columns(max(map(len, found.values()))))
    label = measure if measure != "igd" else "IGD" + " to the best found" * (not is_true)
    for one, (name, lines) in zip(axes, found.items(), strict=True):
        _draw_lines(one, lines, by, label.replace("_", " "), one is axes[-1])
        if name:
            labelling.show_literally([one.set_title(name)])
        if measure == "igd":
            one.set_yscale("log")
    return axes[0] if len(axes) == 1 else axes


def _is_by_problem(given: Mapping[str, object], runs: object) -> bool:
    """Tell whether a dict's keys are a study's problems, rather than the names of the
    objectives."""
    if not isinstance(runs, Study):
        return False
    return not given or bool(get_grid(runs).group_by_problem().keys() & given.keys())


def _group_runs(runs: Result | Batch | Study, problem: str | None) -> dict[str | None, Groups]:
    """Group the runs by problem, which has a panel, and then by setting, which has a line."""
    names = get_grid(runs).group_by_problem() if isinstance(runs, Study) else {None: []}
    if problem is not None:
        if None in names:
            raise ValueError("problem picks one of a sweep's named problems. Leave it out.")
        names = {problem: names[validation.check_choice("problem", problem, map(str, names))]}
    if not isinstance(runs, Study):
        return {None: {"": runs if isinstance(runs, Batch) else [runs]}}
    title = get_grid(runs).make_title
    return {name: {title(i): select_runs(runs, [i]) for i in rows} for name, rows in names.items()}


def _count_legend_columns(lines: int) -> int:
    """Count the columns of a legend beside the axes. A few lines have theirs inside."""
    return math.ceil(lines / _IN_A_COLUMN) if lines > _FEW else 0


def _make_panels(ax: object, count: int, legend_columns: int) -> np.ndarray:
    """Return `count` axes: the user's, or those of a new figure."""
    if ax is None:
        columns = min(count, 3) if count != 4 else 2
        rows = math.ceil(count / columns)
        width, height = (6.4, 4.8) if count == 1 else (4 * columns + 1, 3.4 * rows)
        size = width + 3.5 * legend_columns, height
        figure = extras.import_pyplot().figure(figsize=size, layout="constrained")
        ax = [figure.add_subplot(rows, columns, i + 1) for i in range(count)]
    axes = np.array(ax, object).ravel()
    if len(axes) != count:
        raise ValueError(
            f"There are {count} problems. Give as many axes as ax, or pick one with problem=."
        )
    return axes


def _read_history_curves(
    groups: Groups, measure: str, objective: int | str | None, by: str
) -> dict[str, list[Curve]]:
    """Return each run's curve of a field of its history, under the name of the line that it
    joins."""
    lines = {}
    for name, runs in groups.items():
        steps = [run.history.evaluations for run in runs]
        steps = steps if by == "evaluations" else [np.arange(len(counts)) for counts in steps]
        values = [getattr(run.history, measure) for run in runs]
        if measure != "best" or not runs:
            lines[name] = list(zip(steps, values, strict=True))
            continue
        names = name_objective_columns(runs[0].objectives, values[0].shape[1])
        if isinstance(objective, str):
            objective = names.index(validation.check_choice("objective", objective, names))
        chosen = (
            range(len(names))
            if objective is None
            else [validation.check_integer("objective", objective, 0, len(names) - 1)]
        )
        for j in chosen:
            lines[f"{name} {names[j]}".strip()] = [
                (s, v[:, j]) for s, v in zip(steps, values, strict=True)
            ]
    return lines


def _make_scorer(runs: Sequence[Result], measure: str, given: object) -> Scorer:
    """Make the function that gives the hypervolume or IGD of fronts, against one shared
    reference."""
    if any(run.fronts is None and len(run.history.spread) for run in runs):
        raise ValueError(
            f"{measure} needs the fronts on the way. Run with Options(record_every=10)."
        )
    if measure == "hypervolume":
        point = volumes.choose_reference(runs, given)
        volumes.warn_if_unreached(runs, point)
        sign = validation.make_signs(runs[0].maximize if runs else (), len(point))
        point = point * sign
        return lambda fronts: np.array([indicators.measure_volume(f * sign, point) for f in fronts])
    if not runs:
        return lambda fronts: np.zeros(0)
    truth = Batch(runs).merge(_MOST_TRUE).f if given is None else given
    truth = volumes.read_true_front(truth, runs[0].objectives, runs[0].f.shape[1] or None)
    return lambda fronts: indicators.measure_igds(fronts, truth)


def _score_fronts(run: Result, score: Scorer, by: str) -> Curve:
    """Return the curve of an indicator over the fronts that a run recorded."""
    if run.fronts is None:
        return np.zeros(0), np.zeros(0)
    return getattr(run.fronts, by), score(run.fronts.f)


def _draw_lines(
    ax: "Axes", lines: Mapping[str, Sequence[Curve]], by: str, measure: str, legend: bool
) -> "Axes":
    """Draw the median of each group of curves, with a band between the quartiles."""
    many = len(lines) > _FEW
    for i, (name, curves) in enumerate(lines.items()):
        curves = [curve for curve in curves if len(curve[0])]
        steps: np.ndarray = np.concatenate([np.zeros(0), *(at for at, _ in curves)])
        steps = np.unique(steps)
        steps = steps[steps >= max((at[0] for at, _ in curves), default=0)]
        steps = steps[np.linspace(0, len(steps) - 1, min(len(steps), _MOST_STEPS)).astype(int)]
        held = np.zeros((len(steps), max(len(curves), 1)))
        for column, (at, values) in zip(held.T, curves, strict=False):
            column[:] = np.interp(steps, at, values)
        low, middle, high = np.where(
            np.isnan(held).any(1), np.nan, compute_quartiles(held).reshape(3, -1)
        )
        # Beyond a few lines, colour alone no longer tells them apart, and bands would hide them.
        (line,) = ax.plot(steps, middle, label=name, gid=labelling.NAME_ID if name else None)
        if many:
            line.set(color=f"C{i % _COLOURS}", linestyle=_DASHES[(i + i // _COLOURS) % 4])
        ax.fill_between(
            steps, low, high, color=line.get_color(), alpha=0.1 if many else 0.25, linewidth=0
        )
    ax.set(xlabel="generation" if by == "generations" else by, ylabel=measure)
    if legend and any(lines):
        labelling.add_legend(ax, _count_legend_columns(len(lines)))
    return ax
