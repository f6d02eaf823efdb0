"""Advancing a run that comes back to Python in every generation."""

import time
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from moga_jax.backend import Function, Points, context
from moga_jax.engine import carried, equalities, generation, noise, scoring, survival
from moga_jax.engine.equalities import options_at
from moga_jax.engine.operator_calls import needs_python
from moga_jax.evaluation import host
from moga_jax.kernels import stop
from moga_jax.model import Members, Options, Problem, Scores, State, unchecked
from moga_jax.model.problem import awaits_names
from moga_jax.model.state import elite_of
from moga_jax.run.driver import polish, secant, steps
from moga_jax.run.driver.calling import Caller
from moga_jax.run.driver.devices import Plan
from moga_jax.run.driver.groups import Group
from moga_jax.run.results import log
from moga_jax.run.results.log import Log
from moga_jax.run.runs import Snapshot
from moga_jax.run.task import Job, Task


class PythonGroup(Group):
    """One run that calls ordinary Python. The parts between those calls are still compiled."""

    _advanced = 0  # generations, of which the first two compile

    def __init__(self, jobs: Sequence[Job], plan: Plan) -> None:
        super().__init__(jobs, plan)
        self._ready: dict[tuple[object, ...], Any] = {}
        self._caller = Caller(jobs[0])

    def _compile(self) -> None:
        """The shapes are unknown until the first evaluation."""

    def start(self, snapshots: Sequence[Snapshot | None]) -> None:
        # Asking again would take another compiled program, which might round differently.
        self.asked = [snapshots[0] and snapshots[0].asked]
        at = snapshots[0] and snapshots[0]._replace(state=self._caller.stripped(snapshots[0].state))
        self._learn_signs()
        super().start([at])
        self.states = [snapshots[0].state] if snapshots[0] else self.states

    def _learn_signs(self) -> None:
        """Until a host function has shown its names, nothing reads the signs."""
        problem, (numbers, options) = self._caller.problem, self._inputs
        self._inputs = (
            unchecked(numbers, maximize=() if awaits_names(problem) else problem.maximize),
            options,
        )

    def _call(self, function: Function, *args: Any) -> Any:
        task, started = self.jobs[0].task, time.perf_counter()
        if self._needs_python(function):
            with task.programs.active():
                return function(self._algorithm, self._caller.problem, task.options, *args)
        # A state that has not been told anything yet has no columns, and so its own program.
        key = function, *(part.f.shape for part in args if isinstance(part, State))
        if key not in self._ready:
            program = self._program(function)
            self._ready[key] = program.ready(*self._inputs, *args)
            answer = context.interruptibly(lambda: self._ready[key](*self._inputs, *args))
        else:
            answer = self._ready[key](*self._inputs, *args)
        if self._advanced < 2:
            self.compile_seconds += time.perf_counter() - started
        return answer

    def _needs_python(self, function: Function) -> bool:
        task = self.jobs[0].task
        return needs_python(task.problem, task.options, *steps.OPERATORS_OF[function])

    def _ask(self, state: State) -> np.ndarray:
        return np.asarray(
            self._call(steps.ask, self._keys, state) if self.asked[0] is None else self.asked[0]
        )

    def advance(self, counts: Sequence[int]) -> list[Log]:
        """Breed one generation, so that the driver sees the clock after each."""
        state, entry = self._iterate(self._state)
        while np.asarray(state.generation) == self.generations[0]:  # a steady-state algorithm
            state, entry = self._iterate(state)
        last, options = self.generations[0], self.jobs[0].task.options
        self._state, self.states, self.generations = (
            state,
            [self._caller.annotated(state)],
            [last + 1],
        )
        self._advanced += 1
        self.first_call = self._caller.first_call
        return [
            log.read(
                jax.tree.map(lambda part: np.asarray(part)[None], entry), options, last, last + 1
            )
        ]

    def _iterate(self, state: State) -> tuple[State, Log]:
        task, caller, x = self.jobs[0].task, self._caller, self._ask(state)
        caller.begin(state, self.generations[0] + 1)
        if self.generations[0] < 0:
            if task.options.known is None:
                scores = scoring.first_scores(caller.problem, task.options, x, caller.scores, np)
            else:
                members, spent = caller.with_known_scores(x)
                x, scores = np.asarray(members.x), Scores(*members[1:])
                state = state._replace(evaluations=state.evaluations + (spent - len(x)))
            state = state if state.f.shape[1] else generation.with_columns(state, scores)
            self._learn_signs()
        elif task.problem.host:
            state, x, scores = _evaluated_on_host(task, caller.problem, state, x)
        else:
            scores = caller.scores(task.problem, x)
        if self._needs_python(steps.tell_and_ask):
            state, entry = self._call(steps.tell, state, x, *scores, caller.aux)
        else:
            # Calling compiled code costs more than a generation, so one call does both.
            state, entry, self.asked[0] = self._call(
                steps.tell_and_ask, self._keys, state, x, *scores, caller.aux
            )
        return state, entry

    def finish(self, seconds: float) -> tuple[list[State], bool]:
        self._learn_signs()
        started, calling = time.perf_counter(), self._caller.seconds
        found = self._finish(seconds)
        # What follows the last generation is compiled only now, between the calls.
        self.compile_seconds = time.perf_counter() - started - (self._caller.seconds - calling)
        return found

    def _finish(self, seconds: float) -> tuple[list[State], bool]:
        task, caller, state, whole = self.jobs[0].task, self._caller, self._state, True
        options = options_at(self._inputs[1], state)
        if not task.problem.host and self._search is not None:
            return super().finish(seconds)
        caller.begin(state, self.generations[0])
        if self._search is not None and seconds > 0:
            state, whole = self._polished(
                jax.device_get(state), options, time.perf_counter() + seconds
            )

        def score(x: Points, number: Array) -> Scores:
            caller.begin(state, self.generations[0], number)
            return caller.scores(caller.problem, x)

        if state.noise is not None:
            with task.programs.active():
                new = noise.rescored(self._inputs[0], options, state, score)
            aux = jax.tree.map(lambda rows: rows[:0], state.aux)
            state = carried.carried(state, new, state.x[:0], aux, np.ones(0, np.int32))
        return [caller.annotated(state)], whole

    def _polished(self, state: State, options: Options, deadline: float) -> tuple[State, bool]:
        task, elite = self.jobs[0].task, elite_of(state)
        budget = int(stop.limits(task.options, state).max_evaluations - state.evaluations)
        front = (elite.rank == 1) & (elite.violation == 0) & (self._search.final_steps > 0)
        with self._caller.timed():
            members, spent = polish.polished(
                self._caller.problem,
                jax.device_get(options),
                Members.of(elite),
                front,
                budget,
                deadline,
            )
        whole = time.perf_counter() < deadline
        state = task.programs.jit(survival.with_better_front)(
            self._inputs[0], options, state, members
        )
        return state._replace(evaluations=state.evaluations + spent), whole


