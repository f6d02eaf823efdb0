"""The results of many runs."""

import collections
import contextlib
import dataclasses
import math
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple, overload

import jax
import numpy as np

from moga_jax.backend import PyTree, context
from moga_jax.kernels.survival.truncation import Criteria, select_survivors
from moga_jax.metrics.indicators import choose_reference_point, is_nondominated, measure_volume
from moga_jax.model import stacking, validation
from moga_jax.model.schema import FLAT_SCHEMA, unflatten_rows
from moga_jax.model.tables import Scored
from moga_jax.results import tables
from moga_jax.results.result import Result, format_count, make_attribute_error, name_objective

_LEAST_CLEAR = 3  # standard errors, by which a point is better beyond luck

_FLAGS = {
    1: "converged",
    0: "limit reached",
    -1: "stopped",
    -2: "no feasible point",
    -5: "time limit",
}
_OF_A_RUN = (
    *("generations", "evaluations", "exitflag"),
    *("violation", "seconds", "gradient_evaluations"),
)
_MOST_MEASURED = 500_000  # points; for more, printing would be slow
_MOST_SHOWN = 8  # problems


class _Points(NamedTuple):
    x: np.ndarray
    f: np.ndarray
    run: np.ndarray
    maximize: tuple[int, ...]


class Front(_Points, Scored):
    """The best points of several runs, sorted by the first objective, and the run of each. The
    other attributes are those of a `Result`."""

    objectives: tuple[str, ...] | None = None
    aux: PyTree = None
    standard_errors: np.ndarray | None = None
    outline: str = FLAT_SCHEMA

    @property
    def variables(self) -> PyTree:
        """The points in the structure of the problem's variables."""
        return unflatten_rows(self.outline, self.x)

    def table(self) -> dict[str, np.ndarray]:
        """Return a column for the run, and for each variable, objective and extra output."""
        return tables.prepend_columns(
            {"run": self.run}, tables.tabulate_points(self, self.standard_errors)
        )


