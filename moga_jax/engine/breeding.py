"""Making new points: the first population, and each generation's children."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from moga_jax.backend import AnyArray, Array0d, Key, PerMember, Points, RowIndices, RowMask, take
from moga_jax.constraints import repair
from moga_jax.constraints.violation import sum_violations
from moga_jax.engine import islands, typed
from moga_jax.engine.operator_calls import call_operator, check_shape, get_population
from moga_jax.engine.survival import apply_fitness
from moga_jax.evaluation import host
from moga_jax.kernels import breeding, prng
from moga_jax.kernels.prng import Stream
from moga_jax.model import Options, Problem, Settings, Space, State, is_traced
from moga_jax.operators.mutation import choose_mutation_rate


class Parents(NamedTuple):
    """The rows of the population that mate, pair by pair."""

    first: RowIndices
    second: RowIndices

    def by_child(self, size: int) -> Array:
        """Return (size, 2) indices: each child's own parent, and that parent's mate."""
        own, mate = jnp.concatenate(self), jnp.concatenate(self[::-1])
        return jnp.stack([own, mate], 1)[:size]


def create_population(problem: Problem, options: Settings, key: Key) -> Points:
    """Make the first population from the user's rows and the creation operator, and repair it."""

    def measure_violation(encoded: Points) -> PerMember:
        x = problem.space.decode(encoded)
        scores = host.evaluate(problem, x, objectives=False).scores
        return sum_violations(problem.space, x, scores.ineq, scores.eq, options.tolerance)

    given = options.initial_population
    rows = [] if given is None else [given]
    create_key, repair_key = prng.derive_streams(key, 2)
    if count := options.population_size - sum(map(len, rows)):
        made = call_operator(
            "creation", problem.space, options, create_key, count, violation=measure_violation
        )
        made = check_shape("creation", made, (count, problem.n_var), problem.dtype)
        rows.append(problem.space.decode(made))
    return repair.repair(problem.space, repair_key, jnp.concatenate(rows))


def select(problem: Problem, options: Settings, state: State, key: Key) -> Parents:
    """Select parents for a whole population of children, by `options.selection` or by
    tournaments."""
    size = len(state.x)
    # A pair has two children, unless each child comes from one operator alone.
    pairs = (size + 1) // 2 if options.crossover_fraction is None else size
    chosen = call_operator(
        "selection",
        problem.space,
        options,
        prng.derive_stream(key, Stream.SELECTION),
        2 * pairs,
        state=state,
    )
    if not is_traced(chosen) and not np.isin(chosen, np.arange(size)).all():
        raise ValueError(f"selection must return indices from 0 to {size - 1}, not {chosen}.")
    chosen = jnp.clip(check_shape("selection", chosen, (2 * pairs,), np.int32), 0, size - 1)
    return Parents(chosen[:pairs], chosen[pairs:])


def cross(problem: Problem, options: Settings, state: State, key: Key, parents: Parents) -> Points:
    """Cross the pairs of `parents` into children, by `options.crossover` or by SBX."""
    first, second = (take(state.x, rows) for rows in parents)
    key, pairs = prng.derive_stream(key, Stream.CROSSOVER), parents.by_child(len(first))
    encoded = (problem.space.encode(x) for x in (first, second))
    siblings = call_operator(
        "crossover", problem.space, options, key, *encoded, state=state, parents=pairs
    )
    if not isinstance(siblings, tuple | list) or len(siblings) != 2:
        raise ValueError(f"crossover must return two arrays of children, each {first.shape}.")
    siblings = [check_shape("crossover", s, first.shape, first.dtype) for s in siblings]
    x = jnp.concatenate(
        typed.decode_crossed(problem.space, options, key, (first, second), siblings)
    )
    return x[: len(state.x)]


