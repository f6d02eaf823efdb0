"""Nonlinear equalities: moving children onto them, and their scale, which is `State.eq_scale`."""

import functools
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from moga_jax import operators
from moga_jax.backend import AnyArray, Key, Points
from moga_jax.constraints import equalities
from moga_jax.engine.rules import Rules
from moga_jax.evaluation.evaluator import Evaluator
from moga_jax.gradient import derivatives
from moga_jax.gradient.secant import OutOfBudget, Secant
from moga_jax.model import Members, Problem, Settings, State

_RANDOM_CREATIONS = (
    operators.uniform_creation,
    operators.sobol_creation,
    operators.feasible_creation,
)


def meeting(exactly: bool, rules: Rules) -> Rules:
    """With children that are moved onto the equalities, where compiled code can call those. One
    that is within the tolerance stays where it is, unless every constraint is to hold `exactly`."""

    def propose(problem: Problem, options: Settings, state: State, key: Key) -> Points:
        x = rules.propose(problem, options, state, key)
        if not _can_move(problem, state):
            return x
        problem, x = lax.stop_gradient((problem, jnp.asarray(x)))
        span = equalities.choose_units(problem.space, state.x)
        allowed = np.zeros((), x.dtype) if exactly else options.tolerance.eq
        linearised = functools.partial(
            derivatives.linearise_equalities, problem, span, with_inequalities=exactly
        )
        return jnp.asarray(
            equalities.project_onto_equalities(problem.space, key, x, span, allowed, linearised)
        )

    return rules._replace(propose=propose)


def meet_on_host(
    evaluator: Evaluator, options: Settings, state: State, x: np.ndarray, budget: int
) -> tuple[State, np.ndarray]:
    """Do for a host function what `meeting` and `scaling` do with derivatives, within `budget`
    evaluations."""
    space = evaluator.problem.space
    if not (evaluator.problem.host and space.has_continuous):
        return state, x
    state = jax.device_get(state)
    allowed = equalities.fit_tolerance(options.tolerance, np.asarray(state.eq_scale), np).eq
    secant = Secant(space, evaluator, state, allowed, budget)
    if is_review(state) and options.tolerance.automatic:
        try:
            state = rescaled(options, state, secant.measure_term_size(), np)
        except OutOfBudget:
            return state, x
    key = np.zeros(2, np.uint32)
    return state, np.asarray(
        equalities.project_onto_equalities(space, key, x, secant.span, allowed, secant)
    )


def counting(rules: Rules) -> Rules:
    """With the Jacobians that `meeting` takes added to `State.gradient_evaluations`."""

    def accept(problem: Problem, options: Settings, state: State, children: Members) -> State:
        state = rules.accept(problem, options, state, children)
        if not _can_move(problem, state):
            return state
        spent = jnp.where(state.generation > 0, np.int32(len(children.x) * equalities.STEPS), 0)
        return state._replace(gradient_evaluations=state.gradient_evaluations + spent)

    return rules._replace(accept=accept)


def scaling(rules: Rules) -> Rules:
    """With a tolerance that suits the size of each equality's terms."""

    def start(problem: Problem, options: Settings, state: State, key: Key) -> State:
        return rules.start(problem, options, state._replace(eq_scale=state.x[0, :0]), key)

    def propose(problem: Problem, options: Settings, state: State, key: Key) -> Points:
        return rules.propose(problem, scaled(options, state), state, key)

    def accept(problem: Problem, options: Settings, state: State, children: Members) -> State:
        if state.eq_scale is not None:
            state = _with_scale(problem, options, state, lax.stop_gradient(children.eq))
        return rules.accept(problem, scaled(options, state), state, children)

    def finish(problem: Problem, options: Settings, state: State) -> State:
        return rules.finish(problem, scaled(options, state), state)

    return rules._replace(start=start, propose=propose, accept=accept, finish=finish)


def scaled(options: Settings, state: State) -> Settings:
    if state.eq_scale is None or not state.eq_scale.size:
        return options
    return options.updated(tolerance=equalities.fit_tolerance(options.tolerance, state.eq_scale))


def is_review(state: State) -> Array:
    return (state.generation > 0) & (state.generation % equalities.REVIEW_INTERVAL == 0)


def rescaled(options: Settings, state: State, terms: AnyArray, xp: ModuleType = jnp) -> State:
    """The state with a scale that suits the `terms`. A front that met another tolerance is no
    measure of progress."""
    assert state.eq_scale is not None
    scale = equalities.revise_scale(options.tolerance, state.eq_scale, terms, xp)
    snapshot = xp.where((scale != state.eq_scale).any(), np.inf, state.stall.snapshot)
    return state._replace(eq_scale=scale, stall=state.stall._replace(snapshot=snapshot))


def _can_move(problem: Problem, state: State) -> bool:
    return state.eq_scale is not None and not problem.host and problem.space.has_continuous


def _with_scale(problem: Problem, options: Settings, state: State, eq: Array) -> State:
    """The state that is about to be told the values `eq`, with its scale brought up to date."""
    # Only the random rows of the first population show it. The others may meet the equalities.
    aimed = getattr(options.creation, "func", None) not in (None, *_RANDOM_CREATIONS)
    random, old = eq[:0] if aimed else eq[options.given_rows :], jnp.asarray(state.eq_scale)
    scale = lax.cond(state.generation < 0, lambda: equalities.estimate_scale(random), lambda: old)
    state = state._replace(eq_scale=scale)
    if not _can_move(problem, state):
        return state
    return rescaled(options, state, _term_size(problem, state))


def _term_size(problem: Problem, state: State) -> Array:
    """`equalities.measure_term_size` in the population, or NaN in a generation in which it is not
    due."""
    problem, x = lax.stop_gradient((problem, state.x))

    def measure() -> AnyArray:
        span, sample = (
            equalities.choose_units(problem.space, x),
            x[equalities.choose_review_rows(len(x))],
        )
        return equalities.measure_term_size(
            sample, *derivatives.linearise_equalities(problem, span, jnp.asarray(sample)), span
        )

    return lax.cond(is_review(state), measure, lambda: jnp.full(state.eq.shape[1], np.nan, x.dtype))
