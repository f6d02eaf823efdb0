"""Where each run of a call stands."""

import dataclasses
import functools
from typing import Any, NamedTuple

import numpy as np

from moga_jax.evaluation import structured
from moga_jax.problem import signs
from moga_jax.run import log
from moga_jax.run.log import Log
from moga_jax.run.result import Result, make_result
from moga_jax.run.task import Job
from moga_jax.state import State, Status


class Position(NamedTuple):
    """All that a run needs to go on. It is replaced as a whole, so that neither Ctrl-C nor a
    thread that writes a checkpoint can see half of one."""

    state: State
    seconds: float
    asked: Any  # the next generation's points, where they are known already
    steered: bool  # whether a callback has changed the options
    final: State | None = None  # after the last local search, which a longer run would not want


@dataclasses.dataclass
class Run:
    """One job on its way. `logs` grows before `position` moves."""

    index: int
    job: Job
    position: Position | None = None
    logs: list[Log] = dataclasses.field(default_factory=list)
    ending: Status = Status.RUNNING

    def check_limits(self) -> None:
        if self.position is not None and not self.ending:
            self.ending = Status(np.asarray(self.position.state.status).item())
            if not self.ending and self.position.seconds >= self.job.task.max_time:
                self.ending = Status.MAX_TIME

    def result(self) -> Result | None:
        if self.position is None:
            return None
        state, problem = self.position.final or self.position.state, self.job.task.problem
        return make_result(
            state,
            self.ending or Status.INTERRUPTED,
            log.history(log.joined(self.logs, state)),
            signs(problem, state.f.shape[1]),
            functools.partial(structured, problem),
        )