class Batch(Sequence[Result], Scored):
    """The results of many runs, in the order asked for."""

    def __init__(self, results: Sequence[Result]) -> None:
        self._results = tuple(results)

    def __len__(self) -> int:
        return len(self._results)

    def __iter__(self) -> Iterator[Result]:
        return iter(self._results)

    @overload
    def __getitem__(self, index: int) -> Result: ...
    @overload
    def __getitem__(self, index: slice) -> "Batch": ...
    def __getitem__(self, index: int | slice) -> "Result | Batch":
        return Batch(self._results[index]) if isinstance(index, slice) else self._results[index]

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> object:
            raise make_attribute_error(
                self, name, "Take one run, runs[0], or the best of all, runs.merge()."
            )

    def _get_result(self) -> Front:
        return self.merge()

    def by_problem(self) -> list["Batch"]:
        """Split the runs into a batch for each different problem, in the order given."""
        found = dict[int, list[Result]]()
        for run in filter(None, self):
            found.setdefault(run.instance, []).append(run)
        return [*map(Batch, found.values())]

    def table(self) -> tables.Table:
        """Return columns with a row for each run, which pandas takes as they are.

        They are `run`; `problem`, its index in `by_problem()`; `seed`; `hypervolume`, to a point
        beyond all the fronts of that problem; the counts of `Study.table`; and the best value of
        each objective, as `best_f[0]` and so on.
        """
        numbers, indices = dict[int, int](), [i for i, run in enumerate(self) if run]
        runs = [self[i] for i in indices]
        problem = np.array([numbers.setdefault(run.instance, len(numbers)) for run in runs], int)
        volumes = np.zeros(len(runs))
        best = collections.defaultdict[str, np.ndarray](lambda: np.full(len(runs), np.nan))
        alike = collections.defaultdict[object, dict[int, Result]](dict)
        for i, run in enumerate(runs):  # an early file does not tell its problems apart
            if run.exitflag != -2 and len(run.f):
                alike[run.instance, run.f.shape[1]][i] = run
        for found in alike.values():
            first = next(iter(found.values()))
            sign = validation.make_signs(first.maximize, first.f.shape[1])
            fronts = [_reorder_objectives(run, first).f * sign for run in found.values()]
            reference = choose_reference_point(np.concatenate(fronts))
            volumes[[*found]] = [measure_volume(f, reference) for f in fronts]
            names = tables.name_objective_columns(first.objectives, len(sign))
            for name, column in zip(names, (sign * [f.min(0) for f in fronts]).T, strict=True):
                best[f"best_{name}"][[*found]] = column
        own = {"run": np.array(indices, int), "problem": problem}
        own |= {"seed": list_seeds([run.seed for run in runs]), "hypervolume": volumes}
        return own | describe_runs(runs) | best

    def merge(self, size: int | None = None) -> Front:
        """Return the feasible points that no point of any run dominates, pruned evenly to `size`.

        Under noise those would be the luckiest. So a point then gives way only to one that is
        better beyond its standard errors, and the values are as unbiased as those of one run.
        """
        size = None if size is None else validation.check_integer("size", size, 2)
        runs = [(i, run) for i, run in enumerate(self) if run and run.exitflag != -2 and len(run.x)]
        if (count := len({run.instance for _, run in runs})) > 1:
            raise ValueError(
                f"These runs solve {count} different problems, which have no common front. Take "
                "each on its own, as in [part.merge() for part in runs.by_problem()]."
            )
        runs = [(i, _reorder_objectives(run, runs[0][1])) for i, run in runs]
        if len({(run.x.shape[1], run.f.shape[1], run.maximize) for _, run in runs}) != 1:
            raise ValueError(
                "merge needs feasible runs, all with the same variables and objectives."
            )
        parts = ((run.x, run.f, np.full(len(run.x), i)) for i, run in runs)
        x, f, origin = map(np.concatenate, zip(*parts, strict=True))
        maximize = runs[0][1].maximize
        signed = f * validation.make_signs(maximize, f.shape[1])
        if all(run.standard_errors is None for _, run in runs):
            errors, kept = None, np.flatnonzero(is_nondominated(signed))
        else:
            known = (
                np.zeros_like(r.f) if r.standard_errors is None else r.standard_errors
                for _, r in runs
            )
            errors = np.concatenate([*known])
            kept = _choose_unbiased(signed, np.nan_to_num(errors), origin)
        for rows in (f, x) if f.shape[1] > 1 else (x,):
            kept = np.sort(kept[np.unique(rows[kept] + 0, axis=0, return_index=True)[1]])
        if size is not None and len(kept) > size:
            with jax.enable_x64(f.dtype == np.float64), context.configure_for_driver():
                chosen = select_survivors(Criteria(signed[kept]), size, True)
            kept = kept[np.asarray(chosen.rows)]
        kept = kept[np.lexsort(f[kept].T[::-1])]
        front = Front(x[kept], f[kept], origin[kept], maximize)
        front.objectives, front.outline = runs[0][1].objectives, runs[0][1].outline
        front.standard_errors = None if errors is None else errors[kept]
        if runs[0][1].aux is not None:
            points = [(run.aux, row) for _, run in runs for row in range(len(run.x))]
            front.aux = stacking.stack_values([stacking.take_rows(*points[i]) for i in kept])
        return front

    def __repr__(self) -> str:
        lines = [f"Batch: {format_count(len(self), 'run')}"]
        if self:
            for label, values in (
                ("generations", [run.generations for run in self]),
                ("front size", [len(run.x) for run in self]),
            ):
                lines.append(
                    f"{label}: median {np.median(values):g}, from {min(values)} to {max(values)}"
                )
        if len(parts := self.by_problem()) > 1:
            lines.append(f"different problems, which by_problem() splits: {len(parts):,}")
        for number, part in enumerate(parts[:_MOST_SHOWN]):
            with contextlib.suppress(ValueError):  # runs that have nothing in common
                found = _describe_agreement(
                    [run for run in part if run.exitflag != -2 and len(run.x)]
                )
                lines += [f"problem {number}: " * (len(parts) > 1) + line for line in found]
        flags = [run.exitflag for run in self]
        lines += [
            f"exitflag {flag} ({name}): {flags.count(flag)}"
            for flag, name in _FLAGS.items()
            if flag in flags
        ]
        return "\n  ".join(lines)


