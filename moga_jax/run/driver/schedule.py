"""Which runs advance together, and by what kind of group."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax

from moga_jax.backend.xla import platform
from moga_jax.engine import operator_calls
from moga_jax.engine.algorithm import SEPARABLE
from moga_jax.run.driver import devices, fusion, interleaved, memory
from moga_jax.run.driver.devices import Plan
from moga_jax.run.driver.fused import FusedGroup
from moga_jax.run.driver.groups import Group
from moga_jax.run.driver.hosted import PythonGroup
from moga_jax.run.runs import Run
from moga_jax.run.task import Job, Task


class Part(NamedTuple):
    """Runs that one worker takes to their ends. On an accelerator, some may wait for a place."""

    runs: list[Run]
    plan: Plan


def make_group(jobs: Sequence[Job], plan: Plan) -> Group:
    if jobs[0].task.in_python:
        return PythonGroup(jobs, plan)
    if len(jobs) > plan.width or _interleaves(jobs[0].task, plan):
        return interleaved.InterleavedGroup(jobs)
    return FusedGroup(jobs, plan)


def _interleaves(task: Task, plan: Plan) -> bool:
    """Elsewhere the engine calls the user's functions itself, or a call would stall a device."""
    return (
        platform() == "cpu"
        and plan.width == 1
        and any(task.algorithm is known for known in SEPARABLE)
        and task.options.local_search is None
        and "violation" not in operator_calls.wanted(task.problem, task.options, "creation")
        and not jax.config.values["jax_disable_jit"]
        and not fusion.account(task).fused
    )


def parts(alike: list[Run], serial: bool) -> list[Part]:
    """For runs of one shape."""
    first = alike[0].job.task
    own_data = memory.for_data({run.job.task for run in alike}) > memory.for_data([first])
    plan = Plan() if serial else devices.plan(first, len(alike), own_data)
    if plan.runs_per_device > 1:
        plan = plan._replace(shared=devices.shared_leaves(run.job.task for run in alike))
        # Gradient generations and what follows the last one are dear, so those runs keep in step.
        if not first.finishes:
            return [Part(alike, plan)]
    if serial or not _interleaves(first, plan):
        return [Part(alike[i : i + plan.width], plan) for i in range(0, len(alike), plan.width)]
    # As few groups as give every thread the same number.
    threads = devices.threads(first, plan)
    count = threads * math.ceil(len(alike) / threads / interleaved.slots_for(first))
    width, shared, found = (
        math.ceil(len(alike) / count),
        interleaved.shared_data(first),
        list[Part](),
    )
    for run in alike:
        task, last = run.job.task, found[-1].runs if found else []
        # Under a time limit, a run has its thread to itself.
        fits = 0 < len(last) < width and task.max_time == last[0].job.task.max_time == math.inf
        if fits and not (shared and task.problem.args is not last[0].job.task.problem.args):
            last.append(run)
        else:
            found.append(Part([run], plan))
    return found
