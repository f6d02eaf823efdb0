"""What a callback gets, and what it may ask for."""

from collections.abc import Callable
from operator import attrgetter
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from moga_jax.backend import AnyArray
from moga_jax.engine.algorithm import Factory
from moga_jax.engine.operator_calls import needs_python
from moga_jax.engine.task import Task
from moga_jax.evaluation.programs import set_precision
from moga_jax.kernels import prng
from moga_jax.model import Options, Problem, Settings, State, Status
from moga_jax.model.options import compute_island_sizes
from moga_jax.results.result import Population
from moga_jax.results.runs import Run


class Progress(NamedTuple):
    """What a callback gets after a generation.

    Attributes:
        run: The run's index in its batch or sweep; 0 for `minimize`.
        generation: 0 for the first population.
        evaluations: Points evaluated so far.
        seconds: Time since the run began.
        spread: The spread statistic.
        stalled: Generations since the front last advanced.
        population: A copy of every member, best first.
        parents: `parents()` works out each child's two parents, (N, 2), as rows of the previous
            population. A mutant's second parent is -1, and generation 0 has no rows. It needs
            `callback_every=1`.
    """

    run: int
    generation: int
    evaluations: int
    seconds: float
    spread: float
    stalled: int
    population: Population
    parents: Callable[[], np.ndarray]


Callback = Callable[[Progress], object]


def _find_parents(
    algorithm: Factory, problem: Problem, options: Settings, state: State, key: AnyArray
) -> Array:
    """Return the (N, 2) parents of the generation that follows `state`."""
    # Selection is a pure function of the key, so a step need not store its choice.
    return algorithm(problem, options).parents(state, prng.fold_in(key, state.generation + 1))


def call_back(callback: Callback, run: Run, previous: State | None) -> None:
    """Call the callback after a generation that followed `previous`, and stop or steer the run as
    it says."""
    assert run.snapshot is not None
    answer = callback(_make_progress(run, run.snapshot.state, previous))
    if isinstance(answer, Options):
        run.task = _change_options(run.task, answer)
        run.resume(run.snapshot._replace(asked=None, steered=True))
    elif isinstance(answer, bool | np.bool_ | jax.Array) and answer:
        run.ending = Status.CALLBACK


def _make_progress(run: Run, state: State, previous: State | None) -> Progress:
    """Collect what a callback is told of a run's latest generation."""
    task = run.task

    def find_parents() -> np.ndarray:
        """Return the (N, 2) parents of this generation's children, for `Progress.parents`."""
        if run.callback_every != 1:
            raise ValueError(
                "parents() gives rows of the previous generation, which a callback sees only with "
                "callback_every=1."
            )
        if previous is None:
            return np.zeros((0, 2), np.int32)
        arguments = previous._replace(aux=None), run.key
        with set_precision(task.problem), task.programs.activate():
            if needs_python(task.problem, task.options, "selection"):
                return np.array(
                    _find_parents(task.algorithm, task.problem, task.options, *arguments)
                )
            return np.array(
                task.programs.jit(_find_parents, task.algorithm)(*task.inputs, *arguments)
            )

    return Progress(
        run.index,
        run.generation,
        np.asarray(state.evaluations).item(),
        run.seconds,
        np.asarray(state.spread).item(),
        run.generation - np.asarray(state.stall.since).item(),
        Population.of(state),
        find_parents,
    )


def _change_options(old: Task, options: Options) -> Task:
    """Make the task with a callback's new options, or raise an error if they would change a
    shape."""
    fixed = ("archive_size", "external_size", "constraint_handling", "record_every", "asynchronous")
    shapes = attrgetter(*fixed)
    kept = (
        n for n in old.sizes.keys() - {"batch"} if getattr(options, n) == getattr(old.written, n)
    )
    sized = options.replace(**{name: old.sizes[name] for name in kept})
    changed = (read(sized) != read(old.options) for read in (compute_island_sizes, shapes))
    if any(changed) or options.keep_evaluations != old.keeps:
        raise ValueError(
            "A callback cannot change population_size, subpopulations, "
            f"{', '.join(fixed)} or keep_evaluations."
        )
    new = Task.create(old.problem, options, old.algorithm, old.programs, old.name, old.sizes)
    new.check()
    return new
