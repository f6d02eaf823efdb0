"""Gaussian process models of the objectives, the constraints, and of where evaluations fail."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import log_ndtr

from moga_jax.algorithms.surrogate import gaussian_process
from moga_jax.algorithms.surrogate.gaussian_process import Process
from moga_jax.algorithms.surrogate.observations import Observations
from moga_jax.backend import (
    Constraints,
    Objectives,
    PerMember,
    PerObjective,
    PerVariable,
    Points,
    ScoreTable,
    Vector,
    take,
)
from moga_jax.model import Problem, Scores, Space, State

_MODELLED = 128  # points: the best, and then the latest


class Models(NamedTuple):
    """A model for each score.

    Objectives are signed for minimising, and failure is a last inequality.
    """

    processes: Scores  # of `Process`, with a row for each column of the scores
    points: Points  # as `_make_features` gives them
    span: PerVariable
    ties: PerObjective  # (m,) how many points share each objective's least value
    informed: Array  # (inequalities,) whether each has had another value than 0

    def predict(self, space: Space, x: Points) -> tuple[Scores, Scores]:
        """Predict the means and the standard deviations of the warped scores at the rows of `x`."""
        gaps = _square_differences(space, _make_features(space, x) / self.span[None], self.points)
        together = jax.tree.map(lambda *parts: jnp.concatenate(parts), *self.processes)
        edges = np.cumsum([len(process.mean) for process in self.processes[:2]])
        mean, deviation = (jnp.split(a, edges, 1) for a in gaussian_process.predict(together, gaps))
        return Scores(*mean), Scores(*deviation)

    def unwarp_objectives(self, warped: Objectives) -> Objectives:
        """Turn warped objectives back into values.

        Where several points share an objective's least value, predictions below it are shrunk.
        """
        shrunk = jnp.where(warped < 0, warped / self.ties[None] ** 3, warped)
        return _unwarp(self.processes.f, shrunk)

    def unwarp_equalities(self, warped: Constraints) -> Constraints:
        """Turn warped equalities back into values."""
        return _unwarp(self.processes.eq, warped)

    def compute_log_feasibility(self, mean: Scores, deviation: Scores) -> PerMember:
        """Return the log probability that each point is feasible and does not fail."""
        inside = jnp.where(self.informed[None], log_ndtr(-mean.ineq / deviation.ineq), 0)
        return inside.sum(1) - ((mean.eq / deviation.eq) ** 2).sum(1) / 2


def _unwarp(processes: Process, warped: Array) -> Array:
    """Invert each process's warp on its column of (rows, processes)."""
    return jax.vmap(processes.warp.invert)(warped)


def _make_features(space: Space, x: Points) -> Points:
    """Encode points for the models. A permutation becomes the position of each item."""
    z = jnp.asarray(space.encode(x))
    for start, end in space.permutations:
        z = z.at[:, start:end].set(jnp.argsort(x[:, start:end], 1).astype(x.dtype))
    return z


def _square_differences(space: Space, a: Points, b: Points) -> Array:
    """Return (rows of a, rows of b, n) squared differences, which are 0 or 1 for a category."""
    squares = (a[:, None] - b[None]) ** 2
    return jnp.where(
        space.make_mask("categories")[None, None], (squares > 0).astype(a.dtype), squares
    )


def _find_minima(values: ScoreTable) -> tuple[Vector, Vector]:
    """Return each column's least finite value, and how many rows have it."""
    least = jnp.where(jnp.isfinite(values), values, np.inf).min(0)
    return least, jnp.maximum((values == least[None]).sum(0, dtype=values.dtype), 1)


def _undo_cutoff(ineq: Constraints) -> Constraints:
    """Give feasible points a negative value where an inequality is cut off at 0.

    The model would otherwise leave every feasible point in doubt.
    """
    (least, ties), nearest = _find_minima(ineq), _find_minima(jnp.where(ineq > 0, ineq, np.nan))[0]
    is_cut = (least == 0) & (ties > 1) & (nearest < np.inf)
    return jnp.where(is_cut[None] & (ineq == 0), -nearest[None], ineq)


def fit_models(problem: Problem, state: State, seen: Observations) -> Models:
    """Fit a Gaussian process to each score of the best and the latest observations."""
    space, rows = problem.space, seen.sort_by_priority(state)[::-1][:_MODELLED]
    (_, f, ineq, eq), filled = seen.scores.take(rows), take(seen.order, rows) > 0
    low, high = (space.encode(side) for side in seen.find_extent(space))
    span, m = jnp.where(high > low, high - low, 1), f.shape[1]
    points = jnp.where(filled[:, None], _make_features(space, take(seen.x, rows)) / span[None], 0)
    f = f * space.make_signs(m)[None]
    failed = filled & ~(jnp.concatenate([f, ineq, eq], 1) < np.inf).all(1)
    failure = jnp.where(failed, 1, -1).astype(f.dtype) * failed.any().astype(f.dtype)
    ineq = jnp.concatenate([_undo_cutoff(ineq), failure[:, None]], 1)
    values, gaps = jnp.concatenate([f, ineq, eq], 1), _square_differences(space, points, points)
    used = jnp.isfinite(values) & filled[:, None]

    def fit_column(column: tuple[Array, Array, Array]) -> Process:
        return gaussian_process.fit(gaps, *column, problem.stochastic)

    together = lax.map(fit_column, (values.T, used.T, np.arange(values.shape[1]) >= m))
    columns = slice(m), slice(m, m + ineq.shape[1]), slice(m + ineq.shape[1], None)
    processes = Scores(*(jax.tree.map(lambda a, part=part: a[part], together) for part in columns))
    return Models(
        processes, points, span, _find_minima(f)[1], (used & (values != 0)).any(0)[columns[1]]
    )
