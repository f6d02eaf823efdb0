"""The user's own operators, with MATLAB's signatures, as operators of the engine."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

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


def _once_for_each_key(operator: UserFunction) -> UserFunction:
    """The engine may ask again and expect the same answer, but user code may use `np.random`."""
    answers: dict[int, Any] = {}

    @functools.wraps(operator)
    def remembering(rng: np.random.Generator, *args: Any, **keywords: object) -> Any:
        key = int(rng.integers(2**63))
        if key not in answers:
            answers[key] = operator(rng, *args, **keywords)
            if len(answers) > 256:
                del answers[next(iter(answers))]
        return answers[key]

    return remembering


def _rows(
    option: str, answer: object, count: int, context: Context, spare: bool = False
) -> np.ndarray:
    """`count` members from what a custom function returned."""
    width = 1 if isinstance(context.members, Genomes) else context.nvars
    x = None if answer is None else context.members.encode(answer)
    if x is not None and x.ndim == 1 and 1 in (count, width):
        x = x.reshape(-1, width)
    if x is None or x.shape[1:] != (width,) or len(x) < count or (len(x) > count and not spare):
        found = "None" if x is None else f"{len(x)} members" if x.shape[1:] == (width,) else x.shape
        raise ValueError(
            f"{option} must return {count} members, one a row, but it returned {found}."
        )
    return x[:count]


def _creation(call: Callable[..., ArrayLike], context: Context) -> UserFunction:
    @_once_for_each_key
    def create(rng: np.random.Generator, count: int) -> np.ndarray:
        made = call(context.nvars, context.fitness, context.options)
        return _rows("CreationFcn", made, count, context, spare=True)

    return create


def _selection(call: Callable[..., ArrayLike], context: Context) -> UserFunction:
    @_once_for_each_key
    def select(
        rng: np.random.Generator, count: int, rank: np.ndarray, options: Options
    ) -> np.ndarray:
        pairs = count // 2
        crossed = int(count_crossover_children(options, pairs))
        # Members are sorted best first, and the expectation falls with the root of the place.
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


def _crossover(call: Callable[..., ArrayLike], context: Context) -> UserFunction:
    def cross(
        rng: np.random.Generator,
        first: np.ndarray,
        second: np.ndarray,
        parents: np.ndarray,
        state: State,
        options: Options,
    ) -> Any:
        if count := int(count_crossover_children(options, len(first))):
            rest = context.options, context.nvars, context.fitness, state.f
            made = call(parents[:count].ravel(), *rest, context.members.decode(state.x))
            first[:count] = _rows("CrossoverFcn", made, count, context)
        return first, second

    return cross


def _mutation(call: Callable[..., ArrayLike], context: Context) -> UserFunction:
    def mutate(
        rng: np.random.Generator, x: np.ndarray, state: Any, parents: np.ndarray, options: Options
    ) -> Any:
        if options.crossover_fraction is None:
            # After SBX every child mutates, so the children stand in for the population.
            start, chosen, population = 0, np.arange(len(x)), x
        else:
            start = int(count_crossover_children(options, len(x)))
            chosen, population = parents[start:, 0], state.x
        if len(chosen):
            report = reports.state_struct(
                state,
                int(state.generation),
                int(state.evaluations),
                float(state.spread),
                context.members,
            )
            rest = context.options, context.nvars, context.fitness, report, state.f
            made = call(chosen, *rest, context.members.decode(population))
            x[start:] = _rows("MutationFcn", made, len(chosen), context)
        return x

    return mutate


def _distance(call: Callable[..., ArrayLike], context: Context) -> UserFunction:
    def measure(x: np.ndarray, f: np.ndarray, rank: np.ndarray) -> np.ndarray:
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
    "CreationFcn": _creation,
    "SelectionFcn": _selection,
    "CrossoverFcn": _crossover,
    "MutationFcn": _mutation,
    "DistanceMeasureFcn": _distance,
}


def operator(option: str, chosen: Handle, context: Context) -> UserFunction:
    def call(*args: object) -> ArrayLike:
        return chosen.function(*args, *chosen.parameters)

    return on_host(_ADAPTERS[option](call, context))
