"""One generation: propose, evaluate, accept.

The first population goes the same way, so that a whole run compiles evaluation and survival only
once.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax

from moga_jax.backend import Key, Points
from moga_jax.engine import blank, breeding, scoring
from moga_jax.engine.algorithm import Rules
from moga_jax.kernels import prng
from moga_jax.kernels.breeding import select_points
from moga_jax.kernels.counts import count_evaluations
from moga_jax.model import Members, Problem, Settings, State, Status


def step(rules: Rules, problem: Problem, options: Settings, state: State, key: Key) -> State:
    """Advance a state by one generation, or evaluate its first population."""

    def evaluate_and_accept(state: State, x: Points) -> State:
        children = scoring.evaluate(problem, options, state, x)
        return accept(rules, problem, options, state, children)

    def iterate(state: State) -> State:
        """Propose, evaluate and accept once."""
        return evaluate_and_accept(state, propose(rules, problem, options, state, key))

    if options.batch:  # the first population has another shape
        return lax.cond(
            state.generation < 0, lambda state: evaluate_and_accept(state, state.x), iterate, state
        )
    if rules.steady_state:
        return lax.while_loop(lambda new: new.generation == state.generation, iterate, state)
    return iterate(state)


def propose(rules: Rules, problem: Problem, options: Settings, state: State, key: Key) -> Points:
    """Return the points to evaluate next: the first population, or else the rules' children."""
    first = state.x
    if rules.steady_state:
        first = lax.dynamic_slice_in_dim(state.x, state.evaluations + options.scored_rows, 1)
    if blank.is_blank(state):
        return first
    later = rules.propose(problem, options, state, key)
    return (
        later
        if options.batch
        else select_points(*lax.stop_gradient((later, first)), state.generation)
    )


def accept(
    rules: Rules, problem: Problem, options: Settings, state: State, children: Members
) -> State:
    """Count the children's evaluations, and let the rules make the next state from them."""
    counts = (jnp.asarray(count, np.int32) for count in (state.evaluations, state.failures))
    evaluations, failures = count_evaluations(*counts, lax.stop_gradient(children.f))
    state = state._replace(evaluations=evaluations, failures=failures)
    return rules.accept(problem, options, state, children)


def prepare(rules: Rules, problem: Problem, options: Settings, key: Key) -> State:
    """Make the state of the first population, which is not evaluated yet."""
    x = breeding.create_population(problem, options, prng.fold_in(key, 0))
    state = blank.make_state(options, x, rules.memory(problem, options), rules.credits)
    return scoring.add_known_columns(problem, options, rules.start(problem, options, state, key))


def init(rules: Rules, problem: Problem, options: Settings, key: Key) -> State:
    """Create and evaluate the first population."""
    return step(rules, problem, options, prepare(rules, problem, options, key), key)


def run(rules: Rules, problem: Problem, options: Settings, state: State, key: Key) -> State:
    """Advance a state in a `lax.while_loop` until a stop condition holds, and finish it."""

    def advance_one_generation(state: State) -> State:
        return step(rules, problem, options, state, prng.fold_in(key, state.generation + 1))

    state = lax.while_loop(
        lambda state: state.status == Status.RUNNING.value, advance_one_generation, state
    )
    return rules.finish(problem, options, state)
