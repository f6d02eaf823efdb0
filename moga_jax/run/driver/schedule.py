"""Which runs advance together, and by what kind of group."""

from collections.abc import Sequence
from typing import NamedTuple

from moga_jax.run.driver import devices, memory
from moga_jax.run.driver.devices import Plan
from moga_jax.run.driver.groups import Group
from moga_jax.run.driver.hosted import PythonGroup
from moga_jax.run.runs import Run
from moga_jax.run.task import Job


class Part(NamedTuple):
    """Runs that one worker takes to their ends. On an accelerator, some may wait for a place."""

    runs: list[Run]
    plan: Plan


def make_group(jobs: Sequence[Job], plan: Plan) -> Group:
    return (PythonGroup if jobs[0].task.in_python else Group)(jobs, plan)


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
    return [Part(alike[i : i + plan.width], plan) for i in range(0, len(alike), plan.width)]
