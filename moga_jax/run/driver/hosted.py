"""Advancing a run that comes back to Python in every generation."""

import time
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from moga_jax.backend import Function, context
from moga_jax.engine import equalities, generation, survival
from moga_jax.engine.algorithm import Factory
from moga_jax.engine.equalities import options_at
from moga_jax.engine.operator_calls import needs_python
from moga_jax.evaluation import host
from moga_jax.evaluation.calls import evaluate
from moga_jax.model import Members, Problem, Scores, State
from moga_jax.model.state import elite_of
from moga_jax.run.driver import polish, secant, steps
from moga_jax.run.driver.devices import Plan
from moga_jax.run.driver.groups import Group
from moga_jax.run.results.log import Log
from moga_jax.run.runs import Snapshot
from moga_jax.run.task import Job, Task


class PythonGroup(Group):
    """One run that calls ordinary Python. The parts between those calls are still compiled."""

    _advanced = 0  # generations, of which the first two compile

    def __init__(self, algorithm: Factory, jobs: Sequence[Job], plan: Plan) -> None:
        super().__init__(algorithm, jobs, plan)
        self._ready: dict[tuple[object, ...], Any] = {}

    def _compile(self) -> None:
        """The shapes are unknown until the first evaluation."""

    def start(self, snapshots: Sequence[Snapshot | None]) -> None:
        self._inputs = jax.device_put(self._inputs)  # once, for two calls in every generation
        # Asking again would take another compiled program, which might round differently.
        self.asked = [snapshots[0] and snapshots[0].asked]
        super().start(snapshots)

    def _call(self, function: Function, *args: Any) -> Any:
        task, started = self.jobs[0].task, time.perf_counter()
        if self._needs_python(function):
            return function(self._algorithm, task.problem, task.options, *args)
        # A state that has not been told anything yet has no columns, and so its own program.
        key = function, *(part.f.shape for part in args if isinstance(part, State))
        if key not in self._ready:
            given = (function, (self._algorithm,), (*self._inputs, *args), task.compiler_options)
            self._ready[key] = context.interruptibly(lambda: task.programs.compiled(*given))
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

    def _evaluate(self, problem: Problem, x: np.ndarray, objectives: bool = True) -> Scores:
        task = self.jobs[0].task
        with context.applied(task.debugging):
            if problem.host:
                return host.evaluate(problem, x, objectives)
            return (
                task.programs.jit(evaluate)(task.inputs[0], x)
                if objectives
                else evaluate(problem, x, False)
            )

    def advance(self, counts: Sequence[int]) -> list[Log]:
        """Breed one generation, so that the driver sees the clock after each."""
        state, entry = self._iterate(self._state)
        while np.asarray(state.generation) == self.generations[0]:  # a steady-state algorithm
            state, entry = self._iterate(state)
        entry = Log(*(np.asarray(part)[None] for part in entry))
        self._state, self.states, self.generations = state, [state], [self.generations[0] + 1]
        self._advanced += 1
        return [entry]

    def _iterate(self, state: State) -> tuple[State, Log]:
        task = self.jobs[0].task
        if self.generations[0] < 0:
            x = self._ask(state)
            scores = generation.first_scores(task.problem, task.options, x, self._evaluate, np)
            state = state if state.f.shape[1] else generation.with_columns(state, scores)
        elif task.problem.host:
            state, x, scores = _evaluated_on_host(task, state, self._ask(state))
        else:
            x = self._ask(state)
            scores = self._evaluate(task.problem, x)
        if self._needs_python(steps.tell_and_ask):
            state, entry = self._call(steps.tell, state, x, *scores)
        else:
            # Calling compiled code costs more than a generation, so one call does both.
            state, entry, self.asked[0] = self._call(
                steps.tell_and_ask, self._keys, state, x, *scores
            )
        return state, entry

    def finish(self, seconds: float) -> tuple[list[State], bool]:
        task, deadline = self.jobs[0].task, time.perf_counter() + seconds
        if not task.problem.host:
            return super().finish(seconds)
        state = jax.device_get(self._state)
        elite, budget = elite_of(state), int(task.options.max_evaluations - state.evaluations)
        options, count = options_at(task.options, state), self._search.final_steps
        front = (elite.rank == 1) & (elite.violation == 0) & (count > 0)
        members, spent = polish.polished(
            task.problem, options, Members.of(elite), front, budget, deadline
        )
        whole = time.perf_counter() < deadline
        state = task.programs.jit(survival.with_better_front)(
            task.inputs[0], options_at(task.inputs[1], state), state, members
        )
        return [state._replace(evaluations=state.evaluations + spent)], whole


def _evaluated_on_host(task: Task, state: State, x: np.ndarray) -> tuple[State, np.ndarray, Scores]:
    """The children and their scores, and the state with counts that `tell` will make true."""
    held, tried = Members._make(map(np.asarray, Members.of(state))), list[Members]()
    evaluations, failures = np.asarray(state.evaluations), np.asarray(state.failures)
    if state.eq_scale is not None:
        budget = int(task.options.max_evaluations) - int(evaluations) - len(x)
        x, tried, terms = secant.onto_equalities(task.problem, task.options, state, x, budget)
        if np.isfinite(terms).any():
            state = equalities.rescaled(task.options, jax.device_get(state), terms, np)
        scored = (block for block in tried if block.f.shape[1])
        held = Members._make(map(np.concatenate, zip(held, *scored, strict=True)))
    with context.applied(task.debugging):
        scores, reused = host.evaluate_new(task.problem, x, held)
    # `tell` counts every row that it is given.
    evaluations = evaluations + sum(len(block.x) for block in tried) - reused.sum(dtype=np.int32)
    failures = failures + sum(int(np.isnan(block.f).any(1).sum()) for block in tried)
    failures = failures - (reused & np.isnan(scores.f).any(1)).sum(dtype=np.int32)
    return state._replace(evaluations=evaluations, failures=failures), x, scores
