"""The results of many runs."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, overload

import jax
import numpy as np

from moga_jax.model import validation
from moga_jax.ranking.indicators import nondominated
from moga_jax.ranking.survival import choose
from moga_jax.run.results.result import Result, counted, missing_attribute

_FLAGS = {
    1: "converged",
    0: "limit reached",
    -1: "stopped",
    -2: "no feasible point",
    -5: "time limit",
}


class Front(NamedTuple):
    """The best points of several runs, sorted by the first objective, and the run of each."""

    x: np.ndarray
    f: np.ndarray
    run: np.ndarray
    maximize: tuple[int, ...]


class Batch(Sequence[Result]):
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
    def __getitem__(self, index: Any) -> Any:
        return Batch(self._results[index]) if isinstance(index, slice) else self._results[index]

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            raise missing_attribute(
                self, name, "Take one run, runs[0], or the best of all, runs.merge()."
            )

    def merge(self, size: int | None = None) -> Front:
        """The feasible points that no point of any run dominates, thinned evenly to `size`."""
        size = None if size is None else validation.whole("size", size, 2)
        runs = [(i, run) for i, run in enumerate(self) if run.exitflag != -2]
        if len({(run.x.shape[1], run.f.shape[1], run.maximize) for _, run in runs}) != 1:
            raise ValueError(
                "merge needs feasible runs, all with the same variables and objectives."
            )
        parts = ((run.x, run.f, np.full(len(run.x), i)) for i, run in runs)
        x, f, origin = map(np.concatenate, zip(*parts, strict=True))
        maximize = runs[0][1].maximize
        signed = f * validation.signs(maximize, f.shape[1])
        kept = np.flatnonzero(nondominated(signed))
        for rows in (f, x) if f.shape[1] > 1 else (x,):
            kept = np.sort(kept[np.unique(rows[kept] + 0, axis=0, return_index=True)[1]])
        if size is not None and len(kept) > size:
            with jax.enable_x64(f.dtype == np.float64):
                chosen = choose(signed[kept], None, None, None, np.ones((), f.dtype), size, True)
            kept = kept[np.asarray(chosen.kept)]
        kept = kept[np.lexsort(f[kept].T[::-1])]
        return Front(x[kept], f[kept], origin[kept], maximize)

    def __repr__(self) -> str:
        lines = [f"Batch: {counted(len(self), 'run')}"]
        if self:
            for label, values in (
                ("generations", [run.generations for run in self]),
                ("front size", [len(run.x) for run in self]),
            ):
                lines.append(
                    f"{label}: median {np.median(values):g}, from {min(values)} to {max(values)}"
                )
        flags = [run.exitflag for run in self]
        lines += [
            f"exitflag {flag} ({name}): {flags.count(flag)}"
            for flag, name in _FLAGS.items()
            if flag in flags
        ]
        return "\n  ".join(lines)
