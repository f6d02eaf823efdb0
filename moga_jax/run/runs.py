"""Where each run of a call stands."""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np

from moga_jax.backend import Numbers
from moga_jax.evaluation.calls import structured
from moga_jax.model import State, Status, signs
from moga_jax.model.problem import named
from moga_jax.run.results import evaluated, log
from moga_jax.run.results.evaluated import Block
from moga_jax.run.results.log import Log
from moga_jax.run.results.result import Result, make_result
from moga_jax.run.task import Job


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
            if not self.ending and self.snapshot.seconds >= self.job.task.max_time:
                self.ending = Status.MAX_TIME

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
