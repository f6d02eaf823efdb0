"""Where the time of a run goes: python scripts/profile_step.py [problem[:algorithm[:size]] ...]"""

import collections
import re
import sys
import tempfile
import time
import timeit
from pathlib import Path

import jax
import numpy as np

import moga_jax as moga
from moga_jax.engine.task import Task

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


def profile(name, algorithm="nsga2", size=100):
    options = moga.Options(
        population_size=int(size), max_generations=GENERATIONS, max_stall_generations=None
    )
    # As `minimize` binds it. A user's own loop also searches for repeated points.
    task = Task.create(moga.problems.get(name), options, getattr(moga, algorithm))
    ga, key = task.algorithm(*task.inputs), jax.random.key(0)
    state, start = ga.init(key), time.perf_counter()
    program = jax.jit(ga.run).lower(state, key).compile()
    compiling = time.perf_counter() - start

    def run():
        jax.block_until_ready(program(state, key))

    each = np.median(timeit.repeat(run, number=1, repeat=20)) / GENERATIONS * 1e6
    print(f"{name}, {algorithm}: {compiling:.1f} s to compile, {each:.0f} us a generation")
    native = dict(re.findall(r'%([\w.]+) = .*target="moga_(\w+)_[a-z0-9]+"', program.as_text()))
    costs = kernels(run)
    for kernel, cost in costs.most_common(6):
        print(f"  {cost:6.1f} us {cost / costs.total():4.0%}  {native.get(kernel, kernel)}")
    print(f"  and {max(len(costs) - 6, 0)} smaller ones")


def main():
    print(f"JAX {jax.__version__}")
    for case in sys.argv[1:] or ["zdt1", "dtlz2", "tnk", "zdt1:adaptive"]:
        profile(*case.split(":"))
