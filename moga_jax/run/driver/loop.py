"""The driver's loop.

It runs compiled chunks of about half a second, and between them calls on the checkpoint, the
callback, the clock and the bar. A generation's key depends only on its number, so the length of a
chunk never changes a result.
"""

import contextlib
import copy
import functools
import math
import threading
from collections.abc import Iterator, Sequence

import jax

from moga_jax.backend import threads
from moga_jax.model import Status
from moga_jax.results.result import Result
from moga_jax.results.runs import Chunk, Run
from moga_jax.run import advice
from moga_jax.run.driver import clock
from moga_jax.run.driver.asynchronous import AsynchronousGroup
from moga_jax.run.driver.bar import Bar
from moga_jax.run.driver.callback import Callback, call_back
from moga_jax.run.driver.chunking import Chunker
from moga_jax.run.driver.clock import Stopwatch
from moga_jax.run.driver.devices import Placement
from moga_jax.run.driver.groups import Group
from moga_jax.run.driver.host_loop import HostGroup
from moga_jax.run.driver.lookahead import LookaheadGroup
from moga_jax.run.driver.time_fitting import TimeFitter
from moga_jax.storage.checkpoint import Checkpoint

CHUNK_SECONDS = 0.5


class Driver:
    """Takes runs to their ends. Several threads may call `drive`, each with runs of its own."""

    def __init__(
        self, callback: Callback | None, bar: Bar, checkpoint: Checkpoint | None, is_batch: bool
    ) -> None:
        self.callback, self.bar, self._checkpoint = callback, bar, checkpoint
        self.results: dict[int, Result] = {}  # so far, by a run's index
        self.halt = threading.Event()
        self._closed = False  # a thread that was left behind may change nothing more
        self._chunker = Chunker(min(CHUNK_SECONDS, checkpoint.interval if checkpoint else math.inf))
        self.caller = threads.CallerThread(self.halt)  # a callback may draw, or hold a connection
        # One run alone would not earn back the time that this takes to compile.
        self._looks_ahead = is_batch and callback is not None

    def drive(self, runs: Sequence[Run], placement: Placement) -> None:
        """Take runs of one shape to their ends.

        Those that do not fit into a group wait for a free slot.
        """
        waiting, watch = list(runs), Stopwatch()
        while waiting and not self.halt.is_set():
            if waiting[0].task.in_python and not self.caller.is_current():  # after a callback
                return self.caller.run(functools.partial(self.drive, waiting, placement))
            with watch.pause():
                group = self.make_group(waiting[: placement.width], placement, watch)
                waiting = waiting[placement.width :]
                group.start(refills=bool(waiting))
            fitter = TimeFitter(group)
            self._advance(group, fitter, refills=bool(waiting))
            group.drain()
            done = [] if group.is_stale() else [run for run in group.runs if run.ending]
            if done and group.task.finishes and not self.halt.is_set():
                fitter.finish(done, self.halt)
            with watch.pause():
                for run in done:
                    if not self.halt.is_set():
                        self.collect(run)
            waiting = [run for run in group.runs if run not in done] + waiting

    def _advance(self, group: Group, fitter: TimeFitter, refills: bool) -> None:
        """Advance a group until its runs end, or one ends whose slot is needed, or the options
        change."""
        while (going := [run for run in group.runs if not run.ending]) and not self.halt.is_set():
            before, stages = group.watch.take_lap(), self._chunker.advance(group, fitter)
            seconds = [group.watch.take_lap() / len(stages)] * len(stages)
            seconds[0] += before  # such as the last callback's time
            if self._closed:
                return
            record = functools.partial(self._record, group, stages, seconds)
            self.caller.run(record) if self.callback else record()
            if self._checkpoint:
                # A generation of an algorithm for expensive functions is worth a write.
                self._checkpoint.save_if_due(at_once=bool(group.task.options.batch))
            if group.is_stale() or (refills and any(run.ending for run in going)):
                return

    def _record(self, group: Group, stages: list[list[Chunk]], seconds: list[float]) -> None:
        """Record the chunks of each stage in their runs, and call the callback where it is due.
        `seconds` holds the time of each stage."""
        group.watch.take_lap()  # the wait for the callbacks of other runs does not count
        for number, chunks in enumerate(stages):
            if number and (group.is_stale() or group.runs[0].ending):
                return group.rewind()
            spent = seconds[number] + group.watch.take_lap()
            for run, chunk in zip(group.runs, chunks, strict=True):
                if not run.ending:
                    self._record_chunk(run, chunk, spent)

    def _record_chunk(self, run: Run, chunk: Chunk, seconds: float) -> None:
        """Record one run's chunk, call the callback if it is due, and check the run's limits."""
        previous = run.snapshot
        if self._checkpoint:
            self._checkpoint.record_probe(run, chunk.state)
        run.record(chunk, seconds)
        is_due = run.callback_every and run.generation % run.callback_every == 0
        if self.callback is not None and (is_due or chunk.cut or clock.find_ending(run)):
            call_back(self.callback, run, previous and previous.state)
        if chunk.cut:
            run.ending = run.ending or Status.MAX_TIME
        clock.check_limits(run)
        self.bar.update(run)

    def make_group(self, runs: Sequence[Run], placement: Placement, watch: Stopwatch) -> Group:
        """Make the right kind of group for some runs, and compile its programs."""
        task = runs[0].task
        in_python = AsynchronousGroup if task.options.asynchronous else HostGroup
        compiled = LookaheadGroup if self._looks_ahead else Group
        group = (in_python if task.in_python else compiled)(runs, placement, watch)
        if not group.is_compiled():
            with self.bar.show_compiling():
                threads.call_interruptibly(group.compile)
        return group

    @contextlib.contextmanager
    def close_after(self, runs: Sequence[Run]) -> Iterator[None]:
        """After a `with` block, however it ends, give each run its result so far and save the
        checkpoint."""
        try:
            yield
        finally:
            self._closed = True
            self.bar.close()
            for run in runs:
                self.collect(run)
            if self._checkpoint:
                self._checkpoint.save(last=True)

    def collect(self, run: Run) -> None:
        """Make a run's result, and release the memory that the run holds."""
        if run.index not in self.results and (result := run.make_result()):
            self.results[run.index] = advice.add_hint(result)
            # A finished run leaves the device, and any arrays that it has shared with others.
            if self._checkpoint:
                run.snapshot = jax.tree.map(copy.copy, jax.device_get(run.snapshot))
            else:
                run.snapshot, run.logs, run.log.entries = None, [], []
