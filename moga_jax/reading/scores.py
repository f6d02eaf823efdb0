"""Finding out what the functions return, and matching names and tables of scores to that."""

import jax
import numpy as np

from moga_jax.backend import index_check
from moga_jax.evaluation.calls import Answer, call_functions, evaluate_constraints
from moga_jax.evaluation.programs import Programs, refuse_frozen_noise, set_precision
from moga_jax.model import Options, Problem, Settings, is_traced, objectives
from moga_jax.model.problem import maximizes_by_name, resolve_maximize
from moga_jax.reading import known, trials


def infer_answer_shapes(programs: Programs, problem: Problem, options: Options) -> Answer | None:
    """Trace the functions, which exposes their faults, and return the shapes of a population's
    answer.

    Return None for a host function, which shows its shapes only when it is called.
    """
    if problem.host:
        return None
    x = jax.ShapeDtypeStruct((options.population_size, problem.n_var), problem.dtype)
    program = programs.jit(call_functions).jitted
    with set_precision(problem), index_check.mark_first_trace():
        # Inside a program, the call has done this already.
        if not is_traced(problem):
            refuse_frozen_noise(
                lambda: program.trace(problem, x, None).jaxpr,
                lambda: Programs().jit(call_functions).jitted.trace(problem, x, None).jaxpr,
            )
        shapes = program.eval_shape(problem, x, None)
        if problem.vectorized and x.shape[0] in [part.shape[1] for part in shapes.scores]:
            # A square answer would hide it if the function gave columns for rows.
            program.eval_shape(problem, x.update(shape=(x.shape[0] + 1, problem.n_var)), None)
    return shapes


def resolve_names(programs: Programs, problem: Problem, options: Options) -> Problem:
    """Return the problem with indices in `maximize`, where its objectives' names need no call."""
    if (scores := known.get_written_scores(options)) is not None:
        problem = problem._replace_unchecked(
            headings=known.read_headings(problem, scores) or problem.headings
        )
    like = infer_answer_shapes(programs, problem, options) if maximizes_by_name(problem) else None
    return resolve_maximize(problem, like.names) if like else problem


def read_prior_trials(
    programs: Programs, problem: Problem, options: Settings, like: Answer | None
) -> Settings:
    """Return the options with their prior trials read, and all tables in the objectives' order.

    Without an answer `like` those of `fun`, the objectives are taken to be as a table names them.
    """
    names = like.names if like else problem.headings
    if (table := options._given.get("reference_directions")) is not None:
        if not (like or names):
            refuse_unmatched_directions(options)
        directions = objectives.arrange_by_objective("reference_directions", table, names)
        options = options.updated(reference_directions=np.asarray(directions, problem.dtype))
    if (given := options.known) is None:
        return options
    constrained, constraints = problem.ineq is not None or problem.eq is not None, None
    too_many = given.usable > options.population_size
    if not like and too_many and (constrained or (maximizes_by_name(problem) and not names)):
        raise ValueError(
            "initial_scores has more rows than population_size, and without calling the functions "
            "the best cannot be found. Leave it out, and pass all the rows to the first tell."
        )
    with set_precision(problem):
        if like and constrained:
            constraints = programs.jit(evaluate_constraints)(problem, given.x[given.allowed])
        logged = trials.read_trials(problem, given, like, constraints)
        is_by_position = like and names and names == problem.headings
        if is_by_position and not is_traced(problem, logged):
            row = trials.choose_trial_to_repeat(given)
            found = programs.jit(call_functions)(problem, given.x[row, None], None)
            known.refuse_other_order(logged.scores.f[row], np.asarray(found.scores.f)[0])
        return known.start_from_trials(programs, resolve_maximize(problem, names), options, logged)


def refuse_unmatched_directions(options: Options) -> None:
    """Raise an error for labelled reference directions, while the objectives have no names yet."""
    if "reference_directions" in options._given:
        raise ValueError(
            "reference_directions has labels, but a host function's objectives are not known "
            "before it is called. Give plain rows, with the columns in the objectives' order."
        )
