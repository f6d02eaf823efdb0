"""Calling a host function for some points, and reading each answer as it comes."""

import contextlib
import copy
import time
from collections.abc import Callable, Sequence, Sized

import jax
import numpy as np

from moga_jax.backend import PyTree
from moga_jax.evaluation import calls, failures, parcels, sameness, workers
from moga_jax.evaluation.calls import Answer
from moga_jax.evaluation.ledger import Call, Ledger, Seed
from moga_jax.evaluation.parcels import Report
from moga_jax.model import Problem, Scores, limits, stacking, tables, validation
from moga_jax.model.objectives import refuse_lost
from moga_jax.model.variables import uncopied

_COPIED = (
    "A function run with parallel= or timeout= {}. Each worker gets a fresh copy, so the same "
    "values repeat and changes are lost. Make a generator inside the function with "
    "np.random.default_rng(), and keep counts or notes in a callback."
)
Item = tuple[PyTree, Seed | None]  # what the functions get, and the seed of their generator


def _functions(problem: Problem, objectives: bool) -> Callable[[Item], dict[str, object]]:
    """A local function is pickled whole, so a worker process need not import this package."""
    functions, keyed = calls.functions_of(problem, objectives), calls.keyed(problem, objectives)
    data = () if problem.args is None else (problem.args,)
    shared = uncopied(problem.variables.forms if problem.variables else ())

    def answers(item: Item) -> dict[str, object]:
        point, seed = item
        # Each call gets a copy, which it is free to keep or overwrite.
        return {
            name: function(
                copy.deepcopy(point, {id(value): value for value in shared}),
                *data,
                *([np.random.default_rng(seed)] if name in keyed else ()),
            )
            for name, function in functions.items()
        }

    return answers


class Reader:
    def __init__(
        self,
        problem: Problem,
        ledger: Ledger,
        objectives: bool,
        like: Scores | None,
        forgiving: bool,
    ) -> None:
        self._problem, self._ledger = problem, ledger
        self._function = _functions(problem, objectives)
        self._whole = "f" in calls.functions_of(problem, objectives)
        self._forgiving, self._settled = forgiving, like is not None
        self._unrounded = list[np.ndarray]()  # the first population's objectives in float64
        self.like = like  # as wide as every answer must be

    def scores(
        self, blocks: Sequence[PyTree], seeds: Sequence[Seed | None]
    ) -> list[Scores | BaseException | None]:
        """One for each block, or None where none was started before the ledger's deadline."""
        problem, ledger = self._problem, self._ledger
        found: list[Scores | BaseException | None] = [
            self._paid(*both) for both in zip(blocks, seeds, strict=True)
        ]
        due = [i for i, scores in enumerate(found) if scores is None]
        items = [(calls.structured(problem, blocks[i]), seeds[i]) for i in due]
        # Only an answer shows how many scores there are, so the first call is always made.
        limit = ledger.deadline, int(self.like is None)
        try:
            with workers.of_the_call() as pool:
                watch = self._whole and problem.fun not in pool.watched
                how = self._forgiving, watch, *limit, ledger.paid is None
                reports = pool.reports(self._function, items, problem, *how)
                with contextlib.closing(reports):
                    for first, report in reports:
                        for place, outcome in enumerate(report.outcomes, first):
                            i = due[place]
                            found[i] = scores = self._read(blocks[i], seeds[i], outcome)
                            if watch and report.travelled and _is_sound(scores):
                                self._compare_copies(report, blocks[i], items[place], scores)
                                pool.watched.add(problem.fun)
                                watch = False
        except Exception as error:
            calls.explain(problem, error)
            raise
        if self._unrounded:
            refuse_lost("fun", np.concatenate(self._unrounded), problem.dtype)
        return found

    def _paid(self, x: PyTree, seed: Seed | None) -> Scores | BaseException | None:
        """The scores that an interrupted call has left for these points, if there are any."""
        paid = self._ledger.paid
        if not (paid and self._whole) or (found := paid.pop(x.tobytes(), None)) is None:
            return None
        if found.scores.f is None:
            failure = failures.Unreadable("The call failed before the run was interrupted.")
            return self._read(x, seed, failure) if self._forgiving else None
        one = found.aux is not None and not self._problem.vectorized
        return self._read(x, seed, found._replace(aux=found.aux[0]) if one else found)

    def _read(self, x: PyTree, seed: Seed | None, outcome: object) -> Scores | BaseException:
        found = outcome if isinstance(outcome, BaseException) else self._checked(x, seed, outcome)
        if isinstance(found, BaseException) and not self._forgiving:
            raise found
        if self._ledger.note and self._whole:
            noted = Answer(Scores(), None, self._ledger.names)
            if isinstance(found, Answer) and (self.like or found.scores.f.shape[1] > 1):
                rows = len(x) if self._problem.vectorized else None
                aux = _for_each_point(found.aux, rows) if self._problem.has_aux else None
                noted = found._replace(aux=aux)
            self._ledger.note(np.atleast_2d(x), noted)
        return found.scores if isinstance(found, Answer) else found

    def _checked(self, x: PyTree, seed: Seed | None, returned: object) -> Answer | Exception:
        ledger = self._ledger
        try:
            found = _answer(self._problem, x, returned)
        except (TypeError, ValueError) as error:
            return self._failure(error, returned)
        sound = (ledger.first is not None and self.like is not None) or _is_sound(found.scores)
        if sound and ledger.first is None and self._whole:
            if ledger.vet:
                ledger.vet(found)
            ledger.first = _as_call(self._problem, x, seed, found.scores)
        try:
            if sound or not self._forgiving:
                self.like = self.like or found.scores
            if self.like:
                failures.refuse_other_widths(found.scores, self.like)
            if sound and not self._settled and self._problem.dtype == np.float32:
                wide = _answer(self._problem, x, returned, np.dtype(np.float64))
                self._unrounded.append(wide.scores.f)
            named = found.names and (sound or found.names is not self._problem.headings)
            return ledger.in_order(found) if named else found
        except ValueError as error:
            return self._failure(error, returned)

    def _failure(self, error: Exception, returned: object) -> Exception:
        """In the first population, an answer that is odd but not empty is a mistake."""
        if self._forgiving and (self._settled or failures.gives_up(returned)):
            return failures.Unreadable(*error.args)
        raise error

    def _compare_copies(self, report: Report, x: PyTree, item: Item, scores: PyTree) -> None:
        """A worker imports the user's modules anew, and so lacks what was changed in them since.
        The other workers go on while this process is asked."""
        if parcels.holds_a_generator(self._function):
            return validation.warn(_COPIED.format("holds a random number generator"))
        if report.changed:
            return validation.warn(_COPIED.format("changes a value of its own, such as a counter"))
        # A call in this process could not be ended, and might start after the time limit.
        if (
            not report.imported
            or self._problem.timeout
            or time.perf_counter() >= self._ledger.deadline
        ):
            return None

        def ask() -> Scores:
            function, copied = parcels.copied((self._function, item))
            return self._ledger.in_order(_answer(self._problem, x, function(copied))).scores

        try:
            found = sameness.mismatch(scores, ask, elsewhere=True)
        except (Exception, SystemExit):
            return None  # it may work only where the workers are
        if found and found.steady:
            modules = ", ".join(report.imported[:4])
            validation.warn(
                f"The workers answer differently from this process: at one point, {found.words} "
                f"here. The front is that of the workers. They import {modules} "
                "from disk, without what this process has changed in them. Pass such values as "
                "args, or save the files and reload them here. Restart an executor of your own."
            )


