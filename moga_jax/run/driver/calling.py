"""Calling a run's functions from Python, and keeping what compiled code does not hold."""

import jax
import numpy as np

from moga_jax.backend import Key, Numbers, PyTree, context
from moga_jax.engine import noise
from moga_jax.evaluation import host
from moga_jax.evaluation.calls import Answer, answer, evaluate
from moga_jax.evaluation.ledger import Ledger
from moga_jax.model import Problem, Scores, State, stacking, unchecked
from moga_jax.model.problem import awaits_names, named
from moga_jax.run.task import Job


class Caller:
    """For one run. A host function's names and extra outputs stay here, outside its compiled
    state."""

    def __init__(self, job: Job) -> None:
        self._job, self._problem = job, job.task.problem
        self._ledger = Ledger(note=self._note if job.keep or self._problem.has_aux else None)
        self._aux: dict[bytes, object] = {}
        self._generation = 0
        self._key: Key | None = None
        self.aux: PyTree = None  # of a compiled function's latest points

    @property
    def problem(self) -> Problem:
        """With `maximize` as far as it is known."""
        problem = self._problem
        if awaits_names(problem) and self._ledger.names:
            problem = self._problem = named(problem, self._ledger.names)
        return unchecked(problem, ledger=self._ledger) if problem.host else problem

    def begin(self, state: State, generation: int, number: Numbers | None = None) -> None:
        """The next calls belong to this generation, and the first is the run's evaluation
        `number`."""
        self._generation = generation
        if state.noise is not None and self._problem.host:
            self._ledger.key = tuple(np.asarray(state.noise.key).tolist())
            self._ledger.count = int(state.evaluations if number is None else number)
        elif state.noise is not None:
            self._key = noise.key_at(state, number)

    def scores(self, problem: Problem, x: Numbers, objectives: bool = True) -> Scores:
        task = self._job.task
        with context.applied(task.debugging):
            if problem.host:
                return host.evaluate(problem, x, objectives)
            if not objectives:
                return evaluate(problem, x, False, self._key)
            found = task.programs.jit(answer)(task.inputs[0], x, self._key)
        self.aux = found.aux
        if self._job.keep:
            self._job.keep(self._generation, np.asarray(x), jax.device_get(found))
        return found.scores

    def _note(self, x: np.ndarray, found: Answer) -> None:
        if found.aux is not None:
            self._aux.update(zip(_keys(x), found.aux, strict=True))
        elif self._problem.has_aux:
            found = found._replace(aux=stacking.objects([None] * len(x)))
        if self._job.keep:
            self._job.keep(self._generation, x, found)

    def annotated(self, state: State) -> State:
        if not self._problem.host or not (self._ledger.names or self._problem.has_aux):
            return state
        state = state._replace(names=self._ledger.names)
        if not self._problem.has_aux:
            return state
        keys = _held(state)
        self._aux = {key: self._aux.get(key) for key in keys}
        return state._replace(aux=stacking.objects([self._aux[key] for key in keys]))

    def stripped(self, state: State) -> State:
        """The counterpart of `annotated`, for a run that goes on."""
        if not self._problem.host:
            return state
        self._ledger.names = state.names
        if state.aux is not None:
            self._aux = dict(zip(_held(state), state.aux, strict=True))
        return state._replace(names=None, aux=None)


def _keys(x: Numbers) -> list[bytes]:
    return [row.tobytes() for row in np.asarray(x) + 0]  # + 0 turns -0.0 into 0.0


def _held(state: State) -> list[bytes]:
    return _keys(state.x) + ([] if state.archive is None else _keys(state.archive.x))
