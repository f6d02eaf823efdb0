"""Time moga-jax beside genoxide, pygmo and pymoo. Run it with nothing else running.

    pip install ".[bench]" && python scripts/benchmark.py [part ...]

Rounds alternate between the libraries, and each figure is the median over the rounds, because a
shared machine changes speed from one minute to the next. moga-jax has its default options, and no
cache on disk. Every call of it includes the tracing of the user's function.
"""

import argparse
import functools
import io
import itertools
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
from statistics import geometric_mean, median

from benchmarks import peers

CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
LARGE_GENERATIONS = 30
RATIOS = {}  # speed against genoxide, for the chart
UNLIKE = (  # a title, a problem and a population size
    ("ZDT1", "zdt1", 100),
    ("ZDT4, multimodal", "zdt4", 100),
    ("KUR, three variables", "kur", 100),
    ("SRN, constrained", "srn", 100),
    ("TNK, constrained, 60 members", "tnk", 60),
    ("DTLZ1", "dtlz1", 100),
    ("DTLZ2", "dtlz2", 100),
    ("DTLZ2, five objectives", "dtlz2x5", 100),
    ("ZDT1, 30 members", "zdt1", 30),
    ("DTLZ2, 500 members", "dtlz2", 500),
)
SETTINGS = {
    "population_size": peers.POPULATION,
    "max_generations": peers.GENERATIONS,
    "max_stall_generations": None,
}


def problem_of(name, dtype="float32"):
    import moga_jax as moga

    problem = moga.problems.dtlz2(5) if name == "dtlz2x5" else moga.problems.get(name)
    return problem.replace(dtype=dtype)


def ours(name, seeds, algorithm="nsga2", dtype="float32", **changes):
    import moga_jax as moga

    options, algorithm = moga.Options(**SETTINGS | changes), getattr(moga, algorithm)
    problem = problem_of(name, dtype)
    runs = moga.minimize_batch(problem, options, seeds=seeds, algorithm=algorithm, progress=False)
    return [run.f for run in runs]


def race(contestants, rounds):
    """Each contestant's median seconds, and its last answer."""
    seconds, answers = {name: [] for name in contestants}, {}
    for _ in range(rounds):
        for name, work in contestants.items():
            start = time.perf_counter()
            answers[name] = work()
            seconds[name].append(time.perf_counter() - start)
    return {name: median(times) for name, times in seconds.items()}, answers


def new_process(code, cache="off"):
    environment = {name: value for name, value in os.environ.items() if "CACHE" not in name}
    environment["MOGA_JAX_CACHE"] = cache
    command = [sys.executable, "-c", code]
    return subprocess.check_output(
        command, cwd=Path(__file__).parents[1], env=environment, text=True
    )


def show(seconds, peer):
    for name, value in seconds.items():
        print(f"  {name:14}{value:8.2f} s {value / seconds[peer]:6.2f} x {peer}'s time")


TYPED_AND_NOISY = """
import jax, jax.numpy as jnp, moga_jax as m
variables = {
    "depth": m.Integer(1, 12), "rate": m.Real(1e-4, 1, log=True), "kind": m.Categorical([1, 2, 4])
}
def fun(v, key):
    loss = (jnp.log10(v["rate"]) + 2) ** 2 + 1 / (v["depth"] * v["kind"])
    return loss + 0.05 * jax.random.normal(key), v["depth"] ** 1.5 * v["kind"]
problem = m.Problem(fun, variables=variables, stochastic=True)
"""


def cold(arguments):
    print("\nA new process to its first result, imports and compilation included")
    solve = f"m.minimize(problem, m.Options(**{SETTINGS}))"
    run = f"import moga_jax as m; problem = m.problems.zdt1(); {solve}"
    with tempfile.TemporaryDirectory() as folder:
        new_process(run, folder)
        contestants = {
            "ZDT1": functools.partial(new_process, run),
            "with a cache": functools.partial(new_process, run, folder),
            "typed, noisy": functools.partial(new_process, TYPED_AND_NOISY + solve),
            "pymoo": functools.partial(
                new_process, "from benchmarks import peers; peers.pymoo('zdt1', 0)"
            ),
            "import jax": functools.partial(new_process, "import jax"),
        }
        show(race(contestants, arguments.rounds)[0], "pymoo")


def edited(arguments):
    import moga_jax as moga

    zdt1, options = moga.problems.zdt1(), moga.Options(**SETTINGS)
    sizes, fractions, count = [50, 100, 150, 200], [0.35, 1.0], arguments.seeds
    edits, more = itertools.count(1), itertools.count(1)

    def new():
        """Another constant makes another program."""
        scale = 1 + next(edits) / 1000
        return zdt1.replace(fun=lambda x: zdt1.fun(x.at[0].divide(scale)))

    def new_size():
        moga.minimize(zdt1, options.replace(population_size=peers.POPULATION + next(more)))

    def sweep():
        moga.sweep(
            new(), options, seeds=range(20), population_size=sizes, pareto_fraction=fractions
        )

    def peer_sweep():
        for size in sizes * len(fractions):  # genoxide has no ParetoFraction
            spread_over(threads, functools.partial(peers.genoxide, population=size), "zdt1", 20)

    moga.minimize(zdt1, options)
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
                "one run, with a new population size instead",
                new_size,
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
            print(f"\nZDT1 as a function never seen before: {title}")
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


