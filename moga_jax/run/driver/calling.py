"""Calling a run's functions from Python, and keeping what compiled code does not hold."""

import contextlib
import time
from collections.abc import Iterator

import jax
import numpy as np

from moga_jax.backend import Key, Numbers, PyTree, context
from moga_jax.engine import known, noise
from moga_jax.evaluation import failures, host
from moga_jax.evaluation.calls import Answer, answer, evaluate
from moga_jax.evaluation.ledger import Call, Ledger
from moga_jax.model import Members, Problem, Scores, State, limits, stacking, unchecked
from moga_jax.model.problem import awaits_names, named
from moga_jax.run.task import Job

_COPIES = 8  # of the scores, in a generation


class Caller:
    """For one run. A host function's names and extra outputs stay here, outside its compiled
    state."""

    def __init__(self, job: Job) -> None:
        self._job, self._problem = job, job.task.problem
        self._known = job.task.options.known
        self._ledger = Ledger(
            note=self._note if job.keep or self._problem.has_aux else None,
            vet=self._vet,
        )
        self._known_f: Numbers | None = None
        self._like: Scores | None = None
        self._aux: dict[bytes, object] = {}
        self._generation = 0
        self._key: Key | None = None
        self.seconds = 0.0  # spent under `timed`
        self.aux: PyTree = None  # of a compiled function's latest points

    @property
    def problem(self) -> Problem:
        """With `maximize` as far as it is known."""
        problem = self._problem
        if awaits_names(problem) and self._ledger.names:
            problem = self._problem = named(problem, self._ledger.names)
        return unchecked(problem, ledger=self._ledger) if problem.host else problem

    @property
    def first_call(self) -> Call | None:
        return self._ledger.first

    def begin(self, state: State, generation: int, number: Numbers | None = None) -> None:
        """The next calls belong to this generation, and the first is the run's evaluation
        `number`."""
        self._generation = generation
        self._like = Scores(state.f, state.ineq, state.eq) if state.f.shape[1] else None
        if state.noise is not None and self._problem.host:
            self._ledger.key = tuple(np.asarray(state.noise.key).tolist())
            self._ledger.count = int(state.evaluations if number is None else number)
        elif state.noise is not None:
            self._key = noise.key_at(state, number)

    @contextlib.contextmanager
    def timed(self) -> Iterator[None]:
        started = time.perf_counter()
        yield
        self.seconds += time.perf_counter() - started

    def scores(self, problem: Problem, x: Numbers, objectives: bool = True) -> Scores:
        task = self._job.task
        with context.applied(task.debugging), self.timed():
            if problem.host:
                return host.evaluate(problem, x, objectives, self._like if objectives else None)
            if not objectives:
                return evaluate(problem, x, False, self._key)
            found = task.programs.jit(answer)(task.inputs[0], x, self._key)
        self.aux = found.aux
        if self._job.keep:
            self._job.keep(self._generation, np.asarray(x), jax.device_get(found))
        return found.scores

    def with_known_scores(self, x: np.ndarray) -> tuple[Members, int]:
        """A host function's first population, of which `initial_scores` covers some or all; and
        the evaluations that it took. The others come first, to show the objectives' names."""
        task, given = self._job.task, self._known
        others, row, asked = x[len(given.x) :], known.witness(given), None
        if len(others):
            asked = self.scores(self.problem, others)
        elif given.needs_names(self.problem):
            asked = self.scores(self.problem, given.x[row, None])
        self._ledger.names = self._ledger.names or self._problem.headings
        if (f := self._known_f) is None:
            f = known.values(self._problem, given, self._ledger.names)
        if asked and not len(others) and self._ledger.names is self._problem.headings:
            known.warn_of_order(f[row], asked.f[0])
        problem = named(self.problem, self._ledger.names)

        def constraints(x: Numbers) -> Scores:
            return self.scores(problem, x, objectives=False)

        members = known.members(task.programs, problem, task.options, given.x, f, constraints)
        if asked and len(others):
            known.check(problem, f, asked)
            failures.refuse_other_widths(asked, Scores(*members[1:]))
            members = Members._make(
                map(np.concatenate, zip(members, (others, *asked), strict=True))
            )
        return members, len(asked.f) if asked else 0

    def _vet(self, found: Answer) -> None:
        """So that a run which cannot go on costs only one call."""
        values = sum(failures.widths(found.scores))
        needed = _COPIES * self._job.task.options.population_size * values * found.scores.f.itemsize
        what = f"A population with {values:,} objectives and constraints"
        limits.refuse_memory(needed, what, "Return fewer, or lower population_size.")
        if self._known:
            self._known_f = known.values(self._problem, self._known, found.names)
            known.check(self._problem, self._known_f, found.scores)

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
