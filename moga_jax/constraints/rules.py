"""The ways in which constraints can bear on rank. Each ends as constrained domination."""

import jax.numpy as jnp
from jax import Array

from moga_jax.constraints.violation import misses, total_violation
from moga_jax.kernels.survival.fronts import compute_ranks
from moga_jax.model import Members, Settings, Space
from moga_jax.model.settings import Tolerance


def violation_of(space: Space, members: Members, tolerance: Tolerance) -> Array | None:
    """None where there are only bounds."""
    if not _is_constrained(space, members):
        return None
    return total_violation(space, members.x, members.ineq, members.eq, tolerance)


def _is_constrained(space: Space, members: Members) -> bool:
    return bool(members.ineq.size or members.eq.size or space.has_linear)


def criteria(
    space: Space, options: Settings, members: Members, rule: str = "domination"
) -> tuple[Array, Array | None]:
    """Objectives to minimise, and a violation that outranks them, or None where none can."""
    x, f, ineq, eq = members
    signed = f * space.make_signs(f.shape[1])[None]
    if not _is_constrained(space, members):
        return signed, None
    tolerance = options.tolerance
    violation = total_violation(space, x, ineq, eq, tolerance)
    if rule == "domination" or not (ineq.size or eq.size):
        return signed, violation
    each = jnp.concatenate(misses(ineq, eq, tolerance), 1)
    if rule == "fonseca_fleming":
        return signed, jnp.where(violation > 0, compute_ranks(each, None).astype(f.dtype), 0)
    cost = options.penalty * (each**2).sum(1)
    # A constraint that is NaN or infinite has no price.
    priced = jnp.isfinite(cost)
    return signed + jnp.where(priced, cost, 0)[:, None], jnp.where(priced, 0, violation)
