"""Compare fronts with the peers' at population 100 and 25,000 evaluations, over 20 seeds.

    pip install ".[bench]" && python scripts/quality.py [problem ...]

Every library runs with its own defaults on the same functions. pygmo's NSGA-II takes no
constraints. On ZDT1 and DTLZ2, pymoo also runs with its best crowding option. Hypervolume is a
share of the true front's, to a point a tenth of the range beyond that front's worst values.

With --families it compares algorithms on public problems that are not in this package, over 10
seeds. That needs `pip install --no-deps jmetalpy` too. So does --expensive, which allows 100
evaluations and runs Optuna's samplers too. Its GPSampler needs PyTorch, and takes minutes a run.

--smooth sets `adaptive` beside COCO's records, and --discrete beside a specialist for bits, orders
and categories. --ablation takes out one of its mechanisms at a time.
"""

import argparse
import functools
import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
from benchmarks import ablation, discrete, expensive, smooth
from benchmarks.family_quality import compare
from benchmarks.kept import kept
from benchmarks.scorers import scorer

import moga_jax as moga

POPULATION, EVALUATIONS, SEEDS = 100, 25_000, range(20)
BRED = EVALUATIONS // POPULATION - 1


def pymoo(name, seed, best=False):
    from pymoo.algorithms.moo.nsga2 import NSGA2
    from pymoo.core.problem import Problem
    from pymoo.operators.survival.rank_and_crowding import RankAndCrowding
    from pymoo.optimize import minimize

    problem, score = scorer(name)
    m, k = (part.shape[1] for part in score(problem.ub[None]))

    class Wrapped(Problem):
        def _evaluate(self, x, out, *args, **kwargs):
            out["F"], out["G"] = score(x)

    wrapped = Wrapped(n_var=problem.n_var, n_obj=m, n_ieq_constr=k, xl=problem.lb, xu=problem.ub)
    extra = {"survival": RankAndCrowding(crowding_func="pcd" if m == 2 else "mnn")} if best else {}
    return minimize(wrapped, NSGA2(POPULATION, **extra), ("n_eval", EVALUATIONS), seed=seed).F


def pygmo(name, seed):
    import pygmo as pg

    problem, score = scorer(name)
    if problem.ineq is not None:
        return None

    class Wrapped:
        def fitness(self, x):
            return score(x[None])[0][0]

        def batch_fitness(self, x):
            return score(x.reshape(-1, problem.n_var))[0].ravel()

        def get_bounds(self):
            return problem.lb, problem.ub

        def get_nobj(self):
            return len(self.fitness(problem.ub))

    algorithm = pg.nsga2(gen=BRED, seed=seed)
    algorithm.set_bfe(pg.bfe())
    return pg.algorithm(algorithm).evolve(pg.population(Wrapped(), POPULATION, seed=seed)).get_f()


def genoxide(name, seed):
    import genoxide as gx

    problem, score = scorer(name)

    def fitness(x):
        f, ineq = score(x)
        return f, np.maximum(ineq, 0).sum(1)

    algorithm = gx.Nsga2(
        gx.Real(list(zip(problem.lb.tolist(), problem.ub.tolist(), strict=True))),
        objectives=["minimize"] * score(problem.ub[None])[0].shape[1],
        population_size=POPULATION,
        crossover=gx.SimulatedBinaryCrossover(),
        mutation=gx.PolynomialMutation(rate=1 / problem.n_var),
        seed=seed,
    )
    return algorithm.run(fitness, evaluations=EVALUATIONS, batch=True).front_objectives


def peer_fronts(pool, name):
    peers = {"pymoo": pymoo, "pygmo": pygmo, "genoxide": genoxide}
    if name in ("zdt1", "dtlz2"):
        peers["pymoo, best"] = functools.partial(pymoo, best=True)
    jobs = {label: pool.map(functools.partial(peer, name), SEEDS) for label, peer in peers.items()}
    return {label: list(job) for label, job in jobs.items()}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", help="problems, or with --families also families")
    parser.add_argument("--families", action="store_true", help="the problems of families.py")
    parser.add_argument("--expensive", action="store_true", help="few evaluations, beside Optuna")
    parser.add_argument("--budget", type=int, default=100, help="the evaluations of --expensive")
    parser.add_argument("--smooth", action="store_true", help="COCO's unimodal pairs")
    parser.add_argument("--discrete", action="store_true", help="bits, orders and categories")
    parser.add_argument("--ablation", action="store_true", help="without each mechanism")
    parser.add_argument("--seeds", type=int, default=10, help="the seeds of --ablation")
    parser.add_argument("--only", nargs="+", help="what to run; the rest comes from --keep")
    parser.add_argument("--picture", help="with --families, a picture to draw the shares in")
    parser.add_argument("--keep", type=Path, help="a folder in which to keep fronts between calls")
    arguments = parser.parse_args()
    if arguments.smooth or arguments.discrete:
        return (smooth if arguments.smooth else discrete).compare(range(10))
    if arguments.ablation:
        return ablation.compare(
            arguments.names, range(arguments.seeds), arguments.keep, arguments.only
        )
    if arguments.expensive:
        return expensive.compare(arguments.names, arguments.budget, arguments.keep, arguments.only)
    if arguments.families:
        return compare(
            arguments.names, range(10), arguments.keep, arguments.only, arguments.picture
        )
    options = moga.Options(
        max_evaluations=EVALUATIONS, max_generations=np.inf, max_stall_generations=None
    )
    losses = []
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        for name in arguments.names or moga.problems.NAMES:
            make = functools.partial(peer_fronts, pool, name)
            fronts = {} if arguments.only else kept(arguments.keep, name, make)
            for label in reversed(arguments.only or ("nsga2", "adaptive")):
                algorithm = getattr(moga, label)
                runs = moga.minimize_batch(
                    moga.problems.get(name),
                    options,
                    seeds=SEEDS,
                    algorithm=algorithm,
                    progress=False,
                )
                fronts = {label: [run.f for run in runs]} | fronts
            truth = sampled = moga.problems.true_front(name)
            if name == "zdt1":  # the customary reference set is even in f1, not along the curve
                sampled = np.stack([first := np.linspace(0, 1, 1000), 1 - np.sqrt(first)], 1)
            reference = truth.max(0) + 0.1 * np.ptp(truth, axis=0)
            whole, volumes, cells = moga.hypervolume(truth, reference), {}, []
            for label, found in fronts.items():
                if found[0] is not None:
                    volumes[label] = (
                        np.median([moga.hypervolume(f, reference) for f in found]) / whole
                    )
                    igd = np.median([moga.igd(f, sampled) for f in found])
                    cells.append(f"{label} {volumes[label]:.4f} ({igd:.3g})")
            print(f"{name:7} hypervolume (IGD): {'; '.join(cells)}", flush=True)
            losses += [
                f"{name} to {p}"
                for p in ("pymoo", "pygmo", "genoxide")
                if volumes.get(p, 0) > volumes.get("nsga2", np.inf)
            ]
    if not arguments.only:
        print(f"Hypervolume losses to a peer's default: {', '.join(losses) or 'none'}")