def describe_runs(runs: Sequence[Result]) -> tables.Table:
    """Return the columns that every table of runs has: the front's size, the counts and the
    time."""
    columns = {name: np.array([getattr(run, name) for run in runs]) for name in _OF_A_RUN}
    return {"front_size": np.array([len(run.x) for run in runs])} | columns


def list_seeds(seeds: Sequence[int | None]) -> np.ndarray:
    """Return a column that holds every seed exactly."""
    if None in seeds:
        return stacking.make_object_array(seeds)
    return np.array(seeds, np.uint64 if max(filter(None, seeds), default=0) >> 63 else int)


def _reorder_objectives(run: Result, first: Result) -> Result:
    """Put a run's objectives into the order of the `first` run, where both have the same names."""
    own, names = run.objectives or (), first.objectives or ()
    if own == names or set(own) != set(names):
        return run
    maximize = tuple(sorted(names.index(own[j]) for j in run.maximize))
    order, errors = [*map(own.index, names)], run.standard_errors
    run = dataclasses.replace(run, standard_errors=None if errors is None else errors[:, order])
    return dataclasses.replace(run, f=run.f[:, order], objectives=names, maximize=maximize)


def _describe_agreement(runs: list[Result]) -> list[str]:
    """Describe, in a few lines, how far the runs' fronts differ, which no single run can show."""
    runs = [_reorder_objectives(run, runs[0]) for run in runs]
    if len(runs) < 2 or len({(run.x.shape[1], run.f.shape[1], run.maximize) for run in runs}) > 1:
        return []
    sign = validation.make_signs(runs[0].maximize, runs[0].f.shape[1])
    fronts = [run.f[np.isfinite(run.f).all(1)] * sign for run in runs]
    best, lines = np.array([f.min(0) for f in fronts]), []
    distinct = {(run.population.x.tobytes(), run.history.best.tobytes()) for run in runs}
    if repeats := len(runs) - len(distinct):
        lines.append(f"exact repeats of another run, which confirm nothing: {repeats:,}")
    if 1 < len(sign) <= 4 and sum(map(len, fronts)) <= _MOST_MEASURED:
        everyone = np.concatenate(fronts)
        reference = choose_reference_point(everyone[is_nondominated(everyone)])
        volumes = np.array([measure_volume(f, reference) for f in fronts])
        median, worst = np.percentile(volumes / volumes.max(), [50, 0])
        verdict = "agree" if worst > 0.99 else "differ"
        lines.append(
            f"the runs {verdict}: the median has {median:.1%} of the best one's hypervolume, "
            f"the worst {worst:.1%}"
        )
    for j, (least, median, worst) in enumerate(
        (np.percentile(best, [0, 50, 100], axis=0) * sign).T[:8]
    ):
        lines.append(
            f"best {name_objective(runs[0], j)} of a run: median {median:.4g}, from {least:.4g} to "
            f"{worst:.4g}"
        )
    return lines


def _choose_unbiased(f: np.ndarray, errors: np.ndarray, run: np.ndarray) -> np.ndarray:
    """Choose a mutually non-dominated front from several noisy runs. `f` is to be minimised.

    The non-dominated rows of many noisy runs are those with the luckiest samples. So it starts from
    the first run's front. Another row joins only if, beside each that is kept, it is better in
    some objective by more than the luckiest of so many rows would be.
    """
    clear, kept = max(_LEAST_CLEAR, math.sqrt(2 * math.log(len(f)))), np.flatnonzero(run == run[0])
    for i in range(len(kept), len(f)):
        with np.errstate(invalid="ignore"):  # two infinite values
            beyond_luck = f[kept] - f[i] > clear * np.hypot(errors[kept], errors[i])
        if beyond_luck.any(1).all():
            kept = np.append(kept[(f[kept] < f[i]).any(1)], i)
    return kept
