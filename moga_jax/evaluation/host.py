"""Evaluating host functions, which are ordinary Python."""

import copy
import itertools
import math
import time
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Future
from typing import NamedTuple

import numpy as np

from moga_jax.backend import AnyArray, PyTree, context
from moga_jax.evaluation import calls
from moga_jax.evaluation.calls import Answer
from moga_jax.evaluation.evaluator import Evaluator
from moga_jax.evaluation.log import Entry, EvaluationLog, count_columns
from moga_jax.evaluation.reader import AnswerReader
from moga_jax.evaluation.workers import pool, tasks
from moga_jax.evaluation.workers.transport import SharedFunction, WorkItem
from moga_jax.model import Problem, Scores, State, stacking
from moga_jax.model.variables import list_shared_categories

_MOST_SQUARE = 8  # rows, and so values, in an answer that might be transposed
_NOISY_BLOCKS = 16  # each has a generator, so their number must not follow that of the workers
_ITEMS_PER_WORKER = 4
# What the functions get, and the seed of their generator.
CallArguments = tuple[PyTree, tuple[int, ...]]


class Call(NamedTuple):
    """One point, or one block of a vectorised function."""

    number: np.ndarray
    x: PyTree  # (rows, n_var), or a list of custom genomes


def evaluate(problem: Problem, x: PyTree, objectives: bool = True) -> Answer:
    """Evaluate the rows of `x`, whether the problem's function is compiled or runs on the host."""
    if not problem.host:
        return calls.call_functions(problem, x, None, objectives)
    return (Evaluator.find_active(problem) or HostEvaluator(problem)).evaluate(x, objectives)


