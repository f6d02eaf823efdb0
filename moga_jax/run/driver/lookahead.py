"""Advancing a run past several calls of its callback at once.

A call of compiled code costs as much as ten cheap generations. So one call keeps the state at each
of several stops, and the callback sees them afterwards. If it ends the run or changes the options,
the later ones are thrown away.
"""

import itertools
from collections.abc import Sequence

import jax
import numpy as np

from moga_jax.backend import AnyArray
from moga_jax.model import State
from moga_jax.results import history
from moga_jax.results.runs import Chunk
from moga_jax.run.driver import steps
from moga_jax.run.driver.groups import Group

_FEW_STOPS, _MANY_STOPS, _MOST_BYTES = 12, 64, 2**22
_OFTEN = 8  # generations between stops, below which there are many


class LookaheadGroup(Group):
    """Advances one run of a batch past several calls of its callback in one compiled call."""

    def advance_by_stages(self, stops: Sequence[int]) -> list[list[Chunk]]:
        """Advance the run past several `stops` in one compiled call, and return a chunk for
        each."""
        (run,), options = self.runs, self.task.options
        self._state, *found = self._breed_to(self._state, stops)
        jax.block_until_ready(found[1])
        states, rings = jax.tree.map(_to_host, found)
        generations = dict.fromkeys([run.generation, *states.generation.tolist()])
        leaves, structure = jax.tree.flatten(states)
        pairs = zip(zip(*leaves, strict=True), itertools.pairwise(generations), strict=False)
        return [
            [Chunk(jax.tree.unflatten(structure, row), history.read_rows(rings, options, old, new))]
            for row, (old, new) in pairs
        ]

    def _breed_until(self, state: State, until: Sequence[int]) -> tuple[State, history.HistoryLog]:
        """Run the staged loop up to one generation, so that no second loop is compiled."""
        state, _, rings = self._breed_to(state, until)
        return state, rings

    def _breed_to(
        self, state: State, stops: Sequence[int]
    ) -> tuple[State, State, history.HistoryLog]:
        """Run the staged loop.

        Return the last state, the states at all the `stops`, and the history.
        """
        most = _MANY_STOPS if (self.runs[0].callback_every or 1) < _OFTEN else _FEW_STOPS
        size = self.task.programs.compute_once(
            ("bytes", self.task.shape_key),
            lambda: sum(leaf.nbytes for leaf in jax.tree.leaves(state)),
        )
        slots = np.arange(min(max(_MOST_BYTES // size, 1), most))
        padded = np.array(stops, np.int32).take(slots, mode="clip")
        return self._call(steps.breed_by_stages, self._keys, state, padded)


def _to_host(array: jax.Array) -> AnyArray:
    """Convert a device array to NumPy.

    This is quicker than `jax.device_get`, which only an array of random keys needs.
    """
    return np.asarray(array) if isinstance(array.dtype, np.dtype) else jax.device_get(array)
