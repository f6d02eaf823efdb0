"""What the wrappers do after the last generation, with functions that only Python can call."""

import time

import jax
from jax import Array

from moga_jax.backend import Points
from moga_jax.engine import features, survival
from moga_jax.engine.wrappers import extra_outputs, noise
from moga_jax.engine.wrappers.equalities import scaled
from moga_jax.gradient import slsqp
from moga_jax.model import Members, Scores, Settings, State
from moga_jax.model.state import elite_of
from moga_jax.run.driver.host.caller import Caller


def finish(caller: Caller, options: Settings, state: State, seconds: float) -> tuple[State, bool]:
    """The last search and the fresh scoring of a noisy front; and whether the search had time."""
    programs, space, in_time = caller.task.programs, caller.problem.space, True
    options, generation = scaled(options, state), int(state.generation)
    caller.begin(state, generation)
    if options.local_search is not None and seconds > 0:
        deadline = time.perf_counter() + seconds
        state, members = _polished(caller, jax.device_get(options), jax.device_get(state), deadline)
        in_time = time.perf_counter() < deadline
        state = programs.jit(survival.with_better_front)(space, options, state, members)

    def score(x: Points, number: Array) -> Scores:
        caller.begin(state, generation, number)
        return caller.scores(x)

    if state.noise is None:
        return state, in_time
    with programs.active():
        return extra_outputs.reordered(state, noise.rescored(space, options, state, score)), in_time


def _polished(
    caller: Caller, options: Settings, state: State, deadline: float
) -> tuple[State, Members]:
    elite, budget = elite_of(state), features.evaluations_left(caller.task.options, state)
    front = (elite.rank == 1) & (elite.violation == 0) & (options.local_search.final_steps > 0)
    with caller.timed():
        members, spent = slsqp.polished(
            caller.problem.space, caller.scores, options, Members.of(elite), front, budget, deadline
        )
    state = state._replace(evaluations=state.evaluations + spent)
    return caller.recounted(state, with_failures=False), members
