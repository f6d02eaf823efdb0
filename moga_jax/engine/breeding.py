"""Making new points: the first population, and each generation's children."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from moga_jax.backend import Key, Numbers, PerMember, Points, take
from moga_jax.constraints import repair as repairs
from moga_jax.engine import islands, typed
from moga_jax.engine.operator_calls import call, population_of, shaped
from moga_jax.evaluation.calls import without_functions
from moga_jax.kernels import breeding, draws
from moga_jax.kernels.equal import places_in
from moga_jax.model import Options, Problem, State, coding, has_linear, is_traced
from moga_jax.operators.hosted import repeat_while
from moga_jax.operators.mutation import default_rate

Breed = Callable[[Problem, Options, State, Key], Points]


class Parents(NamedTuple):
    """The rows of the population that mate, pair by pair."""

    first: Array
    second: Array

    def by_child(self, size: int) -> Array:
        """(size, 2): each child's own parent, and that one's mate."""
        own, mate = jnp.concatenate(self), jnp.concatenate(self[::-1])
        return jnp.stack([own, mate], 1)[:size]


def create(problem: Problem, options: Options, key: Array) -> Array:
    """The first population: the user's rows, then new ones."""
    given = options.initial_population
    rows = [] if given is None else [given]
    create_key, repair_key = draws.streams(key, 2)
    if count := options.population_size - sum(map(len, rows)):
        made = call("creation", problem, options, create_key, count)
        made = shaped("creation", made, (count, problem.n_var), problem.dtype)
        rows.append(coding.decoded(problem, made))
    return repairs.repair(without_functions(problem), repair_key, jnp.concatenate(rows))


def select(problem: Problem, options: Options, state: State, key: Key) -> Parents:
    """Parents for a whole population of children, by `options.selection` or by tournaments."""
    size = len(state.x)
    # A pair has two children, unless each child comes from one operator alone.
    pairs = (size + 1) // 2 if options.crossover_fraction is None else size
    chosen = call("selection", problem, options, draws.streams(key, 1)[0], 2 * pairs, state=state)
    if not is_traced(chosen) and not np.isin(chosen, np.arange(size)).all():
        raise ValueError(f"selection must return indices from 0 to {size - 1}, not {chosen}.")
    chosen = jnp.clip(shaped("selection", chosen, (2 * pairs,), np.int32), 0, size - 1)
    return Parents(chosen[:pairs], chosen[pairs:])


def cross(problem: Problem, options: Options, state: State, key: Key, parents: Parents) -> Points:
    """The children of `parents`, by `options.crossover` or by SBX."""
    first, second = (take(state.x, rows) for rows in parents)
    key, pairs = draws.streams(key, 2)[1], parents.by_child(len(first))
    codes = (coding.encoded(problem, x) for x in (first, second))
    siblings = call("crossover", problem, options, key, *codes, state=state, parents=pairs)
    if not isinstance(siblings, tuple | list) or len(siblings) != 2:
        raise ValueError(f"crossover must return two arrays of children, each {first.shape}.")
    siblings = [shaped("crossover", s, first.shape, first.dtype) for s in siblings]
    x = jnp.concatenate(typed.crossed(problem, options, key, (first, second), siblings))
    return x[: len(state.x)]


def mutate(
    problem: Problem, options: Options, state: State, key: Key, parents: Parents, x: Points
) -> Points:
    """The children `x` after `options.mutation` or polynomial mutation."""

    def mutated(x: Points) -> Points:
        own_key = draws.streams(key, 3)[2]
        return _mutated(problem, options, state, own_key, x, parents.by_child(len(x)))

    if options.crossover_fraction is None:
        return mutated(x if options.crossover is None else repairs.clip(problem, x))
    return jnp.where(_crossed(options, len(x))[:, None], x, mutated(take(state.x, parents.first)))


def _mutated(
    problem: Problem, options: Options, state: State, key: Key, x: Points, parents: Numbers
) -> Points:
    codes = coding.encoded(problem, x)
    moved = call("mutation", problem, options, key, codes, state=state, parents=parents)
    return typed.mutated(problem, options, key, x, shaped("mutation", moved, x.shape, x.dtype))


