"""Not proposing a point that the population holds already."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from moga_jax.backend import Key, PerMember, Points
from moga_jax.engine.breeding import mutants
from moga_jax.engine.rules import Rules
from moga_jax.kernels import prng
from moga_jax.kernels.equal import find_rows
from moga_jax.kernels.prng import Stream
from moga_jax.model import Problem, Settings, State
from moga_jax.operators.hosted import repeat_while


def tries(problem: Problem, options: Settings, own_loop: bool) -> int:
    """How often to mutate a repeated point. One costs a laboratory an experiment. In the driver it
    costs a host function nothing, and a cheap one less than the search for it, except where few
    values make repeats common and repair is quick."""
    if problem.stochastic:
        return 0
    if own_loop or options.batch:
        return 40
    return 3 if problem.kinds and problem.kinds.discrete and not problem.space.has_linear else 0


def avoiding(tries: int, rules: Rules) -> Rules:
    def start(problem: Problem, options: Settings, state: State, key: Key) -> State:
        if problem.integers and (given := options.given_rows) < len(state.x):
            x = _without_repeats(
                problem, options, state, key, state.x[given:], state.x[:given], tries
            )
            state = state._replace(x=jnp.concatenate([state.x[:given], x]))
        return rules.start(problem, options, state, key)

    def propose(problem: Problem, options: Settings, state: State, key: Key) -> Points:
        x = rules.propose(problem, options, state, key)
        if options.batch:  # such rules know more points than the population's
            return x
        return _without_repeats(problem, options, state, key, x, state.x, tries)

    return rules._replace(start=start, propose=propose)


def _without_repeats(
    problem: Problem,
    options: Settings,
    state: State,
    key: Key,
    x: Points,
    known: Points,
    tries: int,
) -> Points:
    """`x`, with each row that is `known` or that comes twice mutated until it is new. A small
    space may have no new point left, so there are only so many `tries`."""

    def repeats(x: Points) -> PerMember:
        return find_rows(known, x) != len(known) + np.arange(len(x), dtype=np.int32)

    def retry(carry: tuple[Points, PerMember, Array]) -> tuple[Points, PerMember, Array]:
        x, repeated, done = carry
        new = mutants(
            problem, options, state, prng.fold_in(prng.derive_stream(key, Stream.REPEATS), done), x
        )
        x = jnp.where(repeated[:, None], new, x)
        return x, repeats(x), done + 1

    def going(carry: tuple[Points, PerMember, Array]) -> Array:
        return carry[1].any() & (carry[2] < tries)

    new, repeated, _ = repeat_while(going, retry, (x, repeats(x), jnp.int32(0)))
    return jnp.where(repeated[:, None], x, new)
