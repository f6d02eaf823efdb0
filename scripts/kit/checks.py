"""Whether the device gives right answers. Each function raises if it does not."""

import functools
import operator
import subprocess
import sys

import jax
import numpy as np
from kit import cases, cuda_pools, pools
from scipy import stats

import moga_jax as moga
from moga_jax.evaluation.calls import evaluate
from moga_jax.evaluation.programs import set_precision
from moga_jax.kernels.cuda import driver, source

_POOLS = 40


def kernels(group):
    """Run each kernel of a group on the device, and its definition on the CPU."""
    faults, names = [], set()
    for kernel, make, compare in pools.GROUPS[group]:
        dtype = np.float64 if "float64" in group else np.float32
        count = 1 if compare is pools.assert_alike else _POOLS
        names.add(kernel.name)
        with jax.enable_x64(dtype == np.float64):
            wrong = _count_wrong(kernel, [make(seed, dtype) for seed in range(count)], compare)
        faults += [f"{kernel.name} on {wrong} of {count} pools"] * (wrong > 0)
    assert not faults, f"they differ: {', '.join(faults)}"
    return f"{', '.join(sorted(names))} as defined"


def _count_wrong(kernel, calls, compare):
    own, definition = (
        jax.jit(functools.partial(form, **calls[0].settings))
        for form in (kernel, kernel.definition)
    )
    found = [jax.device_get(own(*call.arrays)) for call in calls]
    with cases.on_the_cpu():
        defined = [jax.device_get(definition(*call.arrays)) for call in calls]
    return _count_differences(kernel.name, compare, defined, found)


def _count_differences(name, compare, defined, found):
    wrong = 0
    for seed, pair in enumerate(zip(defined, found, strict=True)):
        try:
            compare(*pair)
        except AssertionError as error:
            print(f"{name}, pool {seed}: {error}")
            wrong += 1
    return wrong


def cuda_kernels(group, count=_POOLS):
    """Run each CUDA kernel of a group on many pools side by side, and its definition on the CPU."""
    faults = []
    for name in cuda_pools.GROUPS[group]:
        case = cuda_pools.CASES[name]
        calls = [case.draw(seed) for seed in range(count)]
        arrays = jax.tree.map(lambda *rows: np.stack(rows), *(call.arrays for call in calls))
        with cases.on_the_device(), case.precision():
            program = jax.jit(jax.vmap(functools.partial(case.kernel, **calls[0].settings)))
            assert driver.TARGET in program.lower(*arrays).as_text(), f"{name} took the JAX form"
            found = jax.device_get(program(*arrays))
        rows = (jax.tree.map(operator.itemgetter(i), found) for i in range(count))
        wrong = _count_differences(name, case.compare, map(case.define, calls), rows)
        faults += [f"{name} on {wrong} of {count} pools"] * (wrong > 0)
    assert not faults, f"they differ: {'; '.join(faults)}"
    return f"{len(cuda_pools.GROUPS[group])} shapes as defined"


def sanitize(tool):
    """Run the CUDA kernels under one tool of NVIDIA's compute-sanitizer."""
    groups = "survival", "breeding", "stop"
    code = f"from kit import checks\nfor group in {groups}: checks.cuda_kernels(group, 3)"
    flags = (
        f"--tool={tool} --error-exitcode=9 --report-api-errors=no --kernel-name=kns={source.ENTRY}"
    )
    subprocess.run(["compute-sanitizer", *flags.split(), sys.executable, "-c", code], check=True)
    return "nothing found"


def fronts(case, seeds):
    """Run a batch twice on the device, and compare its fronts with the CPU's."""
    problem, options, algorithm = cases.short_run(case)
    batch = functools.partial(
        moga.minimize_batch,
        problem,
        options,
        seeds=range(seeds),
        algorithm=algorithm,
        progress=False,
    )
    with cases.on_the_device():
        runs, again = batch(), batch()
    with cases.on_the_cpu():
        theirs = batch()
        if not problem.stochastic:
            assert_true_scores(problem, runs)
    for run in runs:
        assert run.exitflag >= 0 and run.f.dtype == problem.dtype, run.message
        assert problem.stochastic or len(cases.nondominated(run.f)) == len(run.f), (
            "dominated points"
        )
    best = cases.nondominated(np.concatenate([run.f for run in (*runs, *theirs)]))
    scale = np.where(np.ptp(best, axis=0) > 0, np.ptp(best, axis=0), 1)
    here, there = ([moga.igd(run.f / scale, best / scale) for run in b] for b in (runs, theirs))
    text = f"IGD {np.median(here):.3g}, and on the CPU {np.median(there):.3g}"
    # The two draw different numbers, so only a gap that chance does not explain counts.
    chance = stats.mannwhitneyu(here, there, alternative="greater").pvalue
    assert chance > 1e-3 or np.median(here) < 1.1 * np.median(there), text
    for first, second in zip(runs, again, strict=True):
        same = np.array_equal(first.x, second.x) and np.array_equal(first.f, second.f)
        assert same, f"a seed does not repeat; {text}"
    return f"{text}; seeds repeat"


def assert_true_scores(problem, runs):
    x, f = (np.concatenate([getattr(run, name) for run in runs]) for name in "xf")
    with set_precision(problem):
        expected = jax.jit(evaluate)(problem, x).f
    tolerance = 500 * np.finfo(f.dtype).eps
    np.testing.assert_allclose(f, expected, tolerance, tolerance, err_msg="f is not fun(x)")
