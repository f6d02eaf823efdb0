"""Advancing a group of runs by one compiled loop, which holds the user's functions too.

On a CPU such a group is one run. An accelerator is filled by one `vmap` over a wide group, and
several devices each take a share of it.
"""

import functools
import math
import time
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from moga_jax.backend import Function, Numbers, PyTree, context
from moga_jax.backend.reuse import Program, Ready
from moga_jax.engine.algorithm import Factory
from moga_jax.evaluation.ledger import Call
from moga_jax.kernels import stop
from moga_jax.model import INT_MAX, Options, Problem, State, unchecked
from moga_jax.run.driver import devices, steps
from moga_jax.run.driver.devices import Plan
from moga_jax.run.results import log
from moga_jax.run.results.log import Log
from moga_jax.run.runs import Snapshot
from moga_jax.run.storage.upgrade import upgraded
from moga_jax.run.task import Job

_TRIAL_STEPS = 3  # gradient steps that are timed, and thrown away, under a time limit


def _across_runs(
    function: Function, plan: Plan, tree: PyTree, algorithm: Factory, common: PyTree, *rows: PyTree
) -> PyTree:
    """`function` for every run. `common` holds the shared arrays of the inputs, whose structure is
    `tree`, and the fewest runs to go on with. The first of `rows` holds the other arrays."""

    def local(common: PyTree, *rows: PyTree) -> PyTree:
        def join(own: PyTree) -> tuple[Problem, Options]:
            sides = iter(own), iter(common[0])
            return tree.unflatten(next(sides[shared]) for shared in plan.shared or ())

        def one(own: PyTree, *rest: PyTree) -> PyTree:
            return function(algorithm, *join(own), *rest)

        if plan.runs_per_device == 1:  # unlike under vmap, the run skips the branches that it can
            return jax.tree.map(lambda a: a[None], one(*jax.tree.map(lambda a: a[0], rows)))
        if function is steps.chunk:
            return steps.wide_chunk(algorithm, join, common[1], *rows)
        return jax.vmap(one)(*rows)

    return plan.on_each_device(local, len(rows))(common, *rows)