class HostEvaluator(Evaluator):
    """Calls a host function, in this thread or on workers, and logs each answer as it comes.

    Compiled code cannot hold its extra outputs. So the `aux` of an answer, and of a state, is the
    number of each point's evaluation, by which `export_state` finds them.
    """

    def __init__(self, problem: Problem, log: EvaluationLog | None = None) -> None:
        super().__init__(problem, log)
        self.reader, self.is_logged = (
            AnswerReader(problem),
            bool(log and (log.keeps or log.writers)),
        )
        self._has_aux = problem.has_aux
        self.running: dict[Future[object], tuple[WorkItem, list[Call], bool]] = {}
        self.witness: AnyArray | None = None  # a point that has worked, if all the first fail
        self.workers_seen = set[object]()
        self._arrived: list[Entry] = []
        self._aux: dict[int, object] = {}
        # The members, and the points evaluated in this generation: each one's row in `_answers`.
        self._known: dict[bytes, int] = {}
        self._answers: list[tuple[AnyArray, ...]] = []  # blocks of scores and numbers
        self._rows = 0

    def begin_generation(self, state: State, generation: int) -> None:
        """Begin a generation, and cache the scores of the members of `state`."""
        super().begin_generation(state, generation)
        self._known, self._answers, self._rows = {}, [], 0
        if state.noise is not None:
            self.log.key = tuple(np.asarray(state.noise.key).tolist())
        if state.f.shape[1]:
            self.reader.fix_widths(Scores(*map(np.asarray, (state.f, state.ineq, state.eq))))
        if (last := np.asarray(state.generation)) >= 0:
            size, aux = len(state.x), np.asarray(state.aux) if self._has_aux else None
            if state.archive is not None and generation == last:
                found = Answer(Scores(*state.archive[1:4]), None if aux is None else aux[size:])
                self._add_to_cache(_to_row_bytes(state.archive.x), found)
            found = Answer(self.reader.like[True], None if aux is None else aux[:size])
            self._add_to_cache(_to_row_bytes(state.x), found)

    def _add_to_cache(self, keys: list[bytes], found: Answer) -> None:
        """Cache the answers for the points whose bytes are `keys`."""
        start, self._rows = self._rows, self._rows + len(keys)
        rows = reversed(range(start, self._rows))  # so that the best of several copies wins
        self._known.update(zip(reversed(keys), rows, strict=True))
        self._answers.append((*found.scores, *([found.aux] if self._has_aux else [])))

    def _look_up(self, keys: list[bytes]) -> Answer:
        """Return the cached answers for the points whose bytes are `keys`."""
        rows = np.array([*map(self._known.__getitem__, keys)])
        f, ineq, eq, *aux = (np.concatenate(p)[rows] for p in zip(*self._answers, strict=True))
        return Answer(Scores(f, ineq, eq), aux[0] if aux else None)

    def is_repeat(self, x: np.ndarray) -> bool:
        """Tell whether one noise-free point, (1, n), is cached already or is being evaluated."""
        others = (call.x for _, some, _ in self.running.values() for call in some)
        is_known = _to_row_bytes(x)[0] in self._known or any((x == other).all() for other in others)
        return is_known and not self.problem.stochastic

    def recall(self, x: AnyArray) -> Answer:
        """Return the cached answers for the rows of `x`, or evaluate them if any is new."""
        keys = _to_row_bytes(x)
        return self._look_up(keys) if self._known.keys() >= set(keys) else self.evaluate(x)

    def evaluate(
        self, x: PyTree, objectives: bool = True, number: AnyArray | None = None
    ) -> Answer:
        """Evaluate the rows of `x`.

        After the first population, a noise-free point that is cached is not evaluated again.
        """
        of_fun = "f" in calls.select_functions(self.problem, objectives)
        x = x if isinstance(x, list) else np.array(x)
        if not (self._known and of_fun):
            return self._evaluate(x, of_fun)
        keys = _to_row_bytes(x)
        new = {key: i for i, key in enumerate(keys) if key not in self._known}
        if self.problem.stochastic or len(new) == len(x):
            self._add_to_cache(keys, found := self._evaluate(x, True))
            return found
        if new:
            self._add_to_cache(list(new), self._evaluate(x[list(new.values())], True))
        return self._look_up(keys)

    def _evaluate(self, x: np.ndarray | list[object], of_fun: bool) -> Answer:
        """Evaluate every row of `x`, except those whose answers an interrupted run has logged."""
        numbers = self._take_numbers(len(x))
        due = [Call(numbers[rows], x[rows]) for rows in self._split(len(x), of_fun)]
        if self.log.stored:
            due = [left for call in due if (left := self._replay(call, of_fun))]
        try:
            with pool.open_workers(), context.apply_config(self.debugging), self.measure_time():
                if due:
                    self._call_all(due, of_fun)
        finally:
            self.cancel()
        entries = self.take_arrivals()
        self.skipped += (skipped := len(x) - sum(len(entry.x) for entry in entries))
        found = self.gather(numbers, entries, of_fun)
        self.failures += int(np.isnan(found.scores.f).any(1).sum()) - skipped * of_fun
        return found

    def _call_all(self, due: list[Call], of_fun: bool) -> None:
        """Submit the calls that are `due` as workers become free, and wait for all of them."""
        problem, deadline = self.problem, time.perf_counter() + self.most_seconds - self.seconds
        function, size, most = self.prepare_function(of_fun), 1, len(due)
        is_timed = problem.timeout or deadline < math.inf
        if (
            self.log.writers
            and pool.uses_workers(problem)
            and pool.is_count_known(problem.parallel)
        ):
            most = pool.count_workers(problem.parallel)  # so that none gets ahead of the log
        elif isinstance(problem.parallel, int) and problem.on_error == "raise" and not is_timed:
            # Quick calls travel together.
            size = math.ceil(len(due) / (_ITEMS_PER_WORKER * pool.count_workers(problem.parallel)))
        while due or self.running:
            free = most - len(self.running)
            self.submit(due[:free], function, deadline, of_fun, size)
            due = due[free:]
            if self.running:
                self.wait()

    def _split(self, count: int, of_fun: bool) -> list[slice]:
        """Divide so many points into calls: one for each, or blocks for a vectorised function."""
        problem, size, first = self.problem, 1, 1
        if problem.vectorized:
            blocks = _NOISY_BLOCKS if problem.stochastic else pool.count_workers(problem.parallel)
            size = math.ceil(count / blocks)
            # A square answer would hide it if the function gave columns for rows. One row cannot.
            first = 1 if of_fun not in self.reader.like and size <= _MOST_SQUARE else size
        return [slice(*ends) for ends in itertools.pairwise([0, *range(first, count, size), count])]

    def _replay(self, call: Call, of_fun: bool) -> Call | None:
        """Take the answers that an interrupted run has logged, and return what is left of the
        call."""
        left = np.ones(len(call.x), bool)
        for i, number in enumerate(call.number.tolist()):
            if old := self.log.replay(call.x[i], of_fun, number if self.log.key else None):
                left[i] = False
                self.receive(Call(call.number[i : i + 1], old.x), old.get_answer(), of_fun, False)
        return Call(call.number[left], call.x[left]) if left.any() else None

    def call_once(self, call: Call) -> Entry:
        """Make one call, whatever the time limit, and wait for its answer."""
        with pool.open_workers():
            self.submit([call], self.prepare_function(), math.inf, True)
            while self.running:
                self.wait()
        return self.take_arrivals()[0]

    def make_call(self, x: np.ndarray) -> Call:
        """Give some points the next evaluation numbers, as one call."""
        return Call(self._take_numbers(len(x)), x)

    def prepare_function(self, of_fun: bool = True) -> SharedFunction:
        """Bind the problem's functions into one that `submit` can send, and start any workers."""
        function = _bind_functions(self.problem, of_fun)
        if not pool.uses_workers(self.problem):
            return SharedFunction(function, {})
        with pool.open_workers() as workers:
            return workers.share_function(self.problem, function)

    def submit(
        self,
        due: list[Call],
        function: SharedFunction,
        deadline: float,
        of_fun: bool,
        size: int = 1,
    ) -> None:
        """Start some calls, `size` to a work item, or without workers make them now.

        None starts after `deadline` but a run's first, since only an answer shows how many scores
        there are.
        """
        is_first = of_fun not in self.reader.like and not (self.running or self.evaluations)
        if not pool.uses_workers(self.problem):
            with pool.hide_workers():
                for place, call in enumerate(due):
                    if (is_first and not place) or time.perf_counter() < deadline:
                        items = [self._make_arguments(call)]
                        (outcome,) = tasks.call_each(function.function, items, math.inf)
                        self.receive(call, outcome, of_fun)
            return
        with pool.open_workers() as workers:
            for start in range(0, len(due), size):
                some = due[start : start + size]
                limit = math.inf if is_first and not start else deadline
                item = WorkItem(function, [*map(self._make_arguments, some)], limit)
                self.running[workers.submit(self.problem, item)] = item, some, of_fun

    def _make_arguments(self, call: Call) -> CallArguments:
        """Return the point or points of a call as the functions take them, and its seed."""
        x = call.x if self.problem.vectorized else call.x[0]
        return calls.unflatten_points(self.problem, x), self.log.make_seed(call.number)

    def wait(self, *others: Future[object]) -> None:
        """Wait until a call or one of the `others` is done, and receive every answer that is there.
        An error is raised only after that, so that it loses none."""
        errors = list[BaseException]()
        with pool.open_workers() as workers:
            workers.wait(self.problem, [*self.running, *others])
            for future in [future for future in self.running if future.done()]:
                item, some, of_fun = self.running.pop(future)
                try:
                    report = workers.read(self.problem, item, future)
                    self.workers_seen.add(report.worker)
                    for call, outcome in zip(some, report.outcomes, strict=False):
                        self.receive(call, outcome, of_fun)
                except (Exception, SystemExit) as error:
                    errors.append(error)
        if errors:
            raise errors[0]

    def cancel(self) -> None:
        """Cancel all the calls that have not ended."""
        while self.running:
            self.running.popitem()[0].cancel()

    def receive(self, call: Call, outcome: object, of_fun: bool, is_new: bool = True) -> None:
        """Read what a call has returned or raised, and log it unless it came from the log."""
        found = self.reader.read(outcome, len(call.x), of_fun)
        entry = self._make_entry(call.number, call.x, found, of_fun)
        if found.aux is not None:
            self._aux.update(zip(call.number.tolist(), found.aux, strict=True))
        if is_new and self.is_logged:
            self.log.append(entry)
        self._arrived.append(entry)

    def has_arrivals(self) -> bool:
        """Tell whether answers have come in that nobody has taken yet."""
        return bool(self._arrived)

    def take_arrivals(self) -> list[Entry]:
        """Return the log entries of the answers that have come in since the last time."""
        entries, self._arrived = self._arrived, []
        return entries

    def gather(self, numbers: np.ndarray, entries: list[Entry], of_fun: bool = True) -> Answer:
        """Assemble log entries into one answer with a row for each of `numbers`.

        A failed row is NaN.
        """
        if of_fun and True not in self.reader.like and self.witness is not None:
            self.call_once(self.make_call(np.asarray(self.witness)))
            self.evaluations -= 1  # it only shows what a call returns, and the budget may be spent
        widths = count_columns(self.reader.conclude((entry.scores for entry in entries), of_fun))
        scores = Scores(*(np.full((len(numbers), w), np.nan, self.problem.dtype) for w in widths))
        if fitting := [(e.number, *e.scores) for e in entries if count_columns(e.scores) == widths]:
            own, *parts = map(np.concatenate, zip(*fitting, strict=True))
            rows = (order := np.argsort(numbers))[np.searchsorted(numbers, own, sorter=order)]
            for whole, part in zip(scores, parts, strict=True):
                whole[rows] = part
        aux = numbers.astype(np.int32) if self._has_aux and of_fun else None
        return Answer(scores, aux, self.reader.names)

    def store_aux(self, aux: Sequence[object]) -> np.ndarray:
        """Store the extra outputs of evaluations that were made elsewhere, and return numbers for
        them."""
        numbers = min([0, *self._aux]) - 1 - np.arange(len(aux), dtype=np.int32)
        self._aux.update(zip(numbers.tolist(), aux, strict=True))
        return numbers

    def get_aux(self, numbers: AnyArray) -> np.ndarray:
        """Return the extra outputs of the evaluations with these numbers, as an object for each."""
        return stacking.make_object_array([*map(self._aux.get, np.asarray(numbers).tolist())])

    def export_state(self, state: State, untold: Iterable[int] = ()) -> State:
        """Return the state with its objectives' names, and extra outputs in place of their
        numbers."""
        state = state._replace(names=self.reader.names)
        if not self._has_aux:
            return state
        numbers = np.asarray(state.aux).tolist()
        self._aux = {number: self._aux.get(number) for number in (*numbers, *untold)}
        return state._replace(aux=self.get_aux(state.aux))

    def import_state(self, state: State) -> State:
        """Take the names and the extra outputs out of an exported state, and leave numbers for
        those."""
        self.reader.names = state.names
        return state._replace(
            names=None, aux=None if state.aux is None else self.store_aux(state.aux)
        )


