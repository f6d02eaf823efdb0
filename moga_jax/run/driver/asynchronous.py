"""The host loop for `Options(asynchronous=True)`, in which no worker waits for another.

A generation is the next so many answers, in whatever order they come. A new point is bred from the
state that would follow if the answers so far were told now. That runs on a thread of its own, so
answers are logged and workers are served meanwhile.

`surrogate` keeps away from the points under way. The calls under way at a stop may add a
generation, and a callback that changes the options makes the run wait for them. A resumed run keeps
every answer, but takes another course.
"""

import math
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from typing import TypeVar

import numpy as np

from moga_jax.backend import PyTree, threads
from moga_jax.engine import features
from moga_jax.evaluation.host import Call, HostEvaluator
from moga_jax.evaluation.log import Entry, Position
from moga_jax.evaluation.workers import pool
from moga_jax.model import Scores, State
from moga_jax.results.history import HistoryLog
from moga_jax.results.runs import Chunk
from moga_jax.run.driver import steps
from moga_jax.run.driver.host_loop import HostGroup, preset_counts

T = TypeVar("T")

_BRIEF = 0.03  # the share of a call's time for which a worker waits for a fresher point
_NO_CALL = np.array([-(2**31)])  # the number of a repeated point, which only fills its row


class AsynchronousGroup(HostGroup):
    """One run of a host function, in which each free worker gets a new point at once."""

    _evaluator: HostEvaluator

    def start(self, refills: bool = False) -> None:
        """Start the workers, take over any logged answers, and queue the first population."""
        run, evaluator = self._run, self._evaluator
        # The workers start while the first points are made.
        self._function = evaluator.prepare_function()
        self._answers: list[Entry] = []  # that are still to be told
        # Each child's row and starting time, by its evaluation number.
        self._rows_and_starts: dict[int, tuple[int, float]] = {}
        self._queue: list[tuple[int, np.ndarray]] = []  # points to hand out, with their rows
        self._job: Future[PyTree] | None = None
        self._handed, self._is_stale, self._deadline = 0, True, math.inf
        self._call_seconds = self._ask_seconds = 0.0  # as they have been lately
        self._workers = pool.count_workers(evaluator.problem.parallel)
        evaluator.is_logged = True  # for the group that follows a change of options
        super().start()
        evaluator.begin_generation(self._state, run.generation + 1)
        position = run.snapshot.position if run.snapshot else Position()
        for old in run.log.list_unseen(position):
            evaluator.number = max(evaluator.number, int(old.number[-1]) + 1)
            # What followed the last generation of a shorter run is no part of this one.
            is_child = old.generation[0] > run.generation or old.number[0] in position.untold
            if old.of_fun and is_child:
                evaluator.receive(Call(old.number, old.x), old.get_answer(), True, False)
        self._answers += evaluator.take_arrivals()
        first = np.asarray(self._state.x)[self._count_prior_members() : 0 if run.snapshot else None]
        answered = {entry.x.tobytes() for entry in self._answers}
        self._design = [(row, x) for row, x in enumerate(first) if x.tobytes() not in answered]

    def advance(self, counts: Sequence[int]) -> list[Chunk]:
        """Keep the workers busy until a generation's answers are in, and tell those."""
        run, size = self._run, self._count_generation_size()
        self._deadline = time.perf_counter() + self.task.max_time - run.seconds
        if not size:  # a log is the whole first population
            self._answers, chunks = [], super().advance(counts)
            self._evaluator.begin_generation(self._state, 1)
            return chunks
        try:
            while len(self._answers) < size and (self._evaluator.running or not self._is_late()):
                self._work(proposes=True)
            return [self._tell()]
        except BaseException:
            self._evaluator.cancel()
            raise

    def drain(self) -> None:
        """Let the calls under way finish. A run that has ended is told their answers."""
        self._deadline = -math.inf
        while self._evaluator.running:
            self._work(proposes=False)
        while self._run.ending and any(entry.number[0] >= 0 for entry in self._answers):
            self._run.record(self._tell(), self.watch.take_lap())

    def _is_late(self) -> bool:
        """Tell whether the time limit forbids another call.

        A run's first is always made, since only an answer shows how many scores there are.
        """
        has_begun = self._run.snapshot is not None or bool(self._handed or self._answers)
        return has_begun and time.perf_counter() >= self._deadline

    def _count_generation_size(self) -> int:
        """Count the answers that make up the generation under way."""
        options = self.task.options
        if self._run.snapshot is None:
            return options.population_size - self._count_prior_members()
        return options.batch or options.population_size

    def _count_allowed(self) -> int:
        """Count the points that may still be handed out within the limits, in whole generations."""
        options, now = self.task.options, self._count_generation_size()
        each = options.batch or options.population_size
        budget = features.count_evaluations_left(options, self._state)
        later = min(int(options.max_generations) - self._run.generation - 1, (budget - now) // each)
        return now + max(later, 0) * each - len(self._answers) - len(self._evaluator.running)

    def _count_workers(self) -> int:
        """Count the workers, or where that is unknown, one more than have been seen."""
        if pool.is_count_known(self._evaluator.problem.parallel):
            return self._workers
        return max(self._workers, len(self._evaluator.workers_seen) + 1)  # to find any further one

    def _count_spare(self) -> int:
        """Count the points to keep ready, for the workers that become free during a proposal."""
        share, workers = self._ask_seconds / max(self._call_seconds, 1e-9), self._count_workers()
        return 0 if share < _BRIEF else min(math.ceil(2 * share * workers), workers)

    def _work(self, proposes: bool) -> None:
        """Serve the free workers, start a proposal if one is due, and wait for the next event."""
        evaluator, arrived = self._evaluator, len(self._answers)
        self._hand_out()
        is_due = (self._is_stale or not self._queue) and not (self._design and self._ask_seconds)
        is_due &= self._count_allowed() > len(self._design) and True in evaluator.reader.like
        if (
            proposes
            and is_due
            and self._job is None
            and len(self._answers) < self._count_generation_size()
        ):
            self._propose()
        is_idle = len(self._answers) == arrived and not evaluator.has_arrivals()
        if is_idle and (evaluator.running or self._job):
            evaluator.wait(*filter(None, [self._job]))
        for entry in evaluator.take_arrivals():
            seconds = time.perf_counter() - self._rows_and_starts[int(entry.number[0])][1]
            self._call_seconds = 0.9 * (self._call_seconds or seconds) + 0.1 * seconds
            self._answers.append(entry)
            self._is_stale = True
            self._queue = self._queue if self._count_spare() else []
        if (job := self._job) is not None and job.done():
            self._job = None
            job.result()()

    def _hand_out(self) -> None:
        """Give each free worker the next queued point, as far as the limits allow."""
        evaluator = self._evaluator
        free = min(self._count_workers() - len(evaluator.running), self._count_allowed())
        for _ in range(free):
            if self._is_late() or not (waiting := self._design or self._queue):
                return
            row, x = waiting.pop(0)
            self._handed += 1
            if waiting is self._queue and evaluator.is_repeat(x[None]):
                self._answers.append(Entry(_NO_CALL, _NO_CALL, x[None], Scores()))
                continue
            call = evaluator.make_call(x[None])
            self._rows_and_starts[int(call.number[0])] = row, time.perf_counter()
            evaluator.submit([call], self._function, self._deadline, True)

    def _start_job(self, work: Callable[[], T], then: Callable[[T], None]) -> None:
        """Do `work` on another thread. `_work` passes its outcome to `then`, on this one."""

        def job() -> Callable[[], None]:
            """Do the work, and return a function that passes its outcome on."""
            outcome = work()
            return lambda: then(outcome)

        self._job = threads.start_thread(job)

    def _propose(self) -> None:
        """Start breeding new points on another thread, from the state that the answers so far would
        give."""
        state, options, started = self._state, self.task.options, time.perf_counter()
        self._queue, self._is_stale = self._queue[: self._count_spare()], False
        told = self._arrange(self._answers) if self._answers else None
        waiting = [x for _, x in self._design + self._queue]
        waiting += [calls[0].x[0] for _, calls, _ in self._evaluator.running.values()]
        pending = np.full((2 * self._workers + 2, state.x.shape[1]), np.nan, state.x.dtype)
        pending[: len(waiting)] = np.reshape(waiting[: len(pending)], (-1, state.x.shape[1]))
        # Each child keeps its row, which may stand for a kind of step or for an island.
        first = 0 if options.batch else self._handed + len(self._design + self._queue)
        entropy = [*self._run.key.tolist(), self._evaluator.number, self._handed]
        key = np.random.SeedSequence(entropy).generate_state(2)

        def ask() -> np.ndarray:
            """Breed new points from the state that the answers so far would give."""
            ahead = self._call_now(steps.tell, *told)[0] if told else state
            if not options.batch and np.asarray(state.generation) >= 0:
                ahead = ahead._replace(generation=state.generation, memory=state.memory)
            return np.asarray(self._call_now(steps.ask, key, ahead._replace(pending=pending)))

        def enqueue(x: np.ndarray) -> None:
            """Queue newly bred points for the workers, and record how long breeding took."""
            self._queue += [(i % len(x), x[i % len(x)]) for i in range(first, first + len(x))]
            seconds, before = time.perf_counter() - started, self._ask_seconds
            # One that compiles says nothing of the next.
            self._ask_seconds = min(seconds, 1.2 * before) if before else seconds

        self._start_job(ask, enqueue)

    def _arrange(self, answers: list[Entry]) -> tuple[object, ...]:
        """Arrange answers as the arguments of `tell`.

        A row without one repeats a point, without scores.
        """
        size, state, rows = self._count_generation_size(), self._state, dict[int, Entry]()
        others = []
        for entry in answers:
            row = self._rows_and_starts.get(int(entry.number[0]), (size,))[0]
            if row >= size or rows.setdefault(row, entry) is not entry:
                others.append(entry)
        rows |= zip((row for row in range(size) if row not in rows), others, strict=False)
        x = np.tile(answers[0].x if answers else np.asarray(state.x)[:1], (size, 1))
        numbers = np.tile(_NO_CALL, size)
        for row, entry in rows.items():
            x[row], numbers[row] = entry.x[0], entry.number[0]
        found, calls = self._evaluator.gather(numbers, answers), numbers >= 0
        failures = int(np.isnan(found.scores.f[calls]).any(1).sum())
        if self._run.snapshot is None:
            state, x, found = self._add_prior_trials(state, x, found)
        if state.eq_scale is not None and self.task.problem.space.has_continuous:
            raise ValueError(
                "Moving a child onto the equalities takes several calls in a row, so asynchronous "
                "cannot be used with them. Leave it out, or pass algorithm=moga_jax.surrogate."
            )
        return preset_counts(state, found, int(calls.sum()), failures), x, *found.scores, found.aux

    def _tell(self) -> Chunk:
        """Tell a generation's answers on another thread, while the workers are still served."""
        size, outcome = self._count_generation_size(), list[tuple[State, HistoryLog]]()
        while self._job is not None:
            self._work(proposes=False)
        answers = self._answers[:size]
        told = self._arrange(answers)
        self._start_job(lambda: self._call_now(steps.tell, *told), outcome.append)
        while not outcome:
            self._work(proposes=False)
        del self._answers[:size]
        for entry in answers:
            self._rows_and_starts.pop(int(entry.number[0]), None)
        (state, figures), evaluator = outcome[0], self._evaluator
        running = [calls[0].number[0] for _, calls, _ in evaluator.running.values()]
        untold = np.array([entry.number[0] for entry in self._answers] + running, np.int64)
        position = Position(evaluator.number, untold)
        chunk = self._make_chunk(state, figures, position, cut=len(answers) < size)
        evaluator.begin_generation(state, self._run.generation + 2)
        return chunk
