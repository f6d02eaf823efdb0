"""Measuring how far points are from feasible, and how that bears on their rank."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from moga_jax.backend import Constraints, Objectives, PerMember, Points
from moga_jax.constraints import linear, repair
from moga_jax.kernels.survival.fronts import compute_ranks
from moga_jax.model import Members, Settings, Space
from moga_jax.model.settings import Tolerance

# Random search cannot hit an equality exactly, while an inequality needs no slack.
EQUALITY_TOLERANCE = 1e-3
_FEW_COLUMNS = 8


def measure_each_violation(
    ineq: Constraints, eq: Constraints, tolerance: Tolerance
) -> list[Constraints]:
    """Return the violations of the inequalities and of the equalities, as 0 within the
    tolerance."""
    pairs = ((ineq, tolerance.ineq), (jnp.abs(eq), tolerance.eq))
    return [jnp.where(excess <= allowed, 0, excess) for excess, allowed in pairs]


@jax.jit
def sum_violations(
    space: Space, x: Points, ineq: Constraints, eq: Constraints, tolerance: Tolerance
) -> PerMember:
    """Return each point's total violation of all constraints. A NaN counts as inf."""
    total = sum(map(_add_columns, measure_each_violation(ineq, eq, tolerance)))
    if space.has_linear:
        # Repaired points always pass. This is for points told from outside, and for traced rows
        # that contradict each other.
        excess = linear.measure_violations(repair.build_linear_system(space), x, margin=4)
        total += jnp.where(excess > 1e-9, excess, 0).sum(1)  # the anchors are only this exact
    return jnp.where(jnp.isnan(total), np.inf, total)


def _add_columns(table: Constraints) -> PerMember:
    """Sum each row of a matrix.

    A GPU needs a kernel for a reduction, but none for a few additions.
    """
    if not 0 < table.shape[1] <= _FEW_COLUMNS:
        return table.sum(1)
    return functools.reduce(jnp.add, table.T)


def measure_violation(space: Space, members: Members, tolerance: Tolerance) -> PerMember | None:
    """Return each member's total violation, or None if the problem has only bounds."""
    if not _is_constrained(space, members):
        return None
    return sum_violations(space, members.x, members.ineq, members.eq, tolerance)


def _is_constrained(space: Space, members: Members) -> bool:
    """Tell whether there are any constraints besides the bounds."""
    return bool(members.ineq.size or members.eq.size or space.has_linear)


def apply_constraint_handling(
    space: Space, options: Settings, members: Members, rule: str = "domination"
) -> tuple[Objectives, PerMember | None]:
    """Turn scores into objectives to minimise and a violation that outranks them, by a named
    `rule`.

    Every rule thus ends as constrained domination. The violation is None without constraints.
    """
    x, f, ineq, eq = members
    signed = f * space.make_signs(f.shape[1])[None]
    if not _is_constrained(space, members):
        return signed, None
    tolerance = options.tolerance
    violation = sum_violations(space, x, ineq, eq, tolerance)
    if rule == "domination" or not (ineq.size or eq.size):
        return signed, violation
    each = jnp.concatenate(measure_each_violation(ineq, eq, tolerance), 1)
    if rule == "fonseca_fleming":
        return signed, jnp.where(violation > 0, compute_ranks(each, None).astype(f.dtype), 0)
    cost = options.penalty * (each**2).sum(1)
    # A constraint that is NaN or infinite cannot be expressed as a penalty.
    is_finite = jnp.isfinite(cost)
    return signed + jnp.where(is_finite, cost, 0)[:, None], jnp.where(is_finite, 0, violation)
