"""Adapters that turn operators with MATLAB's signatures into operators of the engine."""

import functools
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, cast

import numpy as np
from numpy.typing import ArrayLike

from moga_jax.backend import UserFunction
from moga_jax.engine.breeding import count_crossover_children
from moga_jax.matlab import reports
from moga_jax.matlab.genomes import Genomes, Rows
from moga_jax.matlab.names import Handle
from moga_jax.matlab.options import OptimOptions
from moga_jax.model import Options, State
from moga_jax.operators import on_host


class Context(NamedTuple):
    """What MATLAB hands to a custom function, besides the population."""

    options: OptimOptions
    nvars: int
    fitness: UserFunction
    members: Rows


def _memoise_by_key(operator: UserFunction) -> UserFunction:
    """Make an operator give the same answer when the engine repeats a call with the same key.

    The engine relies on that, but a user's function may draw from `np.random`.
    """
    answers: dict[int, object] = {}

    @functools.wraps(operator)
    def call(rng: np.random.Generator, *args: object, **keywords: object) -> object:
        key = int(rng.integers(2**63))
        if key not in answers:
            answers[key] = operator(rng, *args, **keywords)
            if len(answers) > 256:
                del answers[next(iter(answers))]
        return answers[key]

    return call


def _read_members(
    option: str, answer: object, count: int, context: Context, allow_more: bool = False
) -> np.ndarray:
    """Read the (count, n) members that a custom function returned, or raise an error naming
    `option`."""
    width = 1 if isinstance(context.members, Genomes) else context.nvars
    x = None if answer is None else context.members.encode(cast(Iterable[object], answer))
    if x is not None and x.ndim == 1 and 1 in (count, width):
        x = x.reshape(-1, width)
    if (
        x is None
        or x.shape[1:] != (width,)
        or len(x) < count
        or (len(x) > count and not allow_more)
    ):
        found = "None" if x is None else f"{len(x)} members" if x.shape[1:] == (width,) else x.shape
        raise ValueError(
            f"{option} must return {count} members, one a row, but it returned {found}."
        )
    return x[:count]


def _adapt_creation(call: Callable[..., ArrayLike], context: Context) -> UserFunction:
    """Turn a CreationFcn into a creation operator."""

    @_memoise_by_key
    def create(rng: np.random.Generator, count: int) -> np.ndarray:
        """Make `count` first members with the user's CreationFcn."""
        made = call(context.nvars, context.fitness, context.options)
        return _read_members("CreationFcn", made, count, context, allow_more=True)

    return create


def _adapt_selection(call: Callable[..., ArrayLike], context: Context) -> UserFunction:
    """Turn a SelectionFcn into a selection operator."""

    @_memoise_by_key
    def select(
        rng: np.random.Generator, count: int, rank: np.ndarray, options: Options
    ) -> np.ndarray:
        """Pick parents with the user's SelectionFcn, and arrange them in the engine's pairs."""
        pairs = count // 2
        crossed = int(count_crossover_children(options, pairs))
        # Members are sorted best first, and the expectation falls with the root of the position.
        expectation = np.arange(1, len(rank) + 1) ** -0.5
        expectation *= (pairs + crossed) / expectation.sum()
        chosen = np.ravel(call(expectation, pairs + crossed, context.options))
        if len(chosen) != pairs + crossed or not np.isin(chosen, np.arange(len(rank))).all():
            raise ValueError(
                f"SelectionFcn must return {pairs + crossed} indices from 0 to {len(rank) - 1}, "
                f"but it returned {chosen}."
            )
        mates, mutants = chosen[: 2 * crossed], chosen[2 * crossed :]
        return np.concatenate([mates[::2], mutants, mates[1::2], mutants])

    return select


def _adapt_crossover(call: Callable[..., ArrayLike], context: Context) -> UserFunction:
    """Turn a CrossoverFcn, which makes one child of a pair, into a crossover operator."""

    def cross(
        rng: np.random.Generator,
        first: np.ndarray,
        second: np.ndarray,
        parents: np.ndarray,
        state: State,
        options: Options,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Replace the first parent of each crossed pair by the child of the user's CrossoverFcn."""
        if count := int(count_crossover_children(options, len(first))):
            rest = context.options, context.nvars, context.fitness, state.f
            made = call(parents[:count].ravel(), *rest, context.members.decode(state.x))
            first[:count] = _read_members("CrossoverFcn", made, count, context)
        return first, second

    return cross


def _adapt_mutation(call: Callable[..., ArrayLike], context: Context) -> UserFunction:
    """Turn a MutationFcn into a mutation operator."""

    def mutate(
        rng: np.random.Generator, x: np.ndarray, state: Any, parents: np.ndarray, options: Options
    ) -> np.ndarray:
        """Replace the rows that are to mutate by the children of the user's MutationFcn."""
        if options.crossover_fraction is None:
            # After SBX every child mutates, so the children stand in for the population.
            start, chosen, population = 0, np.arange(len(x)), x
        else:
            start = int(count_crossover_children(options, len(x)))
            chosen, population = parents[start:, 0], state.x
        if len(chosen):
            report = reports.make_state(
                state,
                int(state.generation),
                int(state.evaluations),
                float(state.spread),
                context.members,
            )
            rest = context.options, context.nvars, context.fitness, report, state.f
            made = call(chosen, *rest, context.members.decode(population))
            x[start:] = _read_members("MutationFcn", made, len(chosen), context)
        return x

    return mutate


def _adapt_distance(call: Callable[..., ArrayLike], context: Context) -> UserFunction:
    """Turn a DistanceMeasureFcn into a measure of crowding, which calls it for each front."""

    def measure(x: np.ndarray, f: np.ndarray, rank: np.ndarray) -> np.ndarray:
        """Return each member's value of the user's DistanceMeasureFcn within its rank."""
        distance, scored = np.zeros(len(x)), ~np.isnan(f).any(1)
        for level in np.unique(rank[scored]):
            rows = scored & (rank == level)
            values = np.ravel(call(context.members.decode(x[rows]), f[rows], context.options))
            if len(values) != rows.sum():
                raise ValueError(
                    f"DistanceMeasureFcn got {rows.sum()} rows but gave {len(values)} values."
                )
            distance[rows] = values
        return distance

    return measure


_ADAPTERS = {
    "CreationFcn": _adapt_creation,
    "SelectionFcn": _adapt_selection,
    "CrossoverFcn": _adapt_crossover,
    "MutationFcn": _adapt_mutation,
    "DistanceMeasureFcn": _adapt_distance,
}


def adapt_operator(option: str, chosen: Handle, context: Context) -> UserFunction:
    """Make the engine's operator for the user's own function, given as the MATLAB option
    `option`."""

    def call(*args: object) -> ArrayLike:
        """Call the user's function with the parameters that followed it in the option."""
        return chosen.function(*args, *chosen.parameters)

    return on_host(_ADAPTERS[option](call, context))
