"""Estimating the memory of a call, and refusing one that cannot fit.

The estimate is for the machine, container or accelerator, and cannot know what else is running.
"""

from collections.abc import Iterable, Mapping

import jax

from moga_jax.backend import machine
from moga_jax.backend.xla import get_platform
from moga_jax.engine.algorithm import count_workspace
from moga_jax.engine.task import Task
from moga_jax.evaluation.calls import evaluate
from moga_jax.evaluation.programs import set_precision
from moga_jax.kernels import native
from moga_jax.kernels.survival.fronts import MOST_FOR_A_MATRIX, MOST_FOR_BITS
from moga_jax.model import INT_MAX
from moga_jax.model.limits import format_gigabytes
from moga_jax.results import history

_LIBRARIES = 400e6  # JAX, its compiler and one program


def _find_device_memory() -> float:
    """Return the bytes that runs may use on the default device."""
    chosen = jax.config.jax_default_device
    device = chosen if not isinstance(chosen, str | None) else jax.local_devices(backend=chosen)[0]
    stats = None if get_platform() == "cpu" else device.memory_stats()
    return (stats or {}).get("bytes_limit", machine.find_memory_limit() - _LIBRARIES)


def _count_members(task: Task) -> int:
    """Count the rows of a task's population and archive together."""
    return task.options.population_size + (task.options.archive_size or 0)


def _find_largest_size(task: Task) -> int:
    """Return the larger of a task's population size and archive size."""
    return max(task.options.population_size, task.options.archive_size or 0)


def estimate_run_bytes(task: Task) -> float:
    """Estimate the bytes of one run while it is under way.

    The factors lie above what XLA reports.
    """
    problem, options = task.problem, task.options
    n, values = problem.n_var, sum(task.score_widths)
    linear = sum(len(b) for b in (problem.b, problem.b_eq) if b is not None)
    slopes, pool = values * n * (options.local_search is not None), 2 * _find_largest_size(task)
    numbers = 6 * task.aux_width + linear * (n + 3 * linear)
    if get_platform() == "cpu" and native.get_instructions():
        numbers, pairs = numbers + 14 * n + 12 * values + 120 + 4 * slopes, 0.0
    elif pool <= MOST_FOR_BITS:
        numbers += 7 * n + 8 * values + 40 + 2 * slopes
        pairs = pool**2 * (1.5 if pool <= MOST_FOR_A_MATRIX else 3 / 8)
    else:
        numbers, pairs = numbers + 14 * n + 12 * values + 280 + 4 * slopes, 0
    if pairs:
        pairs += count_workspace(task.algorithm, problem, options) * problem.dtype.itemsize
    rings = (history.MOST_GENERATIONS + 6 * task.score_widths[0]) * (4 + task.score_widths[0])
    if options.record_every is not None:
        rings += (
            history.count_front_slots(options) * _find_largest_size(task) * task.score_widths[0]
        )
    own = task.programs.compute_once(
        ("function", task.shape_key), lambda: _estimate_function_bytes(task)
    )
    return (_count_members(task) * numbers + rings) * problem.dtype.itemsize + pairs + own


def count_data_bytes(tasks: Iterable[Task]) -> float:
    """Count the bytes of the problems' `args`, of which the device has each array once."""
    leaves = jax.tree.leaves([task.inputs[0].args for task in tasks])
    return sum({id(leaf): leaf.nbytes for leaf in leaves}.values())


def _estimate_function_bytes(task: Task) -> float:
    """Estimate the bytes that the user's functions need to evaluate a population."""
    bound = task.largest_array * task.problem.dtype.itemsize
    if bound < _find_device_memory() / 64:
        return bound
    # Fusion may never store so large an array, and only the compiler knows.
    x = jax.ShapeDtypeStruct((task.options.population_size, task.problem.n_var), task.problem.dtype)
    with set_precision(task.problem):
        compiled = task.programs.jit(evaluate).jitted.lower(task.problem, x).compile()
    return getattr(compiled.memory_analysis(), "temp_size_in_bytes", 0)


def estimate_result_bytes(task: Task) -> float:
    """Estimate the bytes of one run's result, with its history and records."""
    options, m = task.options, task.score_widths[0]
    # A run that may converge is taken to do so.
    open_ended = options.max_stall_generations < INT_MAX or task.max_time < INT_MAX
    generations = min(
        int(options.max_generations), int(options.max_evaluations) // options.population_size
    )
    generations = (
        min(generations, 250) if open_ended or options.max_generations == INT_MAX else generations
    )
    numbers = _count_members(task) * (2 * task.problem.n_var + m + sum(task.score_widths) + 3)
    numbers += _count_members(task) * task.aux_width
    if options.record_every is not None:
        numbers += (generations // int(options.record_every) + 2) * _count_members(task) * m
    if task.keeps:
        each = task.problem.n_var + sum(task.score_widths) + task.aux_width + 1
        numbers += (generations + 1) * options.population_size * each
    return (numbers + generations * (m + 4)) * task.problem.dtype.itemsize + 4000


def count_concurrent_runs(task: Task, own_data: bool = False) -> int:
    """Count the runs that fit side by side, with half of the memory left for their results.

    With `own_data`, each has a copy of its `args` in the group.
    """
    data = count_data_bytes([task])
    return max(
        1, int((_find_device_memory() - data) / 2 / (estimate_run_bytes(task) + own_data * data))
    )


def check(runs: Mapping[Task, int], checkpoint: bool) -> None:
    """Raise an error if one run, or all the results, cannot fit.

    `runs` says how often each task runs.
    """
    tasks = [task for task in runs if not task.contradiction]
    if not tasks:
        return
    largest = max(tasks, key=estimate_run_bytes)
    if (working := estimate_run_bytes(largest) + count_data_bytes(tasks)) > _find_device_memory():
        size = (
            "archive_size"
            if _find_largest_size(largest) > largest.options.population_size
            else "population_size"
        )
        raise ValueError(
            f"One run with {size}={_find_largest_size(largest):,} and "
            f"{largest.problem.n_var:,} variables needs about {format_gigabytes(working)} of "
            f"memory, but there is {format_gigabytes(_find_device_memory())}. Lower {size}, or "
            f"make the arrays in fun and args smaller."
        )
    # A checkpoint holds each run's last state beside its result.
    results = sum(estimate_result_bytes(task) * runs[task] for task in tasks) * (
        2 if checkpoint else 1
    )
    if (
        results + _LIBRARIES + (working if get_platform() == "cpu" else 0)
        > machine.find_memory_limit()
    ):
        recorded = any(task.keeps or task.options.record_every is not None for task in tasks)
        raise ValueError(
            f"{sum(runs.values()):,} runs and their results need about "
            f"{format_gigabytes(results + working + _LIBRARIES)} of memory, but there is "
            f"{format_gigabytes(machine.find_memory_limit())}. Pass fewer seeds at a time, or "
            "lower population_size."
            + " keep_evaluations and record_every take memory for each generation."
            * recorded
        )
