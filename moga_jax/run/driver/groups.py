"""Advancing a group of runs by one compiled loop, which holds the user's functions too.

On a CPU such a group is one run. An accelerator is filled by one `vmap` over a wide group, and
several devices each take a share of it.
"""

import functools
import threading
import time
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import numpy as np
from jax.tree_util import PyTreeDef

from moga_jax.backend import PyTree, UserFunction, threads
from moga_jax.backend.program_cache import Executable, Program
from moga_jax.engine.algorithm import Factory
from moga_jax.engine.wrappers.local_search import ends_by_descent
from moga_jax.model import INT_MAX, Problem, Settings, State
from moga_jax.model.state import restore_memory
from moga_jax.refinement.functions import Budget
from moga_jax.results import history
from moga_jax.results.runs import Chunk, Run
from moga_jax.run.driver import devices, last_search, steps
from moga_jax.run.driver.clock import Stopwatch
from moga_jax.run.driver.devices import Placement
from moga_jax.storage import migrations
from moga_jax.storage.rows import restore_aux

T = TypeVar("T")

# Refinement is mostly Python, and two threads at once would each run it at under half the speed.
_refining = threading.Lock()


def _call_across_runs(
    function: UserFunction,
    placement: Placement,
    tree: PyTreeDef,
    algorithm: Factory,
    common: PyTree,
    *rows: object,
) -> PyTree:
    """Call a step `function` for every run of a group, on its devices and under `vmap`.

    `common` holds the shared arrays of the inputs, whose structure is `tree`, and the fewest runs
    to go on with. The first of `rows` holds the other arrays.
    """

    def call_on_device(common: PyTree, *rows: PyTree) -> PyTree:
        """Call the function for the runs that one device holds."""

        def join_inputs(own: PyTree) -> tuple[Problem, Settings]:
            sides = iter(own), iter(common[0])
            return tree.unflatten(next(sides[shared]) for shared in placement.shared or ())

        def call_one_run(own: object, *rest: object) -> PyTree:
            return function(algorithm, *join_inputs(own), *rest)

        # Unlike under vmap, a lone run skips the branches that it can.
        if placement.runs_per_device == 1:
            return jax.tree.map(
                lambda a: a[None], call_one_run(*jax.tree.map(lambda a: a[0], rows))
            )
        if function is steps.run_chunk:
            return steps.run_batched_chunk(algorithm, join_inputs, common[1], *rows)
        return jax.vmap(call_one_run)(*rows)

    return placement.map_over_devices(call_on_device, len(rows))(common, *rows)


def _restore_classes(state: State, like: State) -> State:
    """Give a state from a file the structure of the new state `like`."""
    state = restore_memory(migrations.add_equality_scale(state, like), like.memory)
    return state._replace(names=like.names, aux=restore_aux(state.aux, like.aux))


