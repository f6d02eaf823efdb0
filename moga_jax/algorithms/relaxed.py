"""A second population that is allowed to break the constraints, and so can cross infeasible ground.

It ignores them until its front stops moving, then tightens its tolerance step by step, and
starts again (after Tian et al., 2021, and Fan et al., 2019). It needs no budget for a clock.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from moga_jax import engine
from moga_jax.constraints.rules import criteria
from moga_jax.kernels import stop
from moga_jax.kernels.ranking.survival import Criteria, choose
from moga_jax.model import Members, Problem, Settings, Space

_SETTLED = 0.003  # the advance in a generation, as a share of the range, below which it tightens
_TIGHTENING = 0.85  # in each generation
_TIGHTEST = 1e-4  # of the first tolerance


class Relaxed(NamedTuple):
    members: Members  # best first
    tolerance: Array  # () the violation that it forgives; inf while it ignores the constraints
    start: Array  # () the tolerance from which it began to tighten
    pace: Array  # () a running mean of its advance

    @classmethod
    def blank(cls, problem: Problem, options: Settings) -> "Relaxed":
        members = Members.blank(options.population_size, problem.n_var, problem.dtype)
        return cls._make((members, *(np.full((), n, problem.dtype) for n in (np.inf, np.inf, 1))))


def next_relaxed(space: Space, options: Settings, relaxed: Relaxed, children: Members) -> Relaxed:
    pool, size = engine.merge(children, relaxed.members), len(relaxed.members.x)
    f, violation = lax.stop_gradient(criteria(space, options, pool))
    assert violation is not None  # only a problem with constraints has this population
    excess = jnp.where((violation <= relaxed.tolerance) & (violation < np.inf), 0, violation)
    chosen = choose(Criteria(f, excess), size, False, tables=(f, violation[:, None], *pool))
    kept_f, kept_violation, *members = chosen.tables
    advance = stop.advance(f[len(children.x) :], kept_f)
    pace = 0.9 * relaxed.pace + 0.1 * jnp.fmin(advance, 1)
    worst = jnp.where(kept_violation < np.inf, kept_violation, 0).max()
    settled = (relaxed.tolerance == np.inf) & (pace < _SETTLED) & (worst > 0)
    start = jnp.where(settled, worst, relaxed.start)
    tolerance = jnp.where(settled, worst, relaxed.tolerance * _TIGHTENING)
    again = tolerance < _TIGHTEST * start
    return Relaxed(
        Members(*members), jnp.where(again, np.inf, tolerance), start, jnp.where(again, 1, pace)
    )
