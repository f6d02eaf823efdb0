"""Steps along gradients, for `Options.local_search`. `State.gradient_evaluations` counts them."""

import numpy as np
from jax import Array

from moga_jax.backend import Key, Points
from moga_jax.engine import survival
from moga_jax.engine.rules import Rules
from moga_jax.evaluation.calls import derive_noise_key
from moga_jax.gradient import search
from moga_jax.kernels import prng
from moga_jax.model import Members, Options, Problem, Settings, State
from moga_jax.model.state import get_elite

_OWN_KEY = np.uint32(2**32 - 1)  # a number that nothing else folds into a generation's key


def ends_by_descent(problem: Problem, options: Settings) -> bool:
    """Whether the driver ends a run with compiled steps. Otherwise it only refines the front."""
    given = options.local_search
    return given is not None and (problem.stochastic or given.optimizer is not None)


def searching(own_loop: bool, rules: Rules) -> Rules:
    """In a loop of the user's, which may be traced, the last search is always compiled."""

    def configure(problem: Problem, options: Settings) -> Options:
        given = options.local_search
        if problem.host and problem.stochastic:
            raise ValueError(
                "Finite differences of a noisy host function show only its noise. Leave "
                "local_search out, or write the function with jax.numpy."
            )
        if problem.host and (given.interval is not None or given.optimizer is not None):
            raise ValueError(
                "A host=True function has no gradient. Write it with jax.numpy, or use "
                "GradientSearch(interval=None), which ends the run by finite differences."
            )
        if rules.steady_state and given.interval is not None:
            raise ValueError(
                f"{rules.name} evaluates one point at a time, so no generation can be refined. "
                "Use GradientSearch(interval=None)."
            )
        return rules.configure(problem, options)

    def propose(problem: Problem, options: Settings, state: State, key: Key) -> Points:
        x = rules.propose(problem, options, state, key)
        return search.replace_children_by_descents(
            problem, options, state, prng.fold_in(key, _OWN_KEY), x
        )

    def accept(problem: Problem, options: Settings, state: State, children: Members) -> State:
        state = rules.accept(problem, options, state, children)
        return _counted(state, len(children.x) * search.count_steps_due(options, state.generation))

    def finish(problem: Problem, options: Settings, state: State) -> State:
        state = rules.finish(problem, options, state)
        if not (own_loop or ends_by_descent(problem, options)):
            return state
        # which no evaluation has
        elite, key = get_elite(state), derive_noise_key(state, -state.evaluations)
        members = search.polish_front(
            problem, options, Members.of(elite), elite.violation, elite.rank, key
        )
        state = _counted(state, len(elite.x) * options.local_search.final_steps)
        return survival.with_better_front(problem.space, options, state, members)

    return rules._replace(configure=configure, propose=propose, accept=accept, finish=finish)


def _counted(state: State, gradients: Array) -> State:
    return state._replace(gradient_evaluations=state.gradient_evaluations + gradients)
