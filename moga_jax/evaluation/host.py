"""Evaluating functions that are ordinary Python."""

import copy
import itertools
import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from moga_jax.backend import PyTree
from moga_jax.evaluation import calls, workers
from moga_jax.evaluation.calls import Answer
from moga_jax.evaluation.ledger import Ledger
from moga_jax.model import Members, Problem, Scores, stacking, validation

_MOST_SQUARE = 8  # rows, and so values, in an answer that might be transposed


def evaluate(problem: Problem, x: Any, objectives: bool = True, like: Any = None) -> Scores:
    """The scores of each row of `x`. One point's functions are called one after another.

    Where every evaluation fails, only the scores `like` can tell how many values there are.
    """
    functions, keyed = calls.functions_of(problem, objectives), calls.keyed(problem, objectives)
    data = () if problem.args is None else (problem.args,)
    ledger = problem.ledger if isinstance(problem.ledger, Ledger) else Ledger()
    x = x if isinstance(x, list) else np.asarray(x)

    # A local function is pickled whole, so a worker process need not import this package.
    def answers(item: tuple[PyTree, tuple[int, ...] | None]) -> dict[str, Any]:
        point, seed = item
        # Each call gets a copy, which it is free to keep or overwrite.
        return {
            name: function(
                copy.deepcopy(point),
                *data,
                *([np.random.default_rng(seed)] if name in keyed else ()),
            )
            for name, function in functions.items()
        }

    items: Any = x
    if problem.vectorized:
        size = math.ceil(len(x) / workers.count(problem.parallel))
        # A square answer would hide it if the function gave columns for rows, but one row cannot.
        first = 1 if like is None and size <= _MOST_SQUARE else size
        edges = [0, *range(first, len(x), size), len(x)]
        items = [x[start:stop] for start, stop in itertools.pairwise(edges)]
    sizes = [len(item) if problem.vectorized else 1 for item in items]
    seeds = ledger.seeds(sizes) if problem.stochastic else [None] * len(sizes)
    points = [(calls.structured(problem, item), s) for item, s in zip(items, seeds, strict=True)]
    each = workers.apply if problem.on_error == "raise" else workers.attempt

    def scored(item: np.ndarray, returned: PyTree) -> Scores | Exception:
        rows = len(item) if problem.vectorized else None
        if isinstance(returned, Exception):
            if ledger.note and "f" in functions:
                ledger.note(np.atleast_2d(item), Answer(Scores()))
            return returned
        scores, aux, names = calls.checked(problem, returned, rows, np)
        found = Answer(scores if rows else Scores(*(part[None] for part in scores)), aux, names)
        found = ledger.in_order(found) if names else found
        if ledger.note and "f" in functions:
            aux = _for_each_point(aux, rows) if problem.has_aux else None
            ledger.note(np.atleast_2d(item), found._replace(aux=aux))
        return found.scores

    try:
        found = each(answers, points, problem.parallel, first=like is None)
        blocks: list[Any] = list(map(scored, items, found))
    except Exception as error:
        calls.explain(problem, error)
        raise
    return join(
        blocks if problem.on_error == "raise" else _with_failures_as_nan(blocks, sizes, like)
    )


def _for_each_point(aux: PyTree, rows: int | None) -> np.ndarray:
    """Copies of the arrays, since a simulator may fill the same ones again."""

    def part(leaf: PyTree, row: int | None) -> PyTree:
        if row is not None and (not hasattr(leaf, "__len__") or len(leaf) != rows):
            raise ValueError(
                "With vectorized=True, each part of aux must have a row for each point."
            )
        leaf = leaf if row is None else leaf[row]
        return copy.copy(leaf) if isinstance(leaf, np.ndarray | list) else leaf

    def of(row: int | None) -> PyTree:
        return jax.tree.map(
            lambda leaf: part(leaf, row), aux, is_leaf=lambda a: isinstance(a, list)
        )

    return stacking.objects([*map(of, range(rows) if rows else [None])])


def _with_failures_as_nan(blocks: list[Any], sizes: list[int], like: Any) -> list[Scores]:
    errors = [block for block in blocks if isinstance(block, Exception)]
    like = next((block for block in blocks if isinstance(block, Scores)), like)
    if like is None:
        errors[0].add_note(
            "Every evaluation of the first population failed, so the run cannot go on."
        )
        raise errors[0]
    # Python shows a warning once for each text, so this one leaves out the exception's own.
    for kind in {type(error).__name__ for error in errors}:
        validation.warn(
            f'An evaluation raised {kind}. With on_error="continue" it counts as failed.'
        )
    return [
        block
        if isinstance(block, Scores)
        else Scores(*(np.full((size, a.shape[1]), np.nan, a.dtype) for a in like))
        for block, size in zip(blocks, sizes, strict=True)
    ]


def evaluate_new(problem: Problem, x: np.ndarray, held: Members) -> tuple[Scores, np.ndarray]:
    """Like `evaluate`, without paying again for a point that is `held` or that comes twice.
    Also gives the mask of the rows that were not evaluated."""
    count, both = len(held.x), np.concatenate([held.x, x]) + 0  # + 0 turns -0.0 into 0.0
    keys = np.ascontiguousarray(both).view(f"V{both[0].nbytes}").ravel().tolist()
    first = dict(zip(reversed(keys), range(len(keys) - 1, -1, -1), strict=True))
    source = np.fromiter(map(first.get, keys[count:]), int, len(x))
    fresh = source == count + np.arange(len(x))
    blocks = [Scores(*held[1:])]
    if fresh.any():
        blocks.append(evaluate(problem, x[fresh], like=blocks[0]))
    rows = np.concatenate([np.arange(count), count + np.cumsum(fresh) - 1])[source]
    return Scores(*(part[rows] for part in join(blocks))), ~fresh


def join(blocks: Sequence[Scores]) -> Scores:
    """The rows of several blocks of scores, as one."""
    for name, parts in zip(("fun", "ineq", "eq"), zip(*blocks, strict=True), strict=True):
        if len(lengths := sorted({part.shape[1] for part in parts})) > 1:
            raise ValueError(
                f"{name} returned {lengths[0]} values for one point and {lengths[-1]} for another. "
                "Return the same number each time; for a failed evaluation, make each of them NaN."
            )
    return Scores(*map(np.concatenate, zip(*blocks, strict=True)))
