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
        shares = _shares(alike, one_by_one=in_order or driver.callback is not None)
        (serial if in_order or (driver.callback and len(runs) == 1) else parallel).extend(shares)
        firsts.append(shares[0])
    _on_threads(driver, serial, parallel, firsts)


def _shares(alike: list[Run], one_by_one: bool) -> list[Share]:
    first = alike[0].task
    own_data = memory.for_data({run.task for run in alike}) > memory.for_data([first])
    placement = Placement() if one_by_one else devices.placement(first, len(alike), own_data)
    if placement.runs_per_device > 1:
        placement = placement._replace(shared=devices.shared_leaves(run.task for run in alike))
        # Gradient generations and what follows the last one are dear, so those runs keep in step.
        if not first.finishes:
            return [(alike, placement)]
    width = placement.width
    return [(alike[i : i + width], placement) for i in range(0, len(alike), width)]


def _on_threads(
    driver: Driver, serial: list[Share], parallel: list[Share], firsts: list[Share]
) -> None:
    """Workers take the shares in order, while other threads compile the shapes that are to come."""

    def work(shares: Iterator[Share], action: Callable[[list[Run], Placement], object]) -> None:
        for runs, placement in shares:
            if driver.halt.is_set():
                return
            with set_precision(runs[0].task.problem):
                action(runs, placement)

    def compile_ahead(runs: list[Run], placement: Placement) -> None:
        driver.compiled(runs[: placement.width], placement, Stopwatch())

    workers, ahead, waiting = [], iter(firsts[1:]), iter(parallel)
    try:
        for _ in range(min(len(firsts) - 1, max(machine.count_cores() - 1, 1))):
            threads.start_thread(lambda: work(ahead, compile_ahead))
        counts = (devices.threads(runs[0].task, placement) for runs, placement in firsts)
        for _ in range(min([len(parallel), *counts])):
            workers.append(threads.start_thread(lambda: work(waiting, driver.drive)))
        driver.caller.serve(workers, driver.bar.refresh)
        work(iter(serial), driver.drive)
    except BaseException:
        driver.halt.set()
        concurrent.futures.wait(workers, _GRACE_SECONDS)
        raise
