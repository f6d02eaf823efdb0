"""Measuring the runs of a sweep against each problem's reference point and true front."""

from collections.abc import Mapping, Sequence

import numpy as np

from moga_jax.metrics import indicators
from moga_jax.model import objectives, tables, validation
from moga_jax.results.batch import Batch
from moga_jax.results.grid import ByProblem, Grid
from moga_jax.results.result import Result
from moga_jax.results.study import PartialStudy


def measure_hypervolumes(
    results: Sequence[Result | None],
    grid: Grid,
    seeds: tuple[int, ...],
    given: Mapping[str | None, object],
) -> tuple[ByProblem, np.ndarray]:
    """Return each problem's reference point, of which some are `given`, and (settings, seeds)
    volumes."""
    points, volumes = {}, np.full((len(grid.labels), len(seeds)), np.nan)
    for name, rows in grid.group_by_problem().items():
        cells = (i * len(seeds) + j for i in rows for j in range(len(seeds)))
        runs = {cell: run for cell in cells if (run := results[cell]) is not None}
        points[name] = choose_reference(list(runs.values()), given.get(name))
        for cell, run in runs.items():
            feasible = run.exitflag != -2 and len(run.f)
            volumes.flat[cell] = feasible and indicators.hypervolume(
                run.f, points[name], run.maximize
            )
    return points.get(None, points), volumes


def choose_reference(runs: Sequence[Result], given: object) -> np.ndarray:
    """Return the `given` reference point, or else one beyond the fronts of these runs of one
    problem."""
    if not runs:
        return (
            np.zeros(0) if given is None or tables.read_table(given) else np.asarray(given, float)
        )
    known = max(runs, key=lambda run: run.f.shape[1])
    m = known.f.shape[1] or 1 + max(known.maximize, default=0)
    if given is not None:
        try:
            return read_reference_point(given, known.objectives, m)
        except ValueError as error:
            # A host function's objectives show only now, and the runs are too expensive to throw
            # away.
            validation.warn(f"{error} It needs {m} entries, so the default is used instead.")
    sign = validation.make_signs(known.maximize, m)
    fronts = [run.f for run in runs if run.exitflag != -2 and len(run.f)]
    return (
        indicators.choose_reference_point(np.concatenate([np.zeros((0, m)), *fronts]) * sign) * sign
    )


def warn_if_unreached(runs: Sequence[Result], point: np.ndarray) -> None:
    """Warn if no front dominates the reference point, so that every hypervolume is 0."""
    runs = [run for run in runs if run.exitflag != -2 and len(run.f)]
    sign = validation.make_signs(runs[0].maximize if runs else (), len(point))
    if runs and not any((run.f * sign < point * sign).all(1).any() for run in runs):
        validation.warn(
            f"No front reaches reference_point={point.tolist()}, so every hypervolume is 0. It "
            "must be worse than the fronts in every objective, in your signs, as is "
            f"{choose_reference(runs, None).tolist()}."
        )


def read_reference_point(
    given: object, names: tuple[str, ...] | None, count: int | None
) -> np.ndarray:
    """Read a reference point as a finite vector, in the order of the objectives."""
    point = np.atleast_1d(
        validation.read_vector(
            "reference_point", objectives.arrange_by_objective("reference_point", given, names)
        )
    )
    validation.refuse_entries("reference_point", np.isinf(point), "is infinite. Give a number.")
    if count is not None and len(point) != count:
        raise ValueError(
            f"reference_point has {len(point)} entries, but there are {count} objectives. Give one "
            "for each."
        )
    return point


def read_true_front(given: object, names: tuple[str, ...] | None, count: int | None) -> np.ndarray:
    """Read a true front as (points, objectives)."""
    front = validation.read_array(
        "true_front", objectives.read_objectives("true_front", given, names)[0]
    )
    if front.ndim != 2 or not len(front) or front.shape[1] != (count or front.shape[1]):
        raise ValueError(
            f"true_front must have shape (points, {count or 'objectives'}), not {front.shape}."
        )
    if not np.isfinite(front).all():
        raise ValueError("true_front holds NaN or inf. Leave those points out.")
    return front


def match_fronts(
    results: Sequence[Result | None], grid: Grid, given: Mapping[str | None, object]
) -> ByProblem | None:
    """Check the `given` true fronts against the runs, and return them as `Study.true_front`.

    A host function's objectives show only in the runs, which are too expensive to throw away, so a
    front that does not fit them only causes a warning.
    """
    seeds, found = len(results) // len(grid.labels), {}
    for name, rows in grid.group_by_problem().items() if given else ():
        runs = (run for i in rows for run in results[i * seeds : (i + 1) * seeds])
        known = next((run for run in runs if run and run.f.shape[1]), None)
        shape = (known.objectives, known.f.shape[1]) if known else (None, None)
        try:
            found[name] = read_true_front(given[name], *shape)
        except ValueError as error:
            validation.warn(f"{error} The study goes by the hypervolume instead.")
            return None
    return found.get(None, found or None)


def make_partial_study(
    results: Sequence[Result | None],
    grid: Grid,
    seeds: tuple[int, ...],
    given: Mapping[str | None, object],
    fronts: Mapping[str | None, object],
    gaps: bool,
) -> PartialStudy:
    """Make the study of a sweep of which only some runs have begun."""
    begun = {cell: run for cell, run in enumerate(results) if run is not None}
    scores = measure_hypervolumes(results, grid, seeds, given)
    fields = Batch([*begun.values()]), grid.settings, seeds, *scores, grid.labels, tuple(begun)
    return PartialStudy(*fields, match_fronts(results, grid, fronts), gaps)
