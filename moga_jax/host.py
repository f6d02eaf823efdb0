"""Evaluating functions that are ordinary Python, here or in other processes."""

import copy
import math
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Executor
from typing import Any

import numpy as np

from moga_jax import evaluation
from moga_jax.problem import Problem
from moga_jax.state import Members, Scores


def evaluate(problem: Problem, x: Any, objectives: bool = True) -> Scores:
    """The scores of each row of `x`. One point's functions are called one after another."""
    functions, args = evaluation.functions_of(problem, objectives), problem.args
    x = x if isinstance(x, list) else np.asarray(x)

    # A local function is pickled whole, so a worker process need not import this package.
    def answers(point: np.ndarray) -> dict[str, Any]:
        extra = () if args is None else (args,)
        # Each call gets a copy, which it is free to keep or overwrite.
        return {
            name: function(copy.deepcopy(point), *extra) for name, function in functions.items()
        }

    def each(items: Any) -> Iterable[dict[str, Any]]:
        return apply(answers, [evaluation.structured(problem, a) for a in items], problem.parallel)

    if problem.vectorized:
        size = math.ceil(len(x) / _workers(problem.parallel))
        blocks = [x[start : start + size] for start in range(0, len(x), size)]
        found = zip(blocks, each(blocks), strict=True)
        return join([evaluation.score(problem, answer, len(block), np) for block, answer in found])
    rows = [evaluation.score(problem, answer, None, np) for answer in each(x)]
    return join([Scores(*(part[None] for part in row)) for row in rows])


def evaluate_new(problem: Problem, x: np.ndarray, held: Members) -> tuple[Scores, np.ndarray]:
    """Like `evaluate`, without paying again for a point that is `held` or that comes twice.
    Also gives the mask of the rows that were not evaluated."""
    count, both = len(held.x), np.concatenate([held.x, x]) + 0  # + 0 turns -0.0 into 0.0
    keys = np.ascontiguousarray(both).view(f"V{both[0].nbytes}").ravel().tolist()
    first = dict(zip(reversed(keys), range(len(keys) - 1, -1, -1), strict=True))
    source = np.fromiter(map(first.get, keys[count:]), int, len(x))
    fresh = source == count + np.arange(len(x))
    blocks = [Scores(*held[1:])] + ([evaluate(problem, x[fresh])] if fresh.any() else [])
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


def apply(function: Callable[[Any], Any], items: Any, parallel: Any) -> Iterable[Any]:
    """`map`, on the processes that `Problem.parallel` asks for."""
    if parallel is False:
        return map(function, items)
    if isinstance(parallel, Executor):
        return parallel.map(function, items)
    # loky starts new interpreters, where a fork would copy JAX's threads, and it pickles lambdas.
    import loky

    workers = _workers(parallel)
    pool = loky.get_reusable_executor(workers, timeout=300)
    return pool.map(function, items, chunksize=math.ceil(len(items) / (4 * workers)))


def _workers(parallel: Any) -> int:
    if parallel is True or isinstance(parallel, Executor):
        import loky

        return int(loky.cpu_count())
    return max(int(parallel), 1)
