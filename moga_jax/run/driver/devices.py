"""Spreading the runs of one process over its cores and devices."""

import math
from collections.abc import Callable, Iterable
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from moga_jax.backend import machine
from moga_jax.backend.xla import get_platform
from moga_jax.engine.task import Task
from moga_jax.run.driver import memory

# On an accelerator, a group compares at most this many pairs at once, which fills any device.
_GROUP_ENTRIES = 2**28
_MOST_RUNS = 8192  # an H100 holds 500 to 1,000 at once, and so is seldom left part empty

T = TypeVar("T")


class Placement(NamedTuple):
    """How a group's runs are laid out: so many on each device of `mesh`, or on the default
    device."""

    runs_per_device: int = 1
    mesh: Mesh | None = None
    # Which inputs all runs share. It is set where more runs will join the group.
    shared: tuple[bool, ...] | None = None

    @property
    def width(self) -> int:
        """The number of runs in a full group."""
        return self.runs_per_device * (1 if self.mesh is None else self.mesh.size)

    def put_on_devices(self, tree: T, shared: bool = False) -> T:
        """Put a pytree on the devices: a share of its runs on each, or a copy on each if it is
        `shared`."""
        if self.mesh is None:
            return jax.device_put(tree)
        return jax.device_put(tree, NamedSharding(self.mesh, _make_partition_spec(shared)))

    def map_over_devices(self, function: Callable[..., T], count: int) -> Callable[..., T]:
        """Wrap a function of one shared argument, and `count` with a row for each run, in a
        `shard_map`.

        Each device gets its own rows and loops by itself, so none waits for another.
        """
        if self.mesh is None:
            return function
        specs = (_make_partition_spec(True), *[_make_partition_spec(False)] * count)
        return jax.shard_map(
            function,
            mesh=self.mesh,
            in_specs=specs,
            out_specs=_make_partition_spec(False),
            check_vma=False,
        )


def find_shared_leaves(tasks: Iterable[Task]) -> tuple[bool, ...]:
    """Tell for each array of the tasks' inputs whether all share it, so that a device needs it only
    once."""
    columns = zip(*(jax.tree.leaves(task.inputs) for task in dict.fromkeys(tasks)), strict=True)
    return tuple(all(leaf is column[0] for leaf in column) for column in columns)


def _make_partition_spec(shared: bool) -> PartitionSpec:
    return PartitionSpec() if shared else PartitionSpec("runs")


def choose_placement(task: Task, runs: int, own_data: bool = False) -> Placement:
    """Lay out so many `runs` of one shape on the devices. With `own_data`, their `args` differ."""
    # A device that the user has chosen is the only one used.
    chosen = jax.config.jax_default_device is not None
    devices = [] if chosen else jax.local_devices()[:runs]
    if get_platform() == "cpu":
        devices = devices[: memory.count_concurrent_runs(task)]
    mesh = Mesh(np.array(devices), ("runs",)) if len(devices) > 1 else None
    each = min(
        math.ceil(runs / max(len(devices), 1)),
        _floor_to_power_of_two(memory.count_concurrent_runs(task, own_data)),
    )
    return Placement(choose_vmap_width(task, each), mesh)


def choose_vmap_width(task: Task, runs: int) -> int:
    """Return how many of a device's `runs` advance together under `vmap`."""
    if get_platform() == "cpu":
        return 1
    size = task.options.population_size
    most = _GROUP_ENTRIES // (2 * size * max(2 * size, 8 * task.problem.n_var))
    # Powers of two, so that nearby batch sizes share a program.
    return min(2 ** math.ceil(math.log2(runs)), _floor_to_power_of_two(most), _MOST_RUNS)


def _floor_to_power_of_two(most: int) -> int:
    return 2 ** int(math.log2(max(most, 1)))


def count_threads(task: Task, placement: Placement) -> int:
    """Return how many groups may be under way at once."""
    if get_platform() != "cpu":
        return 1
    return max(1, min(machine.count_cores(), memory.count_concurrent_runs(task)) // placement.width)