def _evaluated_on_host(
    task: Task, problem: Problem, state: State, x: np.ndarray
) -> tuple[State, np.ndarray, Scores]:
    """The children and their scores, and the state with counts that `tell` will make true."""
    held, tried = Members._make(map(np.asarray, Members.of(state))), list[Members]()
    evaluations, failures = np.asarray(state.evaluations), np.asarray(state.failures)
    if state.eq_scale is not None:
        budget = int(stop.limits(task.options, state).max_evaluations) - int(evaluations) - len(x)
        x, tried, terms = secant.onto_equalities(problem, task.options, state, x, budget)
        if np.isfinite(terms).any():
            state = equalities.rescaled(task.options, jax.device_get(state), terms, np)
        scored = (block for block in tried if block.f.shape[1])
        held = Members._make(map(np.concatenate, zip(held, *scored, strict=True)))
    with context.applied(task.debugging):
        if problem.stochastic:  # a second look is the purpose
            scores, reused = host.evaluate(problem, x, like=held[1:]), np.zeros(len(x), bool)
        else:
            scores, reused = host.evaluate_new(problem, x, held)
    # `tell` counts every row that it is given.
    evaluations = evaluations + sum(len(block.x) for block in tried) - reused.sum(dtype=np.int32)
    failures = failures + sum(int(np.isnan(block.f).any(1).sum()) for block in tried)
    failures = failures - (reused & np.isnan(scores.f).any(1)).sum(dtype=np.int32)
    return state._replace(evaluations=evaluations, failures=failures), x, scores
