"""The result of a loop that the user ran."""

import functools

import jax
import numpy as np

from moga_jax.backend import PyTree
from moga_jax.engine.out_of_space import is_outside
from moga_jax.evaluation.calls import unflatten_points
from moga_jax.metrics.ranking import nondominated_rank
from moga_jax.model import Problem, State, Status, schema, validation
from moga_jax.model.problem import resolve_maximize
from moga_jax.reading.initial import violates_linear_constraints
from moga_jax.results.batch import Batch
from moga_jax.results.result import History, Result, make_result
from moga_jax.run import advice

_LOOSE = 1e-4  # of the terms of a linear constraint; repair leaves far less


def result_of(problem: Problem, state: State) -> Result | Batch:
    """Make the `Result` of your own loop, or of `ask` and `tell`.

    A state from `vmap` gives a `Batch`.

    A state has no past, so `history` has one row, for its own generation.
    """
    if not isinstance(problem, Problem) or not isinstance(state, State):
        raise TypeError(
            f"Call result_of(problem, state), not with a {type(problem).__name__} and a "
            f"{type(state).__name__}."
        )
    if validation.is_traced(state):
        raise TypeError(
            "result_of runs in NumPy. Return the state from jit or vmap, and call it then."
        )
    state = jax.device_get(state)
    if state.x.shape[-1] != problem.n_var:
        raise ValueError(
            f"state has {state.x.shape[-1]} variables, but problem has {problem.n_var}. Pass the "
            "problem that made it."
        )
    if (state.generation < 0).any():
        raise ValueError("state has no scores yet. Use ask and tell for its first population.")
    shape, structure = state.x.shape[:-2], schema.describe_problem(problem)
    states = (jax.tree.map(lambda a, i=i: np.asarray(a)[i], state) for i in np.ndindex(shape))
    results = [advice.add_hint(_make_one_result(problem, one, structure)) for one in states]
    return Batch(results) if shape else results[0]


def _make_one_result(problem: Problem, state: State, structure: str) -> Result:
    """Make the result of one state, with a history of one row."""
    sign = resolve_maximize(problem, state.names).space.make_signs(state.f.shape[1])
    if state.archive is None:
        state = _rank_inside_space(problem, state, sign)
    else:
        state = state._replace(archive=_rank_inside_space(problem, state.archive, sign))
    front = np.asarray(state.f * sign)[(state.rank == 1) & (state.violation == 0)]
    best = front.min(0) * sign if len(front) else sign * np.nan
    row = state.evaluations, np.int32(len(front)), state.spread, state.violation.min(), best
    history, variables = (
        History._make(np.asarray(a)[None] for a in row),
        functools.partial(unflatten_points, problem),
    )
    return make_result(state, Status(int(state.status)), history, sign, structure, variables)


def _rank_inside_space(problem: Problem, elite: PyTree, sign: np.ndarray) -> PyTree:
    """Rank the members again if some lie outside the search space, or have lost their scores for
    that.

    Those rank last, and keep their rows.
    """
    out = is_outside(problem.space, elite.x) | np.isnan(elite.f).any(1)
    if problem.space.has_linear:
        out |= (elite.violation == 0) & violates_linear_constraints(problem, elite.x, _LOOSE)
    if not (out & (elite.rank == 1)).any():
        return elite
    f = np.where(out[:, None], np.nan, elite.f).astype(elite.f.dtype)
    violation = np.where(out, np.inf, elite.violation).astype(f.dtype)
    rank = np.asarray(nondominated_rank(f * sign, violation))
    return elite._replace(f=f, violation=violation, rank=rank)
