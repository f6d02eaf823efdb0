"""The few figures that are kept from each generation."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from moga_jax.backend import AnyArray
from moga_jax.evaluation.log import Entry, join_entries
from moga_jax.kernels import counts
from moga_jax.model import Problem, Scores, Settings, State
from moga_jax.model.state import get_elite
from moga_jax.results.evaluated import of_entry
from moga_jax.results.result import Fronts, History, Result

MOST_GENERATIONS = 512  # in one chunk: the length of a ring
_RING_ENTRIES, _MOST_FRONTS = 2**17, 64


class Log(NamedTuple):
    """One generation's figures, a row for each of several, or rings of such rows."""

    evaluations: AnyArray
    figures: AnyArray  # front size, spread, violation, and the best value of each objective
    front: AnyArray | None = None  # the elite's objectives, NaN off the front, with `record_every`


def entry(problem: Problem, options: Settings, state: State) -> Log:
    return Log(
        state.evaluations, counts.make_history_row(_entry(problem, state)), _front(options, state)
    )


def _entry(problem: Problem, state: State) -> counts.Entry:
    parts = (getattr(state, name) for name in counts.Entry._fields[:-2])
    sign = problem.space.make_signs(state.f.shape[1])
    return counts.Entry._make((*parts, state.stall.extremes, sign if sign.min() < 0 else None))


def _front(options: Settings, state: State) -> Array | None:
    if options.record_every is None:
        return None
    elite = get_elite(state)
    return jnp.where(((elite.rank == 1) & (elite.violation == 0))[:, None], elite.f, np.nan)


def fronts_in_a_ring(options: Settings) -> int:
    """Fewer for a large population, so that recording takes little of a device's memory."""
    size = options.archive_size or options.population_size
    return int(np.clip(_RING_ENTRIES // size, 2, _MOST_FRONTS))


def longest_chunk(options: Settings) -> int:
    """The generations that the rings hold."""
    if options.record_every is None:
        return MOST_GENERATIONS
    return min((fronts_in_a_ring(options) - 1) * int(options.record_every), MOST_GENERATIONS)


def blank(options: Settings, state: State) -> Log:
    """Empty rings."""
    f, rows = get_elite(state).f, MOST_GENERATIONS
    rings = Log(np.zeros(rows, np.int32), np.zeros((rows, 3 + f.shape[1]), f.dtype))
    if options.record_every is None:
        return rings
    return rings._replace(front=jnp.zeros((fronts_in_a_ring(options), *f.shape), f.dtype))


def written(problem: Problem, options: Settings, state: State, rings: Log) -> Log:
    """The rings with one more generation. A front is overwritten by those that follow it until one
    is due, which costs less than a branch."""
    front = _front(options, state)
    if front is not None:
        front = counts.write_to_ring(
            jnp.asarray(rings.front), -(-state.generation // options.record_every), front
        )
    return Log._make((*counts.record_history(*rings[:2], _entry(problem, state)), front))


def read(rings: Log, options: Settings, old: int, new: int) -> Log:
    """The rows after generation `old`, up to `new`."""

    def take(ring: AnyArray, before: int, last: int) -> np.ndarray:
        start = (before + 1) % len(ring)
        return np.asarray(ring).take(np.arange(start, start + last - before), 0, mode="wrap")

    fronts = None
    if rings.front is not None:
        every = int(options.record_every)
        fronts = take(rings.front, old // every, new // every)
    return Log(take(rings.evaluations, old, new), take(rings.figures, old, new), fronts)


def joined(logs: Sequence[Log], options: Settings, state: State) -> Log:
    """The rows up to the state's generation."""
    last = np.asarray(state.generation).item()
    fronts = None if logs[0].front is None else last // int(options.record_every) + 1
    lengths = Log(last + 1, last + 1, fronts)
    return jax.tree.map(lambda count, *parts: np.concatenate(parts)[:count], lengths, *logs)


def history(log: Log) -> History:
    evaluations, rows = np.asarray(log.evaluations), np.asarray(log.figures)
    return History(evaluations, rows[:, 0].astype(np.int32), rows[:, 1], rows[:, 2], rows[:, 3:])


def with_records(result: Result, log: Log, every: AnyArray | None, seen: list[Entry]) -> Result:
    """With the points that were `seen`, and the fronts, which end with the one that is returned."""
    if calls := join_entries(seen, Scores(*result.population[1:4])):
        evaluated = of_entry(calls, result.objectives, result.outline)
        result = dataclasses.replace(result, evaluated=evaluated)
    if log.front is None or every is None:
        return result
    generations = np.arange(0, result.generations, int(every))
    fronts = [f[~np.isnan(f).any(1)] for f in np.asarray(log.front)[: len(generations)]]
    fronts.append(result.f[: 0 if result.exitflag == -2 else None])
    evaluations = np.r_[log.evaluations[generations], result.evaluations]
    return dataclasses.replace(
        result, fronts=Fronts(np.r_[generations, result.generations], evaluations, fronts)
    )