class Group:
    """Up to `placement.width` runs of one shape, which advance together."""

    def __init__(self, runs: Sequence[Run], placement: Placement, watch: Stopwatch) -> None:
        self.runs, self.task, self.watch = list(runs), runs[0].task, watch
        self._width, tasks = placement.width, [run.task for run in runs]
        shared = placement.shared or devices.find_shared_leaves(tasks if self._width > 1 else [])
        self._placement = placement._replace(shared=shared)
        self._inputs = (
            self.task.device_inputs
            if self._width == 1
            else self._lay_out_inputs([t.inputs for t in tasks])
        )
        self._keys = self._join([run.key for run in runs])
        self._state: PyTree = None
        self._min_active = np.int32(0)  # a chunk ends once only so many runs go on
        self.overhead = 0.0  # the seconds that the last chunk took to be handed out to its runs

    def is_stale(self) -> bool:
        """Tell whether a callback has changed the options, so that the runs need a new group."""
        return self.runs[0].task is not self.task

    def start(self, refills: bool = False) -> None:
        """Start each run from its snapshot, or else from a new first population.

        With `refills`, a chunk ends as soon as a quarter of the runs have ended, so that others can
        take their places.
        """
        self._start([run.snapshot and run.snapshot.state for run in self.runs])
        self._min_active = np.int32(self._placement.runs_per_device * 3 // 4 * refills)

    def _start(self, states: list[State | None]) -> None:
        """Join the runs' states into the group's, with a new first population for each that has
        none."""
        fresh = None if all(states) else self._call(steps.prepare, self._keys)
        like = self.compile()
        if not any(states):
            self._state = fresh
            return
        created = [] if fresh is None else self._split(fresh)
        self._state = self._join(
            [_restore_classes(at, like or at) if at else created[i] for i, at in enumerate(states)]
        )

    def advance(self, counts: Sequence[int]) -> list[Chunk]:
        """Breed up to `counts[i]` more generations in run i."""
        before = [run.generation for run in self.runs]
        until = [min(g + n, INT_MAX) for g, n in zip(before, counts, strict=True)]
        self._state, rings = self._breed_until(self._state, until)
        jax.block_until_ready(rings)
        started = time.perf_counter()
        parts = zip(self.runs, before, self._split(self._state), self._split(rings), strict=True)
        chunks = [
            Chunk(
                state,
                history.read_rows(ring, run.task.options, old, np.asarray(state.generation).item()),
            )
            for run, old, state, ring in parts
        ]
        self.overhead = time.perf_counter() - started
        return chunks

    def advance_by_stages(self, stops: Sequence[int]) -> list[list[Chunk]]:
        """Advance a lone run to the first of the generations `stops`, or perhaps to more of them.

        Return what `advance` returns, for each.
        """
        return [self.advance([stops[0] - self.runs[0].generation])]

    def rewind(self) -> None:
        """Reset the state to the runs' snapshots, and so drop any generations bred beyond them."""
        self._state = self._join([run.snapshot and run.snapshot.state for run in self.runs])

    def _breed_until(self, state: State, until: Sequence[int]) -> tuple[State, history.HistoryLog]:
        """Run the compiled loop up to each run's generation in `until`, and return the state and
        history."""
        joined = self._join([*map(np.int32, until)])
        return self._call(steps.run_chunk, self._keys, self._put_on_devices(state), joined)

    def drain(self) -> None:
        """Wait for any work that goes on between chunks."""

    def finish(self, seconds: float, halt: threading.Event) -> tuple[list[State], bool]:
        """Finish the runs and refine their fronts.

        Return their states, and whether `seconds` were enough.
        """
        started = time.perf_counter()
        states, in_time = self._split(jax.block_until_ready(self.compute_final_states())), True
        seconds -= (time.perf_counter() - started) * ends_by_descent(*self.task.inputs)
        for i, run in enumerate(self.runs):
            if run.ending and last_search.is_refined(run.task):
                with self.watch.pause(), _refining:
                    budget = Budget(most_seconds=seconds / len(self.runs), halt=halt)
                    states[i] = last_search.refine_front(
                        run.task, run.task.inputs[0], states[i], budget
                    )
                self.watch.add(budget.seconds)
                in_time &= budget.seconds < budget.most_seconds
        return states, in_time

    def try_generation(self) -> PyTree:
        """Breed the next generation, and leave the runs as they are."""
        return self._breed_until(self._state, [run.generation + 1 for run in self.runs])

    def compute_final_states(self) -> State:
        """Return the group's state after `Algorithm.finish`, and leave the runs as they are."""
        return self._call(steps.finish, self._state)

    def adjust_settings(self, change: Callable[[Settings], Settings]) -> None:
        """Apply `change` to each task's settings, for all the compiled calls that follow."""
        pairs = (run.task.inputs for run in self.runs)
        self._inputs = self._lay_out_inputs(
            [(problem, change(options)) for problem, options in pairs]
        )

    def _lay_out_inputs(self, inputs: list[tuple[Problem, Settings]]) -> PyTree:
        """Arrange the runs' problems and settings as the first arguments of the compiled
        programs."""
        if self._width == 1:
            return inputs[0]
        shared = self._placement.shared or ()
        distinct = {id(pair): pair for pair in inputs}
        leaves = {
            key: list(zip(jax.tree.leaves(pair), shared, strict=True))
            for key, pair in distinct.items()
        }
        rows = [leaves[id(pair)] for pair in inputs]
        own = self._join([[leaf for leaf, same in row if not same] for row in rows])
        return self._placement.put_on_devices([leaf for leaf, same in rows[0] if same], True), own

    def _join(self, trees: list[T]) -> T:
        """Stack a pytree for each run into the group's, on its devices."""
        if self._width == 1:
            return trees[0]
        # A last, short group repeats its final run, so that it shares the compiled program.
        trees = trees + trees[-1:] * (self._width - len(trees))
        return self._placement.put_on_devices(
            jax.tree.map(lambda *leaves: np.array(leaves), *trees)
        )

    def _split(self, tree: T) -> list[T]:
        """Split the group's pytree into one for each run."""
        if self._width == 1:
            return [tree]
        leaves, structure = jax.tree.flatten(jax.device_get(tree))
        rows = zip(*(leaf[: len(self.runs)] for leaf in leaves), strict=True)
        return [jax.tree.unflatten(structure, row) for row in rows]

    def _get_program(self, function: UserFunction) -> Program:
        """Return the cached program that applies a step `function` to this group."""
        task = self.task
        bound: tuple[PyTree, ...] = (function,)
        if self._width > 1:
            bound = _call_across_runs, function, self._placement, jax.tree.structure(task.inputs)
        return task.programs.jit(*bound, task.algorithm, options=task.compiler_options)

    def _get_leading_arguments(self) -> tuple[object, ...]:
        """Return the arguments with which every compiled program of the group begins."""
        first, second = self._inputs
        return (first if self._width == 1 else (first, self._min_active)), second

    def lower(self, function: UserFunction, *args: object) -> jax.stages.Lowered:
        """Lower a step `function` for these arguments, to inspect what XLA makes of it."""
        return self._get_program(function).jitted.lower(*self._get_leading_arguments(), *args)

    def _trace(self, function: UserFunction, *args: object) -> Executable | UserFunction:
        """Trace a step `function` for these arguments, once for all groups of this shape."""

        def trace() -> Executable | UserFunction:
            """Trace the function for these arguments, unless its signature is known already."""
            known = self.task.signature if self._width == 1 else None
            types = map(np.shape, jax.tree.leaves(args))
            signature = known and (function, known, jax.tree.structure(args), *types)
            return self._get_program(function).prepare(
                *self._get_leading_arguments(), *args, signature=signature
            )

        return self.task.programs.compute_once((function, self._make_cache_key()), trace)

    def _call(self, function: UserFunction, *args: object) -> PyTree:
        """Call a step `function` for the group. A call that may be long can be interrupted."""
        call = functools.partial(
            self._trace(function, *args), *self._get_leading_arguments(), *args
        )
        if not self.task.finishes:
            return call()
        return threads.call_interruptibly(lambda: jax.block_until_ready(call()))

    def _make_cache_key(self) -> tuple[object, ...]:
        """Return the key under which the programs of groups like this one are cached."""
        return "group", self.task.shape_key, self._placement

    def is_compiled(self) -> bool:
        """Tell whether the programs for groups like this one are compiled already."""
        return self.task.programs.has_key(self._make_cache_key())

    def compile(self) -> State | None:
        """Compile what the runs need, so that no run's clock counts it. Return a state of zeros."""
        return self.task.programs.compute_once(self._make_cache_key(), self._compile)

    def _compile(self) -> State | None:
        """Compile the loop on this thread, and the start and the finish on another."""
        if isinstance(prepare := self._trace(steps.prepare, self._keys), Executable):
            shapes = prepare.shapes
        else:
            shapes = jax.eval_shape(prepare, *self._get_leading_arguments(), self._keys)
        state = jax.tree.map(lambda a: np.zeros(a.shape, a.dtype), shapes)

        def start_and_finish() -> None:
            """Compile the programs that begin and end a run."""
            self._call(steps.prepare, self._keys)
            if self.task.finishes:
                finish = self._trace(steps.finish, self._put_on_devices(state))
                if isinstance(finish, Executable):
                    finish.compile(*self._get_leading_arguments(), self._put_on_devices(state))
            if last_search.is_refined(self.task):
                last_search.compile_ahead(self.task)

        # The loop keeps one core busy, so another compiles the rest meanwhile.
        rest = threads.start_thread(start_and_finish)
        self._breed_until(state, [-1])
        rest.result()
        return state

    def _put_on_devices(self, state: State) -> State:
        """Lay a state out as the compiled loop first saw it, so that it is not compiled again."""
        return self._placement.put_on_devices(state) if self._placement.mesh else state
