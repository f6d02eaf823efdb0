"""Comparing settings: every combination, on the same seeds, scored against one point."""

import dataclasses
import itertools
from collections.abc import Iterable
from typing import Any

import numpy as np

from moga_jax import indicators, settings, validation
from moga_jax.nsga2 import nsga2
from moga_jax.options import Options, brief
from moga_jax.problem import Problem, signs
from moga_jax.run.batch import Batch
from moga_jax.run.driver import Callback
from moga_jax.run.launch import run_jobs
from moga_jax.run.minimize import all_seed_words
from moga_jax.run.storage.checkpoint import checkpoint_for
from moga_jax.run.task import Factory, Job, Task, seed_number

_SUMMARISED = ("hypervolume", "front_size", "generations", "evaluations")


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Study:
    """The outcome of a sweep.

    Attributes:
        runs: Every `Result`: all seeds of the first setting, then of the second, and so on.
        settings: For each setting, the value of each axis. The last axis changes fastest.
        seeds: The seeds that each setting ran. A JAX key is listed as its equivalent number.
        reference_point: The one point that every hypervolume is measured to.
        hypervolumes: (settings, seeds). A run with no feasible point scores 0.
    """

    runs: Batch
    settings: tuple[dict[str, Any], ...]
    seeds: tuple[int, ...]
    reference_point: np.ndarray
    hypervolumes: np.ndarray

    def table(self) -> dict[str, np.ndarray]:
        """Columns with a row for each run, in the order of `runs`. pandas takes it as it is."""
        table = {name: np.repeat(values, len(self.seeds)) for name, values in self._axes().items()}
        table["seed"] = np.tile(
            np.array(self.seeds, np.uint64 if max(self.seeds) >> 63 else int), len(self.settings)
        )
        table["hypervolume"] = self.hypervolumes.flatten()
        table["front_size"] = np.array([len(run.x) for run in self.runs])
        for name in ("generations", "evaluations", "exitflag", "violation"):
            table[name] = np.array([getattr(run, name) for run in self.runs])
        return table

    def summary(self) -> dict[str, np.ndarray]:
        """Columns with a row for each setting: quartiles over the seeds, as `hypervolume_q1`,
        `hypervolume_median` and `hypervolume_q3`, and the number of `feasible_runs`."""
        table, summary, shape = self.table(), self._axes(), self.hypervolumes.shape
        for name in _SUMMARISED:
            quartiles = np.percentile(table[name].reshape(shape), [25, 50, 75], axis=1)
            summary |= {
                f"{name}_{q}": v for q, v in zip(("q1", "median", "q3"), quartiles, strict=True)
            }
        return summary | {"feasible_runs": (table["exitflag"] != -2).reshape(shape).sum(1)}

    def _axes(self) -> dict[str, np.ndarray]:
        axes = {}
        for name in self.settings[0]:
            values = [setting[name] for setting in self.settings]
            plain = all(isinstance(value, int | float | np.number) for value in values)
            axes[name] = np.array(values) if plain else np.fromiter(values, object)
        return axes

    def __repr__(self) -> str:
        summary = self.summary()
        columns = {name: [brief(s[name]) for s in self.settings] for name in self.settings[0]}
        quartiles = (summary[f"hypervolume_{q}"] for q in ("median", "q1", "q3"))
        columns["hypervolume (quartiles)"] = [
            f"{m:.5g} ({a:.5g} to {b:.5g})" for m, a, b in zip(*quartiles, strict=True)
        ]
        for name in ("front_size", "generations"):
            columns[name] = [f"{value:g}" for value in summary[f"{name}_median"]]
        if (summary["feasible_runs"] < len(self.seeds)).any():
            columns["feasible_runs"] = [str(count) for count in summary["feasible_runs"]]
        cells = [
            [cell.rjust(max(map(len, [n, *c]))) for cell in [n, *c]] for n, c in columns.items()
        ]
        point = ", ".join(f"{value:.6g}" for value in self.reference_point)
        title = f"Study: medians of {len(self.seeds)} seeds, hypervolume to the point ({point})"
        return "\n  ".join([title, *("  ".join(row) for row in zip(*cells, strict=True))])


def sweep(
    problem: Problem,
    options: Options | None = None,
    *,
    seeds: Any = range(10),
    reference_point: Any = None,
    algorithm: Factory = nsga2,
    callback: Callback | None = None,
    progress: bool | None = None,
    checkpoint: Any = None,
    checkpoint_interval: float = 60.0,
    **axes: Any,
) -> Study:
    """Run every combination of some options on the same seeds.

    Args:
        problem: What to optimise.
        options: The settings that do not vary.
        seeds: Whole numbers or JAX keys.
        reference_point: For the hypervolume, in the user's signs. The default lies a tenth of
            the range beyond the worst value of each objective over all the fronts.
        algorithm: As for `minimize`.
        callback: As for `minimize_batch`.
        progress: As for `minimize`.
        checkpoint: As for `minimize_batch`.
        checkpoint_interval: As for `minimize`.
        **axes: Any option, with the values to try: `pareto_fraction=[0.2, 0.5]`.
    """
    problem, options = settings.checked_pair(problem, options)
    values = {name: _axis(name, axis) for name, axis in axes.items()}
    grid = tuple(dict(zip(values, row, strict=True)) for row in itertools.product(*values.values()))
    tasks = [Task.of(problem, options.replace(**setting)) for setting in grid]
    keys = all_seed_words(seeds, tasks)
    file = checkpoint_for(checkpoint, checkpoint_interval)
    if reference_point is not None:
        reference_point = np.atleast_1d(validation.vector("reference_point", reference_point))
        indicators.hypervolume([], reference_point)
        if not problem.host:
            _check_length(reference_point, tasks[0].n_objectives())

    runs = run_jobs(
        [Job(task, key) for task in tasks for key in keys], algorithm, callback, progress, file
    )
    sign = signs(problem, runs[0].f.shape[1])
    fronts = [run.f if run.exitflag != -2 else run.f[:0] for run in runs]
    if reference_point is not None and len(reference_point) != len(sign):
        # A host function's length shows only now, and the runs are too dear to throw away.
        validation.warn(
            f"reference_point needs {len(sign)} entries, so the default is used instead."
        )
        reference_point = None
    if reference_point is None:
        reference_point = _beyond(np.concatenate(fronts) * sign) * sign
    volumes = [indicators.hypervolume(front, reference_point, sign < 0) for front in fronts]
    numbers = tuple(map(seed_number, keys))
    return Study(runs, grid, numbers, reference_point, np.reshape(volumes, (len(grid), len(keys))))


def _axis(name: str, values: Any) -> list[Any]:
    validation.check_names("Options", [name], Options._static + Options._traced)
    if isinstance(values, str) or not isinstance(values, Iterable) or not (listed := list(values)):
        raise TypeError(
            f"{name} must list the values to try, such as {name}=[...], not {values!r}."
        )
    return [value.item() if getattr(value, "ndim", None) == 0 else value for value in listed]


def _check_length(reference_point: np.ndarray, n_objectives: int) -> None:
    if len(reference_point) != n_objectives:
        raise ValueError(
            f"reference_point has {len(reference_point)} entries, but there are {n_objectives} "
            "objectives. Give one for each."
        )


def _beyond(f: np.ndarray) -> np.ndarray:
    """A point that every finite row dominates."""
    f = f[np.isfinite(f).all(1)].astype(np.float64)
    if not len(f):
        return np.zeros(f.shape[1])
    span = np.ptp(f, axis=0)
    return f.max(0) + 0.1 * np.where(span > 0, span, np.maximum(np.abs(f[0]), 1))
