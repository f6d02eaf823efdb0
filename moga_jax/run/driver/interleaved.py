"""Advancing runs on a CPU by two programs in turn: the user's functions, and the engine.

The engine's program knows nothing of the functions, so it is compiled once for all of them, and
kept on disk. A call costs a good part of a generation, so each one serves several runs, one after
another. A single run uses the very same programs, and so gives the same result as in any batch.
"""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from moga_jax.backend import Function, Numbers, PyTree, context, draws, stored, xla
from moga_jax.backend.packing import Packed, Packing
from moga_jax.engine import carried, equalities, generation, scoring
from moga_jax.engine.algorithm import Factory
from moga_jax.engine.programs import Programs
from moga_jax.evaluation.calls import Answer, without_functions
from moga_jax.model import Options, Scores, State, Status, unchecked
from moga_jax.run.driver import steps
from moga_jax.run.driver.groups import Group
from moga_jax.run.results import log
from moga_jax.run.results.log import Log
from moga_jax.run.runs import Snapshot
from moga_jax.run.storage.upgrade import upgraded
from moga_jax.run.task import Job, Task

T = TypeVar("T")
_SLOTS = 16
_SMALL_POPULATION = 50_000  # entries; with more, a call costs nothing beside a generation
_SMALL_DATA = 20_000  # entries of `args`; more are not copied into each slot
_CALL_SECONDS, _SLOT_SECONDS = 3e-4, 4e-5
_LOOK_EVERY = 32  # generations, to see whether every run has stopped


class Slots(NamedTuple):
    """A row for each run."""

    state: Packed
    x: Array  # the points to evaluate next
    log: Log  # rings


class Told(NamedTuple):
    """What the functions' program hands to the engine's."""

    answer: Answer
    terms: Numbers | None  # `equalities.term_size`


def slots_for(task: Task) -> int:
    entries = (task.options.population_size + (task.options.archive_size or 0)) * (
        task.problem.n_var + 40 + task.aux_width
    )
    return _SLOTS if entries <= _SMALL_POPULATION else 1


def shared_data(task: Task) -> bool:
    """Whether the runs of a group must have the same `args`."""
    types = [jax.typeof(leaf) for leaf in jax.tree.leaves(task.inputs[0].args)]
    plain = all(isinstance(t.dtype, np.dtype) and not (t.weak_type and t.shape) for t in types)
    return not plain or sum(t.size for t in types) > _SMALL_DATA


def _for_each(left: Array, body: Callable[[Array, T], T], carry: T) -> T:
    """Apply `body` for each slot that has generations `left`."""
    slots = lax.iota(np.int32, len(left))

    def first_from(slot: Array | int) -> Array:
        return jnp.where((slots >= slot) & (left > 0), slots, len(left)).min()

    def visit(pair: tuple[Array, T]) -> tuple[Array, T]:
        return first_from(pair[0] + 1), body(*pair)

    return lax.while_loop(lambda pair: pair[0] < len(left), visit, (first_from(0), carry))[1]


def _row(tree: T, slot: Array) -> T:
    return jax.tree.map(lambda rows: xla.read(rows, slot), tree)


def _with_row(tree: T, slot: Array, row: T) -> T:
    return jax.tree.map(lambda rows, new: xla.write(rows, slot, new), tree, row)


def _generation(
    algorithm: Factory,
    packings: tuple[Packing, Packing],
    slots: Slots,
    inputs: Packed,
    scores: Told,
    left: Array,
) -> tuple[Slots, Array]:
    def read(slot: Array, *rows: PyTree) -> PyTree:
        x, given, state, told = _row(rows, slot)
        return x, packings[0].unpack(given), packings[1].unpack(state), told

    def write(
        slot: Array, slots: Slots, left: Array, options: Options, state: State, entry: Log, x: Array
    ) -> tuple[Slots, Array]:
        rings = log.written(slots.log, options, state.generation, entry, slot)
        packed, x = _with_row((slots.state, slots.x), slot, (packings[1].pack(state, jnp), x))
        more = jnp.where(state.status == Status.RUNNING.value, xla.read(left, slot) - 1, 0)
        return Slots(packed, x, rings), xla.write(left, slot, more)

    def one(slot: Array, carry: tuple[Slots, Array]) -> tuple[Slots, Array]:
        rows = carry[0].x, inputs, carry[0].state, scores
        x, given, state, (told, terms) = xla.as_one_kernel(read, slot, *rows)
        problem, options, key = given
        if terms is not None:
            state = equalities.rescaled(options, state, terms)
        new = stored(
            steps.tell_and_ask(algorithm, problem, options, key, state, x, *told.scores, told.aux)
        )
        return write(slot, carry[0], carry[1], options, *new)

    return _for_each(left, one, (slots, left))


