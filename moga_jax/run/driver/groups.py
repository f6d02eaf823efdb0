"""Advancing runs by some generations: the only part of the driver that computes.

The runs of a group advance together. On a CPU a group is one run, and threads fill the
cores: a run then skips the work that it does not need, and its result does not depend on its
neighbours. An accelerator is filled by one `vmap` over a wide group, and several devices each take
a share of it.
"""

import functools
import math
import time
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax import Array, lax

from moga_jax.backend import Function, Numbers, PyTree, context, draws
from moga_jax.engine import generation, stopping, survival
from moga_jax.engine.operator_calls import BREEDING, CREATING, SURVIVING, needs_python
from moga_jax.evaluation import host
from moga_jax.evaluation.calls import evaluate
from moga_jax.model import INT_MAX, Members, Options, Problem, Scores, State, Status, unchecked
from moga_jax.model.state import elite_of
from moga_jax.run.driver import polish, secant
from moga_jax.run.driver.devices import Plan
from moga_jax.run.results import log
from moga_jax.run.results.log import Log
from moga_jax.run.runs import Snapshot
from moga_jax.run.task import Factory, Job, Task

MOST_GENERATIONS = 512  # in one chunk: the length of its log
_TRIAL_STEPS = 3  # gradient steps that are timed, and thrown away, under a time limit


def _prepare(algorithm: Factory, problem: Problem, options: Options, key: Array) -> State:
    return algorithm(problem, options).prepare(key)


def _ask(algorithm: Factory, problem: Problem, options: Options, key: Array, state: State) -> Array:
    return algorithm(problem, options).ask(state, draws.fold_in(key, state.generation + 1))


def _tell(
    algorithm: Factory, problem: Problem, options: Options, state: State, *told: Array
) -> tuple[State, Log]:
    state = algorithm(problem, options).tell(state, *told)
    return state, log.entry(problem, state)


def _tell_and_ask(
    algorithm: Factory, problem: Problem, options: Options, key: Array, state: State, *told: Array
) -> tuple[State, Log, Array]:
    state, entry = _tell(algorithm, problem, options, state, *told)
    return state, entry, _ask(algorithm, problem, options, key, state)


def _finish(algorithm: Factory, problem: Problem, options: Options, state: State) -> State:
    return algorithm(problem, options).finish(state)


def _chunk(
    algorithm: Factory, problem: Problem, options: Options, key: Array, state: State, until: Array
) -> tuple[State, Log]:
    step, first = algorithm(problem, options).step, state.generation + 1

    def going(carry: tuple[State, Log]) -> Array:
        return (carry[0].status == Status.RUNNING.value) & (carry[0].generation < until)

    def breed(carry: tuple[State, Log]) -> tuple[State, Log]:
        state = step(carry[0], draws.fold_in(key, carry[0].generation + 1))
        pairs = zip(carry[1], log.entry(problem, state), strict=True)
        row = state.generation - first
        return state, Log(*(lax.dynamic_update_index_in_dim(*pair, row, 0) for pair in pairs))

    return lax.while_loop(going, breed, (state, log.blank(MOST_GENERATIONS, state)))


# The operators that each of them calls, any of which may be ordinary Python.
_OPERATORS_OF: dict[Function, tuple[str, ...]] = {
    _prepare: CREATING,
    _ask: BREEDING,
    _tell: SURVIVING,
    _tell_and_ask: SURVIVING + BREEDING,
    _finish: (),
}


def _across_runs(
    function: Function, plan: Plan, shared: bool, algorithm: Factory, *args: Any
) -> Any:
    flags = (shared,) * 2 + (False,) * (len(args) - 2)
    return plan.map(functools.partial(function, algorithm), flags)(*args)


