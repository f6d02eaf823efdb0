"""Where derivatives join a generation: for `Options.local_search`, and for equalities."""

import jax.numpy as jnp
import numpy as np

from moga_jax.backend import Key, Points
from moga_jax.constraints.equalities import STEPS
from moga_jax.engine import equalities, noise, survival
from moga_jax.gradient import search
from moga_jax.kernels import draws
from moga_jax.model import Members, Options, Problem, State
from moga_jax.model.state import elite_of


def refine(problem: Problem, options: Options, state: State, key: Key, x: Points) -> Points:
    """The children `x` on the equalities, or refined members in a generation that is due."""
    if problem.host or (options.local_search is None and state.eq_scale is None):
        return x
    if options.local_search is None:
        return equalities.onto_equalities(problem, options, state, key, x)
    x = search.refined(problem, options, state, draws.fold_in(key, np.uint32(2**32 - 1)), x)
    return search.onto_equalities(problem, state, x)


def counted(problem: Problem, options: Options, state: State, children: int) -> State:
    """The state with the gradients that its generation took."""
    if options.local_search is not None:
        spent = children * search.steps_due(options, state.generation)
    elif equalities.applies(problem, state):
        spent = jnp.where(state.generation > 0, np.int32(children * STEPS), 0)
    else:
        return state
    return state._replace(gradient_evaluations=state.gradient_evaluations + spent)


def finish(problem: Problem, options: Options, state: State) -> State:
    if options.local_search is None:
        return state
    elite = elite_of(state)
    key = noise.key_at(state, -state.evaluations)  # which no evaluation has
    members = search.polished(problem, options, Members.of(elite), elite.violation, elite.rank, key)
    spent = len(elite.x) * options.local_search.final_steps
    state = state._replace(gradient_evaluations=state.gradient_evaluations + spent)
    return survival.with_better_front(problem, options, state, members)