def _evaluation(
    programs: Programs,
    functions: tuple[tuple[str, Hashable], ...],
    packings: tuple[Packing, Packing, Packing | None],
    slots: Slots,
    inputs: Packed,
    args: PyTree,
    left: Array,
) -> tuple[Array | None, Told]:
    """The scores of each slot's points, and those points if they were moved onto equalities."""

    def of(slot: Array) -> tuple[Array | None, Told]:
        problem, options, key = packings[0].unpack(_row(inputs, slot))
        own = args if packings[2] is None else stored(packings[2].unpack(_row(args, slot)))
        problem = unchecked(problem, args=own, **dict(functions))
        state, x = packings[1].unpack(_row(slots.state, slot)), stored(_row(slots.x, slot))
        moved = terms = None
        if equalities.applies(problem, state):
            key, options = (
                draws.fold_in(key, state.generation + 1),
                equalities.options_at(options, state),
            )
            moved = equalities.onto_equalities(problem, options, state, key, x)
            x = moved = stored(jnp.where(state.generation < 0, x, moved))
            terms = equalities.term_size(problem, state)
        return moved, Told(scoring.answer_to(programs, problem, options, state, x), terms)

    shapes = jax.eval_shape(of, np.int32(0))
    blank = jax.tree.map(lambda a: jnp.zeros((len(left), *a.shape), a.dtype), shapes)
    # A slot that waits keeps its points.
    start = None if blank[0] is None else slots.x, blank[1]
    return _for_each(left, lambda slot, found: _with_row(found, slot, of(slot)), start)


class _Compiled(NamedTuple):
    prepare: Callable[..., State]
    generation: Callable[..., tuple[Slots, Array]]
    evaluation: Callable[..., tuple[Array | None, Told]]
    packings: tuple[Packing, Packing, Packing | None]  # of the inputs, the state and `args`
    blank: State


