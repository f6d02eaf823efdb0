"""The pure functions that the driver compiles. Each takes the algorithm first."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from moga_jax.backend import Array0d, Key, Points, UserFunction, Vector, sum_vector, take
from moga_jax.engine.algorithm import Factory
from moga_jax.engine.operator_calls import BREEDING, CREATING, SURVIVING
from moga_jax.kernels import prng
from moga_jax.kernels.commit import commit
from moga_jax.model import Problem, Settings, State, Status
from moga_jax.results import history
from moga_jax.results.history import HistoryLog


def prepare(algorithm: Factory, problem: Problem, options: Settings, key: Key) -> State:
    """Create the first population, without evaluating it."""
    return algorithm(problem, options).prepare(key)


def ask(algorithm: Factory, problem: Problem, options: Settings, key: Key, state: State) -> Points:
    """Return the next generation's points. `key` is the run's."""
    return algorithm(problem, options).ask(state, prng.fold_in(key, state.generation + 1))


def tell(
    algorithm: Factory, problem: Problem, options: Settings, state: State, *told: object
) -> tuple[State, HistoryLog]:
    """Tell the points and their scores, and return the new state with its row of the history."""
    state = algorithm(problem, options).tell(state, *told)
    return state, history.make_row(problem, options, state)


def tell_and_ask(
    algorithm: Factory, problem: Problem, options: Settings, key: Key, state: State, *told: object
) -> tuple[State, HistoryLog, Points]:
    """Do `tell` and then `ask` in one program, which saves a call of compiled code."""
    state, entry = tell(algorithm, problem, options, state, *told)
    return state, entry, ask(algorithm, problem, options, key, state)


def finish(algorithm: Factory, problem: Problem, options: Settings, state: State) -> State:
    """Run the last local search, or resample a noisy front."""
    return algorithm(problem, options).finish(state)


def run_chunk(
    algorithm: Factory, problem: Problem, options: Settings, key: Key, state: State, until: Array0d
) -> tuple[State, HistoryLog]:
    """Advance a run until it stops or reaches generation `until`.

    Return its state and its history.
    """
    step = algorithm(problem, options).step
    return _breed_until(
        step, problem, options, key, (state, history.make_empty_rings(options, state)), until
    )


def breed_by_stages(
    algorithm: Factory, problem: Problem, options: Settings, key: Key, state: State, stops: Vector
) -> tuple[State, State, HistoryLog]:
    """Advance a run to each of the generations `stops` in turn.

    Return the last state, those at all the stops along a first axis, and the history.
    """
    step = algorithm(problem, options).step

    def run_stage(
        carry: tuple[State, HistoryLog], until: Array0d
    ) -> tuple[tuple[State, HistoryLog], State]:
        carry = _breed_until(step, problem, options, key, carry, until)
        return carry, carry[0]

    (state, rings), states = lax.scan(
        run_stage, (state, history.make_empty_rings(options, state)), stops
    )
    return state, states, rings


def _breed_until(
    step: Callable[[State, Array], State],
    problem: Problem,
    options: Settings,
    key: Key,
    start: tuple[State, HistoryLog],
    until: Array0d,
) -> tuple[State, HistoryLog]:
    """Repeat `step` in a `lax.while_loop`, and write each generation into the history's ring
    buffers."""

    def breed(carry: tuple[State, HistoryLog]) -> tuple[State, HistoryLog]:
        """Advance the run by one generation, and record it in the history."""
        state = step(carry[0], prng.fold_in(key, carry[0].generation + 1))
        return state, history.write_row(problem, options, state, carry[1])

    return lax.while_loop(lambda carry: _is_running(carry[0], until), breed, start)


def _is_running(state: State, until: Array) -> Array:
    """Tell for a run, or for each of a batch, whether it has neither stopped nor reached
    `until`."""
    return (state.status == Status.RUNNING.value) & (state.generation < until)


def run_batched_chunk(
    algorithm: Factory,
    join: Callable[[object], tuple[Problem, Settings]],
    min_active: Array0d,
    own: object,
    keys: Array,
    states: State,
    until: Vector,
) -> tuple[State, HistoryLog]:
    """Advance many runs side by side, until only `min_active` go on.

    `join` makes a run's problem and options from its row of `own`, and `keys` has a key for each.

    A run that has ended takes the same step again and again, and throws it away.
    """

    def step(
        own: object, key: Key, start: State | None, state: State, going: Array0d, rings: HistoryLog
    ) -> tuple[State, HistoryLog]:
        """Advance one run by a generation if it is still `going`, and record it in the history."""
        start = start or state
        new = algorithm(*join(own)).step(start, prng.fold_in(key, start.generation + 1))
        state = _commit_changes(state, new, going)
        return state, history.write_row(*join(own), state, rings)

    def breed(carry: tuple[State, HistoryLog]) -> tuple[State, HistoryLog]:
        """Advance all the runs by one generation."""
        states, going = carry[0], _is_running(carry[0], until)
        inputs = own, keys, None
        if join(own)[1].local_search is not None:
            # Under `vmap` an inner loop goes on while any run needs it, and gradient steps are
            # expensive. So a run that has ended does the work of one that has not.
            rows = jnp.where(going, lax.iota(np.int32, len(going)), lax.argmax(going, 0, np.int32))
            inputs = jax.tree.map(lambda array: take(array, rows), (own, keys, states))
        return jax.vmap(step)(*inputs, states, going, carry[1])

    rings = jax.vmap(lambda own, state: history.make_empty_rings(join(own)[1], state))(own, states)
    return lax.while_loop(
        lambda c: sum_vector(_is_running(c[0], until)) > min_active, breed, (states, rings)
    )


def _commit_changes(old: State, new: State, going: Array0d) -> State:
    """Return the `new` state if the run is still `going`, and else the `old` one."""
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
