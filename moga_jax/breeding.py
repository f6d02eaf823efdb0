"""Making new points: the first population, and each generation's children."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from moga_jax import islands
from moga_jax.constraints import repair
from moga_jax.evaluation import without_functions
from moga_jax.operator_calls import call, shaped
from moga_jax.operators import draws
from moga_jax.options import Options
from moga_jax.problem import Problem, has_linear
from moga_jax.state import MEMBER_FIELDS, State
from moga_jax.validation import is_traced
from moga_jax.xla import as_one_kernel, stored, take

_SMALL = 50_000  # entries in a population that is bred too quickly to be worth a second thread


def create(problem: Problem, options: Options, key: Array) -> Array:
    """The first population: the user's rows, then new ones."""
    given = options.initial_population
    rows = [] if given is None else [given]
    create_key, repair_key = draws.streams(key, 2)
    if count := options.population_size - sum(map(len, rows)):
        made = call("creation", problem, options, create_key, count)
        rows.append(shaped("creation", made, (count, problem.n_var), problem.dtype))
    return repair.repair(without_functions(problem), repair_key, jnp.concatenate(rows))


def breed(problem: Problem, options: Options, state: State, key: Array) -> Array:
    """One child for each member: selection, crossover, mutation and repair."""
    make = functools.partial(_on_each_island, _children, problem, options, state)
    own_code = options.selection or options.crossover or options.mutation
    plain = not (own_code or problem.integers or has_linear(problem) or state.island.size)
    if plain and state.x.size <= _SMALL and is_traced(state.x):
        jitted = jax.jit(make)  # traced once for both
        return lax.platform_dependent(
            key, cpu=functools.partial(as_one_kernel, jitted), default=jitted
        )
    return make(key)


def parents(problem: Problem, options: Options, state: State, key: Array) -> Array:
    """(N, 2): the members that `breed` makes each child from. A mutant's second parent is -1."""
    return _on_each_island(_parents, problem, options, state, key)


def mutants(problem: Problem, options: Options, state: State, key: Array, x: Array) -> Array:
    """The rows of `x` after mutation and repair."""
    mutate_key, repair_key = draws.streams(key, 2)
    unknown = np.full((len(x), 2), -1, np.int32)
    moved = call("mutation", problem, options, mutate_key, x, state=state, parents=unknown)
    moved = shaped("mutation", moved, x.shape, x.dtype)
    return repair.repair(without_functions(problem), repair_key, moved, x)


def crossover_count(options: Options, size: int) -> Any:
    """How many of `size` children come from crossover, where the others come from mutation."""
    return jnp.floor(options.crossover_fraction * size + 0.5).astype(np.int32)


def _on_each_island(
    function: Any, problem: Problem, options: Options, state: State, key: Array
) -> Array:
    if not state.island.size:
        return function(problem, options, state, key, None)

    def on_island(number: Array, members: Array) -> Array:
        fields: Any = {name: take(getattr(state, name), members) for name in MEMBER_FIELDS}
        own = state._replace(**fields)
        return function(problem, options, own, draws.fold_in(key, number), members)

    return islands.each(options, on_island, islands.members(state.island))


def _select(problem: Problem, options: Options, state: State, key: Array) -> tuple[Array, Array]:
    """The indices of each pair's first and second parent."""
    size = len(state.x)
    # A pair has two children, unless each child comes from one operator alone.
    pairs = (size + 1) // 2 if options.crossover_fraction is None else size
    chosen = call("selection", problem, options, draws.streams(key, 1)[0], 2 * pairs, state=state)
    if not is_traced(chosen) and not np.isin(chosen, np.arange(size)).all():
        raise ValueError(f"selection must return indices from 0 to {size - 1}, not {chosen}.")
    chosen = stored(jnp.clip(shaped("selection", chosen, (2 * pairs,), np.int32), 0, size - 1))
    return chosen[:pairs], chosen[pairs:]


def _by_child(first: Array, second: Array, size: int) -> Array:
    return jnp.stack([jnp.concatenate([first, second]), jnp.concatenate([second, first])], 1)[:size]


def _parents(
    problem: Problem, options: Options, state: State, key: Array, members: Array | None
) -> Array:
    size = len(state.x)
    pairs = _by_child(*_select(problem, options, state, key), size)
    pairs = pairs if members is None else members[pairs]
    if options.crossover_fraction is None:
        return pairs
    crossed = np.arange(size, dtype=np.int32) < crossover_count(options, size)
    return pairs.at[:, 1].set(jnp.where(crossed, pairs[:, 1], -1))


def _children(problem: Problem, options: Options, state: State, key: Array, members: Any) -> Array:
    _, cross_key, mutate_key, repair_key = draws.streams(key, 4)
    size = len(state.x)
    mothers, fathers = _select(problem, options, state, key)
    first, second = take(state.x, mothers), take(state.x, fathers)
    pairs = _by_child(mothers, fathers, size)

    def mutate(x: Array) -> Array:
        mutants = call("mutation", problem, options, mutate_key, x, state=state, parents=pairs)
        return shaped("mutation", mutants, x.shape, x.dtype)

    siblings = call(
        "crossover",
        problem,
        options,
        cross_key,
        first,
        second,
        state=state,
        parents=pairs[: len(first)],
    )
    if not isinstance(siblings, tuple | list) or len(siblings) != 2:
        raise ValueError(f"crossover must return two arrays of children, each {first.shape}.")
    x = jnp.concatenate([shaped("crossover", s, first.shape, first.dtype) for s in siblings])[:size]
    if options.crossover_fraction is None:
        x = mutate(x if options.crossover is None else repair.clip(problem, x))
    else:
        crossed = np.arange(size, dtype=np.int32) < crossover_count(options, size)
        x = jnp.where(crossed[:, None], x, mutate(first))

    if options.crossover or options.mutation or problem.integers or has_linear(problem):
        return repair.repair(
            without_functions(problem), repair_key, stored(x), take(state.x, pairs[:, 0])
        )
    return x  # the default operators keep to the bounds by themselves
