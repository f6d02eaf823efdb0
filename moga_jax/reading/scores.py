"""Matching names and tables of scores to the objectives."""

import numpy as np

from moga_jax.backend import Numbers
from moga_jax.evaluation.calls import answer, evaluate_constraints
from moga_jax.evaluation.programs import Programs, precision
from moga_jax.model import Options, Problem, Scores, Settings, is_traced, objectives
from moga_jax.model.problem import awaits_names, named
from moga_jax.model.state import Names
from moga_jax.reading import known
from moga_jax.reading.functions import answer_shapes


def with_names(programs: Programs, problem: Problem, options: Options) -> Problem:
    """With indices in `maximize`, where the objectives' names are known without a call."""
    if (scores := known.written(options)) is not None:
        problem = problem._with(headings=known.headings(problem, scores) or problem.headings)
    if problem.host or not awaits_names(problem):
        return problem
    return named(problem, answer_shapes(programs, problem, options).names)


def with_known_scores(programs: Programs, problem: Problem, options: Settings) -> Settings:
    """With the best of `Settings.known` as plain arrays, and all tables in the objectives' order.
    A host function is not called, so its objectives are taken to be as a table names them."""
    table = options._given.get("reference_directions")
    if options.known is None and table is None:
        return options
    shapes = None if problem.host else answer_shapes(programs, problem, options)
    names = shapes.names if shapes else problem.headings
    if table is not None:
        if problem.host and not names:
            refuse_unmatched_directions(options)
        directions = objectives.one_each("reference_directions", table, names)
        options = options.updated(reference_directions=np.asarray(directions, problem.dtype))
    if (given := options.known) is None:
        return options
    f = known.values(problem, given, names)
    if shapes:
        known.check(problem, f, shapes.scores)
    with precision(problem):
        if shapes and names and names == problem.headings and not is_traced(problem, given.x, f):
            row = known.witness(given)
            found = programs.jit(answer)(problem, given.x[row, None], None)
            known.refuse_other_order(f[row], np.asarray(found.scores.f)[0])
        x = given.x
        if len(x) > options.population_size:
            x, f = _best_known(programs, problem, options, x, f, names)
    rows = options.initial_population if len(x) < options.population_size else x
    return options.updated(initial_population=rows, initial_scores=f, known=None)


def refuse_unmatched_directions(options: Options) -> None:
    """For a host function, whose objectives have no names yet."""
    if "reference_directions" in options._given:
        raise ValueError(
            "reference_directions has labels, but a host function's objectives are not known "
            "before it is called. Give plain rows, with the columns in the objectives' order."
        )


def _best_known(
    programs: Programs,
    problem: Problem,
    options: Settings,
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
        return programs.jit(evaluate_constraints)(problem, x)

    return known.members(programs, named(problem, names), options, x, f, constraints)[:2]
