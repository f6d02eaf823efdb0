"""The one driver. It runs compiled chunks of about half a second, and between them sees to the
clock, callbacks, progress and interruptions. A generation's key depends only on its number, so
the length of a chunk never changes a result."""

import concurrent.futures
import functools
import math
import threading
import time
from collections.abc import Callable, Hashable, Iterator, Sequence
from operator import attrgetter
from typing import Any

import jax
import numpy as np

from moga_jax.backend import context, machine
from moga_jax.engine.programs import precision
from moga_jax.model import Options, State, Status
from moga_jax.model.options import island_sizes
from moga_jax.run.driver import devices, schedule
from moga_jax.run.driver.devices import Plan
from moga_jax.run.driver.groups import Group
from moga_jax.run.driver.progress import Bar, Progress, report
from moga_jax.run.driver.schedule import Part
from moga_jax.run.results import log
from moga_jax.run.results.log import Log
from moga_jax.run.results.result import Result, no_result
from moga_jax.run.runs import Run, Snapshot
from moga_jax.run.storage.checkpoint import Checkpoint
from moga_jax.run.task import Task

CHUNK_SECONDS = 0.5
_GRACE_SECONDS = 0.6  # for the chunks under way at an interruption

Callback = Callable[[Progress], Any]


class Driver:
    """Takes some runs to their ends. `results` holds what there is so far, by a run's index."""

    def __init__(
        self,
        runs: Sequence[Run],
        callback: Callback | None,
        progress: bool | None,
        checkpoint: Checkpoint | None,
    ) -> None:
        self.results: dict[int, Result] = {}
        self._runs = runs
        self._callback, self._checkpoint = callback, checkpoint
        limits = {
            run.index: 0
            if run.job.task.contradiction
            else int(run.job.task.options.max_generations)
            for run in runs
        }
        self._bar = Bar(limits, progress)
        self._halt = threading.Event()
        self._chunk_seconds = min(CHUNK_SECONDS, checkpoint.interval if checkpoint else math.inf)
        self._pace: dict[Task, float] = {}  # the seconds that a run's generation last took
        self._closed = False  # a worker that was left behind may change nothing more

    def run(self) -> None:
        by_shape: dict[Hashable, list[Run]] = {}
        try:
            for run in self._runs:
                task = run.job.task
                run.check_limits()
                if task.contradiction:
                    found = no_result(task.contradiction, task.problem, task.n_objectives())
                    self.results[run.index] = found
                elif run.snapshot and run.ending and (run.snapshot.final or not task.finishes):
                    self._collect(run)
                    self._bar.update(run.index, self.results[run.index].generations, True)
                else:
                    by_shape.setdefault(task.shape, []).append(run)
            self._run_all(list(by_shape.values()))
        finally:
            self._closed = True
            self._bar.close()
            for run in self._runs:
                self._collect(run)
            if self._checkpoint:
                self._checkpoint.save()

    def _collect(self, run: Run) -> None:
        if run.index not in self.results and (result := run.result()):
            self.results[run.index] = result
            # A finished run leaves the device.
            if self._checkpoint:
                run.snapshot = jax.device_get(run.snapshot)
            else:
                run.snapshot, run.logs = None, []

    def _run_all(self, shapes: list[list[Run]]) -> None:
        """Workers take the parts in order, while other threads compile the shapes that are to
        come."""
        serial, parallel = list[Part](), list[Part]()
        firsts: list[Part] = []
        for alike in shapes:
            # Ordinary Python need not be thread-safe, and a callback may draw or hold state.
            in_order = alike[0].job.task.in_python or self._callback is not None
            parts = schedule.parts(alike, in_order)
            (serial if in_order else parallel).extend(parts)
            firsts.append(parts[0])
        workers = []
        try:
            ahead = iter(firsts[1:])
            for _ in range(min(len(firsts) - 1, max(machine.cores() - 1, 1))):
                context.started(functools.partial(self._work, ahead, self._compile))
            counts = (devices.threads(part.runs[0].job.task, part.plan) for part in firsts)
            work = functools.partial(self._work, iter(parallel), self._advance_to_end)
            for _ in range(min([len(parallel), *counts])):
                workers.append(context.started(work))
            for worker in context.finished(workers, self._bar.refresh):
                worker.result()
            self._work(iter(serial), self._advance_to_end)
        except BaseException:
            self._halt.set()
            concurrent.futures.wait(workers, _GRACE_SECONDS)
            raise

    def _work(self, waiting: Iterator[Part], job: Callable[[Part], object]) -> None:
        for part in waiting:
            if self._halt.is_set():
                return
            with precision(part.runs[0].job.task.problem):
                job(part)

    def _compile(self, part: Part) -> Group:
        first = part.runs[: part.plan.width if part.plan.runs_per_device > 1 else None]
        group = schedule.make_group([run.job for run in first], part.plan)
        if not group.is_compiled():
            with self._bar.compiling():
                context.interruptibly(group.compile)
        return group

    def _chunk_length(self, going: list[Run]) -> int:
        pace = self._pace.get(going[0].job.task, math.inf)
        length = int(min(self._chunk_seconds, _spare_seconds(going)) / pace)
        longest = min(log.longest_chunk(task.options) for task in {run.job.task for run in going})
        return 1 if self._callback else min(max(length, 1), longest)

    def _advance_to_end(self, part: Part) -> None:
        if part.plan.runs_per_device == 1:
            return self._advance(part)
        runs, waiting = list[Run](), part.runs
        while waiting and not self._halt.is_set():
            runs = [run for run in runs if not run.ending]
            room = part.plan.width - len(runs)
            runs, waiting = runs + waiting[:room], waiting[room:]
            self._advance(Part(runs, part.plan), make_room=bool(waiting))

    def _advance(self, part: Part, make_room: bool = False) -> None:
        """To the runs' ends, or with `make_room` until a chunk has ended some."""
        runs, group = part.runs, self._compile(part)
        group.start([run.snapshot for run in runs])
        if make_room:
            group.make_room()
        last, group.compile_seconds = time.perf_counter(), 0.0
        while (going := [run for run in runs if not run.ending]) and not self._halt.is_set():
            length, before = self._chunk_length(going), time.perf_counter()
            # A generation of gradient steps takes far longer than the rest, so it goes alone.
            chosen = {run.index for run in going}
            if not (plain := group.plain_generations([run.index in chosen for run in runs])):
                group.fit_search_into(_spare_seconds(going))
            logs = group.advance(
                [max(min(length, plain), 1) * (run.index in chosen) for run in runs]
            )
            now = time.perf_counter()
            if self._closed:
                return
            pace = max(now - before, 1e-9) / max(len(new.figures) for new in logs)
            if plain:
                self._pace.update(dict.fromkeys((run.job.task for run in runs), pace))
            seconds = now - last - group.compile_seconds
            last, group.compile_seconds = now, 0.0
            for i, run in enumerate(runs):
                if run.index in chosen:
                    group = self._record(run, group, i, logs[i], seconds)
            if self._checkpoint:
                self._checkpoint.save_if_due()
            if make_room and any(run.ending for run in runs):
                break
        if not self._halt.is_set():
            self._finish([run for run in runs if run.ending], group)

    def _record(self, run: Run, group: Group, row: int, new: Log, seconds: float) -> Group:
        """Take note of a run's chunk, and give the group to go on with."""
        previous, state = run.snapshot, group.states[row]
        if self._checkpoint:
            self._checkpoint.learn(run, state, group.first_call)
        run.logs.append(new)
        seconds += previous.seconds if previous else 0
        run.snapshot = Snapshot(
            state, seconds, group.asked[row], bool(previous and previous.steered)
        )
        if self._callback is not None:
            group = self._call_back(self._callback, run, group, previous and previous.state)
        run.check_limits()
        self._bar.update(run.index, group.generations[row], bool(run.ending))
        return group

    def _finish(self, runs: list[Run], group: Group) -> None:
        task, spare = runs[0].job.task, _spare_seconds(runs)
        if task.problem.stochastic or (task.finishes and spare > 0):
            started, group.compile_seconds = time.perf_counter(), 0.0
            if task.problem.stochastic:
                group.fit_scoring_into(min(run.last_evaluation() for run in runs))
            finals, whole = group.finish(spare)
            seconds = time.perf_counter() - started - group.compile_seconds
            for run, state in zip(runs, finals, strict=True):
                at = run.snapshot
                run.snapshot = at and at._replace(final=state, seconds=at.seconds + seconds)
                run.ending = run.ending if whole else Status.MAX_TIME
        elif task.finishes:
            for run in (run for run in runs if run.job.task.options.local_search.final_steps):
                run.ending = Status.MAX_TIME  # none was left for the last search
        for run in runs:
            if not self._closed:
                self._collect(run)

    def _call_back(
        self, callback: Callback, run: Run, group: Group, previous: State | None
    ) -> Group:
        """Report to the callback, and give the group to go on with."""
        snapshot: Any = run.snapshot
        answer = callback(report(run, previous))
        if isinstance(answer, Options):
            old = run.job.task
            shapes = attrgetter(
                "archive_size", "external_size", "constraint_handling", "record_every"
            )
            changed = (read(answer) != read(old.options) for read in (island_sizes, shapes))
            if any(changed) or answer.keep_evaluations != old.keeps:
                raise ValueError(
                    "A callback cannot change population_size, subpopulations, archive_size, "
                    "external_size, constraint_handling, record_every or keep_evaluations."
                )
            new = Task.of(old.problem, answer, old.algorithm, old.programs, old.name)
            new.check()
            earlier, jobs = group, [run.job._replace(task=new)]
            group = schedule.make_group(jobs, Plan())
            group.take_over(snapshot.state, earlier)
            run.job = group.jobs[0]
            run.snapshot = Snapshot(group.states[0], snapshot.seconds, None, True)
        elif isinstance(answer, bool | np.bool_ | jax.Array) and answer:
            run.ending = Status.CALLBACK
        return group


def _spare_seconds(runs: list[Run]) -> float:
    return min(run.seconds_to_search() for run in runs)
