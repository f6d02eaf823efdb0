"""Reading the problem and options of a loop that the user runs."""

import math

from moga_jax.backend.xla import get_platform
from moga_jax.evaluation.programs import Programs
from moga_jax.model import Options, Problem, Settings, is_traced, limits
from moga_jax.reading import scores, settings, sizes
from moga_jax.reading.scores import answer_shapes

_LEAST_COPIES = 7  # of the population, in a step


def read(
    programs: Programs, problem: Problem, options: Options, sizing: sizes.Sizing | None
) -> tuple[Problem, Settings]:
    _refuse_too_large(problem, options)
    if options.keep_evaluations or options.asynchronous or options.record_every is not None:
        raise ValueError(
            "asynchronous, record_every and keep_evaluations are for minimize, minimize_batch and "
            "sweep. Your own loop sees every state and point, so leave them out."
        )
    problem = scores.with_names(programs, problem, options)
    fitted = sizes.fitted(problem, options, sizes.chosen(sizing, problem, options))
    seconds = options.max_time
    problem = settings.with_region(
        problem, math.inf if seconds is None or is_traced(seconds) else seconds
    )
    like = answer_shapes(programs, problem, options)
    return problem, scores.with_known_scores(programs, problem, fitted, like)


def _refuse_too_large(problem: Problem, options: Options) -> None:
    """A run needs at least this much. The driver has a closer estimate."""
    members = options.population_size + (options.archive_size or 0)
    if get_platform() == "cpu":
        limits.check_memory(
            _LEAST_COPIES * members * problem.n_var * problem.dtype.itemsize,
            f"population_size={options.population_size:,} with {problem.n_var:,} variables",
            "Lower population_size.",
        )
