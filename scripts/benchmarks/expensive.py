"""The part of quality.py that gives each algorithm only 100 evaluations.

The manual's times include compilation, and Optuna ran on Python 3.11 for them.
"""

import time
import warnings

import numpy as np
from benchmarks.accelerator_forms import clear_programs
from benchmarks.families import case, front, n_objectives
from benchmarks.family_quality import fronts_of, measure, problem_for
from benchmarks.kept import kept

import moga_jax as moga

PROBLEMS = (
    *("RE22", "RE24", "RE32", "Ganesan2013", "Xu2020", "WeldedBeam", "DiscBrake", "CarSideImpact"),
    *("bbob2", "bbob20", "Osy", "Ctp2"),
)
YARDSTICKS = ("NSGA-II", "NSGA-III", "MOEA/D-DE")
SEEDS = {"surrogate": 5, "adaptive": 20, "TPESampler": 20, "GPSampler": 1}


def ours(label, name, seed, budget):
    options, algorithm = moga.Options(max_evaluations=budget), getattr(moga, label)
    return moga.minimize(problem_for(name), options, seed=seed, algorithm=algorithm).x


def optuna(label, name, seed, budget):
    """Every point that one of its samplers tries, with its defaults."""
    import optuna

    score, lb, ub, *_ = case(name)
    constrained, points = problem_for(name).fun(ub[None]).ineq is not None, []

    def objective(trial):
        points.append([trial.suggest_float(f"x{j}", lb[j], ub[j]) for j in range(len(lb))])
        f, violation = score(np.array(points[-1:]))
        if constrained:
            trial.set_constraint("violation", float(violation[0]))
        return f[0].tolist()

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    with warnings.catch_warnings(action="ignore"):
        sampler = getattr(optuna.samplers, label)(seed=seed)
        study = optuna.create_study(directions=["minimize"] * n_objectives(name), sampler=sampler)
        study.optimize(objective, n_trials=budget)
    return np.array(points)


def timed_fronts(label, name, folder, budget):
    """The fronts, and the processor time of the first run. A peer's are kept in `folder`."""
    is_peer = label.endswith("Sampler")

    def make():
        fronts, seconds = [], []
        with clear_programs():  # so that the first run pays for its compilation
            for seed in range(SEEDS[label]):
                started = time.process_time()
                x = (optuna if is_peer else ours)(label, name, seed, budget)
                seconds.append(time.process_time() - started)
                fronts.append(front(name, x))
        return fronts, seconds[0]

    return kept(folder if is_peer else None, f"{name}.{label}.{budget}", make)


def scale(name, folder):
    """From fronts to their median hypervolume, as a share of the best peer's after 10,000
    evaluations or more."""
    peers = [fronts_of(label, name, range(10), folder, None) for label in YARDSTICKS]
    median = measure(name, peers)
    best = max(map(median, peers))
    return lambda fronts: median(fronts) / best


def compare(names, budget, folder=None, only=None):
    labels, rows = only or list(SEEDS), []
    print(f"| Problem | {' | '.join(labels)} |")
    for name in names or PROBLEMS:
        share, found = (
            scale(name, folder),
            [timed_fronts(label, name, folder, budget) for label in labels],
        )
        rows.append([share(fronts) for fronts, _ in found])
        cells = (
            f"{a:.3f} ({seconds:.2g} s)" for a, (_, seconds) in zip(rows[-1], found, strict=True)
        )
        print(f"| {name} | {' | '.join(cells)} |", flush=True)
    for title, middle in (("median", np.median), ("mean", np.mean)):
        print(f"| {title} | {' | '.join(f'{share:.3f}' for share in middle(rows, 0))} |")
