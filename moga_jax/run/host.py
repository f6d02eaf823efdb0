"""Evaluating functions that are ordinary Python."""

from collections.abc import Callable
from typing import Any

import numpy as np

from moga_jax.evaluation import score
from moga_jax.problem import Problem
from moga_jax.state import Scores


def evaluate(problem: Problem, x: np.ndarray) -> Scores:
    """The scores of each row of `x`. One point's functions are called one after another."""

    def call(function: Callable[..., Any], x: np.ndarray) -> Any:
        # Each call gets a copy, which it is free to keep or overwrite.
        return function(x.copy()) if problem.args is None else function(x.copy(), problem.args)

    if problem.vectorized:
        return score(problem, call, x, np)
    rows = [score(problem, call, point, np) for point in x]
    return Scores(
        *(
            _stack(name, part)
            for name, part in zip(("fun", "ineq", "eq"), zip(*rows, strict=True), strict=True)
        )
    )


def _stack(name: str, rows: tuple[np.ndarray, ...]) -> np.ndarray:
    lengths = sorted({len(row) for row in rows})
    if len(lengths) > 1:
        raise ValueError(
            f"{name} returned {lengths[0]} values for one point and {lengths[-1]} for another. "
            "Return the same number each time; for a failed evaluation, make each of them NaN."
        )
    return np.stack(rows)
