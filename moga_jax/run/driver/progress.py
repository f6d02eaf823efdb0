"""Telling the user how the runs are going: the bar, and what a callback gets."""

import contextlib
import sys
import threading
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from moga_jax.backend import Numbers
from moga_jax.engine.algorithm import Factory
from moga_jax.engine.operator_calls import needs_python
from moga_jax.engine.programs import precision
from moga_jax.kernels import draws
from moga_jax.model import INT_MAX, Options, Problem, State
from moga_jax.run.results.result import Population
from moga_jax.run.runs import Run


class Progress(NamedTuple):
    """What a callback gets after each generation.

    Attributes:
        run: The run's index in its batch or sweep; 0 for `minimize`.
        generation: 0 for the first population.
        evaluations: Points evaluated so far.
        seconds: Time since the run began.
        spread: The spread statistic.
        stalled: Generations since the front last advanced.
        population: A copy of every member, best first.
        parents: `parents()` works out each child's two parents, (N, 2), as rows of the previous
            population. A mutant's second parent is -1, and generation 0 has no rows.
    """

    run: int
    generation: int
    evaluations: int
    seconds: float
    spread: float
    stalled: int
    population: Population
    parents: Callable[[], np.ndarray]


def _parents(
    algorithm: Factory, problem: Problem, options: Options, state: State, key: Numbers
) -> Array:
    # Selection is a pure function of the key, so a step need not store its choice.
    return algorithm(problem, options).parents(state, draws.fold_in(key, state.generation + 1))


def report(run: Run, previous: State | None) -> Progress:
    snapshot: Any = run.snapshot
    state, job, algorithm = snapshot.state, run.job, run.job.task.algorithm

    def parents() -> np.ndarray:
        if previous is None:
            return np.zeros((0, 2), np.int32)
        task, arguments = job.task, (previous._replace(aux=None), job.key)
        with precision(task.problem), task.programs.active():
            if needs_python(task.problem, task.options, "selection"):
                return np.array(_parents(algorithm, task.problem, task.options, *arguments))
            return np.array(task.programs.jit(_parents, algorithm)(*task.inputs, *arguments))

    counts = np.asarray(state.generation).item(), np.asarray(state.evaluations).item()
    return Progress(
        run.index,
        *counts,
        snapshot.seconds,
        np.asarray(state.spread).item(),
        counts[0] - np.asarray(state.stall.since).item(),
        Population.of(state),
        parents,
    )


class Bar:
    """One bar over the generations of all runs. A run that stops early counts in full."""

    def __init__(self, limits: Mapping[int, int], show: bool | None) -> None:
        self._limits, self._done, self._finished = limits, dict.fromkeys(limits, 0), 0
        self._lock, self._compiling = threading.Lock(), 0
        self._bar: Any = None
        watched = "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
        if watched if show is None else show:
            from tqdm import tqdm

            total = None if INT_MAX in limits.values() else sum(limits.values())
            delay = 0 if show else 1
            self._bar = tqdm(
                total=total, unit=" generations", delay=delay, miniters=0, leave=bool(show)
            )

    def update(self, run: int, generation: int, finished: bool) -> None:
        if self._bar is None:
            return
        with self._lock:
            done = self._limits[run] if finished and self._bar.total else generation
            self._finished += finished
            self._describe()
            self._bar.update(done - self._done[run])
            self._done[run] = done

    def _describe(self) -> None:
        runs = [f"{self._finished}/{len(self._limits)} runs"] * (len(self._limits) > 1)
        self._bar.set_postfix_str(", ".join(runs + ["compiling"] * bool(self._compiling)), False)

    @contextlib.contextmanager
    def compiling(self) -> Iterator[None]:
        self._count_compilations(1)
        try:
            yield
        finally:
            self._count_compilations(-1)

    def _count_compilations(self, change: int) -> None:
        with self._lock:
            self._compiling += change
        self.refresh(at_once=True)

    def refresh(self, at_once: bool = False) -> None:
        """Draw the bar although nothing has advanced."""
        if self._bar is not None:
            with self._lock:
                self._describe()
                if at_once and not self._bar.delay:
                    self._bar.refresh()
                self._bar.update(0)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