def peak_megabytes():
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (2**20 if sys.platform == "darwin" else 2**10)


def many_seeds():
    """A block of 4,096 seeds takes so long that those of 256 are timed before and after it."""
    few, many = ({"": functools.partial(ours, "zdt1", range(n))} for n in (256, 4096))
    few[""]()
    small = peak_megabytes()
    before, whole, after = (
        race(work, rounds)[0][""] for work, rounds in ((few, 3), (many, 1), (few, 3))
    )
    print(
        f"  {8 * (before + after) / whole:6.2f} x the throughput of 256; "
        f"peak {small:.0f} MB for 256, {peak_megabytes():.0f} MB for 4,096"
    )


def seeds(arguments):
    print("\nZDT1, 4,096 seeds, warm")
    print(new_process("from benchmarks import speed; speed.many_seeds()"), end="")


def one_size(name, size, rounds):
    """Prints, as JSON, each contestant's milliseconds a generation, and our peak memory."""
    work = functools.partial(
        ours, name, [0], population_size=size, max_generations=LARGE_GENERATIONS
    )
    work()
    megabytes = peak_megabytes()
    theirs = functools.partial(peers.genoxide, name, 0, size, LARGE_GENERATIONS)
    seconds, _ = race({"moga-jax": work, "genoxide": theirs}, rounds)
    print(json.dumps([*(s / (LARGE_GENERATIONS + 1) * 1e3 for s in seconds.values()), megabytes]))


def large(arguments):
    for name, sizes in {"zdt1": (10_000, 100_000), "dtlz2": (10_000,)}.items():
        print(f"\n{name}, one run of {LARGE_GENERATIONS} generations, warm: ms a generation")
        for size in sizes:
            call = f"speed.one_size({name!r}, {size}, {arguments.rounds})"
            code = f"from benchmarks import speed; {call}"
            own, theirs, megabytes = json.loads(new_process(code))
            RATIOS[f"{name.upper()}, one run of {size:,}"] = theirs / own
            print(
                f"  {size:7,}: {own:.1f}, genoxide {theirs:.1f}: {theirs / own:.2f} x its speed; "
                f"{megabytes:.0f} MB"
            )


def spread_over(pool, peer, name, count):
    return list(pool.map(functools.partial(peer, name), range(count)))


def throughput(title, contestants, rounds, truth=None):
    import moga_jax as moga

    print(f"\n{title}, many seeds, {CORES} cores, warm")
    seconds, fronts = race(contestants, rounds)
    each = {label: seconds[label] / len(fronts[label]) for label in seconds}
    for label, found in fronts.items():
        igd = "" if truth is None else f"  IGD {median(moga.igd(f, truth) for f in found):.5f}"
        print(
            f"  {label:12}{len(found):5} seeds {each[label] * 1e3:8.1f} ms a run "
            f"{each['genoxide'] / each[label]:6.2f} x genoxide's throughput{igd}"
        )
    return each["genoxide"] / each["moga-jax"]


def batch(arguments):
    import moga_jax as moga

    # genoxide releases the GIL; the other two need processes. Being slow, they get fewer seeds.
    threads = ThreadPoolExecutor(CORES)
    processes = ProcessPoolExecutor(CORES, multiprocessing.get_context("spawn"))
    count = arguments.seeds
    variants = {
        "moga-jax": {},
        "  once": {"thinning": "once"},
        "  float64": {"dtype": "float64"},
        "  adaptive": {"algorithm": "adaptive"},
    }
    plans = {
        "genoxide": (threads, peers.genoxide, count),
        "pygmo": (processes, peers.pygmo, min(count, 8 * CORES)),
        "pymoo": (processes, peers.pymoo, min(count, 2 * CORES)),
    }
    with threads, processes:
        for name in ("zdt1", "dtlz2"):
            contestants = {}
            for label, changes in variants.items():
                ours(name, [0], **changes)
                contestants[label] = functools.partial(ours, name, range(count), **changes)
            for label, (pool, peer, runs) in plans.items():
                spread_over(pool, peer, name, CORES)
                contestants[label] = functools.partial(spread_over, pool, peer, name, runs)
            throughput(name.upper(), contestants, arguments.rounds, moga.problems.true_front(name))


