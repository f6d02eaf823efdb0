"""Reading the problem and options of a loop that the user runs."""

import math

from moga_jax.backend.xla import get_platform
from moga_jax.evaluation.programs import Programs
from moga_jax.model import Options, Problem, Settings, is_traced, limits
from moga_jax.reading import scores, settings
from moga_jax.reading.scores import infer_answer_shapes

_LEAST_COPIES = 7  # of the population, in a step


def read_for_own_loop(
    programs: Programs, problem: Problem, options: Options, sizing: settings.Sizing | None
) -> tuple[Problem, Settings]:
    """Check a problem and its options for `nsga2(problem, options)` and the like, and fit them."""
    _refuse_too_large(problem, options)
    if options.keep_evaluations or options.asynchronous or options.record_every is not None:
        raise ValueError(
            "asynchronous, record_every and keep_evaluations are for minimize, minimize_batch and "
            "sweep. Your own loop sees every state and point, so leave them out."
        )
    problem = scores.resolve_names(programs, problem, options)
    fitted = settings.fit_with_sizes(
        problem, options, settings.choose_sizes(sizing, problem, options)
    )
    seconds = options.max_time
    problem = settings.add_feasible_region(
        problem, math.inf if seconds is None or is_traced(seconds) else seconds
    )
    like = infer_answer_shapes(programs, problem, options)
    return problem, scores.read_prior_trials(programs, problem, fitted, like)


def _refuse_too_large(problem: Problem, options: Options) -> None:
    """Raise an error if even a lower bound on a step's memory is more than there is."""
    members = options.population_size + (options.archive_size or 0)
    if get_platform() == "cpu":
        limits.check_memory(
            _LEAST_COPIES * members * problem.n_var * problem.dtype.itemsize,
            f"population_size={options.population_size:,} with {problem.n_var:,} variables",
            "Lower population_size.",
        )
