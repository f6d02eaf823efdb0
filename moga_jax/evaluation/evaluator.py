"""Calling a run's functions from Python, with a number and an entry in the log for each point."""

import contextlib
import contextvars
import math
import time
from collections.abc import Iterable, Iterator

import jax
import numpy as np

from moga_jax.backend import AnyArray, context
from moga_jax.evaluation import calls
from moga_jax.evaluation.calls import Answer
from moga_jax.evaluation.log import Entry, EvaluationLog
from moga_jax.evaluation.programs import Programs
from moga_jax.model import Problem, State

_active: contextvars.ContextVar["Evaluator | None"] = contextvars.ContextVar("calls", default=None)


class Evaluator:
    """Calls a compiled function from Python, and counts and logs its evaluations. The subclass
    `host.HostEvaluator` does so for a host function."""

    def __init__(
        self, problem: Problem, log: EvaluationLog | None = None, programs: Programs | None = None
    ) -> None:
        self.problem, self.log = problem, log or EvaluationLog()
        self.number = 0  # of the next evaluation
        self.generation = 0
        self.evaluations = self.failures = 0  # since `begin`
        self.skipped = 0  # points that got NaN, because their turn came after the time limit
        self.most_seconds, self._seconds = math.inf, 0.0  # spent under `timed`
        self._since: float | None = None
        self.debugging: context.JaxConfig = {}
        self._programs = programs or Programs()
        self._state: State | None = None

    @staticmethod
    def of(problem: Problem) -> "Evaluator | None":
        """Give the evaluator that is making this problem's calls, if there is one.
        Rules need this, since they get only the problem."""
        active = _active.get()
        return active if active and active.problem.fun is problem.fun else None

    def active(self) -> contextlib.AbstractContextManager[None]:
        return context.set_temporarily(_active, self)

    @property
    def seconds(self) -> float:
        return self._seconds + (0 if self._since is None else time.perf_counter() - self._since)

    @contextlib.contextmanager
    def timed(self) -> Iterator[None]:
        outer = self._since
        self._since = time.perf_counter() if outer is None else outer
        yield
        if outer is None:
            self._seconds, self._since = self.seconds, None

    def begin(self, state: State, generation: int) -> None:
        """Let the next evaluations belong to this generation, which follows `state`."""
        self._state, self.generation, self.evaluations, self.failures = state, generation, 0, 0

    def evaluate(
        self, x: AnyArray, objectives: bool = True, draw: AnyArray | None = None
    ) -> Answer:
        """Give the answers for the rows of `x`. Without `objectives`, `fun` is called only if it
        gives the constraints. `draw` is the `number` of `calls.key_for`."""
        key = self._state and calls.key_for(self._state, draw)
        with context.apply_config(self.debugging), self.timed():
            if not objectives:
                return calls.answer(self.problem, x, key, False)
            found = jax.device_get(self._programs.jit(calls.answer)(self.problem, x, key))
        entry = self._enter(self._take_numbers(len(x)), np.array(x), found, True)
        self.failures += int(np.isnan(found.scores.f).any(1).sum())
        if self.log.keeps:
            self.log.append(entry)
        return found

    def recall(self, x: AnyArray) -> Answer:
        """Give the answers for points that are held, or were evaluated since `begin`."""
        return self.evaluate(x)

    def _take_numbers(self, count: int) -> np.ndarray:
        self.number += count
        return np.arange(self.number - count, self.number)

    def _enter(self, numbers: np.ndarray, x: np.ndarray, found: Answer, of_fun: bool) -> Entry:
        self.evaluations += len(numbers)
        return Entry(
            numbers, np.array([self.generation] * len(numbers), np.int32), x, *found, of_fun
        )

    def export(self, state: State, untold: Iterable[int] = ()) -> State:
        """Give the state with what compiled code cannot hold, as results and files have it. The
        evaluations that are `untold` will join a later state."""
        return state

    def adopt(self, state: State) -> State:
        """Undo `export`, for a run that goes on."""
        return state
