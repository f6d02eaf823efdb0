"""The one driver. It runs compiled chunks of about half a second, and between them sees to the
clock, callbacks, progress and interruptions. A generation's key depends only on its number, so
the length of a chunk never changes a result."""

import concurrent.futures
import contextlib
import dataclasses
import math
import os
import threading
import time
from collections.abc import Callable, Sequence
from operator import attrgetter
from typing import Any

import jax
import numpy as np

from moga_jax.options import Options, island_sizes
from moga_jax.programs import precision
from moga_jax.run import log, task, tiles
from moga_jax.run.progress import Bar, Progress, report
from moga_jax.run.result import Result, make_result, no_result
from moga_jax.run.task import Factory, Job, Task
from moga_jax.state import State, Status

CHUNK_SECONDS = 0.5
# On an accelerator, the dominance matrices of one tile hold at most this many entries.
_TILE_ENTRIES = 2**28

Callback = Callable[[Progress], Any]


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def tile_width(one: Task, runs: int) -> int:
    """How many of `runs` same-shaped runs advance together."""
    if task.platform() == "cpu":
        return 1
    size = one.options.population_size
    most = max(1, _TILE_ENTRIES // (2 * size * max(2 * size, 8 * one.problem.n_var)))
    # Powers of two, so that nearby batch sizes share a program.
    return min(2 ** math.ceil(math.log2(runs)), 2 ** int(math.log2(most)), 1024)


@dataclasses.dataclass
class _Run:
    """One job on its way."""

    index: int
    job: Job
    state: Any = None
    logs: list[log.Log] = dataclasses.field(default_factory=list)
    ending: Status = Status.RUNNING


class Driver:
    """Runs some jobs to their ends. `results` holds what there is so far."""

    def __init__(
        self,
        algorithm: Factory,
        jobs: Sequence[Job],
        callback: Callback | None,
        progress: bool | None,
    ) -> None:
        self.results: list[Result | None] = [None] * len(jobs)
        self._algorithm, self._jobs, self._callback = algorithm, jobs, callback
        limits = [
            0 if job.task.contradiction else int(job.task.options.max_generations) for job in jobs
        ]
        self._bar = Bar(limits, progress)
        self._halt = threading.Event()
        self._pace: dict[int, float] = {}  # for each task, the seconds that a generation last took
        # JAX's settings belong to a thread, and the workers need the caller's.
        self._x64, self._device = jax.enable_x64.value, jax.default_device.value

    def run(self) -> None:
        groups: dict[Any, list[int]] = {}
        for index, job in enumerate(self._jobs):
            if job.task.contradiction:
                self.results[index] = no_result(
                    job.task.contradiction, job.task.problem, job.task.n_objectives()
                )
            else:
                groups.setdefault(job.task.shape, []).append(index)
        with contextlib.closing(self._bar):
            for group in groups.values():
                self._run_group(group)

    def _run_group(self, group: list[int]) -> None:
        """Run jobs that share a compiled program."""
        first = self._jobs[group[0]].task
        # Ordinary Python need not be thread-safe, and a callback may draw or hold state.
        in_turn = first.in_python or self._callback is not None
        width = 1 if in_turn else tile_width(first, len(group))
        parts = [group[start : start + width] for start in range(0, len(group), width)]
        with precision(first.problem):
            # Here, or each worker would compile its own.
            tiles.make_tile(self._algorithm, [self._jobs[i] for i in parts[0]], width).compile()
        if in_turn or len(parts) == 1 or task.platform() != "cpu":
            for indices in parts:
                self._run_tile(indices, width)
            return
        with concurrent.futures.ThreadPoolExecutor(cores(), "moga-jax") as pool:
            try:
                futures = [pool.submit(self._run_tile, indices, width) for indices in parts]
                for future in concurrent.futures.as_completed(futures):
                    future.result()
            except BaseException:
                self._halt.set()
                pool.shutdown(cancel_futures=True)
                raise

    def _run_tile(self, indices: list[int], width: int) -> None:
        runs = [_Run(index, self._jobs[index]) for index in indices]
        problem = runs[0].job.task.problem
        with jax.enable_x64(self._x64), jax.default_device(self._device), precision(problem):
            try:
                self._advance_to_end(runs, width)
            finally:
                for run in runs:
                    if run.logs:
                        ending = run.ending or Status.INTERRUPTED
                        self.results[run.index] = make_result(
                            run.state, ending, log.history(run.logs), run.job.task.problem
                        )

    def _advance_to_end(self, runs: list[_Run], width: int) -> None:
        tile = tiles.make_tile(self._algorithm, [run.job for run in runs], width)
        tile.start()
        started, tile.compile_seconds, seconds = time.perf_counter(), 0.0, 0.0
        while (going := [run for run in runs if not run.ending]) and not self._halt.is_set():
            paced = id(runs[0].job.task)
            spare = min(run.job.task.max_time for run in going) - seconds
            length = int(min(CHUNK_SECONDS, spare) / self._pace.get(paced, math.inf))
            length = 1 if self._callback else min(max(length, 1), tiles.MOST_GENERATIONS)
            before = time.perf_counter()
            logs = tile.advance([0 if run.ending else length for run in runs])
            now = time.perf_counter()
            self._pace[paced] = max(now - before, 1e-9) / max(len(new.figures) for new in logs)
            seconds = now - started - tile.compile_seconds
            for run, state, new, generation in zip(
                runs, tile.states, logs, tile.generations, strict=True
            ):
                if run.ending:
                    continue
                previous, run.state = run.state, state
                run.logs.append(new)
                if self._callback is not None:
                    tile = self._call_back(self._callback, run, tile, previous, seconds)
                run.ending = run.ending or Status(np.asarray(run.state.status).item())
                if not run.ending and seconds >= run.job.task.max_time:
                    run.ending = Status.MAX_TIME
                self._bar.update(run.index, generation, bool(run.ending))
        if runs[0].job.task.options.local_search is not None and not self._halt.is_set():
            tile.finish()
            for run, state in zip(runs, tile.states, strict=True):
                run.state = state

    def _call_back(
        self,
        callback: Callback,
        run: _Run,
        tile: tiles.Tile,
        previous: State | None,
        seconds: float,
    ) -> tiles.Tile:
        """Report to the callback, and give the tile to go on with."""
        answer = callback(report(run.index, run.job, previous, run.state, seconds))
        if isinstance(answer, Options):
            old = run.job.task
            if any(
                read(answer) != read(old.options)
                for read in (island_sizes, attrgetter("archive_size"))
            ):
                raise ValueError(
                    "A callback cannot change population_size, subpopulations or archive_size."
                )
            tile = tile.resume(run.state, Task.of(old.problem, answer))
            run.job, run.state = tile.jobs[0], tile.states[0]
        elif isinstance(answer, bool | np.bool_ | jax.Array) and answer:
            run.ending = Status.CALLBACK
        return tile