def repair(
    problem: Problem, options: Options, state: State, key: Key, parents: Parents, x: Points
) -> Points:
    """The children `x`, moved onto the bounds, the integers and the linear constraints."""
    if not (options.crossover or options.mutation or problem.integers or has_linear(problem)):
        return x  # the default operators keep to the bounds by themselves
    spare = take(state.x, parents.by_child(len(x))[:, 0])
    return repairs.repair(without_functions(problem), draws.streams(key, 4)[3], x, spare)


def by_default(problem: Problem, options: Options) -> bool:
    """Whether `at_once` does all that `select`, `cross`, `mutate` and `repair` would."""
    own = options.selection or options.crossover or options.mutation
    special = problem.integers or problem.kinds or has_linear(problem)
    return not (own or special) and options.crossover_fraction is None


def at_once(problem: Problem, options: Options, state: State, key: Key) -> Points:
    """The very children of those four steps, from one kernel."""
    limits, dtype = (problem.lb, problem.ub, options.initial_range), state.x.dtype
    rate = default_rate(problem.n_var) if options.mutation_rate is None else options.mutation_rate
    rates = (options.crossover_rate, options.crossover_index), (rate, options.mutation_index)
    crossover, mutation = (breeding.Rates(*(jnp.asarray(a, dtype) for a in two)) for two in rates)
    numbers = lax.stop_gradient((*limits, crossover, mutation))
    return breeding.breed(draws.key_words(key), population_of(state), *numbers)


def on_each_island(breed: Breed) -> Breed:
    """`breed`, which sees one population, for a state that may hold several."""

    @functools.wraps(breed)
    def everywhere(problem: Problem, options: Options, state: State, key: Key) -> Points:
        if state.island.size:
            return islands.breed(options, functools.partial(breed, problem, options), state, key)
        return breed(problem, options, state, key)

    return everywhere


def parentage(problem: Problem, options: Options, state: State, key: Key) -> Array:
    """(N, 2): the members that each child comes from. A mutant's second parent is -1."""

    def of_one(state: State, key: Key) -> Array:
        pairs = select(problem, options, state, key).by_child(len(state.x))
        if options.crossover_fraction is None:
            return pairs
        return pairs.at[:, 1].set(jnp.where(_crossed(options, len(pairs)), pairs[:, 1], -1))

    if not state.island.size:
        return of_one(state, key)
    pairs = islands.breed(options, of_one, state, key)
    rows = islands.members(state.island)[islands.first_rows(options)[:, None] + pairs]
    return jnp.where(pairs < 0, -1, rows)


def mutants(problem: Problem, options: Options, state: State, key: Array, x: Array) -> Array:
    """The rows of `x` after mutation and repair."""
    mutate_key, repair_key = draws.streams(key, 2)
    unknown = np.full((len(x), 2), -1, np.int32)
    moved = _mutated(problem, options, state, mutate_key, x, unknown)
    return repairs.repair(without_functions(problem), repair_key, moved, x)


def without_repeats(
    problem: Problem, options: Options, state: State, key: Key, x: Points, known: Points, tries: int
) -> Points:
    """`x`, with each row that is `known` or that comes twice mutated until it is new. A small
    space may have no new point left, so there are only so many `tries`."""

    def repeats(x: Points) -> PerMember:
        return places_in(known, x) != len(known) + np.arange(len(x), dtype=np.int32)

    def retry(carry: tuple[Points, PerMember, Array]) -> tuple[Points, PerMember, Array]:
        x, repeated, done = carry
        new = mutants(problem, options, state, draws.fold_in(draws.streams(key, 10)[9], done), x)
        x = jnp.where(repeated[:, None], new, x)
        return x, repeats(x), done + 1

    def going(carry: tuple[Points, PerMember, Array]) -> Array:
        return carry[1].any() & (carry[2] < tries)

    new, repeated, _ = repeat_while(going, retry, (x, repeats(x), jnp.int32(0)))
    return jnp.where(repeated[:, None], x, new)


def crossover_count(options: Options, size: int) -> Array:
    """How many of `size` children come from crossover, where the others come from mutation."""
    fraction = 1 if options.crossover_fraction is None else options.crossover_fraction
    return jnp.floor(fraction * size + 0.5).astype(np.int32)


def _crossed(options: Options, size: int) -> Array:
    return crossover_count(options, size) > np.arange(size, dtype=np.int32)
