"""Compile the driver's programs for an H100 without one, and count what a generation executes."""

import collections
import contextlib
import functools
import hashlib
import re
import shutil
import tempfile
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import jax
import numpy as np
from benchmarks.accelerator_forms import as_an_accelerator, named_loops, planned_for_an_accelerator
from benchmarks.kept import kept
from jax.experimental import topologies

import moga_jax as moga
from moga_jax.engine.task import Task
from moga_jax.evaluation.programs import set_precision
from moga_jax.kernels.cuda import choice, driver
from moga_jax.kernels.cuda.compiler import compile_source
from moga_jax.results.runs import Run
from moga_jax.run.driver import devices, memory, steps
from moga_jax.run.driver.clock import Stopwatch
from moga_jax.run.driver.groups import Group

H100 = """
platform_name: "CUDA"  runtime_version { major: 13 }  dnn_version_info { major: 9 minor: 7 }
gpu_device_info {
  cuda_compute_capability { major: 9 }  core_count: 132  fpus_per_core: 128  clock_rate_ghz: 1.98
  device_memory_size: 84929347584  memory_bandwidth: 3352320000000  l2_cache_size: 52428800
  threads_per_warp: 32  threads_per_block_limit: 1024  threads_per_core_limit: 2048
  registers_per_block_limit: 65536  registers_per_core_limit: 65536
  shared_memory_per_block: 49152  shared_memory_per_block_optin: 232448
  shared_memory_per_core: 233472
  block_dim_limit_x: 2147483647  block_dim_limit_y: 65535  block_dim_limit_z: 65535
}"""
GENERATIONS = 250
_MAIN = ("loop_breed_until", "loop_run_batched_chunk")


class Thunk(NamedTuple):
    """One step of XLA's schedule. A loop or a branch has others within it."""

    kind: str
    name: str | None
    trips: int | None  # of a loop whose length the compiler knows
    parts: list
    in_graph: bool = False  # whether it is part of a CUDA graph, and so waits for no host


class Compiled(NamedTuple):
    generation: Thunk
    memory: float  # bytes, by the compiler
    estimate: float  # and by the package


@contextlib.contextmanager
def with_cuda_kernels():
    """As if the switch had chosen them. Each is compiled for an H100, and none is loaded."""
    driver.register_launcher()
    compile_only = functools.cache(lambda source: compile_source(source.text, "sm_90"))
    with (
        mock.patch.multiple(choice, _test_cuda_once=lambda: True, is_loaded=compile_only),
        mock.patch.object(driver, "start_loading"),
    ):
        yield


def compiled(problem, options, algorithm, runs, keep=None):
    """The loop that `minimize_batch` would run for so many seeds. The folder `keep` holds the
    findings for programs that were compiled before."""
    jax.devices()  # loads the plugin
    device = topologies.get_topology_desc(
        platform="cuda", target_config=H100, topology="1x1x1"
    ).devices[0]
    sharding = jax.sharding.NamedSharding(jax.sharding.Mesh([device], ("runs",)), jax.P())
    with planned_for_an_accelerator(), named_loops(), set_precision(problem):
        task = Task.create(problem, options, algorithm)
        placement = devices.choose_placement(task, runs)
        group = Group([Run(task, np.zeros(2, np.uint32))] * placement.width, placement, Stopwatch())

        def there(array):
            return jax.ShapeDtypeStruct(array.shape, array.dtype, sharding=sharding)

        lead = (placement.width,) * (placement.width > 1)
        keys, until = there(np.zeros((*lead, 2), np.uint32)), there(np.zeros(lead, np.int32))
        state = jax.tree.map(there, group.lower(steps.prepare, keys).out_info)
        programs = [group.lower(steps.run_chunk, keys, state, until)]
        programs += [group.lower(steps.finish, state)] if task.finishes else []
        texts = [
            jax.__version__,
            H100,
            str(choice.get_graph_options()),
            *(program.as_text() for program in programs),
        ]
        name = hashlib.sha256("".join(texts).encode()).hexdigest()
        return Compiled(
            *kept(keep, name, lambda: _compile(*programs)),
            placement.width * memory.estimate_run_bytes(task) + memory.count_data_bytes([task]),
        )


