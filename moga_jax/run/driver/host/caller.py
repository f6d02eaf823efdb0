"""Calling a run's functions from Python, and keeping what compiled code does not hold."""

import contextlib
import math
import time
from collections.abc import Iterator

import jax
import numpy as np

from moga_jax.backend import Key, Numbers, PyTree, context
from moga_jax.evaluation import failures, host
from moga_jax.evaluation.calls import Answer, answer, evaluate, functions_of, key_for
from moga_jax.evaluation.ledger import Ledger
from moga_jax.model import Problem, Scores, State, limits, stacking
from moga_jax.model.problem import named
from moga_jax.reading import known
from moga_jax.results.runs import Paid, Run

_COPIES = 8  # of the scores, in a generation


class Caller:
    """For one run. A host function's names and extra outputs stay here, outside its compiled
    state."""

    def __init__(self, run: Run) -> None:
        self._run, self.task, self._problem = run, run.task, run.task.problem
        self.is_watched = run.is_watched
        noting = run.keep or run.save or self._problem.has_aux
        self.ledger = Ledger(note=self._note if noting else None, vet=self._vet)
        self.known_f: Numbers | None = None  # `initial_scores`, once the objectives have names
        self.seconds = 0.0  # spent under `timed`
        self.aux: PyTree = None  # of a compiled function's latest points
        self._like: Scores | None = None
        self._aux: dict[bytes, object] = {}
        self._generation = 0
        self._key: Key | None = None
        self._most_seconds = math.inf
        self._uncalled = np.zeros(2, np.int32)  # evaluations and failures that were none

    @property
    def problem(self) -> Problem:
        """With `maximize` as far as it is known."""
        if self.ledger.names:
            self._problem = named(self._problem, self.ledger.names)
        return self._problem

    def begin(self, state: State, generation: int, number: Numbers | None = None) -> None:
        """The next calls belong to this generation, and the first is the run's evaluation
        `number`."""
        self._generation, run = generation, self._run
        # What follows the last generation asks for the same points again on purpose.
        saved = run.save is not None and generation > run.generation
        earlier = (call for call in run.paid if call.generation == generation)
        self.ledger.paid = {call.x.tobytes(): call.answer for call in earlier} if saved else None
        self._like = Scores(state.f, state.ineq, state.eq) if state.f.shape[1] else None
        if state.noise is not None and self._problem.host:
            self.ledger.key = tuple(np.asarray(state.noise.key).tolist())
            self.ledger.count = int(state.evaluations if number is None else number)
        else:
            self._key = key_for(state, number)

    def allow_the_time_left(self) -> None:
        """Past the time limit, a point gets NaN in place of a call."""
        self._most_seconds = self.seconds + self.task.max_time - self._run.seconds
        self.ledger.skipped = 0

    def recounted(self, state: State, with_failures: bool = True) -> State:
        """Without the points that got no call, which the engine has counted as failures."""
        (evaluations, failures), self._uncalled = self._uncalled, np.zeros(2, np.int32)
        if not evaluations:
            return state
        return state._replace(
            evaluations=state.evaluations - evaluations,
            failures=state.failures - failures * np.int32(with_failures),
        )

    @contextlib.contextmanager
    def timed(self) -> Iterator[None]:
        before, started = self.seconds, time.perf_counter()
        yield
        self.seconds = before + time.perf_counter() - started

    def scores(self, x: Numbers, objectives: bool = True) -> Scores:
        """Without `objectives`, `fun` is called only if it gives the constraints."""
        task, problem, like = self.task, self.problem, self._like
        with context.applied(task.debugging), self.timed():
            if problem.host:
                if like and "f" not in functions_of(problem, objectives):
                    like = like._replace(f=like.f[:, :0])
                return self._on_the_host(x, objectives, like)
            if not objectives:
                return evaluate(problem, x, False, self._key)
            found = task.programs.jit(answer)(task.inputs[0], x, self._key)
        self.aux = found.aux
        if self._run.keep:
            self._run.keep(self._generation, np.asarray(x), jax.device_get(found))
        return found.scores

    def _on_the_host(self, x: Numbers, objectives: bool, like: Scores | None) -> Scores:
        ledger, before = self.ledger, self.ledger.skipped
        ledger.deadline = time.perf_counter() + self._most_seconds - self.seconds
        scores = host.evaluate(self.problem, x, objectives, like, ledger)
        self._run.first_call = ledger.first
        if objectives or self._generation:  # the constraints of given scores are not counted
            self._uncalled += (ledger.skipped - before) * np.array(
                [1, scores.f.shape[1] > 0], np.int32
            )
        return scores

    def _vet(self, found: Answer) -> None:
        """So that a run which cannot go on costs only one call."""
        values = sum(failures.widths(found.scores))
        needed = _COPIES * self.task.options.population_size * values * found.scores.f.itemsize
        what = f"A population with {values:,} objectives and constraints"
        limits.refuse_memory(needed, what, "Return fewer, or lower population_size.")
        if given := self.task.options.known:
            self.known_f = known.values(self._problem, given, found.names)
            known.check(self._problem, self.known_f, found.scores)

    def _note(self, x: np.ndarray, found: Answer) -> None:
        run = self._run
        if run.save and self.ledger.paid is not None:
            call, run.first_call = Paid(self._generation, np.array(x), found), self.ledger.first
            now = (old for old in run.paid if old.generation == call.generation)
            run.paid = [*(old for old in now if not np.array_equal(old.x, x)), call]
            run.save()
        if found.aux is not None:
            self._aux.update(zip(_keys(x), found.aux, strict=True))
        elif self._problem.has_aux:
            found = found._replace(aux=stacking.objects([None] * len(x)))
        if self._run.keep:
            self._run.keep(self._generation, x, found)

    def annotated(self, state: State) -> State:
        if not self._problem.host or not (self.ledger.names or self._problem.has_aux):
            return state
        state = state._replace(names=self.ledger.names)
        if not self._problem.has_aux:
            return state
        keys = _held(state)
        self._aux = {key: self._aux.get(key) for key in keys}
        return state._replace(aux=stacking.objects([self._aux[key] for key in keys]))

    def stripped(self, state: State) -> State:
        """The counterpart of `annotated`, for a run that goes on."""
        if not self._problem.host:
            return state
        self.ledger.names = state.names
        if state.aux is not None:
            self._aux = dict(zip(_held(state), state.aux, strict=True))
        return state._replace(names=None, aux=None)


def _keys(x: Numbers) -> list[bytes]:
    return [row.tobytes() for row in np.asarray(x) + 0]  # + 0 turns -0.0 into 0.0


def _held(state: State) -> list[bytes]:
    return _keys(state.x) + ([] if state.archive is None else _keys(state.archive.x))
