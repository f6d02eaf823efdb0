"""Compile the driver's programs for an H100, and count what a generation executes.

That needs the gpu-check extra and a CUDA 13 toolkit. Nothing is run on any GPU.
"""

import argparse
import sys
from pathlib import Path

import jax
from benchmarks import accelerator_counts as counts
from kit.cases import features

import moga_jax as moga
from moga_jax import problems

MOST_WAITS = {256: 8, 1: 40}  # in a generation of a main case, by its number of runs


def main_cases():
    for algorithm in (moga.nsga2, moga.adaptive):
        for name in ("zdt1", "dtlz2"):
            for runs, size in ((256, 100), (1, 10_000)):
                case = problems.get(name), moga.Options(population_size=size), algorithm, runs
                yield f"{algorithm.__name__}, {name.upper()}, {runs} x {size:,}", case


def count(names, measure, keep):
    """Print a row for each case. Gives the names of the limits that are passed."""
    other_cases = ((name, (*case, 256)) for name, case in features().items())
    print("Compiled for an H100, and not run. Trips are measured on a CPU, over 250 generations.")
    print("| Case | Kernels and copies | Host waits | Memory, MB | Estimate, MB | Trips |")
    faults = []
    for is_main, cases in ((True, main_cases()), (False, other_cases)):
        for name, case in cases:
            if names and not any(word in name for word in names):
                continue
            found, trips = counts.compiled(*case, keep), None
            if is_main and measure:
                trips = counts.measured_trips(*case, samples=5 if case[3] > 1 else 2)
            kernels, waits = counts.executed(found.generation, trips)
            shown = ", ".join(f"{n[5:]} {t:.1f}" for n, t in (trips or {}).items()) or "one each"
            sizes = f"{found.memory / 1e6:.0f} | {found.estimate / 1e6:.0f}"
            print(f"| {name} | {kernels:.0f} | {waits:.1f} | {sizes} | {shown} |", flush=True)
            faults += [f"{name}: the estimate"] * (not 1 <= found.estimate / found.memory <= 2)
            faults += [f"{name}: the waits"] * (is_main and bool(waits > MOST_WAITS[case[3]]))
    return faults


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="only the cases whose names hold one of these")
    parser.add_argument("--compile-only", action="store_true", help="measure no trips")
    parser.add_argument("--keep", type=Path, help="a folder of findings, to spare compiling again")
    arguments = parser.parse_args()
    # Once the plugin has looked for a device in vain, it no longer compiles.
    jax.config.update("jax_platforms", "cpu")
    faults = count(arguments.names, not arguments.compile_only, arguments.keep)
    sys.exit(f"Failed: {'; '.join(faults)}" if faults else 0)


if __name__ == "__main__":
    main()
