"""The results of a sweep."""

import dataclasses
from typing import Any

import numpy as np

from moga_jax.model.options import brief
from moga_jax.ranking.indicators import MOST_EXACT_OBJECTIVES
from moga_jax.run.results.batch import Batch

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
        kind = "estimated " * (len(self.reference_point) > MOST_EXACT_OBJECTIVES)
        title = (
            f"Study: medians of {len(self.seeds)} seeds, {kind}hypervolume to the point ({point})"
        )
        return "\n  ".join([title, *("  ".join(row) for row in zip(*cells, strict=True))])