def _answer(problem: Problem, x: Sized, returned: PyTree, dtype: np.dtype | None = None) -> Answer:
    if isinstance(returned, Answer):  # from a checkpoint
        return returned
    rows = len(x) if problem.vectorized else None
    scores, aux, names = calls.checked(problem, returned, rows, np, dtype)
    return Answer(scores if rows else Scores(*(part[None] for part in scores)), aux, names)


def _is_sound(scores: Scores | BaseException) -> bool:
    """Whether some row holds no NaN."""
    return isinstance(scores, Scores) and not np.isnan(np.concatenate(scores, 1)).any(1).all()


def _as_call(problem: Problem, x: object, seed: Seed | None, scores: Scores) -> Call | None:
    """A block of noisy points shares a generator. Of any other block, one row is enough."""
    if not isinstance(x, np.ndarray) or x.dtype != problem.dtype:
        return None  # a custom genome
    row = np.isnan(np.concatenate(scores, 1)).any(1).argmin()
    rows = slice(None) if problem.stochastic else slice(row, row + 1)
    return Call(np.array(np.atleast_2d(x)[rows]), seed, Scores(*(a[rows].copy() for a in scores)))


def _for_each_point(aux: PyTree, rows: int | None) -> np.ndarray:
    """Copies, since a simulator may fill the same arrays again."""

    def part(leaf: PyTree, row: int) -> PyTree:
        if limits.length(leaf) != rows:
            raise ValueError(
                "With vectorized=True, each part of aux must have a row for each point."
            )
        return _copy(leaf.iloc[row] if tables.is_pandas(leaf) else leaf[row])

    def of(row: int) -> PyTree:
        return jax.tree.map(lambda a: part(a, row), aux, is_leaf=lambda a: isinstance(a, list))

    return stacking.objects([*map(of, range(rows))] if rows else [_copy(aux)])


def _copy(aux: PyTree) -> PyTree:
    """Of arrays and containers. Any other object stays the very one."""
    if isinstance(aux, np.ndarray):
        return aux.copy()
    if type(aux) in (dict, list):
        return [*map(_copy, aux)] if type(aux) is list else {n: _copy(v) for n, v in aux.items()}
    children, node = jax.tree.flatten(aux, is_leaf=lambda child: child is not aux)
    is_leaf = jax.tree_util.treedef_is_leaf(node)
    return aux if is_leaf else jax.tree.unflatten(node, map(_copy, children))
