"""Ending a run that has a `GradientSearch` with the refinement of its front."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from moga_jax.backend import PerMember, RowIndices
from moga_jax.engine import features, survival
from moga_jax.engine.task import Task
from moga_jax.engine.wrappers import equalities
from moga_jax.kernels.survival.crowding import compute_crowding
from moga_jax.kernels.survival.elitism import cap_first_rank
from moga_jax.model import Members, Problem, Settings, Space, State, limits, stacking
from moga_jax.model.state import get_elite
from moga_jax.refinement.functions import Budget, Functions
from moga_jax.refinement.tracing import Tracer


def is_refined(task: Task) -> bool:
    """Tell whether a task's runs end with a refinement of their front."""
    search = task.options.local_search
    return search is not None and search.final_steps > 0 and not task.problem.stochastic


def compile_ahead(task: Task) -> None:
    """Compile the derivative that the refinement will need."""
    with task.programs.activate():
        Functions(task.inputs[0], np.zeros((1, task.problem.n_var)), Budget()).compile()


def refine_front(task: Task, problem: Problem, state: State, budget: Budget) -> State:
    """Return the state with an exact front, of as many points as rank 1 may have."""
    state, options = jax.device_get(state), task.inputs[1]
    elite, first = get_elite(state), 0 if state.archive is None else len(state.x)
    rows = np.flatnonzero((elite.rank == 1) & np.isfinite(np.asarray(elite.f)).all(1))
    if not len(rows):
        return state
    budget.most_evaluations = features.count_evaluations_left(options, state)
    options, count = equalities.scale_tolerance(options, state), len(elite.x)
    if state.archive is None:
        count = max(int(cap_first_rank(options.pareto_fraction, count)), len(rows))
    tolerance = np.r_[
        np.broadcast_to(options.tolerance.ineq, (1, elite.ineq.shape[1]))[0],
        np.broadcast_to(options.tolerance.eq, (1, elite.eq.shape[1]))[0],
    ]
    with task.programs.activate():
        functions = Functions(problem, state.x, budget)
        known = Members._make(part[rows] for part in elite[:4])
        aux = stacking.take_rows(state.aux, first + rows)
        starts = functions.evaluate_starts(np.asarray(known.x, float), known, aux)
        tracer = Tracer(functions, starts, min(count, limits.REFINED), tolerance)
        tracer.trace(int(options.local_search.final_steps))
    state = state._replace(
        evaluations=state.evaluations + np.int32(budget.evaluations),
        gradient_evaluations=state.gradient_evaluations + np.int32(budget.gradients),
    )
    if not (found := tracer.conclude()):
        return state
    # Copies take the other rows of rank 1. The worst members make way for a longer front.
    front = [found[i % len(found)] for i in range(max(len(found), int((elite.rank == 1).sum())))]
    others = np.flatnonzero(elite.rank > 1)[: len(elite.x) - len(front)]

    def replace_front_rows(old: np.ndarray, new: np.ndarray, first: int = 0) -> np.ndarray:
        return np.concatenate([old[:first], new.astype(old.dtype), old[first + others]])

    members = jax.tree.map(replace_front_rows, Members.of(elite), functions.make_members(front))
    rank = replace_front_rows(np.asarray(elite.rank), np.ones(len(front)))
    rows = np.r_[np.setdiff1d(np.arange(len(rank)), others), others].astype(np.int32)
    bare = state._replace(aux=None)
    new = task.programs.jit(_install_front)(problem.space, options, bare, members, rank, rows)
    aux = jax.tree.map(
        functools.partial(replace_front_rows, first=first), state.aux, functions.stack_aux(front)
    )
    converged = np.pad([point.converged for point in front], (0, len(others)))
    return new._replace(aux=aux, converged=converged)


def _install_front(
    space: Space,
    options: Settings,
    state: State,
    members: Members,
    rank: PerMember,
    rows: RowIndices,
) -> State:
    """Put refined members with these ranks into the state, with new crowding distances."""
    distance, order = (
        compute_crowding(members.f, rank.astype(members.f.dtype)),
        jnp.arange(len(rank)),
    )
    return survival.replace_elite(space, options, state, members, rank, distance, order, rows)