def _to_row_bytes(x: AnyArray) -> list[bytes]:
    """Return the bytes of each row, as keys of the cache."""
    rows = np.ascontiguousarray(np.asarray(x) + 0)  # + 0 turns -0.0 into 0.0
    return list(rows.view(f"V{rows[0].nbytes}").ravel().tolist())


def _bind_functions(
    problem: Problem, objectives: bool
) -> Callable[[CallArguments], dict[str, object]]:
    """Make one function that calls all of the problem's functions for a point.

    It is local, and so pickled whole, which spares a worker the import of this package.
    """
    functions, keyed = (
        calls.select_functions(problem, objectives),
        calls.list_keyed_functions(problem, objectives),
    )
    data = () if problem.args is None else (problem.args,)
    shared = list_shared_categories(problem.variables.domains if problem.variables else ())

    def call_functions(item: CallArguments) -> dict[str, object]:
        """Call each function on its own copy of a point, and return the answers by name."""
        point, seed = item
        is_flat = type(point) is np.ndarray and not point.dtype.hasobject
        # Each call gets a copy, which it is free to keep or overwrite.
        return {
            name: function(
                point.copy() if is_flat else copy.deepcopy(point, {id(v): v for v in shared}),
                *data,
                *([np.random.default_rng(seed)] if name in keyed else ()),
            )
            for name, function in functions.items()
        }

    return call_functions
