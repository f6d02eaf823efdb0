"""Checking that the scores in a checkpoint are still those of the functions."""

from collections.abc import Iterator

import jax
import numpy as np

from moga_jax.engine.task import Task
from moga_jax.evaluation import host
from moga_jax.evaluation.calls import evaluate, evaluate_constraints
from moga_jax.evaluation.ledger import Ledger
from moga_jax.evaluation.programs import precision
from moga_jax.model import Members, Scores
from moga_jax.model.state import Names
from moga_jax.results.runs import Paid
from moga_jax.storage.rows import Row

_NUDGES, _NUDGE = 4, 4  # points beside a stored one, and their distance in roundings
_WITHIN = 10  # times what those nudges change


def find_stale_score(task: Task, row: Row, paid: list[Paid]) -> str | None:
    """Evaluate every point that a stored run holds, and describe the first whose score differs."""
    problem, options = task.problem, task.options
    answered = [call for call in paid if call.answer.scores.f is not None]
    if not (row or answered):
        return None
    held = _held(task, row, answered)
    names = Names(row["state.names"].tolist()) if "state.names" in row else None
    names = names or next((call.answer.names for call in answered), None)
    # The user's own scores are not the function's, though their constraints are.
    given = options.known.x if options.known else held.x[:0]
    if options.scored_rows:
        given = options.initial_population[: options.scored_rows]
    own = {point.tobytes() for point in np.asarray(given, held.x.dtype) + 0}
    is_given = np.array([point.tobytes() in own for point in held.x + 0], bool)
    groups = [(~is_given, True), (is_given & bool(problem.ineq or problem.eq), False)]
    for chosen, objectives in groups:
        if chosen.any():
            x, f, ineq, eq = (part[chosen] for part in held)
            stored = Scores(f if objectives else f[:, :0], ineq, eq)
            if words := _compare(task, np.asarray(x), stored, names, objectives):
                return words
    return None


def _held(task: Task, row: Row, answered: list[Paid]) -> Members:
    """Collect the distinct points with scores, from the population, the archive, any memory and the
    generation under way. Of an expensive function's archive only the front can be returned."""
    groups = [[call.x, *call.answer.scores] for call in answered]
    for name in (
        name for name in row if name.startswith(("state.", "final.")) and name.endswith(".x")
    ):
        part = {field: row.get(name[:-1] + field) for field in (*Members._fields, "rank")}
        if part["f"] is None or row[name].shape[1:] != (task.problem.n_var,):
            continue
        if not task.options.batch:
            groups.append([part[field] for field in Members._fields])
        elif name.endswith(".archive.x"):
            groups.append([row[name[:-1] + field][part["rank"] == 1] for field in Members._fields])
    held = Members._make(map(np.concatenate, zip(*groups, strict=True)))
    rows = np.flatnonzero(~np.isnan(np.concatenate(held[1:], 1)).any(1))
    rows = rows[np.sort(np.unique(np.asarray(held.x)[rows], axis=0, return_index=True)[1])]
    return Members._make(part[rows] for part in held)


def _compare(
    task: Task, x: np.ndarray, stored: Scores, names: Names | None, objectives: bool
) -> str | None:
    """Another program or processor rounds differently, which a cancellation or a jump in the
    function magnifies. So a difference counts only if moving `x` by a rounding cannot cause it."""
    problem, old, eps = task.problem, np.concatenate(stored, 1), np.finfo(x.dtype).eps

    def answers(x: np.ndarray) -> np.ndarray:
        with precision(problem):
            if problem.host:
                found = host.evaluate(problem, x, objectives, stored, Ledger(names=names))
                return np.concatenate(found, 1)
            return np.concatenate([*_in_blocks(task, x, objectives)])

    new, size = answers(x), np.nan_to_num(np.abs(old), posinf=0)
    with np.errstate(invalid="ignore"):
        allowed = eps**0.7 * np.maximum(size, np.median(size, 0))
        gaps = np.where(new == old, 0, np.nan_to_num(np.abs(new - old), nan=np.inf, posinf=np.inf))
        if problem.on_error != "raise":  # a failure may pass
            gaps[np.isnan(new)] = 0
        signs = np.random.default_rng(0).choice([-1, 1], (_NUDGES // 2, problem.n_var))
        factors = 1 + _NUDGE * eps * np.r_[0 * signs[:1], signs, -signs] * ~problem.space.whole
        for i in np.flatnonzero((gaps > allowed).any(1)):
            near = answers(np.clip((x[i] * factors).astype(x.dtype), problem.lb, problem.ub))
            if (np.abs(near[0] - new[i]) > allowed[i]).any():
                return None  # the function has noise, so no score can be checked
            explained = (gaps[i] <= _WITHIN * np.abs(near - new[i])) & np.isfinite(near) | (
                near == old[i]
            )
            if ((gaps[i] > allowed[i]) & ~explained.any(0)).any():
                return f"the scores of x={x[i]} were {old[i]} and are now {new[i]}"
    return None


def _in_blocks(task: Task, x: np.ndarray, objectives: bool) -> Iterator[np.ndarray]:
    """Evaluate a population's worth at a time, so that one program serves."""
    size = task.options.population_size
    program = task.programs.jit(evaluate if objectives else evaluate_constraints)
    for start in range(0, len(x), size):
        block = x[start : start + size]
        found = program(task.inputs[0], np.resize(block, (size, x.shape[1])))
        yield np.concatenate(jax.device_get(found), 1)[: len(block)]
