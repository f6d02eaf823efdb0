"""One generation at a time: ask, evaluate, tell."""

import contextlib
from collections.abc import Callable, Sequence

import jax
import numpy as np

from moga_jax.backend import Function, Numbers, PyTree, context
from moga_jax.engine import features
from moga_jax.engine.operator_calls import needs_python
from moga_jax.model import State
from moga_jax.results import log
from moga_jax.results.log import Log
from moga_jax.results.runs import Chunk, Run
from moga_jax.run.driver import steps
from moga_jax.run.driver.clock import Stopwatch
from moga_jax.run.driver.devices import Placement
from moga_jax.run.driver.groups import Group
from moga_jax.run.driver.host import children, first, last
from moga_jax.run.driver.host.caller import Caller


class HostGroup(Group):
    """One run that calls ordinary Python. The parts between those calls are still compiled."""

    def __init__(self, runs: Sequence[Run], placement: Placement, watch: Stopwatch) -> None:
        super().__init__(runs, placement, watch)
        self._run, self._caller = runs[0], Caller(runs[0])
        self._ready: dict[tuple[object, ...], Callable[..., PyTree]] = {}
        self._asked: Numbers | None = None
        self._advanced = 0  # generations, of which the first two compile

    def _compile(self) -> None:
        """The shapes are unknown until the first evaluation."""

    def start(self, make_room: bool = False) -> None:
        at = self._run.snapshot
        # Asking again would take another compiled program, which might round differently.
        self._asked = at and at.asked
        self._start([at and self._caller.stripped(at.state)])
        self._learn_signs()

    def advance(self, counts: Sequence[int]) -> list[Chunk]:
        """Breed one generation, so that the driver sees the clock after each."""
        before, caller = self._run.generation, self._caller
        caller.allow_the_time_left()
        state, entry = self._iterate(self._state, before + 1)
        while np.asarray(state.generation) == before:  # a steady-state algorithm
            state, entry = self._iterate(state, before + 1)
        if cut := caller.ledger.skipped > 0:
            state = features.with_status(self.task.options, caller.recounted(state))
            entry = entry._replace(evaluations=state.evaluations)
        self._state, self._advanced = state, self._advanced + 1
        ring = jax.tree.map(lambda part: np.asarray(part)[None], entry)
        figures = log.read(ring, self.task.options, before, before + 1)
        return [Chunk(caller.annotated(state), figures, self._asked, cut)]

    def _iterate(self, state: State, generation: int) -> tuple[State, Log]:
        caller = self._caller
        x, batch = self._asked, self.task.options.batch
        if x is None:
            x = state.x if batch and not generation else self._call(steps.ask, self._keys, state)
        x = np.asarray(x)
        caller.begin(state, generation)
        if generation:
            state, members = children.scored(caller, state, x)
        else:
            state, members = first.scored(caller, state, x)
            self._learn_signs()
        # The first population has another shape than a batch, and would compile `ask` again.
        if batch or self._needs_python(steps.tell_and_ask):
            return self._call(steps.tell, state, *members, caller.aux)
        # Calling compiled code costs more than a generation, so one call does both.
        state, entry, self._asked = self._call(
            steps.tell_and_ask, self._keys, state, *members, caller.aux
        )
        return state, entry

    def finish(self, seconds: float) -> tuple[list[State], bool]:
        caller, calling = self._caller, self._caller.seconds
        caller.allow_the_time_left()
        # What follows the last generation is compiled only now, between the calls.
        with self.watch.paused():
            if self.task.options.local_search is not None and not self.task.problem.host:
                return super().finish(seconds)
            state, in_time = last.finish(caller, self._inputs[1], self._state, seconds)
        self.watch.add(caller.seconds - calling)
        return [caller.annotated(caller.recounted(state))], in_time and not caller.ledger.skipped

    def _learn_signs(self) -> None:
        """A host function's first answer shows which objectives `maximize` names."""
        self._inputs = (
            self._inputs[0]._with(maximize=self._caller.problem.maximize),
            self._inputs[1],
        )

    def _needs_python(self, function: Function) -> bool:
        return needs_python(self.task.problem, self.task.options, *steps.OPERATORS_OF[function])

    def _call(self, function: Function, *args: PyTree) -> PyTree:
        task = self.task
        if self._needs_python(function):
            with task.programs.active(), self._caller.ledger.active():
                return function(task.algorithm, self._caller.problem, task.options, *args)
        # A state that has not been told anything yet has no columns, and so its own program.
        key = (
            function,
            *(np.shape(part.f if isinstance(part, State) else part) for part in args[:2]),
        )
        with self.watch.paused() if self._advanced < 2 else contextlib.nullcontext():
            if key in self._ready:
                return self._ready[key](*self._inputs, *args)
            self._ready[key] = self._program(function).ready(*self._inputs, *args)
            return context.interruptibly(lambda: self._ready[key](*self._inputs, *args))
