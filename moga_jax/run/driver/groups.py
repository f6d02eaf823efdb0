"""Advancing a group of runs by one compiled loop, which holds the user's functions too.

On a CPU such a group is one run. An accelerator is filled by one `vmap` over a wide group, and
several devices each take a share of it.
"""

import functools
import math
import time
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from moga_jax.backend import Function, Numbers, PyTree, context
from moga_jax.engine import generation, stopping
from moga_jax.engine.algorithm import Factory
from moga_jax.model import INT_MAX, State, unchecked
from moga_jax.run.driver import steps
from moga_jax.run.driver.devices import Plan
from moga_jax.run.results.log import Log
from moga_jax.run.runs import Snapshot
from moga_jax.run.task import Job

_TRIAL_STEPS = 3  # gradient steps that are timed, and thrown away, under a time limit


def _across_runs(
    function: Function, plan: Plan, shared: bool, algorithm: Factory, *args: Any
) -> Any:
    flags = (shared,) * 2 + (False,) * (len(args) - 2)
    return plan.map(functools.partial(function, algorithm), flags)(*args)


class Group:
    """Runs of one shape. `states` holds each one's latest state."""

    sequential = False  # whether its runs advance one after another, and not side by side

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
        self.asked: list[Numbers | None] = [None] * len(jobs)  # the next points, where known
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

    def _kind(self) -> tuple[object, ...]:
        kind = type(self), self._algorithm, self._plan, self._shared
        return kind, self.jobs[0].task.shape, str(context.current())

    def is_compiled(self) -> bool:
        return self.jobs[0].task.programs.knows(self._kind())

    def compile(self) -> PyTree:
        """Compile what the runs need, so that no run's clock counts it. Gives a blank state."""
        return self.jobs[0].task.programs.remember(self._kind(), self._compile)

    def _compile(self) -> PyTree:
        lowered = self._jitted(steps.prepare).lower(*self._inputs, self._keys)
        # Tracing the loop keeps one core busy, so another compiles the start meanwhile.
        start = context.started(lowered.compile)
        state = jax.tree.map(lambda a: np.zeros(a.shape, a.dtype), lowered.out_info)
        self._call(steps.chunk, self._keys, self._placed(state), self._join([np.int32(-1)]))
        start.result()
        return state

    def _placed(self, state: State) -> State:
        """Laid out as the compiled loop first saw it, so that it is not compiled again."""
        return self._plan.place(state) if self._plan.mesh else state

    def start(self, snapshots: Sequence[Snapshot | None]) -> None:
        """Create the first population of each run that has no snapshot yet."""
        created = [] if all(snapshots) else self._split(self._call(steps.prepare, self._keys))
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
            jax.block_until_ready(self._call(steps.finish, self._state))
            compiled = time.perf_counter()
            jax.block_until_ready(self._call(steps.finish, self._state))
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
        return self._split(self._call(steps.finish, self._state)), bool(whole)

    def take_over(self, state: State, group: "Group") -> None:
        """Go on from `state`, where `group` left its only run under other options."""
        status = stopping.status(state, stopping.limits(self.jobs[0].task.options))
        started = time.perf_counter()
        self.start([Snapshot(state._replace(status=status), 0, None, True)])
        self.compile_seconds = group.compile_seconds + time.perf_counter() - started

    def advance(self, counts: Sequence[int]) -> list[Log]:
        """Breed up to `counts[i]` more generations in run i, and give their figures."""
        before = self.generations
        until = [np.int32(min(g + n, INT_MAX)) for g, n in zip(before, counts, strict=True)]
        until += [np.int32(-1)] * (self._width - len(until))
        state, logs = self._call(
            steps.chunk, self._keys, self._placed(self._state), self._join(until)
        )
        states = self._split(state)
        after = [np.asarray(state.generation).item() for state in states]
        self._state, self.states, self.generations = state, states, after
        return [
            Log(*(np.asarray(part)[: new - old].copy() for part in parts))
            for parts, old, new in zip(self._split(logs), before, after, strict=True)
        ]
