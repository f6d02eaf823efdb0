"""Evaluating a generation's points, of which the first may have scores already."""

import functools
from collections.abc import Callable
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from moga_jax.backend import Numbers, Points, PyTree
from moga_jax.engine import known, noise
from moga_jax.engine.initial import scored_rows
from moga_jax.engine.programs import Programs, precision, warn_of_frozen_noise
from moga_jax.evaluation.calls import Answer, absent, answer, evaluate
from moga_jax.model import (
    Options,
    Problem,
    Scores,
    State,
    is_traced,
    objectives,
    unchecked,
    validation,
)
from moga_jax.model.problem import awaits_names, named
from moga_jax.model.state import Names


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
    return shapes


def with_names(programs: Programs, problem: Problem, options: Options) -> Problem:
    """With indices in `maximize`, where the objectives' names are known without a call."""
    if (scores := known.written(options)) is not None:
        problem = unchecked(problem, headings=known.headings(problem, scores) or problem.headings)
    if not (is_compiled(problem) and awaits_names(problem)):
        return problem
    return named(problem, answer_shapes(programs, problem, options).names)


def with_known_scores(programs: Programs, problem: Problem, options: Options) -> Options:
    """With the best of `Options.known` as plain arrays, and all tables in the objectives' order.
    A host function is not called, so its objectives are taken to be as a table names them."""
    table = options._given.get("reference_directions")
    if options.known is None and table is None:
        return options
    shapes = answer_shapes(programs, problem, options) if is_compiled(problem) else None
    names = shapes.names if shapes else problem.headings
    if table is not None:
        options = unchecked(options, reference_directions=directions(problem, table, names))
    if (given := options.known) is None:
        return options
    f = known.values(problem, given, names)
    if shapes:
        known.check(problem, f, shapes.scores)
    with precision(problem):
        if shapes and names and names == problem.headings and not is_traced(problem, given.x, f):
            row = known.witness(given)
            found = programs.jit(answer)(problem, given.x[row, None], None)
            known.warn_of_order(f[row], np.asarray(found.scores.f)[0])
        x = given.x
        if len(x) > options.population_size:
            x, f = _best_known(programs, problem, options, x, f, names)
    rows = options.initial_population if len(x) < options.population_size else x
    return unchecked(options, initial_population=rows, initial_scores=f, known=None)


def directions(problem: Problem, table: PyTree, names: Names | None) -> Numbers:
    if problem.host and not names:
        validation.warn(
            "reference_directions is read by position, since a host function's objectives are not "
            "known before it is called. Give the columns in their order."
        )
    return np.asarray(objectives.one_each("reference_directions", table, names), problem.dtype)


def _best_known(
    programs: Programs,
    problem: Problem,
    options: Options,
    x: Numbers,
    f: Numbers,
    names: Names | None,
) -> tuple[Numbers, Numbers]:
    constrained = problem.ineq is not None or problem.eq is not None
    if problem.host and (constrained or (awaits_names(problem) and not names)):
        raise ValueError(
            "initial_scores has more rows than population_size, and without calling the functions "
            "the best cannot be told. Leave it out, and pass all the rows to the first tell."
        )

    def constraints(x: Numbers) -> Scores:
        return programs.jit(_constraints)(problem, x)

    return known.members(programs, named(problem, names), options, x, f, constraints)[:2]


def _constraints(problem: Problem, x: Numbers) -> Scores:
    return evaluate(problem, x, objectives=False)


def first_scores(
    problem: Problem, options: Options, x: Numbers, score: Callable[..., Scores], xp: ModuleType
) -> Scores:
    """The first population's scores, with no objective evaluated that the user has given."""
    count = scored_rows(options)
    if not count:
        return score(problem, x)
    constraints = functools.partial(score, problem, objectives=False)
    given = known.completed(problem, x[:count], options.initial_scores, constraints)
    if count == len(x):
        return given
    return Scores(*map(xp.concatenate, zip(given, score(problem, x[count:]), strict=True)))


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
