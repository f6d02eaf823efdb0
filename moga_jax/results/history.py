"""The history of a run: the few figures that are kept from each generation."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from moga_jax.backend import AnyArray, Objectives
from moga_jax.evaluation.log import Entry, join_entries
from moga_jax.kernels import counts
from moga_jax.model import Problem, Scores, Settings, State
from moga_jax.model.state import get_elite
from moga_jax.results.evaluated import make_evaluated
from moga_jax.results.result import Fronts, History, Result

MOST_GENERATIONS = 512  # in one chunk: the length of a ring
_RING_ENTRIES, _MOST_FRONTS = 2**17, 64


class HistoryLog(NamedTuple):
    """The figures of one generation, of several in rows, or in ring buffers of such rows."""

    evaluations: AnyArray
    figures: AnyArray  # front size, spread, violation, and the best value of each objective
    front: AnyArray | None = None  # the elite's objectives, NaN off the front, with `record_every`


def make_row(problem: Problem, options: Settings, state: State) -> HistoryLog:
    """Return the figures of one state."""
    return HistoryLog(
        state.evaluations,
        counts.make_history_row(_collect_values(problem, state)),
        _get_recorded_front(options, state),
    )


def _collect_values(problem: Problem, state: State) -> counts.Entry:
    """Collect the parts of a state from which its row of the history is made."""
    parts = (getattr(state, name) for name in counts.Entry._fields[:-2])
    sign = problem.space.make_signs(state.f.shape[1])
    return counts.Entry._make((*parts, state.stall.extremes, sign if sign.min() < 0 else None))


def _get_recorded_front(options: Settings, state: State) -> Objectives | None:
    """Return the front's objectives, with NaN in the other rows, or None unless fronts are
    recorded."""
    if options.record_every is None:
        return None
    elite = get_elite(state)
    return jnp.where(((elite.rank == 1) & (elite.violation == 0))[:, None], elite.f, np.nan)


def count_front_slots(options: Settings) -> int:
    """Return how many fronts the ring buffer holds: fewer for a large population, to save
    memory."""
    size = options.archive_size or options.population_size
    return int(np.clip(_RING_ENTRIES // size, 2, _MOST_FRONTS))


def find_longest_chunk(options: Settings) -> int:
    """Return the most generations that fit into the ring buffers before they must be read."""
    if options.record_every is None:
        return MOST_GENERATIONS
    return min((count_front_slots(options) - 1) * int(options.record_every), MOST_GENERATIONS)


def make_empty_rings(options: Settings, state: State) -> HistoryLog:
    """Make empty ring buffers for a run with states like this one."""
    f, rows = get_elite(state).f, MOST_GENERATIONS
    rings = HistoryLog(np.zeros(rows, np.int32), np.zeros((rows, 3 + f.shape[1]), f.dtype))
    if options.record_every is None:
        return rings
    return rings._replace(front=jnp.zeros((count_front_slots(options), *f.shape), f.dtype))


def write_row(problem: Problem, options: Settings, state: State, rings: HistoryLog) -> HistoryLog:
    """Write one generation into the ring buffers.

    A front is overwritten by those that follow it until one is due, which costs less than a branch.
    """
    front = _get_recorded_front(options, state)
    if front is not None:
        front = counts.write_to_ring(
            jnp.asarray(rings.front), -(-state.generation // options.record_every), front
        )
    return HistoryLog._make(
        (*counts.record_history(*rings[:2], _collect_values(problem, state)), front)
    )


def read_rows(rings: HistoryLog, options: Settings, old: int, new: int) -> HistoryLog:
    """Read the rows after generation `old`, up to `new`, out of the ring buffers."""

    def read_ring(ring: AnyArray, before: int, last: int) -> np.ndarray:
        start = (before + 1) % len(ring)
        return np.asarray(ring).take(np.arange(start, start + last - before), 0, mode="wrap")

    fronts = None
    if rings.front is not None:
        every = int(options.record_every)
        fronts = read_ring(rings.front, old // every, new // every)
    return HistoryLog(
        read_ring(rings.evaluations, old, new), read_ring(rings.figures, old, new), fronts
    )


def join_rows(logs: Sequence[HistoryLog], options: Settings, state: State) -> HistoryLog:
    """Concatenate the rows of a run's chunks, up to the state's generation."""
    last = np.asarray(state.generation).item()
    fronts = None if logs[0].front is None else last // int(options.record_every) + 1
    lengths = HistoryLog(last + 1, last + 1, fronts)
    return jax.tree.map(lambda count, *parts: np.concatenate(parts)[:count], lengths, *logs)


def make_history(log: HistoryLog) -> History:
    """Split rows of figures into the columns of a `History`."""
    evaluations, rows = np.asarray(log.evaluations), np.asarray(log.figures)
    return History(evaluations, rows[:, 0].astype(np.int32), rows[:, 1], rows[:, 2], rows[:, 3:])


def attach_records(
    result: Result, log: HistoryLog, every: AnyArray | None, seen: list[Entry]
) -> Result:
    """Add to a result the points that were `seen`, and the recorded fronts, which end with its
    own."""
    if calls := join_entries(seen, Scores(*result.population[1:4])):
        evaluated = make_evaluated(calls, result.objectives, result.outline)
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
