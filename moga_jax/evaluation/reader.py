"""Reading what a host function has returned or raised."""

import dataclasses
from collections.abc import Callable, Iterable, Mapping

import jax
import numpy as np

from moga_jax.backend import PyTree
from moga_jax.evaluation import calls
from moga_jax.evaluation.calls import Answer
from moga_jax.evaluation.log import count_columns, has_scores
from moga_jax.model import Problem, Scores, limits, stacking, tables, validation
from moga_jax.model.objectives import refuse_out_of_range
from moga_jax.model.state import Names


@dataclasses.dataclass
class AnswerReader:
    """Reads a host function's answers, and holds each to the names and the widths of the first."""

    problem: Problem
    names: Names | None = None
    # Scores as wide as all must be, by whether `fun` is among the functions called.
    like: dict[bool, Scores] = dataclasses.field(default_factory=dict)
    check_first: Callable[[Answer], None] | None = None  # gets the first answer that has scores
    settled: bool = False  # whether the first population is over
    _failures: dict[str, BaseException] = dataclasses.field(default_factory=dict)  # by cause
    _unrounded: list[np.ndarray] = dataclasses.field(default_factory=list)  # objectives in float64

    def fix_widths(self, like: Scores) -> None:
        """End the first population: from now on, all scores must be as wide as `like`."""
        self.like, self.settled = {True: like, False: like._replace(f=like.f[:, :0])}, True

    def read(self, outcome: object, rows: int, of_fun: bool) -> Answer:
        """Turn what a call returned or raised into an answer for so many `rows`.

        Its `aux` has an object for each. A failure is raised, or gives no scores under
        `on_error="continue"`.
        """
        if isinstance(outcome, BaseException):
            return self._handle_failure(outcome, outcome, rows, of_fun)
        try:
            found = outcome if isinstance(outcome, Answer) else self._convert(outcome, rows, of_fun)
        except (TypeError, ValueError) as error:
            return self._handle_failure(error, outcome, rows, of_fun)
        if self.check_first and of_fun and has_scores(found.scores):
            check_first, self.check_first = self.check_first, None
            check_first(found)
        try:
            return self._check(found, outcome, rows, of_fun)
        except ValueError as error:
            return self._handle_failure(error, outcome, rows, of_fun)

    def _handle_failure(
        self, error: BaseException, outcome: object, rows: int, of_fun: bool
    ) -> Answer:
        """Raise a call's error, or under `on_error="continue"` note it and return an empty
        answer."""
        # In the first population, an answer that is odd but not empty is a mistake.
        is_mistake = error is not outcome and not (self.settled or _signals_failure(outcome))
        if is_mistake or self.problem.on_error == "raise":
            calls.add_remedy(self.problem, error)
            raise error
        cause = f"raised {type(error).__name__}" if error is outcome else "gave no scores that fit"
        self._failures.setdefault(cause, error)
        nothing = (
            stacking.make_object_array([None] * rows) if self.problem.has_aux and of_fun else None
        )
        return Answer(Scores(), nothing, self.names)

    def _check(self, found: Answer, returned: object, rows: int, of_fun: bool) -> Answer:
        """Check an answer's widths against the first answer's, and put named objectives in its
        order."""
        problem = self.problem
        if found.scores.f is None:
            raise ValueError("The call had failed before the run was interrupted.")
        is_nan = not (self.settled or has_scores(found.scores))
        if not is_nan or problem.on_error == "raise":
            self.like.setdefault(of_fun, found.scores)
        if (like := self.like.get(of_fun)) and count_columns(found.scores) != count_columns(like):
            _refuse_other_widths(found.scores, like)
        is_single = problem.dtype == np.float32 and found is not returned
        if is_single and of_fun and not (self.settled or is_nan):
            wide = self._convert(returned, rows, of_fun, np.dtype(np.float64))
            self._unrounded.append(wide.scores.f)
        if found.names is None or (is_nan and found.names is problem.headings):
            return found
        self.names = self.names or found.names
        return found if found.names == self.names else _reorder(found, self.names)

    def _convert(
        self, returned: PyTree, rows: int, of_fun: bool, dtype: np.dtype | None = None
    ) -> Answer:
        """Turn the functions' raw return values into an answer of NumPy arrays with a row for each
        point."""
        block = rows if self.problem.vectorized else None
        scores, aux, *names = calls.read_answer(self.problem, returned, block, np, dtype)
        if not block:
            scores = Scores(scores.f[None], scores.ineq[None], scores.eq[None])
        aux = _copy_for_each_point(aux, block) if self.problem.has_aux and of_fun else None
        return Answer._make((scores, aux, *names))

    def conclude(self, answers: Iterable[Scores], of_fun: bool) -> Scores:
        """Warn of the failures among finished calls, and return scores of the right widths.

        Raise the first error if the whole first population failed.
        """
        scored = (scores for scores in answers if scores.f is not None)
        if (like := self.like.get(of_fun) or max(scored, key=count_columns, default=None)) is None:
            error = next(iter(self._failures.values()))
            error.add_note(
                "Every evaluation of the first population failed, so the run cannot go on."
            )
            raise error
        # Python shows a warning once for each text, so this one leaves out the exception's own.
        while self._failures:
            validation.warn(
                f'An evaluation {self._failures.popitem()[0]}. With on_error="continue" it counts '
                'as failed. on_error="raise" shows the whole error.'
            )
        if self._unrounded:
            refuse_out_of_range("fun", np.concatenate(self._unrounded), self.problem.dtype)
            self._unrounded = []
        return like


