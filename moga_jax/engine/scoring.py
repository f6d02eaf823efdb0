"""Evaluating a generation's points, of which the first may have scores already."""

import functools
from collections.abc import Callable
from types import ModuleType

import jax
import jax.numpy as jnp
from jax import lax

from moga_jax.backend import Numbers, Points
from moga_jax.engine import noise
from moga_jax.engine.initial import scored_rows
from moga_jax.engine.programs import Programs, precision, warn_of_frozen_noise
from moga_jax.evaluation.calls import Answer, absent, answer, evaluate
from moga_jax.model import Options, Problem, Scores, State, is_traced
from moga_jax.model.problem import awaits_names, named


def is_compiled(problem: Problem) -> bool:
    """Whether compiled code may call the functions."""
    return not problem.host and problem.fun is not absent


def answer_shapes(programs: Programs, problem: Problem, options: Options) -> Answer:
    """The shapes of a population's answer. This is where a faulty function is found out."""
    x = jax.ShapeDtypeStruct((options.population_size, problem.n_var), problem.dtype)
    program = programs.jit(answer).jitted
    with precision(problem):
        # Inside a program, the call has done this already.
        if not is_traced(problem):
            warn_of_frozen_noise(
                lambda: program.trace(problem, x, None).jaxpr,
                lambda: Programs().jit(answer).jitted.trace(problem, x, None).jaxpr,
            )
        shapes = program.eval_shape(problem, x, None)
        if problem.vectorized and x.shape[0] in [part.shape[1] for part in shapes.scores]:
            # A square answer would hide it if the function gave columns for rows.
            program.eval_shape(problem, x.update(shape=(x.shape[0] + 1, problem.n_var)), None)
    _check_initial_scores(problem, options, shapes.scores)
    return shapes


def with_names(programs: Programs, problem: Problem, options: Options) -> Problem:
    """With indices in `maximize`. Only a host function's first answer shows its names."""
    if not (is_compiled(problem) and awaits_names(problem)):
        return problem
    return named(problem, answer_shapes(programs, problem, options).names)


def _check_initial_scores(problem: Problem, options: Options, found: Scores) -> None:
    if options.initial_scores is None:
        return
    if options.initial_scores.shape[1] != found.f.shape[1]:
        raise ValueError(
            f"initial_scores has {options.initial_scores.shape[1]} columns, but fun returns "
            f"{found.f.shape[1]} objectives. Give a row for each point."
        )
    if found.ineq.shape[1] + found.eq.shape[1] and problem.ineq is None and problem.eq is None:
        raise ValueError("fun returns constraints too, which initial_scores lacks. Leave it out.")


def first_scores(
    problem: Problem, options: Options, x: Numbers, score: Callable[..., Scores], xp: ModuleType
) -> Scores:
    """The first population's scores, with no objective evaluated that the user has given."""
    count = scored_rows(options)
    if not count:
        return score(problem, x)
    known = Scores(options.initial_scores, x[:count, :0], x[:count, :0])
    if problem.ineq is not None or problem.eq is not None:
        known = score(problem, x[:count], objectives=False)._replace(f=known.f)
    if count == len(x):
        return known
    others = score(problem, x[count:])
    _check_initial_scores(problem, options, others)
    return Scores(*(xp.concatenate(pair) for pair in zip(known, others, strict=True)))


def answer_to(
    programs: Programs, problem: Problem, options: Options, state: State, x: Points
) -> Answer:
    """For the points that follow `state`. It has no names, on which no program should depend."""
    key = noise.key_at(state)

    def later() -> Answer:
        return programs.jit(answer)(problem, x, key)._replace(names=None)

    def first() -> Answer:
        return Answer(first_scores(problem, options, x, functools.partial(evaluate, key=key), jnp))

    return lax.cond(state.generation < 0, first, later) if scored_rows(options) else later()
