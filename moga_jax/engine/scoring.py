"""Scoring a generation's points: by the functions, or as the user tells them."""

import functools
from collections.abc import Callable
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from moga_jax.backend import AnyArray, Points
from moga_jax.engine import blank
from moga_jax.evaluation import calls
from moga_jax.evaluation.calls import Answer
from moga_jax.evaluation.evaluator import Evaluator
from moga_jax.evaluation.programs import Programs
from moga_jax.model import Members, Problem, Scores, Settings, State, is_traced, limits
from moga_jax.reading.scores import infer_answer_shapes


class Children(Members):
    """Points that have just been scored, with their extra outputs. Rules see only the members."""

    aux: object

    @classmethod
    def from_answer(cls, x: Points, found: Answer) -> "Children":
        """Pair points with the functions' answer for them."""
        children = cls(x, *found.scores)
        children.aux = found.aux
        return children


def add_known_columns(problem: Problem, options: Settings, state: State) -> State:
    """Give an unevaluated state its score columns. For a host function they are not known yet."""
    shapes = infer_answer_shapes(Programs.get_current(), problem, options)
    return blank.add_score_columns(state, shapes)._replace(names=shapes.names) if shapes else state


def evaluate_points(
    problem: Problem, state: State, x: Points, number: AnyArray | None = None
) -> Answer:
    """Evaluate points, and leave out the objectives' names, on which no program should depend.

    `number` is as for `calls.derive_noise_key`. Where Python makes the calls, a new sample needs
    one.
    """
    if (evaluator := Evaluator.find_active(problem)) and not is_traced(x):
        found = evaluator.recall(x) if number is None else evaluator.evaluate(x, number=number)
    else:
        found = Programs.get_current().jit(calls.call_functions)(
            problem, x, calls.derive_noise_key(state, number)
        )
    return Answer(found.scores, found.aux)


def evaluate(problem: Problem, options: Settings, state: State, x: Points) -> Children:
    """Evaluate a generation's points. In the first population, prior trials keep their scores."""

    def evaluate_first_population() -> Answer:
        others = x[options.scored_rows :]
        return prepend_prior_trials(
            options, evaluate_points(problem, state, others) if len(others) else None
        )

    def evaluate_children() -> Answer:
        return evaluate_points(problem, state, x)

    may_be_first = options.scored_rows and (not options.batch or len(x) == len(state.x))
    found = (
        lax.cond(state.generation < 0, evaluate_first_population, evaluate_children)
        if may_be_first
        else evaluate_children()
    )
    return Children.from_answer(x, found)


def prepend_prior_trials(options: Settings, others: Answer | None, xp: ModuleType = jnp) -> Answer:
    """Return the first population's answers: those of any prior trials, and then the `others`."""
    parts = [part[:2] for part in (options.logged, others) if part is not None]
    return Answer(*jax.tree.map(lambda *rows: xp.concatenate(rows), *parts))


def complete_told(
    problem: Problem, options: Settings, state: State, x: Points, given: Answer
) -> tuple[State, Children]:
    """Complete the scores that the user has `given` by evaluating the rest.

    Also return the state, with columns for them.
    """
    if x.ndim != 2 or x.shape[1] != problem.n_var or not len(x):
        raise ValueError(f"x must have shape (points, {problem.n_var}), not {x.shape}.")
    own = functools.cache(lambda: evaluate_points(problem, state, x))
    scores, aux = _check_told_scores(problem, state, x, given.scores, own), given.aux
    if options.logged:
        first = scores.f.at[: options.scored_rows].set(options.logged.scores.f[: len(x)])
        scores = scores._replace(f=jnp.where(state.generation < 0, first, scores.f))
    limits.check_size(limits.OBJECTIVES, scores.f.shape[1], "f has {} objectives", "Tell fewer.")
    if aux is None and problem.has_aux and not problem.host:
        aux = own().aux
    state = state if state.f.shape[1] else blank.add_score_columns(state, Answer(scores, aux))
    if jax.tree.map(lambda a: (len(x), *a.shape[1:]), state.aux) != jax.tree.map(np.shape, aux):
        raise ValueError(
            f"aux must have the same structure in every tell, and {len(x)} rows in each array."
        )
    aux = jax.tree.map(lambda new, old: new.astype(old.dtype), aux, state.aux)
    return state, Children.from_answer(x, Answer(scores, aux))


def _check_told_scores(
    problem: Problem, state: State, x: Points, given: Scores, own: Callable[[], Answer]
) -> Scores:
    """Check the shapes of told scores, and take missing constraints from the functions' `own`
    answer."""
    has_columns, parts = state.f.shape[1] > 0, []
    for name, part in zip(Scores._fields, given, strict=True):
        width = getattr(state, name).shape[1]
        if part is None and (width or getattr(problem, name, None) is not None):
            if problem.host:
                raise ValueError(f"tell needs {name}= too, since it cannot call a host function.")
            part = getattr(own().scores, name)
        part = x[:, :0] if part is None else part[:, None] if part.ndim == 1 else part
        if part.ndim != 2 or len(part) != len(x) or (has_columns and part.shape[1] != width):
            wanted = f"({len(x)}, {width if has_columns else 'values'})"
            raise ValueError(f"{name} must have shape {wanted}, a row a point, not {part.shape}.")
        parts.append(part)
    return Scores(*parts)
