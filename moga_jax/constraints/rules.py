"""The ways in which constraints can bear on rank. Each ends as constrained domination."""

import jax.numpy as jnp
from jax import Array

from moga_jax.constraints.violation import misses, total_violation
from moga_jax.evaluation.calls import without_functions
from moga_jax.kernels.ranking.fronts import rank_of
from moga_jax.model import Members, Options, Problem, has_linear, signs


def standing(
    problem: Problem, options: Options, members: Members, rule: str
) -> tuple[Array, Array | None]:
    """Objectives to minimise, and a violation that outranks them, or None where none can."""
    x, f, ineq, eq = members
    signed = f * signs(problem, f.shape[1])[None]
    if not (ineq.size or eq.size or has_linear(problem)):
        return signed, None
    tolerance = options.tolerance
    violation = total_violation(without_functions(problem), x, ineq, eq, tolerance)
    if rule == "domination" or not (ineq.size or eq.size):
        return signed, violation
    each = jnp.concatenate(misses(ineq, eq, tolerance), 1)
    if rule == "fonseca_fleming":
        return signed, jnp.where(violation > 0, rank_of(each, None).astype(f.dtype), 0)
    cost = options.penalty * (each**2).sum(1)
    # A constraint that is NaN or infinite has no price.
    priced = jnp.isfinite(cost)
    return signed + jnp.where(priced, cost, 0)[:, None], jnp.where(priced, 0, violation)
