"""Telling JAX functions from ordinary Python, by what they return for the first point."""

import functools

import jax
import numpy as np

from moga_jax.backend import UserFunction
from moga_jax.evaluation.programs import Programs
from moga_jax.model import Options, Problem
from moga_jax.reading.scores import infer_answer_shapes


class Compilable(Exception):
    """Ends a run on the host at its first point, so that it can start again compiled."""


def watch_for_jax(problem: Problem, options: Options) -> Problem:
    """Wrap a host problem's functions, so that they raise `Compilable` once all have returned JAX
    arrays.

    An ordinary function is therefore never called an extra time, nor with a tracer.
    """
    functions = {n: getattr(problem, n) for n in ("fun", "ineq") if getattr(problem, n) is not None}
    in_jax: dict[str, bool] = {}

    def watch(name: str, function: UserFunction) -> UserFunction:
        """Wrap one function, so that its first answer is checked for JAX arrays."""

        @functools.wraps(function)
        def call(x: np.ndarray) -> object:
            answer = function(x)
            if name not in in_jax:
                in_jax[name] = any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(answer))
                if sum(in_jax.values()) == len(functions) and _is_traceable(problem, options):
                    raise Compilable
            return answer

        return call

    return problem.replace(**{name: watch(name, f) for name, f in functions.items()})


def _is_traceable(problem: Problem, options: Options) -> bool:
    """Tell whether JAX can trace all of a problem's functions."""
    compiled = problem.replace(host=False)
    try:
        infer_answer_shapes(Programs(), compiled, options)
    except Exception:
        return False  # it has just worked on real numbers, so it can go on that way
    return True
