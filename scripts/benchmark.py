"""Time moga-jax beside genoxide, pygmo and pymoo. Run it with nothing else running.

    pip install ".[bench]" && python scripts/benchmark.py [part ...]

Rounds alternate between the libraries, and each figure is the median over the rounds, because a
shared machine changes speed from one minute to the next. Warm, moga-jax runs with
thinning="once", like the peers, and the rows named "iterative" are its default. First calls use
the default.
"""

import argparse
import collections
import functools
import json
import multiprocessing
import os
import platform
import resource
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from importlib.metadata import version
from pathlib import Path
from statistics import median
from unittest import mock

import peers

CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
THINNINGS = ("once", "iterative")
LARGE_GENERATIONS = 30
RATIOS = collections.defaultdict(dict)  # speed against genoxide, for the chart
SETTINGS = {
    "population_size": peers.POPULATION,
    "max_generations": peers.GENERATIONS,
    "max_stall_generations": None,
    "thinning": "once",
}


def ours(name, seeds, algorithm="nsga2", **changes):
    import moga_jax as moga

    options = moga.Options(**SETTINGS | changes)
    problem, algorithm = moga.problems.get(name), getattr(moga, algorithm)
    runs = moga.minimize_batch(problem, options, seeds=seeds, algorithm=algorithm, progress=False)
    return [run.f for run in runs]


def ours_once(name, seed, **changes):
    import moga_jax as moga

    options = moga.Options(**SETTINGS | changes)
    return moga.minimize(moga.problems.get(name), options, seed=seed, progress=False).f


def race(contestants, rounds):
    """Each contestant's median seconds, and its last answer."""
    seconds, answers = {name: [] for name in contestants}, {}
    for _ in range(rounds):
        for name, work in contestants.items():
            start = time.perf_counter()
            answers[name] = work()
            seconds[name].append(time.perf_counter() - start)
    return {name: median(times) for name, times in seconds.items()}, answers


def new_process(code, cache=None):
    environment = {name: value for name, value in os.environ.items() if "CACHE" not in name}
    environment["MOGA_JAX_CACHE"] = cache or os.environ["MOGA_JAX_CACHE"]
    command = [sys.executable, "-c", code]
    return subprocess.check_output(command, cwd=Path(__file__).parent, env=environment, text=True)


def show(seconds, peer):
    for name, value in seconds.items():
        print(f"  {name:14}{value:8.2f} s {value / seconds[peer]:6.2f} x {peer}'s time")


def cold(arguments):
    print("\nA new process to its first ZDT1 result, imports and compilation included")
    settings = SETTINGS | {"thinning": "iterative"}
    run = f"import moga_jax as m; m.minimize(m.problems.zdt1(), m.Options(**{settings}))"
    new_process(run)
    with tempfile.TemporaryDirectory() as folder:
        contestants = {
            "engine cached": functools.partial(new_process, run),
            "empty cache": lambda: new_process(run, tempfile.mkdtemp(dir=folder)),
            "pymoo": functools.partial(new_process, "import peers; peers.pymoo('zdt1', 0)"),
            "import jax": functools.partial(new_process, "import jax"),
        }
        show(race(contestants, arguments.rounds)[0], "pymoo")


def edited(arguments):
    import moga_jax as moga

    zdt1, options = moga.problems.zdt1(), moga.Options(**SETTINGS | {"thinning": "iterative"})
    sizes, fractions, count = [50, 100, 150, 200], [0.35, 1.0], arguments.seeds

    def new():
        return zdt1.replace(fun=lambda x: zdt1.fun(x))

    def sweep():
        moga.sweep(
            new(), options, seeds=range(20), population_size=sizes, pareto_fraction=fractions
        )

    def peer_sweep():
        for size in sizes * len(fractions):  # genoxide has no ParetoFraction
            spread_over(threads, functools.partial(peers.genoxide, population=size), "zdt1", 20)

    moga.sweep(new(), options.replace(max_generations=0), seeds=[0], population_size=sizes)
    peers.pymoo("zdt1", 0)
    with ThreadPoolExecutor(CORES) as threads:
        for title, work, peer, theirs in (
            (
                "one run",
                lambda: moga.minimize(new(), options),
                "pymoo",
                lambda: peers.pymoo("zdt1", 0),
            ),
            (
                f"{count} seeds",
                lambda: moga.minimize_batch(new(), options, seeds=range(count)),
                "genoxide",
                lambda: spread_over(threads, peers.genoxide, "zdt1", count),
            ),
            ("4 sizes x 2 fractions x 20 seeds", sweep, "genoxide", peer_sweep),
        ):
            print(f"\nZDT1 as a function never seen before, the engine cached: {title}")
            show(race({"moga-jax": work, peer: theirs}, arguments.rounds)[0], peer)


