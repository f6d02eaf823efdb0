"""Calling a run's functions from Python, with a number and a log entry for each evaluation.

An evaluation's number is the seed of its noise, and the state carries it in place of a host
function's extra outputs. A resumed run goes on from the last saved state, and takes the answers
from the log in place of calls.
"""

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
    """Calls a compiled function from Python, and counts and logs its evaluations.

    The subclass `host.HostEvaluator` does so for a host function.
    """

    def __init__(
        self, problem: Problem, log: EvaluationLog | None = None, programs: Programs | None = None
    ) -> None:
        self.problem, self.log = problem, log or EvaluationLog()
        self.number = 0  # of the next evaluation
        self.generation = 0
        self.evaluations = self.failures = 0  # in this generation
        self.skipped = 0  # points that got NaN, because their turn came after the time limit
        self.most_seconds, self._seconds = math.inf, 0.0  # spent in evaluations
        self._since: float | None = None
        self.debugging: context.JaxConfig = {}
        self._programs = programs or Programs()
        self._state: State | None = None

    @staticmethod
    def find_active(problem: Problem) -> "Evaluator | None":
        """Return the evaluator that is making this problem's calls, if there is one.

        Rules need this, since they get only the problem.
        """
        active = _active.get()
        return active if active and active.problem.fun is problem.fun else None

    def activate(self) -> contextlib.AbstractContextManager[None]:
        """Make this the evaluator that `find_active` returns, within a `with` block."""
        return context.set_temporarily(_active, self)

    @property
    def seconds(self) -> float:
        """The time spent in evaluations so far."""
        return self._seconds + (0 if self._since is None else time.perf_counter() - self._since)

    @contextlib.contextmanager
    def measure_time(self) -> Iterator[None]:
        """Count the time of a `with` block toward `seconds`."""
        outer = self._since
        self._since = time.perf_counter() if outer is None else outer
        yield
        if outer is None:
            self._seconds, self._since = self.seconds, None

    def begin_generation(self, state: State, generation: int) -> None:
        """Reset the counts, and assign the next evaluations to this generation, which follows
        `state`."""
        self._state, self.generation, self.evaluations, self.failures = state, generation, 0, 0

    def evaluate(
        self, x: AnyArray, objectives: bool = True, number: AnyArray | None = None
    ) -> Answer:
        """Evaluate the rows of `x`, and log them.

        Without `objectives`, `fun` is called only if it returns the constraints. `number` chooses
        the noise, as in `calls.derive_noise_key`.
        """
        key = self._state and calls.derive_noise_key(self._state, number)
        with context.apply_config(self.debugging), self.measure_time():
            if not objectives:
                return calls.call_functions(self.problem, x, key, False)
            found = jax.device_get(self._programs.jit(calls.call_functions)(self.problem, x, key))
        entry = self._make_entry(self._take_numbers(len(x)), np.array(x), found, True)
        self.failures += int(np.isnan(found.scores.f).any(1).sum())
        if self.log.keeps:
            self.log.append(entry)
        return found

    def recall(self, x: AnyArray) -> Answer:
        """Return the answers for points that are in the state, or were evaluated in this
        generation."""
        return self.evaluate(x)

    def _take_numbers(self, count: int) -> np.ndarray:
        """Reserve the next `count` evaluation numbers."""
        self.number += count
        return np.arange(self.number - count, self.number)

    def _make_entry(self, numbers: np.ndarray, x: np.ndarray, found: Answer, of_fun: bool) -> Entry:
        """Count some evaluations, and return their entry for the log."""
        self.evaluations += len(numbers)
        return Entry(
            numbers, np.array([self.generation] * len(numbers), np.int32), x, *found, of_fun
        )

    def export_state(self, state: State, untold: Iterable[int] = ()) -> State:
        """Add to a state what compiled code cannot hold, for a result or a file.

        The `untold` evaluations will join a later state.
        """
        return state

    def import_state(self, state: State) -> State:
        """Take back out of an exported state what compiled code cannot hold, to resume its run."""
        return state
