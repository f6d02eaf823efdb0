"""When to give up the engine's shared program for one loop that holds the function too.

That loop is faster, but takes seconds to compile. It is compiled once about as much time has been
lost without it, and used only if a trial gives the very same bits.
"""

import dataclasses

import jax
import numpy as np

from moga_jax.backend import context
from moga_jax.evaluation.calls import answer
from moga_jax.run.driver.devices import Plan
from moga_jax.run.driver.fused import FusedGroup
from moga_jax.run.driver.interleaved import InterleavedGroup
from moga_jax.run.results import log
from moga_jax.run.task import Job, Task

IN_ALL = 8.0  # seconds lost
IN_ONE_CALL = 3.0  # so long a call, once it is repeated, will probably come again
_CHEAP_SECONDS = 2e-3  # for a generation; beside more, the loss does not matter
_TRIAL_GENERATIONS = 300


@dataclasses.dataclass
class Account:
    """For one algorithm, one set of functions and one shape."""

    lost: float = 0.0
    repeated: bool = False  # whether a call that lost `IN_ONE_CALL` has been followed by another
    lost_before: float = 0.0  # what had been lost when the latest call began
    fused: bool | None = None  # None until the trial

    def charge(self, group: InterleavedGroup, generation_seconds: float) -> None:
        if generation_seconds < _CHEAP_SECONDS:
            self.lost += group.overhead
        group.overhead = 0

    def begin_call(self) -> None:
        self.repeated |= self.lost - self.lost_before >= IN_ONE_CALL
        self.lost_before = self.lost

    def is_due(self) -> bool:
        return self.fused is None and (self.repeated or self.lost >= IN_ALL)


def _key(task: Task) -> tuple[object, ...]:
    return task.shape, str(context.current())


def account(task: Task) -> Account:
    return task.programs.remember((Account, _key(task)), Account)


def fuse(job: Job) -> None:
    """Compile the loop, and hold the trial."""

    def trial() -> bool:
        shape = job.task.options.population_size, job.task.problem.n_var
        x = jax.ShapeDtypeStruct(shape, job.task.problem.dtype)
        # A function that calls Python would notice the trial's evaluations.
        if "callback" in str(
            job.task.programs.jit(answer).trace(job.task.inputs[0], x, None).jaxpr
        ):
            return False
        found = []
        for group in (InterleavedGroup([job]), FusedGroup([job], Plan())):
            group.start([None])
            length = log.longest_chunk(job.task.options)
            logs = [
                group.advance([min(length, left)]) for left in range(_TRIAL_GENERATIONS, 0, -length)
            ]
            found.append([np.asarray(a).tobytes() for a in jax.tree.leaves((group.states, logs))])
        return found[0] == found[1]

    verdict = job.task.programs.remember((fuse, _key(job.task)), trial)
    account(job.task).fused = verdict
