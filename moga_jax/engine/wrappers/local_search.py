"""The wrapper for `Options.local_search`: gradient steps, counted in
`State.gradient_evaluations`."""

import numpy as np

from moga_jax.backend import Array0d, Key, Points
from moga_jax.engine import survival
from moga_jax.engine.algorithm import Rules
from moga_jax.evaluation.calls import derive_noise_key
from moga_jax.gradient import search
from moga_jax.kernels import prng
from moga_jax.model import Members, Options, Problem, Settings, State
from moga_jax.model.state import get_elite

_OWN_KEY = np.uint32(2**32 - 1)  # a number that nothing else folds into a generation's key


def ends_by_descent(problem: Problem, options: Settings) -> bool:
    """Tell whether the driver ends a run with compiled gradient steps, and not only with
    `refine`."""
    given = options.local_search
    return given is not None and (problem.stochastic or given.optimizer is not None)


def add_gradient_search(own_loop: bool, rules: Rules) -> Rules:
    """Wrap rules in gradient steps during the run and at its end.

    If the user runs the loop, which may be traced, the last search is always compiled.
    """

    def configure(problem: Problem, options: Settings) -> Options:
        """Raise an error where a gradient search cannot work, and then configure the inner
        rules."""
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
        """Propose children, or when a search is due, the members after their gradient steps."""
        x = rules.propose(problem, options, state, key)
        return search.replace_children_by_descents(
            problem, options, state, prng.fold_in(key, _OWN_KEY), x
        )

    def accept(problem: Problem, options: Settings, state: State, children: Members) -> State:
        """Accept children, and count their gradient steps."""
        state = rules.accept(problem, options, state, children)
        return _count_gradients(
            state, len(children.x) * search.count_steps_due(options, state.generation)
        )

    def finish(problem: Problem, options: Settings, state: State) -> State:
        """Finish a run, and polish its front by gradient steps."""
        state = rules.finish(problem, options, state)
        if not (own_loop or ends_by_descent(problem, options)):
            return state
        # No evaluation has a negative number, so this key is new.
        elite, key = get_elite(state), derive_noise_key(state, -state.evaluations)
        members = search.polish_front(
            problem, options, Members.of(elite), elite.violation, elite.rank, key
        )
        state = _count_gradients(state, len(elite.x) * options.local_search.final_steps)
        return survival.replace_front(problem.space, options, state, members)

    return rules._replace(configure=configure, propose=propose, accept=accept, finish=finish)


def _count_gradients(state: State, gradients: Array0d) -> State:
    """Add to the state's count of gradient evaluations."""
    return state._replace(gradient_evaluations=state.gradient_evaluations + gradients)
