"""The figures and structures that `gamultiobj` shows to users."""

import numpy as np

from moga_jax.matlab.genomes import Rows
from moga_jax.model import Problem
from moga_jax.results.result import Population
from moga_jax.results.solution import Struct


def mask_scores(population: Population) -> np.ndarray:
    """Return the (N, m) objectives, with Inf for the members that violate a nonlinear
    constraint."""
    constrained = population.ineq.size + population.eq.size > 0
    return np.where((constrained & (population.violation > 0))[:, None], np.inf, population.f)


def measure_average_distance(population: Population) -> float:
    """Compute MATLAB's `averagedistance`: the standard deviation of the front's distances from its
    mean."""
    f = population.f[(population.rank == 1) & np.isfinite(population.f).all(1)]
    return float(np.linalg.norm(f - f.mean(0), axis=1).std(ddof=1)) if len(f) > 1 else 0.0


def measure_max_constraint(problem: Problem, population: Population) -> float:
    """Return the largest violation of any one constraint among the members of rank 1."""
    best = population.rank == 1
    if not best.any():
        return np.inf
    x, violations = population.x[best], [population.ineq[best], np.abs(population.eq[best])]
    if problem.A is not None:
        violations.append(x @ problem.A.T - problem.b)
    if problem.A_eq is not None:
        violations.append(np.abs(x @ problem.A_eq.T - problem.b_eq))
    return float(np.concatenate(violations, 1).max(initial=0))


def make_state(
    population: Population, generation: int, evaluations: int, spread: float, members: Rows
) -> Struct:
    """Make the `state` structure that MATLAB passes to output, plot and mutation functions."""
    return Struct(
        Generation=generation,
        FunEval=evaluations,
        Population=members.decode(population.x),
        Score=mask_scores(population),
        Rank=population.rank,
        Distance=population.distance,
        AverageDistance=measure_average_distance(population),
        Spread=spread,
        C=population.ineq,
        Ceq=population.eq,
        isFeas=population.violation == 0,
        StopFlag="",
    )
