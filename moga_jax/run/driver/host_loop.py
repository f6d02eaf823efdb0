"""Runs that come back to Python in every generation: ask, evaluate, tell.

`ask` and `tell` are compiled, and an `Evaluator` makes the calls between them. A noisy front is
resampled by the wrapper's own `finish`, which runs without `jit` and finds the active evaluator.
"""

import contextlib
import math
import threading
from collections.abc import Callable, Sequence

import numpy as np

from moga_jax.backend import AnyArray, PyTree, UserFunction, threads
from moga_jax.engine import blank, features, scoring
from moga_jax.engine.operator_calls import needs_python
from moga_jax.engine.wrappers import equalities
from moga_jax.evaluation.calls import Answer
from moga_jax.evaluation.evaluator import Evaluator
from moga_jax.evaluation.host import HostEvaluator
from moga_jax.evaluation.log import Position, count_columns
from moga_jax.model import Scores, State, limits
from moga_jax.model.problem import resolve_maximize
from moga_jax.reading import known, trials
from moga_jax.refinement.functions import Budget
from moga_jax.results import history
from moga_jax.results.history import HistoryLog
from moga_jax.results.runs import Chunk, Run
from moga_jax.run.driver import last_search, steps
from moga_jax.run.driver.clock import Stopwatch
from moga_jax.run.driver.devices import Placement
from moga_jax.run.driver.groups import Group

_COPIES = 8  # of the scores, in a generation


