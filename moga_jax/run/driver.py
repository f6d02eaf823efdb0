"""The one driver. It runs compiled chunks of about half a second, and between them sees to the
clock, callbacks, progress and interruptions. A generation's key depends only on its number, so
the length of a chunk never changes a result."""

import concurrent.futures
import contextlib
import math
import os
import threading
import time
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from moga_jax.problem import signs
from moga_jax.programs import precision
from moga_jax.run import chunks
from moga_jax.run.chunks import Factory, HostTile, Job, Log, Task, Tile
from moga_jax.run.progress import Bar, Progress
from moga_jax.run.result import Population, Result, make_result
from moga_jax.state import State, Status

CHUNK_SECONDS = 0.5
# On an accelerator, the dominance matrices of one tile hold at most this many entries.
_TILE_ENTRIES = 2**28

Callback = Callable[[Progress], Any]


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def tile_width(task: Task, runs: int) -> int:
    """How many of `runs` same-shaped runs advance together."""
    if task.problem.host or chunks.platform() == "cpu":
        return 1
    size = task.options.population_size
    most = max(1, _TILE_ENTRIES // (2 * size * max(2 * size, 8 * task.problem.n_var)))
    # Powers of two, so that nearby batch sizes share a program.
    return min(2 ** math.ceil(math.log2(runs)), 2 ** int(math.log2(most)), 1024)


def _by_shape(jobs: Sequence[Job]) -> list[list[int]]:
    """The indices of the jobs, grouped by the compiled program that they need."""
    groups: dict[Any, list[int]] = {}
    for index, job in enumerate(jobs):
        groups.setdefault(job.task.shape, []).append(index)
    return list(groups.values())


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
        self._bar = Bar([int(job.task.options.max_generations) for job in jobs], progress)
        self._halt = threading.Event()
        self._pace: dict[int, float] = {}  # for each task, the seconds that a generation last took
        # JAX's settings belong to a thread, and the workers need the caller's.
        self._x64, self._device = jax.config.jax_enable_x64, jax.config.jax_default_device

    def run(self) -> None:
        with contextlib.closing(self._bar):
            for group in _by_shape(self._jobs):
                self._run_group(group)

    def _run_group(self, group: list[int]) -> None:
        task = self._jobs[group[0]].task
        width = tile_width(task, len(group))
        tiles = [group[start : start + width] for start in range(0, len(group), width)]
        with precision(task.problem):
            self._tile(tiles[0], width).compile()  # here, or each worker would compile its own
        # A host function need not be thread-safe, and a callback may draw or hold state.
        alone = task.problem.host or self._callback is not None or chunks.platform() != "cpu"
        if alone or len(tiles) == 1:
            for indices in tiles:
                self._run_tile(indices, width)
            return
        with concurrent.futures.ThreadPoolExecutor(cores(), "moga-jax") as pool:
            try:
                futures = [pool.submit(self._run_tile, indices, width) for indices in tiles]
                for future in concurrent.futures.as_completed(futures):
                    future.result()
            except BaseException:
                self._halt.set()
                pool.shutdown(cancel_futures=True)
                raise

    def _tile(self, indices: list[int], width: int) -> Tile:
        jobs = [self._jobs[index] for index in indices]
        return (HostTile if jobs[0].task.problem.host else Tile)(self._algorithm, jobs, width)

    def _run_tile(self, indices: list[int], width: int) -> None:
        problem = self._jobs[indices[0]].task.problem
        with jax.enable_x64(self._x64), jax.default_device(self._device), precision(problem):
            tile = self._tile(indices, width)
            tile.start()
            logs: list[list[Log]] = [[] for _ in indices]
            endings = [Status.RUNNING] * len(indices)
            try:
                self._advance_to_end(tile, indices, logs, endings)
            finally:
                for index, state, log, ending in zip(
                    indices, tile.states, logs, endings, strict=True
                ):
                    if log:
                        sign = signs(self._jobs[index].task.problem, state.f.shape[1])
                        ending = ending or Status.INTERRUPTED
                        self.results[index] = make_result(state, ending, chunks.history(log), sign)

    def _advance_to_end(
        self, tile: Tile, indices: list[int], logs: list[list[Log]], endings: list[Status]
    ) -> None:
        started = now = time.perf_counter()
        tasks = [job.task for job in tile.jobs]
        while not all(endings) and not self._halt.is_set():
            limits = (task.max_time for task, end in zip(tasks, endings, strict=True) if not end)
            seconds = min(CHUNK_SECONDS, min(limits) - (now - started))
            length = int(seconds / self._pace.get(id(tasks[0]), math.inf))
            length = 1 if self._callback else min(max(length, 1), chunks.MOST_GENERATIONS)
            before = time.perf_counter()
            new_logs = tile.advance([0 if ending else length for ending in endings])
            now = time.perf_counter()
            self._pace[id(tasks[0])] = max(now - before, 1e-9) / max(
                len(log[0]) for log in new_logs
            )
            for i, (index, state) in enumerate(zip(indices, tile.states, strict=True)):
                if not endings[i]:
                    logs[i].append(new_logs[i])
                    endings[i] = self._ending(index, state, now - started)
                    self._bar.update(index, tile.generations[i], bool(endings[i]))

    def _ending(self, index: int, state: State, seconds: float) -> Status:
        """Why the run stops here, or RUNNING."""
        status = Status(np.asarray(state.status).item())
        if self._callback is not None:
            counts = int(state.generation), int(state.evaluations)
            report = Progress(index, *counts, seconds, float(state.spread), Population.of(state))
            answer = self._callback(report)
            if isinstance(answer, bool | np.bool_ | jax.Array) and answer:
                return Status.CALLBACK
        if not status and seconds >= self._jobs[index].task.max_time:
            return Status.MAX_TIME
        return status
