"""The progress bar."""

import contextlib
import sys
import threading
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

from moga_jax.model import INT_MAX
from moga_jax.results.runs import Run

if TYPE_CHECKING:
    from tqdm import tqdm as Tqdm


class Bar:
    """One bar over the generations of all runs. A run that stops early counts in full."""

    def __init__(self, runs: Sequence[Run], show: bool | None) -> None:
        limits = {
            r.index: 0 if r.task.contradiction else int(r.task.options.max_generations)
            for r in runs
        }
        self._limits, self._done, self._finished = limits, dict.fromkeys(limits, 0), 0
        self._lock, self._compiling = threading.Lock(), 0
        self._bar: Tqdm | None = None
        notebook = "ipykernel" in sys.modules
        watched = notebook or bool(sys.stderr and sys.stderr.isatty())
        if watched if show is None else show:
            from tqdm import tqdm

            total = None if INT_MAX in limits.values() else sum(limits.values())
            delay = 0 if show else 1
            leave = bool(show) or notebook  # where an erased bar would leave an empty red box
            self._bar = tqdm(total=total, unit=" generations", delay=delay, miniters=0, leave=leave)

    def update(self, run: Run) -> None:
        """Advance the bar to where a run stands."""
        if self._bar is None:
            return
        with self._lock:
            done = self._limits[run.index] if run.ending and self._bar.total else run.generation
            self._finished += bool(run.ending)
            self._describe(self._bar)
            self._bar.update(done - self._done[run.index])
            self._done[run.index] = done

    def _describe(self, bar: "Tqdm") -> None:
        """Show the count of finished runs beside the bar, and whether anything is compiling."""
        runs = [f"{self._finished}/{len(self._limits)} runs"] * (len(self._limits) > 1)
        bar.set_postfix_str(", ".join(runs + ["compiling"] * bool(self._compiling)), False)

    @contextlib.contextmanager
    def show_compiling(self) -> Iterator[None]:
        """Show "compiling" beside the bar for the length of a `with` block."""
        self._count_compilations(1)
        try:
            yield
        finally:
            self._count_compilations(-1)

    def _count_compilations(self, change: int) -> None:
        """Add to the number of compilations under way, and redraw the bar."""
        with self._lock:
            self._compiling += change
        self.refresh(at_once=True)

    def refresh(self, at_once: bool = False) -> None:
        """Draw the bar although nothing has advanced."""
        if self._bar is not None:
            with self._lock:
                self._describe(self._bar)
                if at_once and not self._bar.delay:
                    self._bar.refresh()
                self._bar.update(0)

    def close(self) -> None:
        """Finish the bar, if one is shown."""
        if self._bar is not None:
            self._bar.close()
