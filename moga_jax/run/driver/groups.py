"""What the driver asks of a group of runs, whichever way it advances them."""

import abc
import time
from collections.abc import Sequence

from moga_jax.backend import Numbers, PyTree, context
from moga_jax.engine import stopping
from moga_jax.model import INT_MAX, State
from moga_jax.run.results.log import Log
from moga_jax.run.runs import Snapshot
from moga_jax.run.task import Job


class Group(abc.ABC):
    """Runs of one shape. `states` holds each one's latest state."""

    sequential = False  # whether its runs advance one after another, and not side by side

    def __init__(self, jobs: Sequence[Job]) -> None:
        self.jobs, self._algorithm = list(jobs), jobs[0].task.algorithm
        self.states: list[State] = []
        self.asked: list[Numbers | None] = [None] * len(jobs)  # the next points, where known
        self.generations = [-1] * len(jobs)
        self.compile_seconds = 0.0  # spent within `advance`, which the time limit forgives

    @abc.abstractmethod
    def _compile(self) -> PyTree:
        """What `compile` gives, and remembers for all groups of this kind."""

    @abc.abstractmethod
    def start(self, snapshots: Sequence[Snapshot | None]) -> None:
        """Create the first population of each run that has no snapshot yet."""

    @abc.abstractmethod
    def advance(self, counts: Sequence[int]) -> list[Log]:
        """Breed up to `counts[i]` more generations in run i, and give their figures."""

    @abc.abstractmethod
    def finish(self, seconds: float) -> tuple[list[State], bool]:
        """The states after `Algorithm.finish`, and whether its search had enough time."""

    def fit_search_into(self, seconds: float) -> int:
        """Allow a gradient search only as many steps as fit. Gives that number."""
        return INT_MAX

    def _kind(self) -> tuple[object, ...]:
        return type(self), self.jobs[0].task.shape, str(context.current())

    def is_compiled(self) -> bool:
        return self.jobs[0].task.programs.knows(self._kind())

    def compile(self) -> PyTree:
        """Compile what the runs need, so that no run's clock counts it."""
        return self.jobs[0].task.programs.remember(self._kind(), self._compile)

    def plain_generations(self, going: Sequence[bool]) -> int:
        """How many generations there are before a run that is `going` takes gradient steps."""
        searches = (job.task.options.local_search for job in self.jobs)
        return min(
            (
                int(search.interval)
                - 1
                - max(generation, 0) % int(search.interval)
                + (generation < 0)
                for search, generation, on in zip(searches, self.generations, going, strict=True)
                if on and search is not None and search.interval is not None
            ),
            default=INT_MAX,
        )

    def take_over(self, state: State, group: "Group") -> None:
        """Go on from `state`, where `group` left its only run under other options."""
        status = stopping.status(
            state._replace(aux=None), stopping.limits(self.jobs[0].task.options, state)
        )
        started = time.perf_counter()
        self.start([Snapshot(state._replace(status=status), 0, None, True)])
        self.compile_seconds = group.compile_seconds + time.perf_counter() - started