def rows(arguments):
    import numpy as np

    import moga_jax as moga

    print("\nZDT1 under random linear rows, 4 seeds of 50 generations, warm")
    options, rng, contestants = (
        moga.Options(**SETTINGS | {"max_generations": 50}),
        np.random.default_rng(0),
        {},
    )
    for count in (16, 160):
        A = rng.normal(size=(count, 30))
        problem = moga.problems.zdt1().replace(
            A=A, b=A @ rng.uniform(0.2, 0.5, 30) + rng.uniform(0.3, 1, count)
        )
        moga.minimize(problem, options.replace(max_generations=0))
        contestants[f"{count} rows"] = functools.partial(
            moga.minimize_batch, problem, options, seeds=range(4)
        )
    show(race(contestants, arguments.rounds)[0], "16 rows")


def warm_up(work):
    """Compile the single loop now, which long or repeated work gets by itself after some
    seconds."""
    from moga_jax.run.driver import fusion

    with mock.patch.object(fusion, "IN_ALL", 0):
        work()


def peak_megabytes():
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (2**20 if sys.platform == "darwin" else 2**10)


def many_seeds(thinning):
    """A block of 4,096 seeds takes so long that those of 256 are timed before and after it."""
    few, many = (
        {"": functools.partial(ours, "zdt1", range(n), thinning=thinning)} for n in (256, 4096)
    )
    warm_up(few[""])
    small = peak_megabytes()
    before, whole, after = (
        race(work, rounds)[0][""] for work, rounds in ((few, 3), (many, 1), (few, 3))
    )
    print(
        f"  {thinning:10}{8 * (before + after) / whole:6.2f} x the throughput of 256; "
        f"peak {small:.0f} MB for 256, {peak_megabytes():.0f} MB for 4,096"
    )


def seeds(arguments):
    print("\nZDT1, 4,096 seeds, warm")
    for thinning in THINNINGS:
        print(new_process(f"import benchmark; benchmark.many_seeds({thinning!r})"), end="")


def one_size(name, size, rounds):
    """Prints, as JSON, each contestant's milliseconds a generation, and the peak memory."""
    settings = {"population_size": size, "max_generations": LARGE_GENERATIONS}
    contestants = {
        t: functools.partial(ours_once, name, 0, thinning=t, **settings) for t in THINNINGS
    }
    for work in contestants.values():
        work(max_generations=1)
    contestants["genoxide"] = functools.partial(peers.genoxide, name, 0, size, LARGE_GENERATIONS)
    seconds, _ = race(contestants, rounds)
    each = {label: value / (LARGE_GENERATIONS + 1) * 1e3 for label, value in seconds.items()}
    print(json.dumps([each, peak_megabytes()]))


def large(arguments):
    for name, sizes in {"zdt1": (1000, 10_000, 100_000), "dtlz2": (1000, 10_000)}.items():
        print(f"\n{name}, one run of {LARGE_GENERATIONS} generations, warm: ms a generation")
        smaller = None
        for size in sizes:
            rounds = arguments.rounds * (5 if size == 1000 else 1)
            code = f"import benchmark; benchmark.one_size({name!r}, {size}, {rounds})"
            each, megabytes = json.loads(new_process(code))
            cells = [
                f"{t} {each[t]:.1f} ({each[t] / each['genoxide']:.2f} x genoxide's time"
                + (f", {each[t] / smaller[t]:.1f} x the size before)" if smaller else ")")
                for t in THINNINGS
            ]
            cells = [f"genoxide {each['genoxide']:.1f}", *cells, f"{megabytes:.0f} MB"]
            print(f"  {size:7,}: {'; '.join(cells)}")
            smaller = each
            for t in THINNINGS:
                RATIOS[f"{name.upper()}, population {size:,}"][t] = each["genoxide"] / each[t]


def spread_over(pool, peer, name, count):
    return list(pool.map(functools.partial(peer, name), range(count)))


