"""The wrapper that keeps an algorithm from proposing a point which the population holds already."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from moga_jax.backend import Key, PerMember, Points, RowMask
from moga_jax.engine.algorithm import Rules
from moga_jax.engine.breeding import mutants
from moga_jax.kernels import prng
from moga_jax.kernels.equal import find_rows
from moga_jax.kernels.prng import Stream
from moga_jax.model import Problem, Settings, State
from moga_jax.operators.hosted import repeat_while


def choose_retries(problem: Problem, options: Settings, own_loop: bool) -> int:
    """Return how often a repeated point is mutated in search of a new one.

    In the user's own loop a repeat may cost an experiment. In the driver a host function is not
    called for it, and a compiled one costs less than the search, unless discrete variables make
    repeats common and repair is quick.
    """
    if problem.stochastic:
        return 0
    if own_loop or options.batch:
        return 40
    return 3 if problem.kinds and problem.kinds.discrete and not problem.space.has_linear else 0


def add_duplicate_elimination(tries: int, rules: Rules) -> Rules:
    """Wrap rules so that a repeated point is mutated, up to `tries` times, until it is new."""

    def start(problem: Problem, options: Settings, state: State, key: Key) -> State:
        """Start a run, with no repeats among the random members of a discrete problem."""
        if problem.integers and (given := options.given_rows) < len(state.x):
            x = _mutate_repeats(
                problem, options, state, key, state.x[given:], state.x[:given], tries
            )
            state = state._replace(x=jnp.concatenate([state.x[:given], x]))
        return rules.start(problem, options, state, key)

    def propose(problem: Problem, options: Settings, state: State, key: Key) -> Points:
        """Propose children, and mutate those that repeat a member or each other."""
        x = rules.propose(problem, options, state, key)
        if options.batch:  # such rules know more points than the population's
            return x
        return _mutate_repeats(problem, options, state, key, x, state.x, tries)

    return rules._replace(start=start, propose=propose)


def _mutate_repeats(
    problem: Problem,
    options: Settings,
    state: State,
    key: Key,
    x: Points,
    known: Points,
    tries: int,
) -> Points:
    """Mutate each row of `x` that is `known` or comes twice, until it is new.

    A small space may have no new point left, so there are only so many `tries`.
    """

    def is_repeat(x: Points) -> RowMask:
        return find_rows(known, x) != len(known) + np.arange(len(x), dtype=np.int32)

    def mutate_again(carry: tuple[Points, PerMember, Array]) -> tuple[Points, PerMember, Array]:
        """Mutate the children that still repeat a member once more."""
        x, repeated, done = carry
        new = mutants(
            problem, options, state, prng.fold_in(prng.derive_stream(key, Stream.REPEATS), done), x
        )
        x = jnp.where(repeated[:, None], new, x)
        return x, is_repeat(x), done + 1

    def is_unfinished(carry: tuple[Points, PerMember, Array]) -> Array:
        return carry[1].any() & (carry[2] < tries)

    new, repeated, _ = repeat_while(is_unfinished, mutate_again, (x, is_repeat(x), jnp.int32(0)))
    return jnp.where(repeated[:, None], x, new)
