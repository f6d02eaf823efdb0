"""Spreading the runs of one process over its cores and devices."""

import math
from collections.abc import Callable, Iterable
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from moga_jax.backend import PyTree, machine
from moga_jax.backend.xla import get_platform
from moga_jax.engine.task import Task
from moga_jax.run.driver import memory

# On an accelerator, a group compares at most this many pairs at once, which fills any device.
_GROUP_ENTRIES = 2**28
_MOST_RUNS = 8192  # an H100 holds 500 to 1,000 at once, and so is seldom left part empty

T = TypeVar("T")


class Placement(NamedTuple):
    """How a group's runs lie: so many on each device of `mesh`, or on the default one."""

    runs_per_device: int = 1
    mesh: Mesh | None = None
    shared: tuple[bool, ...] | None = None  # `shared_leaves`, where more runs will join the group

    @property
    def width(self) -> int:
        return self.runs_per_device * (1 if self.mesh is None else self.mesh.size)

    def place(self, tree: PyTree, shared: bool = False) -> PyTree:
        """On the devices: a share of the runs on each, or a copy on each if `shared`."""
        if self.mesh is None:
            return jax.device_put(tree)
        return jax.device_put(tree, NamedSharding(self.mesh, _spec(shared)))

    def on_each_device(self, function: Callable[..., T], count: int) -> Callable[..., T]:
        """`function` of one shared argument and `count` with a row for each run. Each device gets
        its own rows and loops by itself, so none waits for another."""
        if self.mesh is None:
            return function
        specs = (_spec(True), *[_spec(False)] * count)
        return jax.shard_map(
            function, mesh=self.mesh, in_specs=specs, out_specs=_spec(False), check_vma=False
        )


def shared_leaves(tasks: Iterable[Task]) -> tuple[bool, ...]:
    """Which arrays of their inputs are the same for all, and so are on a device only once."""
    columns = zip(*(jax.tree.leaves(task.inputs) for task in dict.fromkeys(tasks)), strict=True)
    return tuple(all(leaf is column[0] for leaf in column) for column in columns)


def _spec(shared: bool) -> PartitionSpec:
    return PartitionSpec() if shared else PartitionSpec("runs")


def placement(task: Task, runs: int, own_data: bool = False) -> Placement:
    """For `runs` runs of one shape, whose `args` differ if they have their `own_data`."""
    # A device that the user has chosen is the only one used.
    chosen = jax.config.jax_default_device is not None
    devices = [] if chosen else jax.local_devices()[:runs]
    if get_platform() == "cpu":
        devices = devices[: memory.runs_at_once(task)]
    mesh = Mesh(np.array(devices), ("runs",)) if len(devices) > 1 else None
    each = min(
        math.ceil(runs / max(len(devices), 1)), _power_of_two(memory.runs_at_once(task, own_data))
    )
    return Placement(runs_per_device(task, each), mesh)


def runs_per_device(task: Task, runs: int) -> int:
    """How many of a device's `runs` advance together under vmap."""
    if get_platform() == "cpu":
        return 1
    size = task.options.population_size
    most = _GROUP_ENTRIES // (2 * size * max(2 * size, 8 * task.problem.n_var))
    # Powers of two, so that nearby batch sizes share a program.
    return min(2 ** math.ceil(math.log2(runs)), _power_of_two(most), _MOST_RUNS)


def _power_of_two(most: int) -> int:
    return 2 ** int(math.log2(max(most, 1)))


def threads(task: Task, placement: Placement) -> int:
    """How many groups are under way at once."""
    if get_platform() != "cpu":
        return 1
    return max(1, min(machine.count_cores(), memory.runs_at_once(task)) // placement.width)
