"""Steps along gradients, for `Options.local_search`. `State.gradient_evaluations` counts them."""

import jax
import numpy as np
from jax import Array

from moga_jax.backend import Key, Points
from moga_jax.engine import survival
from moga_jax.engine.rules import Rules
from moga_jax.engine.wrappers import noise
from moga_jax.evaluation.calls import key_for
from moga_jax.evaluation.evaluator import Evaluator
from moga_jax.evaluation.programs import Programs
from moga_jax.gradient import search, slsqp
from moga_jax.kernels import draws
from moga_jax.model import Members, Options, Problem, Settings, State
from moga_jax.model.state import elite_of

_OWN_KEY = np.uint32(2**32 - 1)  # a number that nothing else folds into a generation's key


def searching(rules: Rules) -> Rules:
    def configure(problem: Problem, options: Settings) -> Options:
        given = options.local_search
        if problem.host and (given.interval is not None or given.optimizer is not None):
            raise ValueError(
                "A host=True function has no gradient. Write it with jax.numpy, or use "
                "GradientSearch(interval=None), which ends the run with SciPy's SLSQP."
            )
        if rules.steady_state and given.interval is not None:
            raise ValueError(
                f"{rules.name} evaluates one point at a time, so no generation can be refined. "
                "Use GradientSearch(interval=None)."
            )
        return rules.configure(problem, options)

    def propose(problem: Problem, options: Settings, state: State, key: Key) -> Points:
        x = rules.propose(problem, options, state, key)
        return search.refined(problem, options, state, draws.fold_in(key, _OWN_KEY), x)

    def accept(problem: Problem, options: Settings, state: State, children: Members) -> State:
        state = rules.accept(problem, options, state, children)
        return _counted(state, len(children.x) * search.steps_due(options, state.generation))

    def finish(problem: Problem, options: Settings, state: State) -> State:
        state = rules.finish(problem, options, state)
        if problem.host:
            return _polish_on_host(*jax.device_get((problem, options, state)))
        elite, key = elite_of(state), key_for(state, -state.evaluations)  # which no evaluation has
        members = search.polished(
            problem, options, Members.of(elite), elite.violation, elite.rank, key
        )
        state = _counted(state, len(elite.x) * options.local_search.final_steps)
        return survival.with_better_front(problem.space, options, state, members)

    return rules._replace(configure=configure, propose=propose, accept=accept, finish=finish)


def _polish_on_host(problem: Problem, options: Settings, state: State) -> State:
    evaluator, elite = Evaluator.of(problem), elite_of(state)
    assert evaluator is not None
    front = (elite.rank == 1) & (elite.violation == 0) & (options.local_search.final_steps > 0)
    budget = int(noise.for_the_search(options, state).max_evaluations - state.evaluations)
    with evaluator.timed():
        members = slsqp.polished(
            problem.space, evaluator, options, Members.of(elite), front, budget
        )
    state = state._replace(evaluations=state.evaluations + np.int32(evaluator.evaluations))
    keep_better = Programs.of_the_call().jit(survival.with_better_front)
    return keep_better(problem.space, options, state, members)


def _counted(state: State, gradients: Array) -> State:
    return state._replace(gradient_evaluations=state.gradient_evaluations + gradients)
