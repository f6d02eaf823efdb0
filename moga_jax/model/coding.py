"""What the engine knows of typed variables.

A row of `x` holds natural values, and a category's place. Operators work on codes, in which equal
distances mean the same everywhere: the logarithm of a `log` variable, and a number of steps.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from moga_jax.backend import Numbers
from moga_jax.model.problem import Problem
from moga_jax.model.record import unchecked
from moga_jax.model.validation import is_traced


def flags(problem: Problem, kind: str) -> np.ndarray:
    """The mask of the columns of one kind, which is a field of `Kinds` or "unordered"."""
    mask = np.zeros(problem.n_var, bool)
    mask[list(getattr(problem.kinds, kind, ()))] = True
    return mask


def _rows(x: Numbers, *vectors: Numbers) -> list[Numbers]:
    return [vector.reshape((1,) * (x.ndim - 1) + (-1,)) for vector in vectors]


def in_steps(problem: Problem, x: Numbers) -> Numbers:
    if problem.steps is None:
        return x
    xp = jnp if is_traced(problem, x) else np
    stepped, lb, step = _rows(x, flags(problem, "stepped"), problem.lb, problem.steps)
    lb = xp.where(stepped, lb, 0)
    count, noise = (x - lb) / step, 4 * float(np.finfo(x.dtype).eps) * (abs(x) + abs(lb)) / step
    with np.errstate(invalid="ignore"):  # infinite bounds
        on_grid = stepped & (abs(count - xp.round(count)) <= noise)
    return xp.where(on_grid, xp.round(count), count)


def from_steps(problem: Problem, z: Numbers) -> Numbers:
    if problem.steps is None:
        return z
    stepped, lb, ub, step = _rows(
        z, flags(problem, "stepped"), problem.lb, problem.ub, problem.steps
    )
    # A sum before a product cannot be fused with it, so every program rounds it alike.
    return jnp.where(stepped, jnp.clip((z + jnp.where(stepped, lb, 0) / step) * step, lb, ub), z)


def encoded(problem: Problem, x: Numbers) -> Numbers:
    """The codes of a row, or of rows."""
    x, (log,) = in_steps(problem, x), _rows(x, flags(problem, "log"))
    return jnp.where(log, jnp.log(jnp.where(log, x, 1)), x) if log.any() else x


def decoded(problem: Problem, z: Array, *parents: Array) -> Array:
    """The values of codes. What is inherited from `parents` keeps its very bits."""
    x = jnp.asarray(from_steps(problem, z))
    if flags(problem, "log").any():
        log, lb, ub = _rows(z, flags(problem, "log"), problem.lb, problem.ub)
        x = jnp.where(log, jnp.clip(jnp.exp(jnp.where(log, z, 0)), lb, ub), x)
        for parent in parents:
            x = jnp.where(encoded(problem, parent) == z, parent, x)
    return x


def on_grid(problem: Problem) -> Problem:
    """The same bounds and linear constraints, with each stepped variable as an integer."""
    if problem.steps is None:
        return problem
    xp = jnp if is_traced(problem) else np
    origin, changes = xp.where(flags(problem, "stepped"), problem.lb, 0)[None], {}
    for left, right in (("A", "b"), ("A_eq", "b_eq")):
        if (matrix := getattr(problem, left)) is not None:
            changes[left] = matrix * problem.steps[None]
            changes[right] = getattr(problem, right) - (matrix * origin).sum(1)
    lb, ub = in_steps(problem, problem.lb), in_steps(problem, problem.ub)
    return unchecked(problem, lb=lb, ub=ub, steps=None, **changes)