def mutate(
    problem: Problem, options: Settings, state: State, key: Key, parents: Parents, x: Points
) -> Points:
    """Mutate the children `x`, by `options.mutation` or by polynomial mutation."""

    def apply_mutation(x: Points) -> Points:
        own_key = prng.derive_stream(key, Stream.MUTATION)
        return _apply_mutation(problem, options, state, own_key, x, parents.by_child(len(x)))

    if options.crossover_fraction is None:
        return apply_mutation(x if options.crossover is None else repair.clip(problem.space, x))
    return jnp.where(
        _flag_crossover_children(options, len(x))[:, None],
        x,
        apply_mutation(take(state.x, parents.first)),
    )


def _apply_mutation(
    problem: Problem, options: Settings, state: State, key: Key, x: Points, parents: AnyArray
) -> Points:
    """Call the mutation operator on encoded points, and mutate categories and permutations too."""
    encoded = problem.space.encode(x)
    moved = call_operator(
        "mutation", problem.space, options, key, encoded, state=state, parents=parents
    )
    return typed.decode_mutated(
        problem.space, options, key, x, check_shape("mutation", moved, x.shape, x.dtype)
    )


def _repair_children(
    space: Space, options: Settings, state: State, key: Key, parents: Parents, x: Points
) -> Points:
    """Move children onto the bounds, the integers and the linear constraints, where they need
    it."""
    if not (options.crossover or options.mutation or space.integers or space.has_linear):
        return x  # the default operators keep to the bounds by themselves
    spare = take(state.x, parents.by_child(len(x))[:, 0])
    return repair.repair(space, prng.derive_stream(key, Stream.REPAIR), x, spare)


def offspring(problem: Problem, options: Settings, state: State, key: Key) -> Points:
    """Breed a population of repaired children, by `select`, `cross` and `mutate` on each island."""

    def breed_island(state: State, key: Key) -> Points:
        """Select, cross, mutate and repair within one island, in one kernel where possible."""
        if operators := find_default_operators(problem.space, options):  # in one kernel
            return breeding.breed(prng.get_key_data(key), get_population(state), *operators)
        parents = select(problem, options, state, key)
        x = cross(problem, options, state, key, parents)
        x = mutate(problem, options, state, key, parents, x)
        return _repair_children(problem.space, options, state, key, parents, x)

    state = apply_fitness(state)
    return (
        islands.breed(options, breed_island, state, key)
        if state.island.size
        else breed_island(state, key)
    )


def find_default_operators(space: Space, options: Settings) -> breeding.Operators | None:
    """Return the settings of SBX and polynomial mutation if one kernel can breed, and else None."""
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
    """Return the (N, 2) parents of each child of `offspring`. A mutant's second parent is -1."""

    def find_island_parents(state: State, key: Key) -> Array:
        """Return the (members, 2) parents of one island's children."""
        pairs = select(problem, options, state, key).by_child(len(state.x))
        if options.crossover_fraction is None:
            return pairs
        return pairs.at[:, 1].set(
            jnp.where(_flag_crossover_children(options, len(pairs)), pairs[:, 1], -1)
        )

    state = apply_fitness(state)
    if not state.island.size:
        return find_island_parents(state, key)
    pairs = islands.breed(options, find_island_parents, state, key)
    rows = islands.sort_by_island(state.island)[islands.find_first_rows(options)[:, None] + pairs]
    return jnp.where(pairs < 0, -1, rows)


def mutants(problem: Problem, options: Settings, state: State, key: Key, x: Points) -> Points:
    """Mutate and repair the rows of `x`."""
    mutate_key, repair_key = prng.derive_streams(key, 2)
    unknown = np.full((len(x), 2), -1, np.int32)
    moved = _apply_mutation(problem, options, state, mutate_key, x, unknown)
    return repair.repair(problem.space, repair_key, moved, x)


def count_crossover_children(options: Options, size: int) -> Array0d:
    """Count how many of `size` children come from crossover, where the others come from
    mutation."""
    fraction = 1 if options.crossover_fraction is None else options.crossover_fraction
    return jnp.floor(fraction * size + 0.5).astype(np.int32)


def _flag_crossover_children(options: Settings, size: int) -> RowMask:
    """Return the mask of the children that come from crossover alone."""
    return count_crossover_children(options, size) > np.arange(size, dtype=np.int32)