def _refuse_other_widths(scores: Scores, like: Scores) -> None:
    """Raise an error if a function has returned another number of values than before."""
    for name, new, old in zip(("fun", "ineq", "eq"), scores, like, strict=True):
        if new.shape[1] != old.shape[1]:
            fewer, more = sorted([new.shape[1], old.shape[1]])
            raise ValueError(
                f"{name} returned {fewer} values for one point and {more} for another. Return the "
                "same number each time; for a failed evaluation, make each of them NaN, or pass "
                'on_error="continue".'
            )


def _reorder(found: Answer, names: Names) -> Answer:
    """Put an answer's objectives into the order of `names`, or raise an error if they are
    others."""
    own = found.names or ()
    if set(own) != set(names):
        raise ValueError(
            f"fun returned the objectives {list(names)} for one point and {list(own)} for "
            "another. Return the same ones each time."
        )
    f = found.scores.f[:, [own.index(name) for name in names]]
    return found._replace(scores=found.scores._replace(f=f), names=names)


def _signals_failure(returned: object) -> bool:
    """Tell whether an unreadable answer holds None, NaN or nothing in place of its values."""
    if isinstance(returned, Answer):  # from a log
        return not has_scores(returned.scores)
    if isinstance(returned, Scores):
        return _signals_failure([part for part in returned if part is not None])
    if isinstance(returned, Mapping | list | tuple):
        parts = list(returned.values() if isinstance(returned, Mapping) else returned)
        return not parts or any(map(_signals_failure, parts))
    values = np.asarray(returned)
    return returned is None or (values.dtype.kind == "f" and bool(np.isnan(values).all()))


def _copy_for_each_point(aux: object, rows: int | None) -> np.ndarray:
    """Copy the extra outputs into an object for each point, as a simulator may reuse its arrays."""

    def copy_row_of_leaf(leaf: PyTree, row: int) -> object:
        """Copy one point's part of a vectorised function's extra output."""
        if limits.get_length(leaf) != rows:
            raise ValueError(
                "With vectorized=True, each part of aux must have a row for each point."
            )
        return _copy(leaf.iloc[row] if tables.is_pandas(leaf) else leaf[row])

    def copy_row(row: int) -> object:
        return jax.tree.map(
            lambda a: copy_row_of_leaf(a, row), aux, is_leaf=lambda a: isinstance(a, list)
        )

    return stacking.make_object_array([*map(copy_row, range(rows))] if rows else [_copy(aux)])


def _copy(aux: object) -> object:
    """Copy the arrays and containers in an extra output. Any other object is shared."""
    if isinstance(aux, np.ndarray):
        return aux.copy()
    if type(aux) is list:
        return [*map(_copy, aux)]
    if type(aux) is dict:
        return {name: _copy(value) for name, value in aux.items()}
    children, node = jax.tree.flatten(aux, is_leaf=lambda child: child is not aux)
    is_leaf = jax.tree_util.treedef_is_leaf(node)
    return aux if is_leaf else jax.tree.unflatten(node, map(_copy, children))
