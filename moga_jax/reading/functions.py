"""Finding out, before a run, what a compiled function gives."""

import jax

from moga_jax.backend import indexing
from moga_jax.evaluation.calls import Answer, answer
from moga_jax.evaluation.programs import Programs, precision, refuse_frozen_noise
from moga_jax.model import Options, Problem, is_traced


def answer_shapes(programs: Programs, problem: Problem, options: Options) -> Answer:
    """The shapes of a population's answer. This is where a faulty function is found out."""
    x = jax.ShapeDtypeStruct((options.population_size, problem.n_var), problem.dtype)
    program = programs.jit(answer).jitted
    with precision(problem), indexing.first_trace():
        # Inside a program, the call has done this already.
        if not is_traced(problem):
            refuse_frozen_noise(
                lambda: program.trace(problem, x, None).jaxpr,
                lambda: Programs().jit(answer).jitted.trace(problem, x, None).jaxpr,
            )
        shapes = program.eval_shape(problem, x, None)
        if problem.vectorized and x.shape[0] in [part.shape[1] for part in shapes.scores]:
            # A square answer would hide it if the function gave columns for rows.
            program.eval_shape(problem, x.update(shape=(x.shape[0] + 1, problem.n_var)), None)
    return shapes
