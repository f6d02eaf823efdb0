"""How busy 8 workers are with and without `asynchronous`, and what that does to the front.

Each call sleeps for a log-normal time with sigma 1, so the machine needs few cores.
"""

import argparse
import time

import numpy as np

import moga_jax as moga

WORKERS = 8
REFERENCE = np.array([1.1, 1.1])
TRUE_VOLUME = 1.21 - 1 / 3
BUDGETS = {"surrogate": 200, "nsga2": 1000, "adaptive": 1000}


def simulate(x, median):
    """Give ZDT1's objectives, and when the call began and ended."""
    began = time.time()
    time.sleep(median * np.random.default_rng().lognormal())
    g = 1 + 9 * x[1:].mean()
    return (x[0], g - np.sqrt(x[0] * g)), np.array([began, time.time()])


def measure(name, asynchronous, median, budget, seed):
    """Give the workers' busy share from the first call to the last, and the front's share of the
    true hypervolume."""
    problem = moga.Problem(
        simulate, n_var=6, lb=0, ub=1, args=median, host=True, has_aux=True, parallel=WORKERS
    )
    sizes = {"population_size": 24} if name == "nsga2" else {}
    options = moga.Options(
        max_evaluations=budget, asynchronous=asynchronous, keep_evaluations=True, **sizes
    )
    result = moga.minimize(problem, options, algorithm=getattr(moga, name), seed=seed)
    times = result.evaluated.aux
    busy = np.diff(times).sum() / (WORKERS * np.ptp(times))
    return busy, moga.hypervolume(result.f, REFERENCE) / TRUE_VOLUME


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(BUDGETS), help="the algorithms")
    parser.add_argument("--median", type=float, default=0.5, help="of a call's seconds")
    parser.add_argument("--budget", type=int, help="in place of each algorithm's own")
    parser.add_argument("--seeds", type=int, default=5)
    given = parser.parse_args()
    print(
        "| Algorithm | Evaluations | Busy, in step | Asynchronous | In a first run | Hypervolume |"
    )
    for name in given.names:
        budget, seeds = given.budget or BUDGETS[name], range(given.seeds)
        free = [measure(name, True, given.median, budget, seed) for seed in seeds]
        # Without `asynchronous` the front does not depend on the times, so one run shows those.
        in_step = [measure(name, False, given.median * (s == seeds[-1]), budget, s) for s in seeds]
        busy = in_step[-1][0], np.median(free, 0)[0], free[0][0]
        volumes = (f"{np.mean(runs, 0)[1]:.3f}" for runs in (in_step, free))
        cells = f"`{name}`", f"{budget:,}", *(f"{b:.0%}" for b in busy), " and ".join(volumes)
        print(f"| {' | '.join(cells)} |", flush=True)
