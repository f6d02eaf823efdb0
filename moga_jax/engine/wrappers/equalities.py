"""Wrappers for nonlinear equalities: moving children onto them, and scaling their tolerance."""

import functools
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from moga_jax import operators
from moga_jax.backend import AnyArray, Array0d, Constraints, Key, Points, Vector
from moga_jax.constraints import equalities
from moga_jax.engine.algorithm import Rules
from moga_jax.evaluation.evaluator import Evaluator
from moga_jax.gradient import derivatives
from moga_jax.gradient.secant import OutOfBudget, Secant
from moga_jax.model import Members, Problem, Settings, State

_RANDOM_CREATIONS = (
    operators.uniform_creation,
    operators.sobol_creation,
    operators.feasible_creation,
)


def add_projection(exactly: bool, rules: Rules) -> Rules:
    """Wrap rules so that children are moved onto the equalities, where compiled code can call
    those.

    A child within the tolerance stays where it is, unless every constraint is to hold `exactly`.
    """

    def propose(problem: Problem, options: Settings, state: State, key: Key) -> Points:
        """Propose children, and move them onto the equalities by Newton steps."""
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


def project_on_host(
    evaluator: Evaluator, options: Settings, state: State, x: np.ndarray, budget: int
) -> tuple[State, np.ndarray]:
    """Move children onto a host function's equalities by secant steps, within `budget` evaluations.

    It also reviews their scale when that is due.
    """
    space = evaluator.problem.space
    if not (evaluator.problem.host and space.has_continuous):
        return state, x
    state = jax.device_get(state)
    allowed = equalities.fit_tolerance(options.tolerance, np.asarray(state.eq_scale), np).eq
    secant = Secant(space, evaluator, state, allowed, budget)
    if is_review_due(state) and options.tolerance.automatic:
        try:
            state = rescale_state(options, state, secant.measure_term_size(), np)
        except OutOfBudget:
            return state, x
    key = np.zeros(2, np.uint32)
    return state, np.asarray(
        equalities.project_onto_equalities(space, key, x, secant.span, allowed, secant)
    )


def add_jacobian_count(rules: Rules) -> Rules:
    """Wrap rules so that the projection's Jacobians count in `State.gradient_evaluations`."""

    def accept(problem: Problem, options: Settings, state: State, children: Members) -> State:
        """Accept children, and count the Jacobians of their Newton steps."""
        state = rules.accept(problem, options, state, children)
        if not _can_move(problem, state):
            return state
        spent = jnp.where(state.generation > 0, np.int32(len(children.x) * equalities.STEPS), 0)
        return state._replace(gradient_evaluations=state.gradient_evaluations + spent)

    return rules._replace(accept=accept)


def add_tolerance_scaling(rules: Rules) -> Rules:
    """Wrap rules so that each equality's tolerance follows its scale, `State.eq_scale`."""

    def start(problem: Problem, options: Settings, state: State, key: Key) -> State:
        """Start a run with an empty vector of scales."""
        return rules.start(problem, options, state._replace(eq_scale=state.x[0, :0]), key)

    def propose(problem: Problem, options: Settings, state: State, key: Key) -> Points:
        """Propose points under the scaled tolerance."""
        return rules.propose(problem, scale_tolerance(options, state), state, key)

    def accept(problem: Problem, options: Settings, state: State, children: Members) -> State:
        """Update the scales, and accept children under the scaled tolerance."""
        if state.eq_scale is not None:
            state = _update_scale(problem, options, state, lax.stop_gradient(children.eq))
        return rules.accept(problem, scale_tolerance(options, state), state, children)

    def finish(problem: Problem, options: Settings, state: State) -> State:
        """Finish a run under the scaled tolerance."""
        return rules.finish(problem, scale_tolerance(options, state), state)

    return rules._replace(start=start, propose=propose, accept=accept, finish=finish)


def scale_tolerance(options: Settings, state: State) -> Settings:
    """Return the options with each equality's tolerance fitted to its scale in the state."""
    if state.eq_scale is None or not state.eq_scale.size:
        return options
    return options.updated(tolerance=equalities.fit_tolerance(options.tolerance, state.eq_scale))


def is_review_due(state: State) -> Array0d:
    """Tell whether the equalities' scale is to be reviewed in this generation."""
    return (state.generation > 0) & (state.generation % equalities.REVIEW_INTERVAL == 0)


def rescale_state(options: Settings, state: State, terms: AnyArray, xp: ModuleType = jnp) -> State:
    """Revise the state's scales by the size of the equalities' `terms`.

    If one changes, forget the snapshot of the front: it met another tolerance, and is no measure of
    progress.
    """
    assert state.eq_scale is not None
    scale = equalities.revise_scale(options.tolerance, state.eq_scale, terms, xp)
    snapshot = xp.where((scale != state.eq_scale).any(), np.inf, state.stall.snapshot)
    return state._replace(eq_scale=scale, stall=state.stall._replace(snapshot=snapshot))


def _can_move(problem: Problem, state: State) -> bool:
    """Tell whether compiled Newton steps apply: there are equalities and continuous variables."""
    return state.eq_scale is not None and not problem.host and problem.space.has_continuous


def _update_scale(problem: Problem, options: Settings, state: State, eq: Constraints) -> State:
    """Set the equalities' scale from the first population's values `eq`, or review it when due."""
    # Only the random rows of the first population show it. The others may meet the equalities.
    aimed = getattr(options.creation, "func", None) not in (None, *_RANDOM_CREATIONS)
    random, old = eq[:0] if aimed else eq[options.given_rows :], jnp.asarray(state.eq_scale)
    scale = lax.cond(state.generation < 0, lambda: equalities.estimate_scale(random), lambda: old)
    state = state._replace(eq_scale=scale)
    if not _can_move(problem, state):
        return state
    return rescale_state(options, state, _measure_term_size(problem, state))


def _measure_term_size(problem: Problem, state: State) -> Vector:
    """Measure the size of each equality's terms in the population, or return NaN unless that is
    due."""
    problem, x = lax.stop_gradient((problem, state.x))

    def measure() -> AnyArray:
        """Estimate the size of each equality's terms, from its Jacobian at a few points."""
        span, sample = (
            equalities.choose_units(problem.space, x),
            x[equalities.choose_review_rows(len(x))],
        )
        return equalities.measure_term_size(
            sample, *derivatives.linearise_equalities(problem, span, jnp.asarray(sample)), span
        )

    return lax.cond(
        is_review_due(state), measure, lambda: jnp.full(state.eq.shape[1], np.nan, x.dtype)
    )
