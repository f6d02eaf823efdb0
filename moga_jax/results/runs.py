"""A run in progress."""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np

from moga_jax.backend import AnyArray
from moga_jax.engine import features
from moga_jax.engine.task import Task
from moga_jax.evaluation.calls import unflatten_points
from moga_jax.evaluation.log import EvaluationLog, Position
from moga_jax.evaluation.programs import set_precision
from moga_jax.model import State, Status
from moga_jax.model.problem import resolve_maximize
from moga_jax.results import history
from moga_jax.results.history import HistoryLog
from moga_jax.results.result import Result, make_result


class Snapshot(NamedTuple):
    """All that a run needs to go on. It is replaced as a whole, so that neither Ctrl-C nor a
    thread that writes a checkpoint can see half of one."""

    state: State
    seconds: float
    asked: AnyArray | None  # the next generation's points, where they are known already
    steered: bool  # whether a callback has changed the options
    position: Position  # in the run's log of evaluations
    final: State | None = None  # after `Algorithm.finish`, which a longer run would not want


class Chunk(NamedTuple):
    """The outcome of advancing a run by some generations."""

    state: State
    log: HistoryLog
    asked: AnyArray | None = None
    position: Position = Position()
    cut: bool = False  # whether the time limit left some points without a call


@dataclasses.dataclass(eq=False)
class Run:
    """A task with one seed."""

    task: Task
    key: np.ndarray  # (2,) uint32
    index: int = 0  # in its call
    instance: int = 0  # which of the call's different problems it solves
    callback_every: int | None = None  # generations, if there is a callback
    snapshot: Snapshot | None = None
    ending: Status = Status.RUNNING
    logs: list[HistoryLog] = dataclasses.field(default_factory=list)
    log: EvaluationLog = dataclasses.field(init=False)

    def __post_init__(self) -> None:
        self.log = EvaluationLog(keeps=bool(self.task.keeps))

    @property
    def seconds(self) -> float:
        """The time that the run has taken so far."""
        return self.snapshot.seconds if self.snapshot else 0

    @property
    def generation(self) -> int:
        """The run's latest generation, or -1 before its first."""
        return np.asarray(self.snapshot.state.generation).item() if self.snapshot else -1

    def record(self, chunk: Chunk, seconds: float) -> None:
        """Add a chunk that took so many `seconds` to the run."""
        steered = bool(self.snapshot and self.snapshot.steered)
        self.logs.append(chunk.log)  # first, so that the logs always reach the snapshot
        seconds += self.seconds
        self.snapshot = Snapshot(chunk.state, seconds, chunk.asked, steered, chunk.position)
        self.log.forget_up_to(chunk.position)

    def resume(self, snapshot: Snapshot) -> None:
        """Continue from a snapshot, whose run may have stopped under other limits."""
        with set_precision(self.task.problem):
            state = features.update_status(self.task.options, snapshot.state)
        self.snapshot = snapshot._replace(state=state)

    def make_result(self) -> Result | None:
        """Return the run's result so far, or None if it has not begun."""
        if self.snapshot is None:
            return None
        state, task = self.snapshot.final or self.snapshot.state, self.task
        logs = history.join_rows(self.logs, task.options, state)
        result = make_result(
            state,
            self.ending or Status.INTERRUPTED,
            history.make_history(logs),
            resolve_maximize(task.problem, state.names).space.make_signs(state.f.shape[1]),
            task.variable_schema,
            functools.partial(unflatten_points, task.problem),
            self.snapshot.seconds,
        )
        seen = self.log.entries.copy() if self.log.keeps else []
        result = dataclasses.replace(
            result, instance=self.instance, seed=convert_key_to_seed(self.key)
        )
        return history.attach_records(result, logs, task.options.record_every, seen)


def convert_key_to_seed(key_data: np.ndarray) -> int:
    """Return the integer seed whose key has these two uint32."""
    return int(key_data[0]) << 32 | int(key_data[1])
