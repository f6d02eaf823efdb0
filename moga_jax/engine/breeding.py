"""Making new points: the first population, and each generation's children."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from moga_jax.backend import AnyArray, Key, Points, take
from moga_jax.constraints import repair
from moga_jax.constraints.violation import sum_violations
from moga_jax.engine import islands, typed
from moga_jax.engine.operator_calls import call, population_of, shaped
from moga_jax.engine.survival import by_fitness
from moga_jax.evaluation import host
from moga_jax.kernels import breeding, prng
from moga_jax.kernels.prng import Stream
from moga_jax.model import Options, Problem, Settings, Space, State, is_traced
from moga_jax.operators.mutation import choose_mutation_rate


class Parents(NamedTuple):
    """The rows of the population that mate, pair by pair."""

    first: Array
    second: Array

    def by_child(self, size: int) -> Array:
        """(size, 2): each child's own parent, and that one's mate."""
        own, mate = jnp.concatenate(self), jnp.concatenate(self[::-1])
        return jnp.stack([own, mate], 1)[:size]


def create(problem: Problem, options: Settings, key: Array) -> Array:
    """The first population: the user's rows, then new ones."""

    def violation(codes: Array) -> Array:
        x = problem.space.decode(codes)
        scores = host.evaluate(problem, x, objectives=False).scores
        return sum_violations(problem.space, x, scores.ineq, scores.eq, options.tolerance)

    given = options.initial_population
    rows = [] if given is None else [given]
    create_key, repair_key = prng.derive_streams(key, 2)
    if count := options.population_size - sum(map(len, rows)):
        made = call("creation", problem.space, options, create_key, count, violation=violation)
        made = shaped("creation", made, (count, problem.n_var), problem.dtype)
        rows.append(problem.space.decode(made))
    return repair.repair(problem.space, repair_key, jnp.concatenate(rows))


def select(problem: Problem, options: Settings, state: State, key: Key) -> Parents:
    """Parents for a whole population of children, by `options.selection` or by tournaments."""
    size = len(state.x)
    # A pair has two children, unless each child comes from one operator alone.
    pairs = (size + 1) // 2 if options.crossover_fraction is None else size
    chosen = call(
        "selection",
        problem.space,
        options,
        prng.derive_stream(key, Stream.SELECTION),
        2 * pairs,
        state=state,
    )
    if not is_traced(chosen) and not np.isin(chosen, np.arange(size)).all():
        raise ValueError(f"selection must return indices from 0 to {size - 1}, not {chosen}.")
    chosen = jnp.clip(shaped("selection", chosen, (2 * pairs,), np.int32), 0, size - 1)
    return Parents(chosen[:pairs], chosen[pairs:])


def cross(problem: Problem, options: Settings, state: State, key: Key, parents: Parents) -> Points:
    """The children of `parents`, by `options.crossover` or by SBX."""
    first, second = (take(state.x, rows) for rows in parents)
    key, pairs = prng.derive_stream(key, Stream.CROSSOVER), parents.by_child(len(first))
    codes = (problem.space.encode(x) for x in (first, second))
    siblings = call("crossover", problem.space, options, key, *codes, state=state, parents=pairs)
    if not isinstance(siblings, tuple | list) or len(siblings) != 2:
        raise ValueError(f"crossover must return two arrays of children, each {first.shape}.")
    siblings = [shaped("crossover", s, first.shape, first.dtype) for s in siblings]
    x = jnp.concatenate(typed.crossed(problem.space, options, key, (first, second), siblings))
    return x[: len(state.x)]


def mutate(
    problem: Problem, options: Settings, state: State, key: Key, parents: Parents, x: Points
) -> Points:
    """The children `x` after `options.mutation` or polynomial mutation."""

    def mutated(x: Points) -> Points:
        own_key = prng.derive_stream(key, Stream.MUTATION)
        return _mutated(problem, options, state, own_key, x, parents.by_child(len(x)))

    if options.crossover_fraction is None:
        return mutated(x if options.crossover is None else repair.clip(problem.space, x))
    return jnp.where(_crossed(options, len(x))[:, None], x, mutated(take(state.x, parents.first)))