class HostGroup(Group):
    """One run that calls ordinary Python. The parts between those calls are still compiled."""

    def __init__(self, runs: Sequence[Run], placement: Placement, watch: Stopwatch) -> None:
        super().__init__(runs, placement, watch)
        self._run, task = runs[0], self.task
        self._evaluator = Evaluator(task.inputs[0], self._run.log, task.programs)
        if task.problem.host:
            self._evaluator = HostEvaluator(task.problem, self._run.log)
            if given := task.options.known:
                self._evaluator.witness = given.x[trials.choose_trial_to_repeat(given), None]
            self._evaluator.reader.check_first = self._check_first_answer
        self._evaluator.debugging = task.debugging
        self._first_options = task.options  # with any prior trials read, for the first population
        self._constraints: Scores | None = None  # what `ineq` and `eq` return at the prior trials
        self._trials: Answer | None = None
        self._ready: dict[tuple[object, ...], Callable[..., object]] = {}
        self._asked: AnyArray | None = None
        self._advanced = 0  # generations, of which the first two compile

    def _compile(self) -> State | None:
        """Compile nothing yet, since a host function's first answer gives the shapes."""
        return None if self.task.problem.host else self._call(steps.prepare, self._keys)

    def start(self, refills: bool = False) -> None:
        """Start the run from its snapshot or a new population, and evaluate any prior trials'
        constraints."""
        at, evaluator, given = self._run.snapshot, self._evaluator, self.task.options.known
        if at:
            # Asking again would take another compiled program, which might round differently.
            self._asked, evaluator.number = at.asked, int(at.position.number)
            self._resolve_signs(at.state.names)
        self._start([at and evaluator.import_state(at.state)])
        constrained = evaluator.problem.ineq is not None or evaluator.problem.eq is not None
        if given and constrained and not at:
            self._constraints = evaluator.evaluate(given.x[given.allowed], False).scores

    def advance(self, counts: Sequence[int]) -> list[Chunk]:
        """Breed one generation, so that the driver sees the clock after each."""
        before, state = self._run.generation, self._state
        self._allow_the_time_left()
        state, entry = self._iterate(state, before + 1)
        while np.asarray(state.generation) == before:  # a steady-state algorithm
            state, entry = self._iterate(state, before + 1)
        if skipped := self._evaluator.skipped:
            state = state._replace(evaluations=state.evaluations - skipped)
            state = features.update_status(self.task.options, state)
            entry = entry._replace(evaluations=state.evaluations)
        return [self._make_chunk(state, entry, Position(self._evaluator.number), skipped > 0)]

    def _allow_the_time_left(self) -> None:
        """Tell the evaluator how much of the run's time limit is left."""
        evaluator = self._evaluator
        evaluator.most_seconds = evaluator.seconds + self.task.max_time - self._run.seconds
        evaluator.skipped = 0

    def _make_chunk(self, state: State, entry: HistoryLog, position: Position, cut: bool) -> Chunk:
        """Adopt a generation's new state, and return it with its history as a chunk."""
        self._state, self._advanced, before = state, self._advanced + 1, self._run.generation
        ring = HistoryLog._make(part if part is None else np.asarray(part)[None] for part in entry)
        figures = history.read_rows(ring, self.task.options, before, before + 1)
        state = self._evaluator.export_state(state, position.untold)
        return Chunk(state, figures, self._asked, position, cut)

    def _iterate(self, state: State, generation: int) -> tuple[State, HistoryLog]:
        """Ask, evaluate and tell once, and return the new state with its row of the history."""
        evaluator, options, x = self._evaluator, self.task.options, self._asked
        if x is None and (generation or not options.batch):
            x = self._call(steps.ask, self._keys, state)
        x = np.asarray(state.x if x is None else x)
        evaluator.begin_generation(state, generation)
        skipped = evaluator.skipped
        if generation:
            if state.eq_scale is not None:
                budget = features.count_evaluations_left(options, state) - len(x)
                state, x = equalities.project_on_host(evaluator, options, state, x, budget)
            found = evaluator.evaluate(x)
        else:
            others = x[self._count_prior_members() :]
            state, x, found = self._add_prior_trials(state, others, self._evaluate_first(others))
        # A point without a call counts until its generation ends, which PAES goes by.
        evaluations = evaluator.evaluations + evaluator.skipped - skipped
        state = preset_counts(state, found, evaluations, evaluator.failures)
        # The first population has another shape than a batch, and would compile `ask` again.
        if options.batch or self._needs_python(steps.tell_and_ask):
            return self._call(steps.tell, state, x, *found.scores, found.aux)
        # Calling compiled code costs more than a generation, so one call does both.
        told = self._keys, state, x, *found.scores, found.aux
        state, entry, self._asked = self._call(steps.tell_and_ask, *told)
        return state, entry

    def _count_prior_members(self) -> int:
        """Count the members of the first population that are prior trials."""
        if (options := self.task.options).known:
            return min(options.known.usable, options.population_size)
        return options.scored_rows

    def _evaluate_first(self, others: np.ndarray) -> Answer | None:
        """Evaluate the first members that are not prior trials.

        If there are none, a host function may still have to show what it returns.
        """
        evaluator, given = self._evaluator, self.task.options.known
        if len(others):
            return evaluator.evaluate(others)
        is_needed = given is not None and known.needs_an_answer(evaluator.problem, given)
        if given and (is_needed or self._may_end()):
            row = trials.choose_trial_to_repeat(given)
            found = evaluator.evaluate(given.x[row, None])
            if self._trials and found.names and found.names is evaluator.problem.headings:
                known.refuse_other_order(self._trials.scores.f[row], found.scores.f[0])
            evaluator.evaluations *= is_needed  # or a longer run would count otherwise
        return None

    def _may_end(self) -> bool:
        """Tell whether the run may end before a child shows that `fun` returns constraints too."""
        task, options = self.task, self.task.options
        breeds = options.max_generations > 0 and options.max_evaluations >= options.population_size
        may_end = not breeds or task.max_time < math.inf or bool(self._run.callback_every)
        return may_end and self._constraints is None

    def _check_first_answer(self, first: Answer) -> None:
        """Check a host function's first answer, so that a run that cannot go on costs one call."""
        values = sum(count_columns(first.scores))
        needed = _COPIES * self.task.options.population_size * values * first.scores.f.itemsize
        what = f"A population with {values:,} objectives and constraints"
        limits.check_memory(needed, what, "Return fewer, or lower population_size.")
        if self._run.snapshot is None:
            self._read_prior_trials(first)
        elif self.task.options.known:
            trials.read_trials(self.task.problem, self.task.options.known, first, None)

    def _read_prior_trials(self, like: Answer | None) -> None:
        """Read the prior trials' scores, now that an answer `like` those of `fun` shows their
        columns."""
        task, evaluator = self.task, self._evaluator
        self._resolve_signs(like.names if like else task.problem.headings)
        if (given := task.options.known) is None or not isinstance(evaluator, HostEvaluator):
            return
        self._trials = found = trials.read_trials(task.problem, given, like, self._constraints)
        evaluator.reader.names = found.names
        found = found._replace(aux=None if found.aux is None else evaluator.store_aux(found.aux))
        self._first_options = known.start_from_trials(
            task.programs, self._inputs[0], task.options, found
        )

    def _resolve_signs(self, names: Sequence[str] | None) -> None:
        """Turn the names in `maximize` into indices, now that the objectives' names are known."""
        self._inputs = resolve_maximize(self._inputs[0], names), self._inputs[1]
        self._evaluator.problem = resolve_maximize(self._evaluator.problem, names)

    def _add_prior_trials(
        self, state: State, others: np.ndarray, found: Answer | None
    ) -> tuple[State, np.ndarray, Answer]:
        """Add the prior trials to the first members `others`.

        Return the state with its columns, the whole first population, and its answers.
        """
        if self._first_options.known is not None:
            self._read_prior_trials(None)
        options = self._first_options
        answer = scoring.prepend_prior_trials(options, found, np)
        if options.logged:
            others = np.concatenate([options.initial_population[: options.scored_rows], others])
            unused: AnyArray = options.logged.unused
            state = state._replace(evaluations=unused[0] * 0, failures=unused[0], unused=unused)
        return state if state.f.shape[1] else blank.add_score_columns(state, answer), others, answer

    def try_generation(self) -> PyTree:
        """Breed the next generation's points without evaluating them, and leave the run as it
        is."""
        return self._call(steps.ask, self._keys, self._state)

    def finish(self, seconds: float, halt: threading.Event) -> tuple[list[State], bool]:
        """Resample or refine the front with calls from Python.

        Also tell whether the time was enough.
        """
        task, evaluator, state = self.task, self._evaluator, self._state
        self._allow_the_time_left()
        evaluator.begin_generation(state, self._run.generation)
        calling = evaluator.seconds
        if task.options.local_search is not None and not task.problem.host:
            return super().finish(seconds, halt)
        # What follows the last generation is compiled only now, between the calls.
        with self.watch.pause(), task.programs.activate(), evaluator.activate():
            problem, options = self._inputs[0], self._inputs[1].updated(chosen=None)
            if self._needs_python(steps.tell):  # crowding only orders the last front
                options = options.updated(crowding=None)
            new = task.algorithm(problem, options).finish(state)
            if last_search.is_refined(task):
                with evaluator.measure_time():
                    new = last_search.refine_front(task, evaluator.problem, new, Budget(halt=halt))
        self.watch.add(evaluator.seconds - calling)
        new = new._replace(
            evaluations=state.evaluations + evaluator.evaluations,
            failures=state.failures + evaluator.failures,
        )
        return [evaluator.export_state(new)], not evaluator.skipped

    def _needs_python(self, function: UserFunction) -> bool:
        """Tell whether a step `function` calls an operator that cannot be traced."""
        return needs_python(self.task.problem, self.task.options, *steps.OPERATORS_OF[function])

    def _call(self, function: UserFunction, *args: object) -> PyTree:
        """Call a step `function`, with the clock paused while it may still compile."""
        compiles = (self._advanced < 2 or function is steps.finish) and not self._needs_python(
            function
        )
        with self.watch.pause() if compiles else contextlib.nullcontext():
            return self._call_now(function, *args)

    def _call_now(self, function: UserFunction, *args: PyTree) -> PyTree:
        """Call a step `function`: compiled for these shapes, or directly if it needs Python."""
        task, (problem, options) = self.task, self._inputs
        if self._needs_python(function):
            with task.programs.activate(), self._evaluator.activate():
                return function(task.algorithm, self._evaluator.problem, task.options, *args)
        if function is steps.tell and np.asarray(args[0].generation) < 0:
            options = options.updated(outside_trials=self._first_options.outside_trials)
        # A blank state has no columns, and a first population may have a shape of its own.
        shapes = (np.shape(part.f if isinstance(part, State) else part) for part in args[:2])
        if (key := (function, options.outside_trials is None, *shapes)) in self._ready:
            return self._ready[key](problem, options, *args)
        self._ready[key] = self._get_program(function).prepare(problem, options, *args)
        return threads.call_interruptibly(lambda: self._ready[key](problem, options, *args))


def preset_counts(state: State, told: Answer, evaluations: int, failures: int) -> State:
    """Adjust a state's counts, so that after `tell` they have grown by just these.

    `tell` counts every row, also one that took no call.
    """
    f = np.asarray(told.scores.f)
    return state._replace(
        evaluations=np.asarray(state.evaluations) + (evaluations - len(f)),
        failures=np.asarray(state.failures) + (failures - int(np.isnan(f).any(1).sum())),
    )