class Group:
    """Runs of one shape. `states` holds each one's latest state."""

    asked: Numbers | None = (
        None  # the next generation's points, where they came with the last state
    )

    def __init__(self, algorithm: Factory, jobs: Sequence[Job], plan: Plan) -> None:
        self.jobs, self._algorithm = list(jobs), algorithm
        self._plan, self._width = plan, plan.width
        task = jobs[0].task
        self._shared = all(job.task is task for job in jobs)
        if not self._shared:
            self._inputs = self._join([job.task.inputs for job in jobs])
        else:
            self._inputs = plan.place(task.inputs, True) if plan.mesh else task.inputs
        self._keys = self._join([job.key for job in jobs])
        self._state: Any = None
        self._search = self._inputs[1].local_search
        self._step_seconds: float | None = None
        self.states: list[State] = []
        self.generations = [-1] * len(jobs)
        self.compile_seconds = 0.0  # spent within `advance`, which the time limit forgives

    def _join(self, trees: list[Any]) -> Any:
        if self._width == 1:
            return trees[0]
        # A last, short group repeats its final run, so that it shares the compiled program.
        trees = trees + trees[-1:] * (self._width - len(trees))
        return self._plan.place(jax.tree.map(lambda *leaves: np.stack(leaves), *trees))

    def _split(self, tree: PyTree) -> list[Any]:
        if self._width == 1:
            return [tree]
        tree = jax.device_get(tree)
        return [jax.tree.map(lambda a, i=i: a[i], tree) for i in range(len(self.jobs))]

    def _jitted(self, function: Function) -> Any:
        task = self.jobs[0].task
        bound = (
            (function,) if self._width == 1 else (_across_runs, function, self._plan, self._shared)
        )
        return task.programs.jit(*bound, self._algorithm, compiler_options=task.compiler_options)

    def _call(self, function: Function, *args: Any) -> Any:
        call = functools.partial(self._jitted(function), *self._inputs, *args)
        if self._search is None:
            return call()
        return context.interruptibly(lambda: jax.block_until_ready(call()))

    def compile(self) -> PyTree:
        """Compile what the runs need, so that no run's clock counts it. Gives a blank state."""
        task = self.jobs[0].task
        key: tuple[object, ...] = (
            "compiled",
            self._algorithm,
            task.shape,
            self._plan,
            self._shared,
        )
        key += (str(context.current()),)
        return task.programs.remember(key, lambda: context.interruptibly(self._compile))

    def _compile(self) -> PyTree:
        lowered = self._jitted(_prepare).lower(*self._inputs, self._keys)
        # Tracing the loop keeps one core busy, so another compiles the start meanwhile.
        start = context.started(lowered.compile)
        state = jax.tree.map(lambda a: np.zeros(a.shape, a.dtype), lowered.out_info)
        self._call(_chunk, self._keys, self._placed(state), self._join([np.int32(-1)]))
        start.result()
        return state

    def _placed(self, state: State) -> State:
        """Laid out as the compiled loop first saw it, so that it is not compiled again."""
        return self._plan.place(state) if self._plan.mesh else state

    def start(self, snapshots: Sequence[Snapshot | None]) -> None:
        """Create the first population of each run that has no snapshot yet."""
        created = [] if all(snapshots) else self._split(self._call(_prepare, self._keys))
        like = self.compile()
        self.states = [
            generation.upgraded(at.state, like or at.state) if at else created[i]
            for i, at in enumerate(snapshots)
        ]
        self._state = self._join(self.states)
        self.generations = [
            np.asarray(at.state.generation).item() if at else -1 for at in snapshots
        ]

    def plain_generations(self) -> int:
        """How many generations there are before the next one of gradient steps."""
        searches = (job.task.options.local_search for job in self.jobs)
        return min(
            (
                int(search.interval)
                - 1
                - max(generation, 0) % int(search.interval)
                + (generation < 0)
                for search, generation in zip(searches, self.generations, strict=True)
                if search is not None and search.interval is not None
            ),
            default=INT_MAX,
        )

    def fit_search_into(self, seconds: float) -> int:
        """Allow a gradient search only as many steps as fit. Gives that number."""
        if seconds == math.inf:
            return INT_MAX
        if self._step_seconds is None:
            self._allow_steps(_TRIAL_STEPS)
            started = time.perf_counter()
            jax.block_until_ready(self._call(_finish, self._state))
            compiled = time.perf_counter()
            jax.block_until_ready(self._call(_finish, self._state))
            self.compile_seconds += compiled - started
            self._step_seconds = (time.perf_counter() - compiled) / _TRIAL_STEPS
        most = int(min(max(seconds, 0) / self._step_seconds, INT_MAX))
        self._allow_steps(most)
        return most

    def _allow_steps(self, most: int) -> None:
        (problem, options), search = self._inputs, self._search
        trial = self._step_seconds is None
        counts = {
            name: np.minimum(np.maximum(getattr(search, name), most * trial), most).astype(np.int32)
            for name in ("steps", "final_steps")
        }
        inputs = problem, unchecked(options, local_search=unchecked(search, **counts))
        self._inputs = self._plan.place(inputs, self._shared) if self._plan.mesh else inputs

    def finish(self, seconds: float) -> tuple[list[State], bool]:
        """The states after the last local search, and whether it had the time that it needed."""
        whole = self.fit_search_into(seconds) >= np.max(self._search.final_steps)
        return self._split(self._call(_finish, self._state)), bool(whole)

    def resume(self, state: State, task: Task) -> "Group":
        """A group that takes this one's only run on from `state`, under other options."""
        group = make_group(self._algorithm, [self.jobs[0]._replace(task=task)], self._plan)
        group._state = state._replace(status=stopping.status(state, stopping.limits(task.options)))
        group.states, group.generations = [group._state], self.generations
        group.compile_seconds = self.compile_seconds
        return group

    def advance(self, counts: Sequence[int]) -> list[Log]:
        """Breed up to `counts[i]` more generations in run i, and give their figures."""
        before = self.generations
        until = [np.int32(min(g + n, INT_MAX)) for g, n in zip(before, counts, strict=True)]
        until += [np.int32(-1)] * (self._width - len(until))
        state, logs = self._call(_chunk, self._keys, self._placed(self._state), self._join(until))
        states = self._split(state)
        after = [np.asarray(state.generation).item() for state in states]
        self._state, self.states, self.generations = state, states, after
        return [
            Log(*(np.asarray(part)[: new - old].copy() for part in parts))
            for parts, old, new in zip(self._split(logs), before, after, strict=True)
        ]


