"""Where `Options.local_search` joins a generation. Without one, these change nothing."""

import numpy as np

from moga_jax.backend import Key, Points, draws
from moga_jax.engine import survival
from moga_jax.gradient import search
from moga_jax.model import Members, Options, Problem, State
from moga_jax.model.state import elite_of


def refine(problem: Problem, options: Options, state: State, key: Key, x: Points) -> Points:
    """The children `x`, or refined members in a generation that is due."""
    if options.local_search is None or problem.host:
        return x
    x = search.refined(problem, options, state, draws.fold_in(key, np.uint32(2**32 - 1)), x)
    return search.onto_equalities(problem, state, x)


def counted(options: Options, state: State, children: int) -> State:
    """The state with the gradients that its generation took."""
    if options.local_search is None:
        return state
    spent = children * search.steps_due(options, state.generation)
    return state._replace(gradient_evaluations=state.gradient_evaluations + spent)


def finish(problem: Problem, options: Options, state: State) -> State:
    if options.local_search is None:
        return state
    elite = elite_of(state)
    members = search.polished(problem, options, Members.of(elite), elite.violation, elite.rank)
    spent = len(elite.x) * options.local_search.final_steps
    state = state._replace(gradient_evaluations=state.gradient_evaluations + spent)
    return survival.with_better_front(problem, options, state, members)
