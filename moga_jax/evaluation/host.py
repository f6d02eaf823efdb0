"""Evaluating functions that are ordinary Python."""

import itertools
import math
from collections.abc import Callable, Sequence

import numpy as np

from moga_jax.backend import Numbers, PyTree
from moga_jax.evaluation import executors, failures
from moga_jax.evaluation.calls import Answer
from moga_jax.evaluation.ledger import Call, Ledger, Seed
from moga_jax.evaluation.reader import Reader
from moga_jax.model import Members, Problem, Scores

_MOST_SQUARE = 8  # rows, and so values, in an answer that might be transposed
_NOISY_BLOCKS = 16  # each has a generator, so their number must not follow that of the workers
Score = Callable[[Numbers], Scores]


def evaluate(
    problem: Problem,
    x: Numbers | list[object],
    objectives: bool = True,
    like: Scores | None = None,
    ledger: Ledger | None = None,
) -> Scores:
    """The scores of each row of `x`. One point's functions are called one after another.

    Where every evaluation fails, only the scores `like` can tell how many values there are.
    """
    ledger = ledger or Ledger()
    x = x if isinstance(x, list) else np.asarray(x)
    blocks: PyTree = x
    if problem.vectorized:
        count = _NOISY_BLOCKS if problem.stochastic else executors.count(problem.parallel)
        size = math.ceil(len(x) / count)
        # A square answer would hide it if the function gave columns for rows, but one row cannot.
        first = 1 if like is None and size <= _MOST_SQUARE else size
        edges = [0, *range(first, len(x), size), len(x)]
        blocks = [x[start:stop] for start, stop in itertools.pairwise(edges)]
    sizes = [len(block) if problem.vectorized else 1 for block in blocks]
    seeds: Sequence[Seed | None] = (
        ledger.seeds(sizes) if problem.stochastic else [None] * len(sizes)
    )
    reader = Reader(problem, ledger, objectives, like, problem.on_error != "raise")
    found = reader.scores(blocks, seeds)
    ledger.skipped += sum(size for size, scores in zip(sizes, found, strict=True) if scores is None)
    return join(failures.as_nan(found, sizes, reader.like))


def again(problem: Problem, call: Call) -> Answer:
    """What the functions now give for an earlier call, with the extra outputs as objects."""
    answers = list[Answer]()
    ledger = Ledger(note=lambda _, found: answers.append(found))
    reader = Reader(problem, ledger, True, None, forgiving=False)
    reader.scores([call.x if problem.vectorized else call.x[0]], [call.seed])
    return answers[0]


def evaluate_new(score: Score, x: np.ndarray, held: Members) -> tuple[Scores, np.ndarray]:
    """The scores, without paying again for a point that is `held` or that comes twice.
    Also gives the mask of the rows that were not evaluated."""
    count, both = len(held.x), np.concatenate([held.x, x]) + 0  # + 0 turns -0.0 into 0.0
    keys = np.ascontiguousarray(both).view(f"V{both[0].nbytes}").ravel().tolist()
    first = dict(zip(reversed(keys), range(len(keys) - 1, -1, -1), strict=True))
    source = np.fromiter(map(first.get, keys[count:]), int, len(x))
    fresh = source == count + np.arange(len(x))
    blocks = [Scores(*held[1:])]
    if fresh.any():
        blocks.append(score(x[fresh]))
    rows = np.concatenate([np.arange(count), count + np.cumsum(fresh) - 1])[source]
    return Scores(*(part[rows] for part in join(blocks))), ~fresh


def join(blocks: Sequence[Scores]) -> Scores:
    """The rows of several blocks of scores, as one."""
    return Scores(*map(np.concatenate, zip(*blocks, strict=True)))