def _mutated(
    problem: Problem, options: Settings, state: State, key: Key, x: Points, parents: AnyArray
) -> Points:
    codes = problem.space.encode(x)
    moved = call("mutation", problem.space, options, key, codes, state=state, parents=parents)
    return typed.mutated(
        problem.space, options, key, x, shaped("mutation", moved, x.shape, x.dtype)
    )


def _repaired(
    space: Space, options: Settings, state: State, key: Key, parents: Parents, x: Points
) -> Points:
    """The children `x`, moved onto the bounds, the integers and the linear constraints."""
    if not (options.crossover or options.mutation or space.integers or space.has_linear):
        return x  # the default operators keep to the bounds by themselves
    spare = take(state.x, parents.by_child(len(x))[:, 0])
    return repair.repair(space, prng.derive_stream(key, Stream.REPAIR), x, spare)


def offspring(problem: Problem, options: Settings, state: State, key: Key) -> Points:
    """A whole population of repaired children: `select`, `cross` and `mutate`, on each island."""

    def of_one(state: State, key: Key) -> Points:
        if operators := find_default_operators(problem.space, options):  # in one kernel
            return breeding.breed(prng.get_key_data(key), population_of(state), *operators)
        parents = select(problem, options, state, key)
        x = cross(problem, options, state, key, parents)
        x = mutate(problem, options, state, key, parents, x)
        return _repaired(problem.space, options, state, key, parents, x)

    state = by_fitness(state)
    return islands.breed(options, of_one, state, key) if state.island.size else of_one(state, key)


def find_default_operators(space: Space, options: Settings) -> breeding.Operators | None:
    """Give the operators' settings, or None unless they are the default ones and need no repair."""
    own = options.selection or options.crossover or options.mutation
    special = space.integers or space.kinds or space.has_linear
    if own or special or options.crossover_fraction is not None:
        return None
    rate = (
        choose_mutation_rate(space.n_var)
        if options.mutation_rate is None
        else options.mutation_rate
    )
    rates = (options.crossover_rate, options.crossover_index), (rate, options.mutation_index)
    both = (breeding.Rates(*(jnp.asarray(a, space.dtype) for a in two)) for two in rates)
    return lax.stop_gradient(breeding.Operators(space.lb, space.ub, options.initial_range, *both))


def parentage(problem: Problem, options: Settings, state: State, key: Key) -> Array:
    """(N, 2): the members that each of `offspring` comes from. A mutant's second parent is -1."""

    def of_one(state: State, key: Key) -> Array:
        pairs = select(problem, options, state, key).by_child(len(state.x))
        if options.crossover_fraction is None:
            return pairs
        return pairs.at[:, 1].set(jnp.where(_crossed(options, len(pairs)), pairs[:, 1], -1))

    state = by_fitness(state)
    if not state.island.size:
        return of_one(state, key)
    pairs = islands.breed(options, of_one, state, key)
    rows = islands.members(state.island)[islands.first_rows(options)[:, None] + pairs]
    return jnp.where(pairs < 0, -1, rows)


def mutants(problem: Problem, options: Settings, state: State, key: Array, x: Array) -> Array:
    """The rows of `x` after mutation and repair."""
    mutate_key, repair_key = prng.derive_streams(key, 2)
    unknown = np.full((len(x), 2), -1, np.int32)
    moved = _mutated(problem, options, state, mutate_key, x, unknown)
    return repair.repair(problem.space, repair_key, moved, x)


def crossover_count(options: Options, size: int) -> Array:
    """How many of `size` children come from crossover, where the others come from mutation."""
    fraction = 1 if options.crossover_fraction is None else options.crossover_fraction
    return jnp.floor(fraction * size + 0.5).astype(np.int32)


def _crossed(options: Settings, size: int) -> Array:
    return crossover_count(options, size) > np.arange(size, dtype=np.int32)