class PythonGroup(Group):
    """One run that calls ordinary Python. The parts between those calls are still compiled."""

    _advanced = 0  # generations, of which the first two compile

    def _compile(self) -> None:
        """The shapes are unknown until the first evaluation."""

    def start(self, snapshots: Sequence[Snapshot | None]) -> None:
        self._inputs = jax.device_put(self._inputs)  # once, for two calls in every generation
        # Asking again would take another compiled program, which might round differently.
        self.asked = snapshots[0] and snapshots[0].asked
        super().start(snapshots)

    def _call(self, function: Function, *args: Any) -> Any:
        task, started = self.jobs[0].task, time.perf_counter()
        if self._needs_python(function):
            return function(self._algorithm, task.problem, task.options, *args)
        answer = super()._call(function, *args)
        if self._advanced < 2:
            self.compile_seconds += time.perf_counter() - started
        return answer

    def _needs_python(self, function: Function) -> bool:
        task = self.jobs[0].task
        return needs_python(task.problem, task.options, *_OPERATORS_OF[function])

    def _ask(self, state: State) -> np.ndarray:
        return np.asarray(self._call(_ask, self._keys, state) if self.asked is None else self.asked)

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
        if self._needs_python(_tell_and_ask):
            state, entry = self._call(_tell, state, x, *scores)
        else:
            # Calling compiled code costs more than a generation, so one call does both.
            state, entry, self.asked = self._call(_tell_and_ask, self._keys, state, x, *scores)
        return state, entry

    def finish(self, seconds: float) -> tuple[list[State], bool]:
        task, deadline = self.jobs[0].task, time.perf_counter() + seconds
        if not task.problem.host:
            return super().finish(seconds)
        state = jax.device_get(self._state)
        elite, budget = elite_of(state), int(task.options.max_evaluations - state.evaluations)
        options, steps = generation.options_at(task.options, state), self._search.final_steps
        front = (elite.rank == 1) & (elite.violation == 0) & (steps > 0)
        members, spent = polish.polished(
            task.problem, options, Members.of(elite), front, budget, deadline
        )
        whole = time.perf_counter() < deadline
        state = task.programs.jit(survival.with_better_front)(
            task.inputs[0], generation.options_at(task.inputs[1], state), state, members
        )
        return [state._replace(evaluations=state.evaluations + spent)], whole


def _evaluated_on_host(task: Task, state: State, x: np.ndarray) -> tuple[State, np.ndarray, Scores]:
    """The children and their scores, and the state with counts that `tell` will make true."""
    held, tried = Members._make(map(np.asarray, Members.of(state))), list[Members]()
    evaluations, failures = np.asarray(state.evaluations), np.asarray(state.failures)
    if state.eq_scale is not None:
        budget = int(task.options.max_evaluations) - int(evaluations) - len(x)
        x, tried = secant.onto_equalities(task.problem, task.options, state, x, budget)
        scored = (block for block in tried if block.f.shape[1])
        held = Members._make(map(np.concatenate, zip(held, *scored, strict=True)))
    with context.applied(task.debugging):
        scores, reused = host.evaluate_new(task.problem, x, held)
    # `tell` counts every row that it is given.
    evaluations = evaluations + sum(len(block.x) for block in tried) - reused.sum(dtype=np.int32)
    failures = failures + sum(int(np.isnan(block.f).any(1).sum()) for block in tried)
    failures = failures - (reused & np.isnan(scores.f).any(1)).sum(dtype=np.int32)
    return state._replace(evaluations=evaluations, failures=failures), x, scores


def make_group(algorithm: Factory, jobs: Sequence[Job], plan: Plan) -> Group:
    return (PythonGroup if jobs[0].task.in_python else Group)(algorithm, jobs, plan)
