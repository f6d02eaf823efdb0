"""The function `refine`, which checks its input and runs the refinement."""

import dataclasses
import math

import jax
import numpy as np

from moga_jax.backend import context
from moga_jax.evaluation.calls import unflatten_points
from moga_jax.evaluation.programs import Programs, set_precision
from moga_jax.evaluation.workers import pool
from moga_jax.metrics.ranking import crowding_distance
from moga_jax.model import Problem, limits, schema, stacking, validation
from moga_jax.reading.settings import check_problem_and_options
from moga_jax.refinement.functions import Budget, EvaluatedPoint, Functions
from moga_jax.refinement.tracing import Tracer, describe_convergence
from moga_jax.results.batch import Front
from moga_jax.results.result import Population, Result, make_empty_result
from moga_jax.run.launch import attach_partial_result


@context.configure_for_driver()
@pool.open_workers()
def refine(
    problem: Problem,
    result: Result | Front,
    points: int = 100,
    *,
    steps: int | None = None,
    max_evaluations: int | None = None,
    max_time: float | None = None,
) -> Result:
    """Turn the result of a search into an exact front, evenly spaced and with its true ends.

    Each point is the solution of a local search, and `Result.converged` tells which of them meet
    the KKT conditions. Discrete variables keep the values that they have in some given point.

    Args:
        problem: What was optimised. Its `args`, bounds and constraints may have changed since.
        result: A result, or the merged front of a batch. Its points are evaluated again.
        points: How many to return. A front that consists of fewer returns those.
        steps: The most iterations of each local search. The default is 300, or 5,000 beyond 200
            variables.
        max_evaluations: The most points to evaluate or differentiate in this call.
        max_time: The most seconds for this call, without compilation.

    The new result's counts and `seconds` include those of the given one, and its `population` is
    the new front. Its `exitflag` is 1 if every point has converged, 0 if some have not or the
    evaluations ran out, -5 at the time limit, and -2 if no feasible point was found. An exception,
    Ctrl-C included, carries the front so far as `partial_result`.

    The spacing is even with each objective scaled to its range, and stays off dominated stretches.
    Where it would lose hypervolume, the points are less even. The derivative is compiled once, in
    forward mode if a `lax.while_loop` rules out reverse mode.

    >>> from moga_jax import Options, minimize, problems
    >>> result = minimize(problems.sch(), Options(population_size=20, max_generations=20))
    >>> refine(problems.sch(), result, 3).x.round(2).tolist()
    [[0.0], [1.0], [2.0]]
    """
    x = read_points("refine", problem, result)
    points = validation.check_integer("points", points, 1, limits.REFINED)
    steps = None if steps is None else validation.check_integer("steps", steps, 1)
    budget = Budget(limits_gradients=True)
    if max_evaluations is not None:
        budget.most_evaluations = validation.check_integer("max_evaluations", max_evaluations, 0)
        if budget.most_evaluations < len(x):
            raise ValueError(
                f"max_evaluations={max_evaluations} does not cover the {len(x)} points of the "
                "result, which are evaluated again. Raise it."
            )
    if max_time is not None:
        budget.most_seconds = validation.check_number("max_time", max_time, 0)
    with set_precision(problem), Programs().activate():
        functions = Functions(problem, x, budget)
        starts = functions.evaluate_starts(functions.region.project_rows(x))
        tracer = Tracer(functions, starts, points, _measure_tolerance(result, functions))
        with attach_partial_result(
            lambda: _make_result(result, functions, tracer.conclude(), True)
        ):
            tracer.trace(steps)
        return _make_result(result, functions, tracer.conclude(), False)


def read_points(caller: str, problem: Problem, result: Result | Front) -> np.ndarray:
    """Check that a result belongs to a problem without noise, and return its (points, n) in
    float64."""
    check_problem_and_options(problem, None)
    if not isinstance(result, Result | Front):
        raise TypeError(
            f"{caller} takes the result of one run, not a {type(result).__name__}. For a batch, "
            "pass batch.merge() or each run. For your own loop, pass result_of(problem, state)."
        )
    if validation.is_traced(problem):
        raise TypeError(f"{caller} cannot run under jit, vmap or grad. Call it outside of those.")
    if problem.stochastic:
        raise ValueError(
            f"{caller} needs a function without noise. Average it over some fixed keys or seeds, "
            "and leave stochastic out."
        )
    if result.x.shape[1] != problem.n_var:
        raise ValueError(
            f"The result has {result.x.shape[1]} variables, but problem has {problem.n_var}. Pass "
            "the problem that it solves."
        )
    if not len(result.x):
        raise ValueError(f"The result has no points, so {caller} has nowhere to begin.")
    return np.asarray(result.x, float)


def _measure_tolerance(result: Result | Front, functions: Functions) -> np.ndarray:
    """Return the violation of each constraint that the search has counted as feasible."""
    none = np.zeros(len(functions.equal) - functions.n_objectives)
    if isinstance(result, Front):
        return none
    members = result.population
    violations = np.hstack([members.ineq, np.abs(members.eq)])[members.violation == 0]
    return 2 * violations.max(0, initial=0) if violations.shape[1] == len(none) else none


def _make_result(
    given: Result | Front, functions: Functions, found: list[EvaluatedPoint], interrupted: bool
) -> Result:
    """Build the refined result from the points `found`, with the counts of the `given` one
    added."""
    problem, budget, m = functions.problem, functions.budget, functions.n_objectives
    old = given if isinstance(given, Result) else make_empty_result(Exception(), problem, m)
    converged = np.array([point.converged for point in found], bool)
    exitflag, message = int(converged.all()), describe_convergence(converged)
    x, f, ineq, eq = map(np.asarray, functions.make_members(found))
    if interrupted:
        exitflag, message = -1, f"Interrupted. {message}"
    elif budget.is_spent:
        is_late = budget.seconds >= budget.most_seconds
        exitflag, limit = (-5, "max_time") if is_late else (0, "max_evaluations")
        message = f"Reached {limit}. To refine further, raise it. {message}"
    if not found:
        exitflag = -2
        message = "No search from the result's points found a feasible point with finite values."
    with jax.enable_x64(False):
        distance = np.asarray(crowding_distance(f), problem.dtype)
    zeros = np.zeros(len(found), problem.dtype)
    return dataclasses.replace(
        old,
        x=x,
        f=f,
        exitflag=exitflag,
        message=message,
        evaluations=old.evaluations + budget.evaluations,
        gradient_evaluations=old.gradient_evaluations + budget.gradients,
        violation=0.0 if found else math.inf,
        population=Population(x, f, ineq, eq, zeros, np.ones(len(found), np.int32), distance),
        maximize=tuple(np.flatnonzero(functions.signs < 0).tolist()),
        variables=unflatten_points(problem, x),
        objectives=tuple(functions.names) if functions.names else None,
        aux=stacking.stack_host_aux(functions.collect_aux(found)),
        standard_errors=None,
        seconds=old.seconds + budget.seconds,
        interrupted=interrupted,
        outline=schema.describe_problem(problem),
        converged=converged,
    )