def batch(arguments):
    import moga_jax as moga

    # genoxide releases the GIL; the other two need processes. Being slow, they get fewer seeds.
    threads = ThreadPoolExecutor(CORES)
    processes = ProcessPoolExecutor(CORES, multiprocessing.get_context("spawn"))
    count = arguments.seeds
    plans = {
        "genoxide": (threads, peers.genoxide, count),
        "pygmo": (processes, peers.pygmo, min(count, 8 * CORES)),
        "pymoo": (processes, peers.pymoo, min(count, 2 * CORES)),
    }
    with threads, processes:
        for name in peers.VARIABLES:
            print(f"\n{name}, many seeds, {CORES} cores, warm")
            contestants = {
                "moga-jax": functools.partial(ours, name, range(arguments.seeds)),
                "  iterative": functools.partial(
                    ours, name, range(arguments.seeds), thinning="iterative"
                ),
            }
            if name == "zdt1":
                contestants["  adaptive"] = functools.partial(
                    ours, name, range(arguments.seeds // 4), "adaptive", thinning="iterative"
                )
            for work in contestants.values():
                warm_up(functools.partial(work.func, name, [0], *work.args[2:], **work.keywords))
            for label, (pool, peer, count) in plans.items():
                spread_over(pool, peer, name, CORES)
                contestants[label] = functools.partial(spread_over, pool, peer, name, count)
            seconds, fronts = race(contestants, arguments.rounds)
            each = {label: seconds[label] / len(fronts[label]) for label in seconds}
            for t, label in zip(THINNINGS, contestants, strict=False):
                RATIOS[f"{name.upper()}, {arguments.seeds} seeds"][t] = (
                    each["genoxide"] / each[label]
                )
            truth = moga.problems.true_front(name)
            for label in contestants:
                igd = median(moga.igd(f, truth) for f in fronts[label])
                print(
                    f"  {label:12}{len(fronts[label]):5} seeds {each[label] * 1e3:8.1f} ms a run "
                    f"{each['genoxide'] / each[label]:6.2f} x genoxide's throughput  IGD {igd:.5f}"
                )


def records(arguments):
    import moga_jax as moga

    print("\nZDT1, 64 seeds, warm: watching the fronts")
    options = moga.Options(**SETTINGS | {"thinning": "iterative"})
    run = functools.partial(moga.minimize_batch, moga.problems.zdt1(), progress=False)
    contestants = {
        "plain": functools.partial(run, options, seeds=range(64)),
        "record_every": functools.partial(run, options.replace(record_every=10), seeds=range(64)),
    }
    for work in contestants.values():
        warm_up(functools.partial(work, seeds=[0]))
    seconds = race(contestants, 2 * arguments.rounds)[0]
    watched = functools.partial(run, options, seeds=range(8), callback=lambda progress: None)
    watched(seeds=[0])
    show(seconds | {"a callback": 8 * race({"": watched}, 1)[0][""]}, "plain")


def single(arguments):
    for name in peers.VARIABLES:
        print(f"\n{name}, one run, warm")
        contestants = {
            "moga-jax": functools.partial(ours_once, name, 0),
            "genoxide": functools.partial(peers.genoxide, name, 0),
        }
        warm_up(contestants["moga-jax"])
        seconds, _ = race(contestants, 5 * arguments.rounds)
        for label, value in seconds.items():
            print(
                f"  {label:12}{value * 1e3:8.1f} ms "
                f"{seconds['genoxide'] / value:6.2f} x genoxide's speed"
            )


def host(arguments):
    import numpy as np
    from pymoo.core.problem import Problem

    import moga_jax as moga

    def zdt1(x):
        g = 1 + 9 * x[:, 1:].mean(1)
        return np.stack([x[:, 0], g * (1 - np.sqrt(x[:, 0] / g))], 1)

    class Wrapped(Problem):
        def _evaluate(self, x, out, *args, **kwargs):
            out["F"] = zdt1(x)

    print("\nZDT1 as a vectorised NumPy function, one run, warm")
    problem = moga.Problem(zdt1, n_var=30, lb=0, ub=1, host=True, vectorized=True)
    contestants = {
        "moga-jax": lambda: moga.minimize(problem, moga.Options(**SETTINGS), progress=False).f,
        "pymoo": lambda: peers.pymoo("zdt1", 0, Wrapped(n_var=30, n_obj=2, xl=0, xu=1)),
    }
    race(contestants, 1)
    seconds, _ = race(contestants, arguments.rounds)
    for label, value in seconds.items():
        print(f"  {label:12}{value * 1e3:8.1f} ms {seconds['pymoo'] / value:6.2f} x pymoo's speed")


def chart(path):
    from matplotlib.figure import Figure

    figure = Figure((7, 0.5 * len(RATIOS) + 1), layout="constrained")
    axes = figure.subplots()
    for shift, thinning in zip((-0.2, 0.2), THINNINGS, strict=True):
        places, ratios = (
            [i + shift for i in range(len(RATIOS))],
            [r[thinning] for r in RATIOS.values()],
        )
        bars = axes.barh(places, ratios, 0.4, label=f'thinning="{thinning}"')
        axes.bar_label(bars, fmt="%.1f", padding=2)
    axes.axvline(1, color="0.2", linestyle=":", label="genoxide")
    axes.margins(x=0.08)  # room for the longest bar's label
    axes.set_yticks(range(len(RATIOS)), RATIOS)
    axes.set(xlabel="speed, as a multiple of genoxide's", ylim=(len(RATIOS) - 0.4, -0.6))
    axes.legend()
    figure.savefig(path, dpi=100)


def main():
    # Parts that measure memory are first: a child's peak memory starts from that of its parent.
    parts = {
        part.__name__: part
        for part in (cold, seeds, large, edited, batch, records, single, host, rows)
    }
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; the default is all")
    parser.add_argument("--seeds", type=int, default=256)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--chart", help="a picture to draw the ratios to genoxide in")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"no such part: {', '.join(unknown)}")
    libraries = ", ".join(f"{n} {version(n)}" for n in ("jax", "genoxide", "pygmo", "pymoo"))
    print(f"Python {platform.python_version()}, {libraries}; {CORES} {platform.machine()} cores")
    print(f"Population {peers.POPULATION}, {peers.GENERATIONS} generations")
    with tempfile.TemporaryDirectory() as cache:
        os.environ["MOGA_JAX_CACHE"] = cache
        for name, part in parts.items():
            if name in (arguments.parts or parts):
                part(arguments)
    if arguments.chart and RATIOS:
        chart(arguments.chart)


if __name__ == "__main__":
    main()