class Group:
    """Up to `plan.width` runs of one shape. `states` holds each one's latest state."""

    def __init__(self, jobs: Sequence[Job], plan: Plan) -> None:
        self.jobs, self._algorithm = list(jobs), jobs[0].task.algorithm
        self.states: list[State] = []
        self.asked: list[Numbers | None] = [None] * len(jobs)  # the next points, where known
        self.generations = [-1] * len(jobs)
        self.first_call: Call | None = None  # of a host function, which a checkpoint keeps
        self.compile_seconds = 0.0  # spent within `advance`, which the time limit forgives
        shared = plan.shared or devices.shared_leaves(job.task for job in jobs if plan.width > 1)
        self._plan, self._width = plan._replace(shared=shared), plan.width
        self._fewest = np.int32(0)
        self._inputs = (
            jobs[0].task.placed
            if plan.width == 1
            else self._laid_out([job.task.inputs for job in jobs])
        )
        self._keys = self._join([job.key for job in jobs])
        self._state: PyTree = None
        self._search = jobs[0].task.options.local_search
        self._step_seconds: float | None = None
        self._most_evaluations = INT_MAX

    def _laid_out(self, inputs: list[tuple[Problem, Options]]) -> PyTree:
        """The first arguments of the compiled programs."""
        if self._width == 1:
            return inputs[0]
        shared = self._plan.shared or ()
        leaves = [list(zip(jax.tree.leaves(pair), shared, strict=True)) for pair in inputs]
        own = self._join([[leaf for leaf, same in row if not same] for row in leaves])
        return self._plan.place([leaf for leaf, same in leaves[0] if same], True), own

    def make_room(self) -> None:
        """A chunk ends as soon as a quarter of the runs have ended."""
        self._fewest = np.int32(self._plan.runs_per_device * 3 // 4)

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

    def _program(self, function: Function) -> Program:
        task = self.jobs[0].task
        bound: tuple[PyTree, ...] = (function,)
        if self._width > 1:
            bound = _across_runs, function, self._plan, jax.tree.structure(task.inputs)
        return task.programs.jit(*bound, self._algorithm, options=task.compiler_options)

    def _leading(self) -> PyTree:
        first, second = self._inputs
        return (first if self._width == 1 else (first, self._fewest)), second

    def lowered(self, function: Function, *args: PyTree) -> jax.stages.Lowered:
        return self._program(function).jitted.lower(*self._leading(), *args)

    def _traced(self, function: Function, *args: PyTree) -> Ready | Function:
        return self.jobs[0].task.programs.remember(
            (function, self._kind()), lambda: self._program(function).ready(*self._leading(), *args)
        )

    def _call(self, function: Function, *args: Any) -> Any:
        call = functools.partial(self._traced(function, *args), *self._leading(), *args)
        if not self.jobs[0].task.finishes:
            return call()
        return context.interruptibly(lambda: jax.block_until_ready(call()))

    def _kind(self) -> tuple[object, ...]:
        return "group", self.jobs[0].task.shape, self._plan

    def is_compiled(self) -> bool:
        return self.jobs[0].task.programs.knows(self._kind())

    def compile(self) -> PyTree:
        """Compile what the runs need, so that no run's clock counts it. Gives a blank state."""
        return self.jobs[0].task.programs.remember(self._kind(), self._compile)

    def _compile(self) -> PyTree:
        shapes = self._program(steps.prepare).jitted.eval_shape(*self._leading(), self._keys)
        state = jax.tree.map(lambda a: np.zeros(a.shape, a.dtype), shapes)

        def start_and_finish() -> None:
            self._call(steps.prepare, self._keys)
            if self.jobs[0].task.finishes:
                finish = self._traced(steps.finish, self._placed(state))
                if isinstance(finish, Ready):
                    finish.compile(*self._leading(), self._placed(state))

        # The loop keeps one core busy, so another compiles the rest meanwhile.
        rest = context.started(start_and_finish)
        self._call(steps.chunk, self._keys, self._placed(state), self._join([np.int32(-1)]))
        rest.result()
        return state

    def _placed(self, state: State) -> State:
        """Laid out as the compiled loop first saw it, so that it is not compiled again."""
        return self._plan.place(state) if self._plan.mesh else state

    def start(self, snapshots: Sequence[Snapshot | None]) -> None:
        """Create the first population of each run that has no snapshot yet."""
        created = [] if all(snapshots) else self._split(self._call(steps.prepare, self._keys))
        like = self.compile()
        self.states = [
            upgraded(at.state, like or at.state) if at else created[i]
            for i, at in enumerate(snapshots)
        ]
        self._state = self._join(self.states)
        self.generations = [
            np.asarray(at.state.generation).item() if at else -1 for at in snapshots
        ]

    def take_over(self, state: State, group: "Group") -> None:
        """Go on from `state`, where `group` left its only run under other options."""
        status = stop.status(
            state._replace(aux=None), stop.limits(self.jobs[0].task.options, state)
        )
        started = time.perf_counter()
        self.start([Snapshot(state._replace(status=status), 0, None, True)])
        self.compile_seconds = group.compile_seconds + time.perf_counter() - started

    def plain_generations(self, going: Sequence[bool]) -> int:
        """How many generations there are before a run that is `going` takes gradient steps."""
        searches = (job.task.options.local_search for job in self.jobs)
        return min(
            (
                int(search.interval)
                - 1
                - max(generation, 0) % int(search.interval)
                + (generation < 0)
                for search, generation, on in zip(searches, self.generations, going, strict=True)
                if on and search is not None and search.interval is not None
            ),
            default=INT_MAX,
        )

    def fit_search_into(self, seconds: float) -> int:
        """Allow a gradient search only as many steps as fit. Gives that number."""
        if seconds == math.inf or self._search is None:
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
        trial = self._step_seconds is None

        def limited(options: Options) -> Options:
            counts = {
                name: np.int32(most if trial else min(getattr(options.local_search, name), most))
                for name in ("steps", "final_steps")
            }
            return unchecked(options, local_search=unchecked(options.local_search, **counts))

        self._change_options(limited)

    def fit_scoring_into(self, evaluations: int) -> None:
        """The fresh scoring of a noisy front may take each run's count up to this."""
        if evaluations < self._most_evaluations:
            self._most_evaluations = evaluations
            self._change_options(lambda options: options)

    def _change_options(self, change: Callable[[Options], Options]) -> None:
        def inputs(problem: Problem, options: Options) -> tuple[Problem, Options]:
            budget = np.int32(min(int(options.max_evaluations), self._most_evaluations))
            return problem, unchecked(change(options), max_evaluations=budget)

        self._inputs = self._laid_out([inputs(*job.task.inputs) for job in self.jobs])

    def finish(self, seconds: float) -> tuple[list[State], bool]:
        """The states after `Algorithm.finish`, and whether its search had enough time."""
        searches = (job.task.options.local_search for job in self.jobs)
        needed = max((int(search.final_steps) for search in searches if search), default=0)
        whole = self.fit_search_into(seconds) >= needed
        return self._split(self._call(steps.finish, self._state)), whole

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
            log.read(rings, job.task.options, old, new)
            for rings, job, old, new in zip(
                self._split(logs), self.jobs, before, after, strict=True
            )
        ]
