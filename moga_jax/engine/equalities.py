"""Nonlinear equalities during a run: their scale, and moving a compiled problem's children onto
them by Newton's method."""

import functools
from collections.abc import Callable
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from moga_jax import operators
from moga_jax.backend import Key, Numbers, Points
from moga_jax.constraints import equalities, repair
from moga_jax.evaluation.calls import absent, evaluate, without_functions
from moga_jax.gradient.derivatives import NoDerivative, jacobian
from moga_jax.kernels import draws
from moga_jax.model import Options, Problem, State, has_linear, unchecked

_RANDOM_CREATIONS = (
    operators.uniform_creation,
    operators.sobol_creation,
    operators.feasible_creation,
)


def _values(problem: Problem, x: Array) -> Array:
    return evaluate(problem, x[None], objectives=False).eq[0]


def differentiable(problem: Problem) -> bool:
    """Whether a compiled problem's equalities have derivatives."""
    x = jax.ShapeDtypeStruct((problem.n_var,), problem.dtype)
    try:
        jax.eval_shape(lambda p, x: jacobian(functools.partial(_values, p), x, x), problem, x)
    except NoDerivative:
        return False
    return True


def first_scale(options: Options, eq: Array) -> Array:
    """From the random rows of the first population. The user's own may meet the equalities."""
    given = 0 if options.initial_population is None else len(options.initial_population)
    aimed = getattr(options.creation, "func", None) not in (None, *_RANDOM_CREATIONS)
    return equalities.scale_of(eq[:0] if aimed else eq[given:])


def options_at(options: Options, state: State) -> Options:
    """The options with a tolerance that suits the scale of each equality."""
    if state.eq_scale is None or not state.eq_scale.size:
        return options
    return unchecked(options, tolerance=equalities.tolerance_at(options.tolerance, state.eq_scale))


def scaled(problem: Problem, options: Options, state: State, eq: Array) -> State:
    """The state that is about to be told the values `eq`, with its scale brought up to date."""
    if state.eq_scale is None:
        return state
    scale = lax.cond(
        state.generation < 0,
        lambda: first_scale(options, lax.stop_gradient(eq)),
        lambda: jnp.asarray(state.eq_scale),
    )
    state = state._replace(eq_scale=scale)
    if applies(problem, state) and problem.fun is not absent:
        return rescaled(options, state, term_size(problem, state))
    return state


def applies(problem: Problem, state: State) -> bool:
    return state.eq_scale is not None and not problem.host and len(problem.integers) < problem.n_var


def onto_equalities(
    problem: Problem, options: Options, state: State, key: Key, x: Points
) -> Points:
    """Each of `x` that misses an equality, after `equalities.STEPS` steps toward them."""
    if not applies(problem, state) or problem.fun is absent:
        return x
    problem, x = lax.stop_gradient((problem, x))
    span = equalities.span_for(problem, state.x)

    def step(number: Array, carry: tuple[Points, Array]) -> tuple[Points, Array]:
        x, missed = carry
        eq, slopes = _linearised(problem, x, span)
        missed |= (jnp.abs(eq) > options.tolerance.eq).any(1)
        moved = equalities.newton_step(problem, x, eq, slopes, span)
        if has_linear(problem):
            moved = repair.repair(
                without_functions(problem), draws.fold_in(key, -2 - number), moved, x
            )
        return jnp.where(missed[:, None], moved, x), missed

    return lax.fori_loop(
        np.int32(0), np.int32(equalities.STEPS), step, (x, jnp.zeros(len(x), bool))
    )[0]


def term_size(problem: Problem, state: State) -> Array:
    """`equalities.term_size` in the population, or NaN in a generation in which it is not due."""
    problem, x = lax.stop_gradient((problem, state.x))

    def measure() -> Numbers:
        span, sample = equalities.span_for(problem, x), x[equalities.reviewed_rows(len(x))]
        return equalities.term_size(sample, *_linearised(problem, sample, span), span)

    return lax.cond(is_review(state), measure, lambda: jnp.full(state.eq.shape[1], np.nan, x.dtype))


def is_review(state: State) -> Array:
    return (state.generation > 0) & (state.generation % equalities.REVIEW_INTERVAL == 0)


def rescaled(options: Options, state: State, terms: Numbers, xp: ModuleType = jnp) -> State:
    """The state with a scale that suits the `terms`. A front that met another tolerance is no
    measure of progress."""
    assert state.eq_scale is not None
    scale = equalities.revised(options.tolerance, state.eq_scale, terms, xp)
    snapshot = xp.where((scale != state.eq_scale).any(), np.inf, state.stall.snapshot)
    return state._replace(eq_scale=scale, stall=state.stall._replace(snapshot=snapshot))


def _linearised(problem: Problem, x: Points, span: Numbers) -> tuple[Array, Array]:
    function = functools.partial(_values, problem)
    derivative = (
        jacobian if differentiable(problem) else functools.partial(_by_differences, problem)
    )
    return jax.vmap(lambda point: derivative(function, point, span))(x)


def _by_differences(
    problem: Problem, function: Callable[[Array], Array], x: Array, span: Numbers
) -> tuple[Array, Array]:
    """`jacobian` from nearby points that the function may see."""
    probes = equalities.probes(problem, x[None], span)[0]
    if has_linear(problem):
        probes = repair.repair(
            without_functions(problem), jax.random.key(0), probes, jnp.broadcast_to(x, probes.shape)
        )
    values = jax.vmap(function)(jnp.concatenate([x[None], probes]))
    return values[0], jnp.linalg.lstsq(
        (probes - x[None]) / span[None], values[1:] - values[:1], 1e-3
    )[0].T
