"""How fast the package is. With `on_cpu` a function times the CPU, and else the device."""

import contextlib
import functools
import subprocess
import sys
import time

import jax
import numpy as np
from jax import lax
from kit import cases
from kit.stopwatch import GENERATIONS, time_generations
from kit.supervisor import wait_for_turn

import moga_jax as moga

_OPTIONS = moga.Options(max_generations=GENERATIONS, max_stall_generations=None)
_MEASURED_RUNS = 16  # whose IGD is taken


def _place(on_cpu):
    return contextlib.nullcontext() if on_cpu else cases.on_the_device()


def median_igd(name, fronts):
    with cases.on_the_cpu():
        truth = moga.problems.true_front(name)
    return f"IGD {np.median([moga.igd(f, truth) for f in fronts[:_MEASURED_RUNS]]):.3g}"


def generation(name, runs, size, on_cpu):
    """One generation of so many runs side by side, in one compiled loop."""
    with _place(on_cpu):
        ga = moga.nsga2(moga.problems.get(name), _OPTIONS.replace(population_size=size))
        each = jax.vmap if runs > 1 else lambda function: function

        @each
        def step(state, key):
            return ga.step(state, jax.random.fold_in(key, state.generation + 1))

        def breed(states, keys, count):
            return lax.fori_loop(0, count, lambda _, states: step(states, keys), states)

        keys = jax.random.split(jax.random.key(0), (runs,) * (runs > 1))
        prepare, started = jax.jit(each(ga.prepare)).lower(keys).compile(), time.process_time()
        program = jax.jit(breed).lower(prepare.out_info, keys, 1).compile()
        compiling = time.process_time() - started
    wait_for_turn()
    states = program(prepare(keys), keys, 1)  # which evaluates the first population

    def advance(count):
        nonlocal states
        states = jax.block_until_ready(program(states, keys, count))

    text = time_generations(advance)
    f, rank = np.asarray(states.f).reshape(runs, size, -1), np.reshape(states.rank, (runs, size))
    fronts = [f[run][np.asarray(rank[run]) == 1] for run in range(min(runs, _MEASURED_RUNS))]
    return f"{text}; {median_igd(name, fronts)}; compiling {compiling:.0f} CPU s"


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


def first_result(on_cpu):
    """A new process to its first front of ZDT1, with imports and compilation."""
    code = f"moga.minimize(moga.problems.zdt1(), moga.Options(max_generations={GENERATIONS}))"
    if not on_cpu and jax.default_backend() == "cpu":
        code = f"from kit import cases\nwith cases.on_the_device(): {code}"
    wait_for_turn()
    started = time.perf_counter()
    subprocess.run([sys.executable, "-c", f"import moga_jax as moga\n{code}"], check=True)
    return f"{time.perf_counter() - started:.1f} s"
