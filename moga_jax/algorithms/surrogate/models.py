"""What the observations suggest of the objectives, the constraints, and of where calls fail."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import log_ndtr

from moga_jax.algorithms.surrogate import gaussian_process
from moga_jax.algorithms.surrogate.gaussian_process import Process
from moga_jax.algorithms.surrogate.observations import Observations
from moga_jax.backend import Points, take
from moga_jax.model import Problem, Scores, Space, State

_MODELLED = 128  # points: the best, and then the latest


class Models(NamedTuple):
    """Objectives are signed for minimising. Failing counts as one more inequality, the last."""

    processes: Scores  # of `Process`, with a row for each column of the scores
    points: Points  # as `_features` gives them
    span: Array
    ties: Array  # (m,) how many points share each objective's least value
    informed: Array  # (inequalities,) whether each has had another value than 0

    def at(self, space: Space, x: Points) -> tuple[Scores, Scores]:
        """The means and deviations of the warped scores."""
        gaps = _gaps(space, _features(space, x) / self.span[None], self.points)
        together = jax.tree.map(lambda *parts: jnp.concatenate(parts), *self.processes)
        edges = np.cumsum([len(process.mean) for process in self.processes[:2]])
        mean, deviation = (
            jnp.split(a, edges, 1) for a in gaussian_process.predicted(together, gaps)
        )
        return Scores(*mean), Scores(*deviation)

    def objectives(self, warped: Array) -> Array:
        """Several points that share the least value show that there is hardly any below it."""
        shrunk = jnp.where(warped < 0, warped / self.ties[None] ** 3, warped)
        return _unwarped(self.processes.f, shrunk)

    def equalities(self, warped: Array) -> Array:
        return _unwarped(self.processes.eq, warped)

    def log_chance(self, mean: Scores, deviation: Scores) -> Array:
        """That each point is feasible and does not fail."""
        inside = jnp.where(self.informed[None], log_ndtr(-mean.ineq / deviation.ineq), 0)
        return inside.sum(1) - ((mean.eq / deviation.eq) ** 2).sum(1) / 2


def _unwarped(processes: Process, warped: Array) -> Array:
    return jax.vmap(processes.warp.back)(warped)


def _features(space: Space, x: Points) -> Points:
    """Codes, and for a permutation the place of each item."""
    z = jnp.asarray(space.encode(x))
    for start, end in space.permutations:
        z = z.at[:, start:end].set(jnp.argsort(x[:, start:end], 1).astype(x.dtype))
    return z


def _gaps(space: Space, a: Points, b: Points) -> Array:
    squares = (a[:, None] - b[None]) ** 2
    return jnp.where(
        space.make_mask("categories")[None, None], (squares > 0).astype(a.dtype), squares
    )


def _least(values: Array) -> tuple[Array, Array]:
    """Each column's least finite value, and how many rows have it."""
    least = jnp.where(jnp.isfinite(values), values, np.inf).min(0)
    return least, jnp.maximum((values == least[None]).sum(0, dtype=values.dtype), 1)


def _with_an_inside(ineq: Array) -> Array:
    """An inequality that is cut off at 0 would leave every feasible point in doubt."""
    (least, ties), nearest = _least(ineq), _least(jnp.where(ineq > 0, ineq, np.nan))[0]
    is_cut = (least == 0) & (ties > 1) & (nearest < np.inf)
    return jnp.where(is_cut[None] & (ineq == 0), -nearest[None], ineq)


def fitted(problem: Problem, state: State, seen: Observations) -> Models:
    space, rows = problem.space, seen.by_worth(state)[::-1][:_MODELLED]
    (_, f, ineq, eq), filled = seen.scores.take(rows), take(seen.order, rows) > 0
    low, high = (space.encode(side) for side in seen.extent(space))
    span, m = jnp.where(high > low, high - low, 1), f.shape[1]
    points = jnp.where(filled[:, None], _features(space, take(seen.x, rows)) / span[None], 0)
    f = f * space.make_signs(m)[None]
    failed = filled & ~(jnp.concatenate([f, ineq, eq], 1) < np.inf).all(1)
    failure = jnp.where(failed, 1, -1).astype(f.dtype) * failed.any().astype(f.dtype)
    ineq = jnp.concatenate([_with_an_inside(ineq), failure[:, None]], 1)
    values, gaps = jnp.concatenate([f, ineq, eq], 1), _gaps(space, points, points)
    used = jnp.isfinite(values) & filled[:, None]

    def one(column: tuple[Array, Array, Array]) -> Process:
        return gaussian_process.fitted(gaps, *column, problem.stochastic)

    together = lax.map(one, (values.T, used.T, np.arange(values.shape[1]) >= m))
    columns = slice(m), slice(m, m + ineq.shape[1]), slice(m + ineq.shape[1], None)
    processes = Scores(*(jax.tree.map(lambda a, part=part: a[part], together) for part in columns))
    return Models(processes, points, span, _least(f)[1], (used & (values != 0)).any(0)[columns[1]])