def unlike(arguments):
    with ThreadPoolExecutor(CORES) as threads:
        for title, name, size in UNLIKE:
            count = max(1, arguments.seeds * 100 // max(size, 100))
            peer = functools.partial(peers.genoxide, population=size)
            ours(name, [0], population_size=size)
            contestants = {
                "moga-jax": functools.partial(ours, name, range(count), population_size=size),
                "genoxide": functools.partial(spread_over, threads, peer, name, count),
            }
            RATIOS[title] = throughput(title, contestants, arguments.rounds)
    ratios = {title: RATIOS[title] for title, *_ in UNLIKE}
    worst = min(ratios, key=ratios.get)
    print(
        f"\nOn these {len(ratios)} problems, times genoxide's throughput: a geometric mean of "
        f"{geometric_mean(ratios.values()):.2f}, and at worst {ratios[worst]:.2f} ({worst})"
    )


def records(arguments):
    import moga_jax as moga

    print(f"\nZDT1, {arguments.seeds} seeds, warm: watching the runs")
    options, seeds = moga.Options(**SETTINGS), range(arguments.seeds)
    run = functools.partial(moga.minimize_batch, moga.problems.zdt1(), seeds=seeds, progress=False)
    watched = functools.partial(run, options, callback=lambda progress: None)
    contestants = {
        "plain": functools.partial(run, options),
        "record_every": functools.partial(run, options.replace(record_every=10)),
        "callback, 25": functools.partial(watched, callback_every=25),
        "callback, 1": watched,
    }
    for work in contestants.values():
        work(seeds=range(2))
    show(race(contestants, 2 * arguments.rounds)[0], "plain")


def curves(arguments):
    from matplotlib.figure import Figure

    import moga_jax as moga

    print("\nA sweep of 2,400 runs of 100 generations on ZDT1, and drawing its convergence")
    options = moga.Options(**SETTINGS | {"max_generations": 100}, record_every=10)
    axes = {"population_size": [20, 50, 100, 150], "pareto_fraction": [0.2, 0.35, 0.5, 0.7, 0.9, 1]}
    sweep = functools.partial(moga.sweep, moga.problems.zdt1(), options, progress=False, **axes)
    sweep(seeds=[0])
    seconds, found = race({"the sweep": functools.partial(sweep, seeds=range(100))}, 1)

    def draw(measure):
        axes = moga.plot.convergence(found["the sweep"], measure, ax=Figure().subplots())
        axes.figure.savefig(io.BytesIO())

    drawings = {name: functools.partial(draw, name) for name in ("best", "hypervolume", "igd")}
    show(seconds | race(drawings, 1)[0], "the sweep")


def single(arguments):
    import jax

    import moga_jax as moga

    for name in ("zdt1", "dtlz2"):
        print(f"\n{name}, one run, warm")
        ga, key = moga.nsga2(problem_of(name), moga.Options(**SETTINGS)), jax.random.key(0)
        run = jax.jit(ga.run)
        contestants = {
            "minimize": functools.partial(ours, name, [0]),
            "jit(ga.run)": lambda ga=ga, run=run, key=key: jax.device_get(run(ga.init(key), key).f),
            "genoxide": functools.partial(peers.genoxide, name, 0),
        }
        race(contestants, 1)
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


def first_and_warm(rounds):
    work = {"": functools.partial(ours, "zdt1", range(4 * CORES))}
    first, warm = race(work, 1)[0][""], race(work, rounds)[0][""]
    print(f"{first:6.2f} s at first, {warm:6.2f} s warm")


def fallback(arguments):
    print(f"\nZDT1, {4 * CORES} seeds in a new process, with and without the kernels")
    for setting in ("on", "off"):
        code = (
            f"import os; os.environ['MOGA_JAX_KERNELS'] = {setting!r}; from benchmarks import speed"
        )
        answer = new_process(f"{code}; speed.first_and_warm({arguments.rounds})")
        print(f"  {setting:4}{answer}", end="")


def chart(path):
    from matplotlib.figure import Figure

    figure = Figure((7, 0.3 * len(RATIOS) + 1), layout="constrained")
    axes = figure.subplots()
    axes.bar_label(axes.barh(range(len(RATIOS)), list(RATIOS.values())), fmt="%.1f", padding=2)
    axes.axvline(1, color="0.2", linestyle=":", label="genoxide")
    axes.margins(x=0.12)  # room for the longest bar's label
    axes.set_yticks(range(len(RATIOS)), RATIOS)
    axes.set(xlabel="speed, as a multiple of genoxide's", ylim=(len(RATIOS) - 0.4, -0.6))
    axes.legend()
    figure.savefig(path, dpi=100)


def refine(arguments):
    from benchmarks import gradients

    gradients.report()


def main():
    # Parts that measure memory are first: a child's peak memory starts from that of its parent.
    every = cold, seeds, large, edited, batch, unlike, records, curves, single, host, rows
    every += fallback, refine
    parts = {part.__name__: part for part in every}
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
    print(
        new_process("import moga_jax; print('Kernels:', moga_jax.environment()['kernels'])"), end=""
    )
    os.environ["MOGA_JAX_CACHE"] = "off"
    for name, part in parts.items():
        if name in (arguments.parts or parts):
            part(arguments)
    if arguments.chart and RATIOS:
        chart(arguments.chart)
