"""The pure functions that the driver compiles. Each takes the algorithm first."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from moga_jax.backend import PyTree, UserFunction, sum_vector, take
from moga_jax.engine.algorithm import Factory
from moga_jax.engine.operator_calls import BREEDING, CREATING, SURVIVING
from moga_jax.kernels import prng
from moga_jax.kernels.commit import commit
from moga_jax.model import Problem, Settings, State, Status
from moga_jax.results import history
from moga_jax.results.history import HistoryLog


def prepare(algorithm: Factory, problem: Problem, options: Settings, key: Array) -> State:
    return algorithm(problem, options).prepare(key)


def ask(algorithm: Factory, problem: Problem, options: Settings, key: Array, state: State) -> Array:
    return algorithm(problem, options).ask(state, prng.fold_in(key, state.generation + 1))


def tell(
    algorithm: Factory, problem: Problem, options: Settings, state: State, *told: PyTree
) -> tuple[State, HistoryLog]:
    state = algorithm(problem, options).tell(state, *told)
    return state, history.make_row(problem, options, state)


def tell_and_ask(
    algorithm: Factory, problem: Problem, options: Settings, key: Array, state: State, *told: PyTree
) -> tuple[State, HistoryLog, Array]:
    state, entry = tell(algorithm, problem, options, state, *told)
    return state, entry, ask(algorithm, problem, options, key, state)


def finish(algorithm: Factory, problem: Problem, options: Settings, state: State) -> State:
    return algorithm(problem, options).finish(state)


def chunk(
    algorithm: Factory, problem: Problem, options: Settings, key: Array, state: State, until: Array
) -> tuple[State, HistoryLog]:
    step = algorithm(problem, options).step
    return _breed_until(
        step, problem, options, key, (state, history.make_empty_rings(options, state)), until
    )


def breed_by_stages(
    algorithm: Factory, problem: Problem, options: Settings, key: Array, state: State, stops: Array
) -> tuple[State, State, HistoryLog]:
    """Run a `chunk` up to each of the generations `stops`. Gives the last state, those at all the
    stops along a first axis, and the rings."""
    step = algorithm(problem, options).step

    def stage(
        carry: tuple[State, HistoryLog], until: Array
    ) -> tuple[tuple[State, HistoryLog], State]:
        carry = _breed_until(step, problem, options, key, carry, until)
        return carry, carry[0]

    (state, rings), states = lax.scan(
        stage, (state, history.make_empty_rings(options, state)), stops
    )
    return state, states, rings


def _breed_until(
    step: Callable[[State, Array], State],
    problem: Problem,
    options: Settings,
    key: Array,
    start: tuple[State, HistoryLog],
    until: Array,
) -> tuple[State, HistoryLog]:
    def breed(carry: tuple[State, HistoryLog]) -> tuple[State, HistoryLog]:
        state = step(carry[0], prng.fold_in(key, carry[0].generation + 1))
        return state, history.write_row(problem, options, state, carry[1])

    return lax.while_loop(lambda carry: _going(carry[0], until), breed, start)


def _going(state: State, until: Array) -> Array:
    return (state.status == Status.RUNNING.value) & (state.generation < until)


def wide_chunk(
    algorithm: Factory,
    join: Callable[[PyTree], tuple[Problem, Settings]],
    fewest: Array,
    own: PyTree,
    keys: Array,
    states: State,
    until: Array,
) -> tuple[State, HistoryLog]:
    """`chunk` for many runs side by side, until only `fewest` go on. `join` makes a run's problem
    and options from its row of `own`.

    A run that has ended takes the same step again and again, and throws it away.
    """

    def step(
        own: PyTree, key: Array, start: State | None, *rest: PyTree
    ) -> tuple[State, HistoryLog]:
        state, going, rings = rest
        start = start or state
        new = algorithm(*join(own)).step(start, prng.fold_in(key, start.generation + 1))
        state = _commit_changes(state, new, going)
        return state, history.write_row(*join(own), state, rings)

    def breed(carry: tuple[State, HistoryLog]) -> tuple[State, HistoryLog]:
        states, going = carry[0], _going(carry[0], until)
        inputs = own, keys, None
        if join(own)[1].local_search is not None:
            # Under `vmap` an inner loop goes on while any run needs it, and gradient steps are
            # dear. So a run that has ended does the work of one that has not.
            rows = jnp.where(going, lax.iota(np.int32, len(going)), lax.argmax(going, 0, np.int32))
            inputs = jax.tree.map(lambda array: take(array, rows), (own, keys, states))
        return jax.vmap(step)(*inputs, states, going, carry[1])

    rings = jax.vmap(lambda own, state: history.make_empty_rings(join(own)[1], state))(own, states)
    return lax.while_loop(
        lambda c: sum_vector(_going(c[0], until)) > fewest, breed, (states, rings)
    )


def _commit_changes(old: State, new: State, going: Array) -> State:
    (leaves, tree), fresh = jax.tree.flatten(old), jax.tree.leaves(new)
    changed = [i for i, leaf in enumerate(leaves) if leaf.size and fresh[i] is not leaf]
    kept = commit([leaves[i] for i in changed], [fresh[i] for i in changed], going)
    for i, leaf in zip(changed, kept, strict=True):
        leaves[i] = leaf
    return jax.tree.unflatten(tree, leaves)


# The operators that each of them calls, any of which may be ordinary Python.
OPERATORS_OF: dict[UserFunction, tuple[str, ...]] = {
    prepare: (*CREATING, "mutation"),  # which moves a repeated point
    ask: BREEDING,
    tell: SURVIVING,
    tell_and_ask: SURVIVING + BREEDING,
    finish: (),
}
