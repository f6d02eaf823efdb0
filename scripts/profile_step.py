"""Where the time of a run goes: python scripts/profile_step.py [problem[:thinning] ...]"""

import collections
import sys
import tempfile
import time
from pathlib import Path

import jax
import numpy as np

import moga_jax as moga
from moga_jax.run.driver import fusion

GENERATIONS = 250


def kernels(work):
    """The microseconds a generation of each kernel. A loop's figure includes what is inside it."""
    with tempfile.TemporaryDirectory() as folder:
        with jax.profiler.trace(folder):
            work()
        data = jax.profiler.ProfileData.from_file(str(next(Path(folder).rglob("*.xplane.pb"))))
    spans = collections.defaultdict(list)
    for event in (e for plane in data.planes for line in plane.lines for e in line.events):
        if any(name == "hlo_op" for name, _ in event.stats):
            spans[event.name].append(event.duration_ns / 1e3)
    often = {name: times for name, times in spans.items() if len(times) >= GENERATIONS / 10}
    return collections.Counter({n: np.median(t) * len(t) / GENERATIONS for n, t in often.items()})


def profile(name, thinning="iterative"):
    options = moga.Options(
        max_generations=GENERATIONS, max_stall_generations=None, thinning=thinning
    )
    problem, seconds = moga.problems.get(name), []
    for _ in range(21):
        start = time.perf_counter()
        moga.minimize(problem, options)
        seconds.append(time.perf_counter() - start)
    warm = np.median(seconds[1:])
    each = f"{warm / GENERATIONS * 1e6:.0f} us a generation"
    print(f"{name}, {thinning}: {seconds[0] - warm:.1f} s to compile both forms, {each}")
    for kernel, cost in kernels(lambda: moga.minimize(problem, options)).most_common(6):
        print(f"  {cost:6.1f} us  {kernel}")


if __name__ == "__main__":
    fusion.IN_ALL = 0  # profile the single loop that long work gets
    print(f"JAX {jax.__version__}")
    for case in sys.argv[1:] or ["zdt1:once", "zdt1", "dtlz2", "tnk"]:
        profile(*case.split(":"))
