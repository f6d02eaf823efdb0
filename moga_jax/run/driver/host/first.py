"""Scoring the first population, of which the user may have scored some."""

import functools
import math

import numpy as np

from moga_jax.engine import blank, scoring
from moga_jax.evaluation import failures
from moga_jax.evaluation.calls import Answer
from moga_jax.model import Members, Scores, State
from moga_jax.model.problem import awaits_names, named
from moga_jax.model.settings import Known
from moga_jax.reading import known
from moga_jax.run.driver.host.caller import Caller


def scored(caller: Caller, state: State, x: np.ndarray) -> tuple[State, Members]:
    """Its members, and the state with room for their scores."""
    options = caller.task.options
    if options.known is None:
        scores = scoring.first_scores(caller.problem, options, x, caller.scores, np)
        members = Members._make((x, *scores))
    else:
        members, spent = _with_known_scores(caller, options.known, x)
        state = state._replace(evaluations=state.evaluations + (spent - len(members.x)))
    if not state.f.shape[1]:
        state = blank.with_columns(state, Answer(Scores(*members[1:])))
    return state, Members._make((np.asarray(members.x), *members[1:]))


def _with_known_scores(caller: Caller, given: Known, x: np.ndarray) -> tuple[Members, int]:
    """A first population of which `initial_scores` covers some or all; and the evaluations that it
    took. The others come first, to show the objectives' names."""
    task, ledger = caller.task, caller.ledger
    others, row, asked = x[len(given.x) :], known.witness(given), None
    if len(others):
        asked = caller.scores(others)
    elif awaits_names(caller.problem) or known.headings(caller.problem, given.scores) is not None:
        asked = caller.scores(given.x[row, None])
    elif _may_hide_constraints(caller):
        caller.scores(given.x[row, None])  # not counted, or a longer run would count otherwise
    ledger.names = ledger.names or task.problem.headings
    f = (
        known.values(task.problem, given, ledger.names)
        if caller.known_f is None
        else caller.known_f
    )
    if asked and not len(others) and ledger.names and ledger.names is task.problem.headings:
        known.refuse_other_order(f[row], asked.f[0])
    problem = named(caller.problem, ledger.names)
    constraints = functools.partial(caller.scores, objectives=False)
    members = known.members(task.programs, problem, task.options, given.x, f, constraints)
    if asked and len(others):
        known.check(problem, f, asked)
        failures.refuse_other_widths(asked, Scores(*members[1:]))
        members = Members._make(map(np.concatenate, zip(members, (others, *asked), strict=True)))
    return members, len(asked.f) if asked else 0


def _may_hide_constraints(caller: Caller) -> bool:
    """Whether `fun` may return constraints too, and the run may end before any child shows that."""
    problem, task, options = caller.problem, caller.task, caller.task.options
    breeds = options.max_generations > 0 and options.max_evaluations >= options.population_size
    may_end = not breeds or task.max_time < math.inf or caller.is_watched
    return may_end and problem.ineq is None and problem.eq is None
