"""Moving children onto the nonlinear equalities of a compiled problem, by Newton's method."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from moga_jax.backend import Key, Numbers, Points, draws
from moga_jax.constraints import equalities, repair
from moga_jax.evaluation.calls import absent, evaluate, without_functions
from moga_jax.gradient.derivatives import NoDerivative, jacobian
from moga_jax.model import Options, Problem, State, has_linear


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


def applies(problem: Problem, state: State) -> bool:
    return state.eq_scale is not None and not problem.host and len(problem.integers) < problem.n_var


def onto_equalities(
    problem: Problem, options: Options, state: State, key: Key, x: Points
) -> Points:
    """Each of `x` that misses an equality, after `equalities.STEPS` steps toward them."""
    if not applies(problem, state) or problem.fun is absent:
        return x
    problem, x = lax.stop_gradient((problem, x))
    span, function = equalities.span_for(problem, state.x), functools.partial(_values, problem)
    derivative = (
        jacobian if differentiable(problem) else functools.partial(_by_differences, problem)
    )

    def step(number: Array, carry: tuple[Points, Array]) -> tuple[Points, Array]:
        x, missed = carry
        eq, slopes = jax.vmap(lambda point: derivative(function, point, span))(x)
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
