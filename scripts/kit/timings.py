"""How fast the package is. With `on_cpu` a function times the CPU, and else the device."""

import contextlib
import functools
import subprocess
import sys
import time

import jax
import numpy as np
from kit import cases
from kit.stopwatch import GENERATIONS, time_generations
from kit.supervisor import wait_for_turn

import moga_jax as moga
from moga_jax.engine.task import Task
from moga_jax.evaluation.programs import set_precision
from moga_jax.results.runs import Run
from moga_jax.run.driver import steps
from moga_jax.run.driver.clock import Stopwatch
from moga_jax.run.driver.devices import Placement, find_shared_leaves
from moga_jax.run.driver.groups import Group

_OPTIONS = moga.Options(max_generations=GENERATIONS, max_stall_generations=None)
_MEASURED_RUNS = 16  # whose IGD is taken


def _place(on_cpu):
    return contextlib.nullcontext() if on_cpu else cases.on_the_device()


def median_igd(name, fronts):
    with cases.on_the_cpu():
        truth = moga.problems.true_front(name)
    return f"IGD {np.median([moga.igd(f, truth) for f in fronts[:_MEASURED_RUNS]]):.3g}"


def generation(name, runs, size, on_cpu):
    """One generation of so many runs side by side, in the loop that `minimize_batch` compiles."""
    problem, options = moga.problems.get(name), _OPTIONS.replace(population_size=size)
    with _place(on_cpu), set_precision(problem):
        task = Task.create(problem, options, moga.nsga2)
        placement = Placement(runs, shared=find_shared_leaves([task]) if runs > 1 else None)
        group = Group(
            [Run(task, np.uint32([0, seed])) for seed in range(runs)], placement, Stopwatch()
        )
        started = time.process_time()
        group.compile()
        compiling = time.process_time() - started
        group.start()
        wait_for_turn()
        return f"{_time_chunks(name, group)}; compiling {compiling:.0f} CPU s"


def _time_chunks(name, group):
    states, last = group._state, -1
    lead, size = states.generation.shape, group.task.options.population_size

    def advance(count):
        nonlocal states, last
        last += count
        until = np.full(lead, last, np.int32)
        states = jax.block_until_ready(group._call(steps.run_chunk, group._keys, states, until))[0]

    advance(1)  # which evaluates the first population
    text = time_generations(advance)
    rank = np.reshape(states.rank, (-1, size))
    f = np.asarray(states.f).reshape(*rank.shape, -1)
    fronts = [f[run][np.asarray(rank[run]) == 1] for run in range(min(len(f), _MEASURED_RUNS))]
    return f"{text}; {median_igd(name, fronts)}"


def _time_warm(call, **short):
    """Compile `call` with `short` arguments, and then time it with its own."""
    call(**short)
    wait_for_turn()
    started = time.perf_counter()
    found = call()
    return time.perf_counter() - started, found


def batch(name, runs, size, on_cpu):
    """A warm `minimize_batch`, from the call to the fronts."""
    problem, options = moga.problems.get(name), _OPTIONS.replace(population_size=size)
    call = functools.partial(
        moga.minimize_batch, problem, options=options, seeds=range(runs), progress=False
    )
    with _place(on_cpu):
        seconds, found = _time_warm(call, options=options.replace(max_generations=1))
    each = f"{seconds / GENERATIONS * 1e6:,.0f} µs a generation"
    return f"{seconds:.2f} s, or {each}; {median_igd(name, [run.f for run in found])}"


def sweep(seeds, on_cpu):
    """A warm sweep of ZDT1 over two population sizes and four fractions."""
    axes = {"population_size": [50, 100], "pareto_fraction": [0.2, 0.35, 0.7, 1]}
    call = functools.partial(
        moga.sweep,
        moga.problems.zdt1(),
        options=_OPTIONS,
        seeds=range(seeds),
        progress=False,
        **axes,
    )
    with _place(on_cpu):
        seconds, study = _time_warm(call, options=_OPTIONS.replace(max_generations=1))
    return f"{len(study.runs)} runs in {seconds:.2f} s"


_FIRST = """
import time, moga_jax as moga
from kit import cases
started = time.perf_counter()
with cases.{place}():
    options = moga.Options(max_generations={generations})
    moga.minimize_batch(moga.problems.zdt1(), options, seeds=range({seeds}), progress=False)
print(time.perf_counter() - started)
"""


def first_result(seeds, on_cpu):
    """A new process to its first fronts of ZDT1, with compilation and the start of the device."""
    place = "on_the_cpu" if on_cpu else "on_the_device"
    code = _FIRST.format(place=place, generations=GENERATIONS, seeds=seeds)
    wait_for_turn()
    started = time.perf_counter()
    after_import = float(subprocess.check_output([sys.executable, "-c", code]).split()[-1])
    whole = time.perf_counter() - started
    return f"{seeds:,} seeds in {after_import:.1f} s from the import, and {whole:.1f} s in all"
