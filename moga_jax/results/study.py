"""The results of a sweep."""

import collections
import dataclasses
import functools
import math
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from moga_jax.metrics import indicators
from moga_jax.model import stacking, text, validation
from moga_jax.results import comparison
from moga_jax.results.batch import Batch, describe_runs, list_seeds
from moga_jax.results.grid import INSTANCE_AXES, ByProblem, Grid, Labels, Setting
from moga_jax.results.result import Result
from moga_jax.results.tables import Table

_ALPHA = 0.05
_MOST_SHOWN = 8  # reference points
_SUMMARISED = ("hypervolume", "igd", "front_size", "generations", "evaluations", "seconds")
# For each measure that can be compared, 1 if more is better.
_BETTER = {"hypervolume": 1, "igd": -1, "generations": -1, "evaluations": -1, "seconds": -1}


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Study:
    """The outcome of a sweep.

    Attributes:
        runs: Every `Result`: all seeds of the first setting, then of the second, and so on.
        settings: For each setting, the value of each axis. The last axis changes fastest.
        seeds: The seeds that each setting ran. A JAX key is listed as its equivalent number.
        reference_point: The point that every hypervolume is measured to, or a dict with one for
            each named problem or instance.
        hypervolumes: (settings, seeds). A run with no feasible point scores 0, and one that has not
            begun NaN.
        labels: For each setting, the text that stands for each of its values.
        cells: In a partial study, the index in the whole sweep of each of `runs`.
        true_front: The points that IGD is measured from, or a dict as for `reference_point`. None
            if the sweep was given none.
    """

    runs: Batch
    settings: tuple[Setting, ...]
    seeds: tuple[int, ...]
    reference_point: ByProblem
    hypervolumes: np.ndarray
    labels: tuple[Labels, ...]
    cells: tuple[int, ...] | None = None
    true_front: ByProblem | None = None

    @property
    def measure(self) -> str:
        """What settings are judged by: "igd" if the true front is known, or else "hypervolume"."""
        return "hypervolume" if self.true_front is None else "igd"

    @functools.cached_property
    def _igds(self) -> np.ndarray:
        """Each run's inverted generational distance."""
        found, settings = np.zeros(len(self.runs)), self._cells // len(self.seeds)
        for name, rows in self._grid.group_by_problem().items():
            fronts = [run.f[: 0 if run.exitflag == -2 else None] for run in select_runs(self, rows)]
            truth = get_true_fronts(self)[name]
            found[np.isin(settings, rows)] = indicators.measure_igds(fronts, truth)
        return found

    @property
    def _grid(self) -> Grid:
        return Grid(self.settings, self.labels)

    @functools.cached_property
    def _cells(self) -> np.ndarray:
        """The index of each run in the whole sweep."""
        return np.array(range(len(self.runs)) if self.cells is None else self.cells, int)

    def select(self, **settings: object) -> Batch:
        """Return the runs of the settings with these values or labels:
        `select(algorithm="adaptive")`."""
        return select_runs(self, self._grid.find_settings(self._grid.find_labels(settings)))

    def table(self) -> Table:
        """Return columns with a row for each run, in the order of `runs`, which pandas takes as
        they are."""
        setting, seed = np.divmod(self._cells, len(self.seeds))
        table = {name: column[setting] for name, column in self._grid.make_columns().items()}
        table["seed"] = list_seeds(self.seeds)[seed]
        table["hypervolume"] = self.hypervolumes[setting, seed]
        if self.true_front is not None:
            table["igd"] = self._igds.copy()
        return table | describe_runs(self.runs)

    def summary(self) -> Table:
        """Return columns with a row for each setting, which hold quartiles over the seeds.

        They are named like `hypervolume_q1`, `hypervolume_median` and `hypervolume_q3`.
        `feasible_runs` is a count. Runs that were interrupted do not count.
        """
        summary, measured = self._grid.make_columns(), collect_measures(self)
        for name in filter(measured.__contains__, _SUMMARISED):
            found = zip(("q1", "median", "q3"), compute_quartiles(measured[name]), strict=True)
            summary |= {f"{name}_{q}": column for q, column in found}
        return summary | {
            "feasible_runs": (np.nan_to_num(measured["exitflag"], nan=-2) != -2).sum(1)
        }

    def compare(
        self,
        against: object = None,
        *,
        measure: str | None = None,
        alpha: float = _ALPHA,
        **settings: object,
    ) -> Table:
        """Test each setting against the best one on its problem, or against one that you name.

        It is Wilcoxon's signed-rank test, which pairs the runs of a seed, with Holm's correction
        within each problem. The best is picked from the same data, so the correction then counts
        every pair of settings.

        Args:
            against: A label, such as "nsga2", or a dict like `settings`.
            measure: "hypervolume"; or "igd", "generations", "evaluations" or "seconds", the less
                the better. The default is `Study.measure`.
            alpha: The accepted chance of a false alarm on a problem.
            **settings: The baseline's values or labels. Each setting meets the baseline that has
                its own values on the other axes.

        The columns are the axes; `against`; the typical `difference` on a seed, with a confidence
        interval from `low` to `high` at level 1 - `alpha`; `effect_size`, from -1 to 1; the number
        of `pairs`; `p_unadjusted` and `p_value`; and whether the difference is `significant`.
        """
        warn_of_repeats(self.seeds)
        return self._compare(against, measure or self.measure, alpha, settings)

    def _compare(self, against: object, measure: str, alpha: float, settings: Setting) -> Table:
        """Test each setting against its baseline, and return the table of `compare`."""
        grid, values = self._grid, take_measure(self, "measure", measure, _BETTER)
        alpha = validation.check_number("alpha", alpha, 0, 0.5, above=True)
        wanted = grid.find_labels(self._read_baseline(against) | settings)
        for axis in wanted.keys() & INSTANCE_AXES:
            raise ValueError(f"Settings are compared within each problem, so leave {axis} out.")
        merit = np.nan_to_num(compute_quartiles(values)[1] * _BETTER[measure], nan=-np.inf)
        rivals, p = np.zeros(len(values), int), np.ones(len(values))
        for rows in grid.group_by_problem().values():
            named = [grid.labels.index(grid.labels[i] | wanted) for i in rows]
            rivals[rows] = named if wanted else rows[np.argmax(merit[rows])]
        found = [
            comparison.compare_paired(own, values[j], alpha)
            for own, j in zip(values, rivals, strict=True)
        ]
        columns = dict(
            zip(comparison.Difference._fields, map(np.array, zip(*found, strict=True)), strict=True)
        )
        for rows in grid.group_by_problem().values():
            tested = [i for i in rows if rivals[i] != i]
            family = len(tested) if wanted else math.comb(len(rows), 2)
            p[tested] = comparison.correct_by_holm(columns["p_unadjusted"][tested], family)
        titles = stacking.make_object_array([grid.make_title(j) for j in rivals])
        return (
            grid.make_columns()
            | {"against": titles}
            | columns
            | {"p_value": p, "significant": p < alpha}
        )

    def _read_baseline(self, against: object) -> Setting:
        """Turn the argument `against` into a label for each axis that it names."""
        if against is None or isinstance(against, Mapping):
            return dict(against or {})
        grid, label = self._grid, text.make_label(against)
        for i, row in enumerate(grid.labels):
            if grid.make_title(i) == label:
                return {name: row[name] for name in row.keys() - set(INSTANCE_AXES)}
        axes = {name for row in grid.labels for name in row if row[name] == label}
        if len(axes) != 1:
            example = (f"{n}={v!r}" for n, v in grid.labels[0].items() if n not in INSTANCE_AXES)
            raise ValueError(
                f"against={label!r} does not name one setting. Name its axis too, as in "
                f"compare({', '.join(example)})."
            )
        return {axes.pop(): label}

    def __repr__(self) -> str:
        grid, summary = self._grid, self.summary()
        columns = {name: [row[name] for row in grid.labels] for name in grid.labels[0]}
        found = zip(*(summary[f"{self.measure}_{q}"] for q in ("median", "q1", "q3")), strict=True)
        heading = "hypervolume" if self.true_front is None else "IGD"
        columns[f"{heading} (quartiles)"] = [f"{m:.5g} ({a:.5g} to {b:.5g})" for m, a, b in found]
        seeds = len(set(self.seeds))
        notes = ["A seed that is repeated counts once."] * (seeds < len(self.seeds))
        if len(grid.labels) > len(grid.group_by_problem()):
            compared = self._compare(None, self.measure, _ALPHA, {})
            values = collect_measures(self)[self.measure]
            level = ~compared["significant"] & (compared["pairs"] > 0)
            for name, rows in grid.group_by_problem().items():
                worst = 0 if self.true_front is None else np.inf
                if (np.isnan(values[rows]) | (values[rows] == worst)).all():
                    level[rows] = False
                    where = "" if name is None else f" on {name}"
                    notes.append(f"Every {heading}{where} is {worst}, so no setting is the best.")
            columns[""] = ["*" if mark else "" for mark in level]
            notes.append(
                "* is the best, or cannot be told from it with these seeds; see compare()."
            )
            pairs = math.comb(len(grid.labels) // len(grid.group_by_problem()), 2)
            if seeds < (needed := comparison.count_seeds_needed(pairs, _ALPHA)):
                notes.append(f"No difference can show with so few seeds. Run at least {needed}.")
        for name in ("front_size", "generations"):
            columns[name] = [f"{value:g}" for value in summary[f"{name}_median"]]
        if (summary["feasible_runs"] < seeds).any():
            columns["feasible_runs"] = [str(count) for count in summary["feasible_runs"]]
        if (ended := sum(not run.interrupted for run in self.runs)) < self.hypervolumes.size:
            notes.append(
                f"Only {ended:,} of {self.hypervolumes.size:,} runs have ended, and count here."
            )
        cells = [
            [cell.rjust(max(map(len, [n, *c]))) for cell in [n, *c]] for n, c in columns.items()
        ]
        title = f"Study: medians of {seeds} seeds, {self._describe_measure()}"
        return "\n  ".join([title, *("  ".join(row) for row in zip(*cells, strict=True)), *notes])

    def _describe_measure(self) -> str:
        """Say what the printed medians measure, and to which reference point."""
        if self.true_front is not None:
            return "IGD from the true front, where less is better"
        points = get_reference_points(self)
        if len(points) > _MOST_SHOWN:
            return "hypervolume to each problem's own reference_point"
        kind = "estimated " * any(
            len(p) > indicators.MOST_EXACT_OBJECTIVES for p in points.values()
        )
        shown = ", ".join(
            f"({', '.join(f'{value:.6g}' for value in point)})" + f" on {name}" * (name is not None)
            for name, point in points.items()
        )
        return f"{kind}hypervolume to the point {shown}"


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class PartialStudy(Study, Batch):
    """A sweep as far as it has come. It is also a sequence of results, like a `Batch`: of the runs
    that have begun, or with `gaps` of all, with None for the others."""

    gaps: bool = False

    @functools.cached_property
    def _results(self) -> tuple[Result | None, ...]:  # type: ignore[override]
        """The results in the order of the grid, with None for a gap where no run has begun."""
        begun = dict(zip(self._cells.tolist(), self.runs, strict=True))
        return tuple(map(begun.get, range(self.hypervolumes.size) if self.gaps else begun))


def get_grid(study: Study) -> Grid:
    """Return the grid of a study's settings."""
    return study._grid


def select_runs(study: Study, settings: Sequence[int]) -> Batch:
    """Return the runs of the settings with these indices."""
    chosen = np.flatnonzero(np.isin(study._cells // len(study.seeds), settings))
    return Batch([study.runs[i] for i in chosen.tolist()])


def get_reference_points(study: Study) -> dict[str | None, np.ndarray]:
    """Return the reference point of each problem, by its name, which is None if there is one
    problem."""
    return _key_by_problem(study.reference_point)


def get_true_fronts(study: Study) -> dict[str | None, np.ndarray]:
    """Return the true front of each problem, by its name, or nothing if none was given."""
    return {} if study.true_front is None else _key_by_problem(study.true_front)


def _key_by_problem(value: ByProblem) -> dict[str | None, np.ndarray]:
    """Wrap the value for a single problem as `{None: value}`. A dict stays as it is."""
    return dict(value) if isinstance(value, dict) else {None: value}


def take_measure(study: Study, argument: str, name: str, allowed: Iterable[str]) -> np.ndarray:
    """Return the (settings, seeds) values of the measure `name`. An error names the `argument`."""
    if validation.check_choice(argument, name, allowed) == "igd" and study.true_front is None:
        raise ValueError(f'{argument}="igd" needs the true front. Pass true_front= to sweep.')
    return collect_measures(study)[name]


def collect_measures(study: Study) -> Table:
    """Return each column that describes a run, as (settings, seeds).

    NaN is a run that has not ended, or that repeats a seed.
    """
    table, ended = study.table(), np.array([not run.interrupted for run in study.runs], bool)
    names = table.keys() - {"seed", *study.labels[0]}
    found = {name: np.full(study.hypervolumes.shape, np.nan) for name in names}
    repeated = np.ones(len(study.seeds), bool)
    repeated[np.unique(np.array(study.seeds, np.uint64), return_index=True)[1]] = False
    for name, values in found.items():
        values.flat[study._cells[ended]] = table[name][ended]
        values[:, repeated] = np.nan
    return found


def warn_of_repeats(seeds: Sequence[int]) -> None:
    """Warn if a seed comes twice, since its runs count only once."""
    if len(set(seeds)) < len(seeds):
        validation.warn(
            f"seeds repeats {collections.Counter(seeds).most_common(1)[0][0]}. A seed gives the "
            "same run each time, so each seed counts once in the statistics. Give different seeds."
        )


def compute_quartiles(values: np.ndarray) -> np.ndarray:
    """Return the (3, rows) quartiles of each row, without its NaN.

    NumPy's own function takes the rows one by one, and gives NaN beside an infinite value.
    """
    ordered, counts = np.sort(values, 1), (~np.isnan(values)).sum(1)
    positions = np.outer([0.25, 0.5, 0.75], np.maximum(counts - 1, 0))
    rows, share = np.arange(len(values)), positions % 1
    low, high = (ordered[rows, side(positions).astype(int)] for side in (np.floor, np.ceil))
    with np.errstate(invalid="ignore"):
        return np.where(low == high, low, (1 - share) * low + share * high)
