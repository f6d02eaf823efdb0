"""What moga-jax does on a GPU or TPU.

With one, this checks its results against the CPU's, times it, and prints a report to send us.
Without one, it compiles the driver's programs for an H100 and counts what a generation executes.
That needs the gpu-check extra and a CUDA 13 toolkit, and nothing is run on any GPU.
"""

import argparse
import platform
import subprocess
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np

import moga_jax as moga
from moga_jax import problems

MOST_WAITS = {256: 8, 1: 40}  # in a generation of a main case, by its number of runs


def main_cases():
    for algorithm in (moga.nsga2, moga.adaptive):
        for name in ("zdt1", "dtlz2"):
            for runs, size in ((256, 100), (1, 10_000)):
                case = problems.get(name), moga.Options(population_size=size), algorithm, runs
                yield f"{algorithm.__name__}, {name.upper()}, {runs} x {size:,}", case


def part(v, key):
    mass = v["width"] * v["sheet"] * v["plies"] * v["wood"]
    path = jnp.abs(jnp.diff(v["order"])).sum() + jnp.log(v["gain"]) ** 2
    return {"mass": mass + 0.1 * jax.random.normal(key), "path": path / mass}, {"plies": v["plies"]}


def other_cases():
    """Several features share a case, since each takes half a minute to compile."""
    zdt1, rows = problems.zdt1(), np.random.default_rng(0).random((4, 30))
    typed = {
        "width": moga.Real(0.1, 5),
        "gain": moga.Real(1e-4, 1e2, log=True),
        "sheet": moga.Real(0.5, 4, step=0.25),
        "plies": moga.Integer(1, 12),
        "wood": moga.Categorical({"oak": 0.75, "ash": 0.68}),
        "order": moga.Permutation(8),
    }
    once, nsga2 = moga.Options(thinning="once"), moga.nsga2
    cases = {
        "float64, one cut, an archive, fronts recorded": (
            zdt1.replace(dtype="float64"),
            once.replace(archive_size=100, record_every=10),
            nsga2,
        ),
        "linear rows and integers": (
            zdt1.replace(A=rows, b=0.3 * rows.sum(1), integers=[28, 29]),
            once,
            nsga2,
        ),
        "adaptive with ineq and eq": (
            problems.tnk().replace(eq=lambda x: x[0] - x[1] ** 2),
            None,
            moga.adaptive,
        ),
        "typed variables, aux and noise": (
            moga.Problem(part, variables=typed, has_aux=True, stochastic=True),
            once,
            nsga2,
        ),
        "GradientSearch": (zdt1, once.replace(local_search=moga.GradientSearch()), nsga2),
        "nsga3": (problems.dtlz2(), None, moga.nsga3),
        "iterative thinning of five objectives": (problems.dtlz2(n_objectives=5), None, nsga2),
    }
    for name, case in cases.items():
        yield name, (*case, 256)


def without_a_device(names, measure):
    from benchmarks import accelerator_counts as counts

    print("Compiled for an H100, and not run. Trips are measured on a CPU, over 250 generations.")
    print("| Case | Kernels and copies | Host waits | Memory, MB | Estimate, MB | Trips |")
    faults = []
    for is_main, cases in ((True, main_cases()), (False, other_cases())):
        for name, case in cases:
            if names and not any(word in name for word in names):
                continue
            found, trips = counts.compiled(*case), None
            if is_main and measure:
                trips = counts.measured_trips(*case, samples=5 if case[3] > 1 else 2)
            kernels, waits = counts.executed(found.generation, trips)
            shown = ", ".join(f"{n[5:]} {t:.1f}" for n, t in (trips or {}).items()) or "one each"
            sizes = f"{found.memory / 1e6:.0f} | {found.estimate / 1e6:.0f}"
            print(f"| {name} | {kernels:.0f} | {waits:.1f} | {sizes} | {shown} |", flush=True)
            faults += [f"{name}: the estimate"] * (not 1 <= found.estimate / found.memory <= 2)
            faults += [f"{name}: the waits"] * (is_main and bool(waits > MOST_WAITS[case[3]]))
    return faults


def timed(case, generations):
    """The first call's seconds, the second's, and the runs."""
    problem, options, algorithm, runs = case
    options = (options or moga.Options()).replace(max_generations=generations)
    marks = [time.perf_counter()]
    for _ in range(2):
        batch = moga.minimize_batch(
            problem, options, seeds=range(runs), algorithm=algorithm, progress=False
        )
        marks.append(time.perf_counter())
    return *np.diff(marks), batch


def on_a_device(device, names, shrink=1):
    cpu, faults = jax.devices("cpu")[0], []
    print(f"moga-jax {moga.__version__}, JAX {jax.__version__}, Python {platform.python_version()}")
    print(
        f"{device.device_kind} ({device.client.platform_version}), against {platform.machine()} CPU"
    )
    for size in (200, 5000 // shrink):
        f, ranks = np.random.default_rng(0).integers(0, 50, (size, 3)).astype(np.float32), []
        for place in (device, cpu):
            with jax.default_device(place):
                ranks.append(np.asarray(moga.nondominated_rank(f)))
        faults += [f"the ranks of {size} points"] * (not np.array_equal(*ranks))
    print(
        "| Case | First call, s | Second call, s | On the CPU, s | Hypervolume against the CPU's |"
    )
    for name, (*rest, runs) in (*main_cases(), *other_cases()):
        if names and not any(word in name for word in names):
            continue
        case, found = (*rest, max(runs // shrink, 1)), []
        for place in (device, cpu):
            with jax.default_device(place):
                found.append(timed(case, 100))
        everyone = np.concatenate([run.f for *_, batch in found for run in batch])
        point = everyone.max(0) + 0.1 * np.ptp(everyone, axis=0)
        here, there = (
            np.median([moga.hypervolume(run.f, point) for run in batch]) for *_, batch in found
        )
        seconds = " | ".join(f"{s:.2f}" for s in (*found[0][:2], found[1][1]))
        print(f"| {name} | {seconds} | {here / there:.3f} |", flush=True)
        faults += [f"{name}: the fronts"] * bool(here < 0.97 * there)
    return faults


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="only the cases whose names hold one of these")
    parser.add_argument("--compile-only", action="store_true", help="measure no trips")
    arguments = parser.parse_args()
    # Once the plugin has looked for a device in vain, it no longer compiles.
    probe = [sys.executable, "-c", "import jax; print(jax.default_backend())"]
    if subprocess.run(probe, capture_output=True, text=True).stdout.strip() in ("cpu", ""):
        jax.config.update("jax_platforms", "cpu")
        faults = without_a_device(arguments.names, not arguments.compile_only)
    else:
        faults = on_a_device(jax.devices()[0], arguments.names)
    sys.exit(f"Failed: {'; '.join(faults)}" if faults else 0)


if __name__ == "__main__":
    main()
