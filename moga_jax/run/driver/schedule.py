"""Which runs advance together, and on which thread."""

import concurrent.futures
from collections.abc import Callable, Hashable, Iterator, Sequence

from moga_jax.backend import machine, threads
from moga_jax.evaluation.programs import set_precision
from moga_jax.results.result import make_empty_result
from moga_jax.results.runs import Run
from moga_jax.run.driver import clock, devices, memory
from moga_jax.run.driver.clock import Stopwatch
from moga_jax.run.driver.devices import Placement
from moga_jax.run.driver.loop import Driver

_GRACE_SECONDS = 0.6  # for the chunks under way at an interruption

Share = tuple[list[Run], Placement]  # what one thread takes to its end


def run_all(driver: Driver, runs: Sequence[Run]) -> None:
    """Group runs by their shape, and take them all to their ends, on threads where that is safe."""
    by_shape: dict[Hashable, list[Run]] = {}
    for run in runs:
        task, at = run.task, run.snapshot
        clock.check_limits(run)
        if task.contradiction:
            found = make_empty_result(task.contradiction, task.problem, task.count_objectives())
            driver.results[run.index] = found
        elif at and run.ending and (at.final or not task.finishes):
            driver.bar.update(run)
            driver.collect(run)
        else:
            by_shape.setdefault(task.shape_key, []).append(run)
    serial, parallel, firsts = list[Share](), list[Share](), list[Share]()
    for alike in by_shape.values():
        in_order = alike[0].task.in_python  # which need not be thread-safe
        # A callback may give each run other options.
        shares = _divide_runs(alike, one_by_one=in_order or driver.callback is not None)
        (serial if in_order or (driver.callback and len(runs) == 1) else parallel).extend(shares)
        firsts.append(shares[0])
    _drive_on_threads(driver, serial, parallel, firsts)


def _divide_runs(alike: list[Run], one_by_one: bool) -> list[Share]:
    """Divide runs of one shape into the shares that threads take, each with its placement."""
    first = alike[0].task
    own_data = memory.count_data_bytes({run.task for run in alike}) > memory.count_data_bytes(
        [first]
    )
    placement = Placement() if one_by_one else devices.choose_placement(first, len(alike), own_data)
    if placement.runs_per_device > 1:
        placement = placement._replace(shared=devices.find_shared_leaves(run.task for run in alike))
        # Gradient generations and what follows the last one are slow, so those runs keep in step.
        if not first.finishes:
            return [(alike, placement)]
    width = placement.width
    return [(alike[i : i + width], placement) for i in range(0, len(alike), width)]


def _drive_on_threads(
    driver: Driver, serial: list[Share], parallel: list[Share], firsts: list[Share]
) -> None:
    """Drive the `parallel` shares on workers and the `serial` ones here, while later shapes
    compile."""

    def process_shares(
        shares: Iterator[Share], action: Callable[[list[Run], Placement], object]
    ) -> None:
        """Apply `action` to one share of the runs after another, until the driver halts."""
        for runs, placement in shares:
            if driver.halt.is_set():
                return
            with set_precision(runs[0].task.problem):
                action(runs, placement)

    def compile_ahead(runs: list[Run], placement: Placement) -> None:
        driver.make_group(runs[: placement.width], placement, Stopwatch())

    workers, ahead, waiting = [], iter(firsts[1:]), iter(parallel)
    try:
        for _ in range(min(len(firsts) - 1, max(machine.count_cores() - 1, 1))):
            threads.start_thread(lambda: process_shares(ahead, compile_ahead))
        counts = (devices.count_threads(runs[0].task, placement) for runs, placement in firsts)
        for _ in range(min([len(parallel), *counts])):
            workers.append(threads.start_thread(lambda: process_shares(waiting, driver.drive)))
        driver.caller.serve(workers, driver.bar.refresh)
        process_shares(iter(serial), driver.drive)
    except BaseException:
        driver.halt.set()
        concurrent.futures.wait(workers, _GRACE_SECONDS)
        raise