class InterleavedGroup(Group):
    """Up to `slots_for(task)` runs of one shape."""

    sequential = True

    def __init__(self, jobs: Sequence[Job]) -> None:
        super().__init__(jobs)
        self._task, self._count = jobs[0].task, slots_for(jobs[0].task)
        self._given = [
            (without_functions(job.task.inputs[0]), job.task.inputs[1], job.key) for job in jobs
        ]
        self.overhead = 0.0  # seconds of a core that one compiled loop would have saved, roughly

    def _stacked(self, rows: list[T]) -> T:
        rows = rows + rows[-1:] * (self._count - len(rows))
        return jax.tree.map(lambda *parts: np.stack(parts), *rows)

    def _first_state(self, prepare: Callable[..., State], index: int) -> State:
        state, shapes = jax.tree.map(np.asarray, prepare(*self._given[index])), self._task.shapes
        return carried.with_room(generation.with_columns(state, shapes.scores), shapes.aux)

    def _arguments(
        self,
        packings: tuple[Packing, Packing, Packing | None],
        states: list[State],
        asked: Sequence[Numbers],
    ) -> tuple[Slots, Packed, PyTree]:
        rings = log.blank(self._task.options, states[0], np)
        slots = self._stacked(
            [
                Slots._make((packings[1].pack(state), x, rings))
                for state, x in zip(states, asked, strict=True)
            ]
        )
        args = self._task.inputs[0].args
        if packings[2] is not None:
            args = self._stacked([packings[2].pack(job.task.problem.args) for job in self.jobs])
        return slots, self._stacked([*map(packings[0].pack, self._given)]), args

    def _of_engine(self, function: Function, *args: PyTree) -> Any:
        return self._task.engine.compiled(
            function, (self._algorithm,), args, self._task.engine_options
        )

    def _compile(self) -> _Compiled:
        task, problem = self._task, self._task.inputs[0]
        prepare = self._of_engine(steps.prepare, *self._given[0])
        state = self._first_state(prepare, 0)
        data = None if shared_data(task) else Packing.of(problem.args)
        packings = Packing.of(self._given[0]), Packing.of(state), data
        slots, inputs, args = self._arguments(packings, [state], [state.x])
        left = np.zeros(self._count, np.int32)
        names = ("fun", "ineq", "eq", "variables", "vectorized", "has_aux")
        bound = task.programs, tuple((name, getattr(problem, name)) for name in names), packings
        own = context.started(
            lambda: task.programs.compiled(
                _evaluation, bound, (slots, inputs, args, left), task.compiler_options
            )
        )
        aux = jax.tree.map(lambda rows: rows[: len(state.x)], state.aux)
        terms = state.eq_scale if equalities.applies(problem, state) else None
        scores = self._stacked([Told(Answer(Scores(state.f, state.ineq, state.eq), aux), terms)])
        try:
            engine = task.engine.compiled(
                _generation,
                (self._algorithm, packings[:2]),
                (slots, inputs, scores, left),
                task.engine_options,
                (0,),
            )
        finally:
            own.exception()  # waits, so that a refused call leaves nothing running
        return _Compiled(prepare, engine, own.result(), packings, state)

    def start(self, snapshots: Sequence[Snapshot | None]) -> None:
        self._compiled: _Compiled = self.compile()
        self.states, asked = [], list[Numbers]()
        x: Numbers | None
        for i, at in enumerate(snapshots):
            if at is None:
                x = (state := self._first_state(self._compiled.prepare, i)).x
            else:
                state, x = upgraded(at.state, self._compiled.blank), at.asked
                if x is None:
                    x = self._of_engine(steps.ask, *self._given[i], state)(*self._given[i], state)
            self.states.append(state)
            asked.append(x)
        self.generations = [int(state.generation) for state in self.states]
        self._slots, self._packed, self._args = jax.device_put(
            self._arguments(self._compiled.packings, self.states, asked)
        )

    def advance(self, counts: Sequence[int]) -> list[Log]:
        evaluate, breed = self._compiled.evaluation, self._compiled.generation
        slots, inputs, args = self._slots, self._packed, self._args
        left: Numbers = np.array([*counts, *[0] * (self._count - len(counts))], np.int32)
        limits = (
            int(job.task.options.max_generations) - g
            for job, g in zip(self.jobs, self.generations, strict=True)
        )
        for done in range(1, min(max(counts), max(limits)) + 1):
            moved, scores = evaluate(slots, inputs, args, left)
            slots, left = breed(
                slots if moved is None else slots._replace(x=moved), inputs, scores, left
            )
            if done % _LOOK_EVERY == 0 and not np.asarray(left).any():
                break
        self._slots = slots
        # Copies, because the next call overwrites these arrays.
        rows = [
            jax.tree.map(lambda a, i=i: np.asarray(a)[i].copy(), slots)
            for i in range(len(self.jobs))
        ]
        unpack, names = self._compiled.packings[1].unpack, self._task.shapes.names
        self.states = [unpack(row.state)._replace(names=names) for row in rows]
        before, self.generations = (
            self.generations,
            [int(state.generation) for state in self.states],
        )
        self.asked = [row.x for row in rows]
        bred = [new - old for old, new in zip(before, self.generations, strict=True)]
        self.overhead += max(bred) * _CALL_SECONDS + sum(bred) * _SLOT_SECONDS
        return [
            log.read(row.log, job.task.options, old, new)
            for row, job, old, new in zip(rows, self.jobs, before, self.generations, strict=True)
        ]

    def finish(self, seconds: float) -> tuple[list[State], bool]:
        task, pairs = self._task, zip(self.jobs, self.states, strict=True)
        finish = task.programs.jit(
            steps.finish, self._algorithm, compiler_options=task.compiler_options
        )
        return [finish(*job.task.inputs, state) for job, state in pairs], True
