"""Compile the driver's programs for an H100, and count what a generation executes. Compile the
CUDA kernels for several architectures too, and show what each needs.

That needs the gpu-check extra and a CUDA 13 toolkit. Nothing is run on any GPU.

The counts are for a mean generation. The trips of inner loops are counted on a CPU.
"""

import argparse
import contextlib
import sys
from pathlib import Path

import jax
from benchmarks import accelerator_counts as counts
from benchmarks import cuda_resources
from kit.cases import features

import moga_jax as moga
from moga_jax import problems

MOST_WAITS = {256: 8, 1: 40}  # in a generation of the JAX form, by its number of runs
MOST_KERNELS = 15  # in a generation of nsga2 on the CUDA kernels


def main_cases():
    nsga2, adaptive = moga.nsga2, moga.adaptive
    for algorithm, name, runs, size in (
        *((nsga2, name, 256, 100) for name in ("zdt1", "dtlz2", "tnk")),
        *((adaptive, name, 256, 100) for name in ("zdt1", "dtlz2")),
        *((nsga2, name, 1, 10_000) for name in ("zdt1", "dtlz2")),
    ):
        case = problems.get(name), moga.Options(population_size=size), algorithm, runs
        yield f"{algorithm.__name__}, {name.upper()}, {runs} x {size:,}", case


def count(name, case, form, is_main, arguments):
    """Print a row for one case. Gives the names of the limits that are passed."""
    with counts.with_cuda_kernels() if form == "CUDA" else contextlib.nullcontext():
        found, trips = counts.compiled(*case, arguments.keep), None
    loops = counts.count_inner_loops(found.generation)
    if is_main and loops and not arguments.compile_only:
        trips = counts.measured_trips(*case, samples=5 if case[3] > 1 else 2)
    kernels, waits = counts.executed(found.generation, trips)
    sizes = f"{found.memory / 1e6:.0f} | {found.estimate / 1e6:.0f}"
    print(f"| {name} | {kernels:.0f} | {loops} | {waits:.1f} | {sizes} |", flush=True)
    passed = {"the estimate": found.estimate < found.memory}
    if form == "JAX":
        passed["the estimate"] |= found.estimate > 2 * found.memory
        passed["the waits"] = is_main and waits > MOST_WAITS[case[3]]
    else:
        passed["the waits"] = waits > (case[2] is moga.nsga3)  # which calls cuSOLVER
        if is_main and case[2:] == (moga.nsga2, 256):
            passed["the kernels"] = kernels > MOST_KERNELS or loops > 0
    return [f"{name}: {limit}" for limit, is_passed in passed.items() if is_passed]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="only the cases whose names hold one of these")
    parser.add_argument("--compile-only", action="store_true", help="measure no trips")
    parser.add_argument("--keep", type=Path, help="a folder of findings, to spare compiling again")
    arguments = parser.parse_args()

    def is_wanted(name):
        return not arguments.names or any(word in name for word in arguments.names)

    # Once the plugin has looked for a device in vain, it no longer compiles.
    jax.config.update("jax_platforms", "cpu")
    print("Compiled for an H100, and not run. The trips of inner loops are measured on a CPU, over")
    print("250 generations, for the first cases. Elsewhere each counts once.")
    print("| Case | Kernels and copies | Inner loops | Host waits | Memory, MB | Estimate, MB |")
    faults, other_cases = [], [(name, (*case, 256)) for name, case in features().items()]
    for is_main, cases in ((True, main_cases()), (False, other_cases)):
        for name, case in cases:
            for form in ("CUDA", "JAX"):
                if is_wanted(title := f"{name}, {form}"):
                    faults += count(title, case, form, is_main, arguments)
    if is_wanted("architectures"):
        faults += cuda_resources.report(arguments.keep)
    sys.exit(f"Failed: {'; '.join(faults)}" if faults else 0)


if __name__ == "__main__":
    main()