def _compile(loop, *others):
    """The schedule of a generation, and the bytes that the loop needs."""
    for program in others:
        program.compile(choice.get_graph_options())
    with tempfile.TemporaryDirectory() as folder:
        program = loop.compile({"xla_dump_to": folder} | (choice.get_graph_options() or {}))
        thunks = _thunks(Path(folder), program.as_text())
    sizes = program.memory_analysis()
    needed = sizes.temp_size_in_bytes + sizes.argument_size_in_bytes + sizes.output_size_in_bytes
    return next(_find_main_loop(thunks)), needed


def _find_main_loop(thunks):
    for thunk in thunks:
        yield from [thunk] if thunk.name in _MAIN else _find_main_loop(thunk.parts)


def _thunks(folder, program):
    def read(pattern):
        return max(folder.glob(pattern), key=lambda file: file.stat().st_size).read_text()

    # The schedule and its metadata list the loops in the same order.
    loops = iter(
        re.findall(r'"(while[^"]*)"[^}]*}\s*thunk_kind: "kWhile"', read("*thunk_metadata.txt"))
    )
    stack = [(-1, Thunk("", None, None, []))]
    for indent, kind in re.findall(
        r"^( *)\d+: k(\w+)", read("*thunk_sequence_after_thunk_passes.txt"), re.M
    ):
        name = trips = None
        if kind == "While":
            line = re.search(rf"%{re.escape(next(loops))} = .*", program)[0]
            name = (
                re.findall(r"loop_\w+", re.search(r'op_name="([^"]*)|$', line)[0]) or ["loop_"]
            )[-1]
            trips = (known := re.search(r'known_trip_count":{"n":"(\d+)', line)) and int(known[1])
        while stack[-1][0] >= len(indent):
            stack.pop()
        outer = stack[-1][1]
        in_graph = outer.in_graph or outer.kind == "CommandBuffer"
        outer.parts.append(thunk := Thunk(kind, name, trips, [], in_graph))
        stack.append((len(indent), thunk))
    return stack[0][1].parts


def executed(thunk, trips, entries=1.0):
    """The kernels and copies, and the host's waits, in one generation. `trips` has each loop's
    total. A branch counts with all its arms, and without `trips` each loop with one trip."""
    if not thunk.parts:
        return np.array([entries, 0])
    inside, waits = entries, entries * (thunk.kind == "Conditional")
    if thunk.kind == "While" and thunk.trips:
        inside = entries * thunk.trips
    elif thunk.name in _MAIN:
        waits = 1
    elif thunk.kind == "While":
        inside = entries if trips is None else trips[thunk.name]
        waits = entries + inside  # the last test ends the loop
    own = np.array([0, 0 if thunk.in_graph else waits])
    return own + sum(executed(part, trips, inside) for part in thunk.parts)


def count_inner_loops(thunk):
    return sum((part.kind == "While") + count_inner_loops(part) for part in thunk.parts)


def measured_trips(problem, options, algorithm, runs, samples):
    """The mean trips of each loop in a generation. The CPU's forms take the runs to evenly spread
    generations, and the accelerator's forms breed one more from each."""
    batch = functools.partial(
        moga.minimize_batch, problem, seeds=range(runs), algorithm=algorithm, progress=False
    )
    options = options.replace(max_stall_generations=GENERATIONS + 1)
    generations = ((np.arange(samples) + 0.5) * GENERATIONS / samples).astype(int).tolist()
    with tempfile.TemporaryDirectory() as folder:
        for generation in generations:
            batch(options.replace(max_generations=generation), checkpoint=f"{folder}/all")
            shutil.copy(f"{folder}/all", f"{folder}/{generation}")
        with as_an_accelerator(), named_loops(count=True) as trips:
            for generation in generations:
                batch(
                    options.replace(max_generations=generation + 1),
                    checkpoint=f"{folder}/{generation}",
                )
            jax.effects_barrier()
    bred = sum(trips[name] for name in _MAIN)
    return collections.defaultdict(float, {name: count / bred for name, count in trips.items()})
