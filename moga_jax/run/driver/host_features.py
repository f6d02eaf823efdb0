"""What the engine's wrappers do with the functions, for functions that only Python can call."""

import functools
import time

import jax
import numpy as np
from jax import Array

from moga_jax.backend import Points, PyTree
from moga_jax.constraints import equalities
from moga_jax.engine import blank, scoring, survival
from moga_jax.engine.wrappers import extra_outputs, noise
from moga_jax.engine.wrappers.equalities import is_review, rescaled, scaled
from moga_jax.evaluation import failures, host
from moga_jax.evaluation.calls import Answer
from moga_jax.gradient import slsqp
from moga_jax.gradient.secant import OutOfBudget, Secant
from moga_jax.model import Members, Scores, Settings, State
from moga_jax.model.problem import named
from moga_jax.model.settings import Known
from moga_jax.model.state import elite_of
from moga_jax.reading import known
from moga_jax.run.driver.calling import Caller


def first_population(caller: Caller, state: State, x: np.ndarray) -> tuple[State, Members]:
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
    return state, members._replace(x=np.asarray(members.x))  # type: ignore[arg-type]


def _with_known_scores(caller: Caller, given: Known, x: np.ndarray) -> tuple[Members, int]:
    """A first population of which `initial_scores` covers some or all; and the evaluations that it
    took. The others come first, to show the objectives' names."""
    task, ledger = caller.task, caller.ledger
    others, row, asked = x[len(given.x) :], known.witness(given), None
    if len(others):
        asked = caller.scores(others)
    elif known.needs_names(caller.problem, given):
        asked = caller.scores(given.x[row, None])
    ledger.names = ledger.names or task.problem.headings
    f = (
        known.values(task.problem, given, ledger.names)
        if caller.known_f is None
        else caller.known_f
    )
    if asked and not len(others) and ledger.names is task.problem.headings:
        known.warn_of_order(f[row], asked.f[0])
    problem = named(caller.problem, ledger.names)
    constraints = functools.partial(caller.scores, objectives=False)
    members = known.members(task.programs, problem, task.options, given.x, f, constraints)
    if asked and len(others):
        known.check(problem, f, asked)
        failures.refuse_other_widths(asked, Scores(*members[1:]))
        members = Members._make(map(np.concatenate, zip(members, (others, *asked), strict=True)))
    return members, len(asked.f) if asked else 0


def children(caller: Caller, state: State, x: np.ndarray) -> tuple[State, Members]:
    """The scored children, and the state with counts that `tell` will make true."""
    problem, tried = caller.task.problem, list[Members]()
    if problem.host and state.eq_scale is not None and problem.space.has_continuous:
        state, x, tried = _onto_equalities(caller, jax.device_get(state), x)
    if problem.stochastic or not problem.host:  # under noise, a second look is the purpose
        scores, reused = caller.scores(x), np.zeros(len(x), bool)
    else:
        blocks = (block for block in (Members.of(state), *tried) if block.f.shape[1])
        held = Members._make(map(np.concatenate, zip(*blocks, strict=True)))
        scores, reused = host.evaluate_new(caller.scores, x, held)
    # `tell` counts every row that it is given.
    more = sum(len(block.x) for block in tried) - int(reused.sum())
    failed = sum(int(np.isnan(block.f).any(1).sum()) for block in tried)
    failed -= int(np.isnan(scores.f[reused]).any(1).sum()) if reused.any() else 0
    counts: PyTree = np.asarray(state.evaluations) + more, np.asarray(state.failures) + failed
    return state._replace(evaluations=counts[0], failures=counts[1]), Members._make((x, *scores))


def _onto_equalities(
    caller: Caller, state: State, x: np.ndarray
) -> tuple[State, np.ndarray, list[Members]]:
    """Also gives the points that were tried. Where `eq` is a function of its own, `fun` is not
    called at those."""
    space, options = caller.problem.space, caller.task.options
    allowed = equalities.tolerance_at(options.tolerance, np.asarray(state.eq_scale), np).eq
    score = functools.partial(caller.scores, objectives=False)
    secant = Secant(space, score, state, allowed, _budget(options, state) - len(x))
    if is_review(state) and options.tolerance.automatic:
        try:
            state = rescaled(options, state, secant.term_size(), np)
        except OutOfBudget:
            return state, x, secant.tried
    moved = equalities.onto_equalities(
        space, np.zeros(2, np.uint32), x, secant.span, allowed, secant
    )
    return state, np.asarray(moved), secant.tried


def finish(caller: Caller, options: Settings, state: State, seconds: float) -> tuple[State, bool]:
    """The last search and the fresh scoring of a noisy front; and whether the search had time."""
    programs, space, in_time = caller.task.programs, caller.problem.space, True
    options, generation = scaled(options, state), int(state.generation)
    caller.begin(state, generation)
    if options.local_search is not None and seconds > 0:
        deadline = time.perf_counter() + seconds
        state, members = _polished(caller, jax.device_get(options), jax.device_get(state), deadline)
        in_time = time.perf_counter() < deadline
        state = programs.jit(survival.with_better_front)(space, options, state, members)

    def score(x: Points, number: Array) -> Scores:
        caller.begin(state, generation, number)
        return caller.scores(x)

    if state.noise is None:
        return state, in_time
    with programs.active():
        return extra_outputs.reordered(state, noise.rescored(space, options, state, score)), in_time


def _polished(
    caller: Caller, options: Settings, state: State, deadline: float
) -> tuple[State, Members]:
    elite, budget = elite_of(state), _budget(caller.task.options, state)
    front = (elite.rank == 1) & (elite.violation == 0) & (options.local_search.final_steps > 0)
    with caller.timed():
        members, spent = slsqp.polished(
            caller.problem.space, caller.scores, options, Members.of(elite), front, budget, deadline
        )
    return state._replace(evaluations=state.evaluations + spent), members


def _budget(options: Settings, state: State) -> int:
    """The evaluations that the search has left."""
    return int(noise.for_the_search(options, state).max_evaluations) - int(state.evaluations)
