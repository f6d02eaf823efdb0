"""Where each run of a call stands."""

import dataclasses
import functools
import math
from typing import NamedTuple

import numpy as np

from moga_jax.backend import Numbers
from moga_jax.evaluation.calls import structured
from moga_jax.kernels.stop import LAST_SHARE, LEAST_ROUNDS
from moga_jax.model import INT_MAX, State, Status, signs
from moga_jax.model.problem import named
from moga_jax.run.results import evaluated, log
from moga_jax.run.results.evaluated import Block
from moga_jax.run.results.log import Log
from moga_jax.run.results.result import Result, make_result
from moga_jax.run.task import Job

_MARGIN = 1.05  # for calls that take longer than they have so far


class Snapshot(NamedTuple):
    """All that a run needs to go on. It is replaced as a whole, so that neither Ctrl-C nor a
    thread that writes a checkpoint can see half of one."""

    state: State
    seconds: float
    asked: Numbers | None  # the next generation's points, where they are known already
    steered: bool  # whether a callback has changed the options
    final: State | None = None  # after the last local search, which a longer run would not want


@dataclasses.dataclass
class Run:
    """One job on its way. `logs` grows before `snapshot` moves."""

    index: int
    job: Job
    snapshot: Snapshot | None = None
    logs: list[Log] = dataclasses.field(default_factory=list)
    evaluated: list[Block] = dataclasses.field(default_factory=list)
    ending: Status = Status.RUNNING

    def check_limits(self) -> None:
        if self.snapshot is not None and not self.ending:
            self.ending = Status(np.asarray(self.snapshot.state.status).item())
            if not self.ending and self.seconds_to_search() <= 0:
                self.ending = Status.MAX_TIME

    def seconds_left(self) -> float:
        return self.job.task.max_time - (self.snapshot.seconds if self.snapshot else 0)

    def seconds_to_search(self) -> float:
        """A noisy run keeps time for one more generation and for the fresh scoring of its front."""
        task = self.job.task
        if not task.problem.stochastic or task.max_time == math.inf:
            return self.seconds_left()
        size, each = task.options.population_size, self._seconds_each() * _MARGIN
        scoring = LEAST_ROUNDS * (task.options.archive_size or size) * each
        if scoring > self.seconds_left() and not (self.snapshot and self.snapshot.final):
            return self.seconds_left() - size * each  # it no longer fits, so the search may go on
        return self.seconds_left() - max(scoring + size * each, task.max_time / LAST_SHARE)

    def last_evaluation(self) -> int:
        """The count of evaluations that the run can reach in its time."""
        if self.snapshot is None or self.seconds_left() == math.inf:
            return INT_MAX
        more = max(self.seconds_left(), 0) / max(self._seconds_each() * _MARGIN, 1e-12)
        return int(min(int(self.snapshot.state.evaluations) + more, INT_MAX))

    def _seconds_each(self) -> float:
        at = self.snapshot
        return at.seconds / max(int(at.state.evaluations), 1) if at else 0

    def result(self) -> Result | None:
        if self.snapshot is None:
            return None
        state, task = self.snapshot.final or self.snapshot.state, self.job.task
        logs, seen = log.joined(self.logs, task.options, state), self.evaluated.copy()
        result = make_result(
            state,
            self.ending or Status.INTERRUPTED,
            log.history(logs),
            signs(named(task.problem, state.names), state.f.shape[1]),
            task.outline,
            functools.partial(structured, task.problem),
            self.snapshot.seconds,
        )
        block = evaluated.joined(seen, state) if seen else None
        return log.with_records(result, logs, task.options.record_every, block)
