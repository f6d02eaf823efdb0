"""Scoring a generation's children: onto the equalities first, and no known point again."""

import functools

import jax
import numpy as np

from moga_jax.backend import PyTree
from moga_jax.constraints import equalities
from moga_jax.engine import features
from moga_jax.engine.wrappers.equalities import is_review, rescaled
from moga_jax.evaluation import host
from moga_jax.gradient.secant import OutOfBudget, Secant
from moga_jax.model import Members, State
from moga_jax.run.driver.host.caller import Caller


def scored(caller: Caller, state: State, x: np.ndarray) -> tuple[State, Members]:
    """The scored children, and the state with counts that `tell` will make true."""
    problem, tried = caller.task.problem, list[Members]()
    if problem.host and state.eq_scale is not None and problem.space.has_continuous:
        state, x, tried = _onto_equalities(caller, jax.device_get(state), x)
    if problem.stochastic or not problem.host:  # under noise, a second look is the purpose
        scores, reused = caller.scores(x), np.zeros(len(x), bool)
    else:
        blocks = (block for block in (Members.of(state), *tried) if block.f.shape[1])
        held = Members._make(map(np.concatenate, zip(*blocks, strict=True)))
        scores, reused = host.evaluate_new(caller.scores, x, held)
    # `tell` counts every row that it is given.
    more = sum(len(block.x) for block in tried) - int(reused.sum())
    failed = sum(int(np.isnan(np.asarray(block.f)).any(1).sum()) for block in tried)
    failed -= int(np.isnan(scores.f[reused]).any(1).sum()) if reused.any() else 0
    counts: PyTree = np.asarray(state.evaluations) + more, np.asarray(state.failures) + failed
    return state._replace(evaluations=counts[0], failures=counts[1]), Members._make((x, *scores))


def _onto_equalities(
    caller: Caller, state: State, x: np.ndarray
) -> tuple[State, np.ndarray, list[Members]]:
    """Also gives the points that were tried. Where `eq` is a function of its own, `fun` is not
    called at those."""
    space, options = caller.problem.space, caller.task.options
    allowed = equalities.tolerance_at(options.tolerance, np.asarray(state.eq_scale), np).eq
    score = functools.partial(caller.scores, objectives=False)
    secant = Secant(
        space, score, state, allowed, features.evaluations_left(options, state) - len(x)
    )
    if is_review(state) and options.tolerance.automatic:
        try:
            state = rescaled(options, state, secant.term_size(), np)
        except OutOfBudget:
            return state, x, secant.tried
    moved = equalities.onto_equalities(
        space, np.zeros(2, np.uint32), x, secant.span, allowed, secant
    )
    return state, np.asarray(moved), secant.tried
