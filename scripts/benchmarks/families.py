"""Public problems beyond the textbook ones, in five families, and the peers' algorithms on them."""

import functools
import logging
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

POPULATION = 100
FAMILIES = {
    "engineering": [
        *("RE22", "RE24", "RE25", "RE31", "RE32", "RE61", "Ganesan2013", "Padhi2016", "Xu2020"),
        *("WeldedBeam", "DiscBrake", "CarSideImpact"),
    ],
    "coupled": [*(f"bbob{f}" for f in (2, 11, 15, 20, 29, 35, 42, 53)), "UF2", "UF4", "rotated"],
    # The objectives, then the level, and letters for bias, imbalance and a complicated Pareto set.
    "uneven": [
        *("zcat1-2-1b", "zcat3-2-2c", "zcat5-2-3i", "zcat7-2-4c", "zcat12-2-5"),
        *("zcat1-3-1b", "zcat3-3-1i", "zcat5-3-6c", "zcat7-3-2i", "zcat12-3-3b"),
    ],
    "many": [
        *(f"{name}-5" for name in ("Dtlz3", "ScaledDtlz2", "Wfg1", "Wfg5", "Wfg6", "Wfg7")),
        *("dtlz1-8", "dtlz2-8"),
    ],
    "constrained": [
        *("Mw2", "Mw6", "Mw7", "Mw10", "Mw12", "Ctp2", "Ctp3", "Ctp6", "DasCmop3"),
        *("C1Dtlz1", "LIRCMOP1", "Osy"),
    ],
}


class Case(NamedTuple):
    score: Callable  # rows to (objectives, summed violations)
    lb: np.ndarray
    ub: np.ndarray
    ideal: np.ndarray | None = None
    nadir: np.ndarray | None = None


def budget(name):
    return 10_000 if name in FAMILIES["engineering"] else 25_000


@functools.cache
def case(name):
    import genoxide as gx

    kind, _, m = name.partition("-")
    if maker := getattr(gx.problems, kind, None) or getattr(
        gx.problems.multi_engineering, kind, None
    ):
        return _from_genoxide(maker(int(m)) if m else maker())
    if kind.startswith("dtlz"):
        return _from_pymoo(kind, int(m))
    if kind.startswith("zcat"):
        return _zcat(int(kind[4:]), *m.split("-"))
    if kind.startswith("bbob"):
        return _from_coco(kind[4:])
    return _rotated() if kind == "rotated" else _from_jmetal(kind)


def _from_genoxide(problem):
    def score(x):
        found = problem.evaluate(x)
        return found if isinstance(found, tuple) else (found, np.zeros(len(x)))

    bounds = np.broadcast_to(problem.genome.bounds, (problem.dimensions, 2))
    return Case(score, *bounds.T, problem.ideal_point, problem.nadir_point)


def _from_pymoo(kind, m):
    from pymoo.problems import get_problem

    problem = get_problem(kind, n_obj=m, n_var=m + (4 if kind == "dtlz1" else 9))
    ends = np.zeros(m), np.full(m, 0.5 if kind == "dtlz1" else 1)
    return Case(lambda x: (problem.evaluate(x), np.zeros(len(x))), problem.xl, problem.xu, *ends)


def _zcat(number, m, variant):
    from pymoo.problems.many.zcat import ZCAT

    switches = {"bias": "b", "imbalance": "i", "complicated_pareto_set": "c"}
    chosen = {name: letter in variant for name, letter in switches.items()}
    problem = ZCAT(number, n_obj=int(m), level=int(variant[0]), **chosen)
    # On the harder ones no algorithm comes within the published nadir, so the peers' serves.
    return Case(lambda x: (problem.evaluate(x), np.zeros(len(x))), problem.xl, problem.xu)


def _from_coco(number):
    import cocoex

    suite = cocoex.Suite("bbob-biobj", "instances:2", f"dimensions:10 function_indices:{number}")
    problem = suite[0]

    def score(x, suite=suite):  # the problem lives only as long as its suite
        return np.array([problem(row) for row in x]), np.zeros(len(x))

    return Case(
        score, np.full(10, -5.0), np.full(10, 5.0), None, problem.largest_fvalues_of_interest
    )


def _from_jmetal(kind):
    from jmetal.problem.multiobjective import lircmop, re, rwa, uf

    logging.getLogger().setLevel(logging.WARNING)
    problem = next(
        getattr(module, kind) for module in (re, rwa, uf, lircmop) if hasattr(module, kind)
    )()
    solution = problem.create_solution()

    def one(row):
        solution.variables = row.tolist()
        try:
            problem.evaluate(solution)
        except ZeroDivisionError:  # on a bound of RE22
            return *[np.inf] * len(solution.objectives), 0
        return *solution.objectives, sum(max(-value, 0) for value in solution.constraints)

    def score(x):
        with np.errstate(all="ignore"):
            found = np.array([one(row) for row in x], float)
        return found[:, :-1], found[:, -1]

    ends = (
        (np.zeros(2), np.ones(2))
        if kind.startswith("UF")
        else (np.full(2, 0.5), np.full(2, 1.5))
        if kind == "LIRCMOP1"
        else ()
    )
    return Case(
        score, np.array(problem.lower_bound, float), np.array(problem.upper_bound, float), *ends
    )


def _rotated():
    from benchmarks.scorers import scorer

    import moga_jax as moga

    problem, score = scorer("rotated")
    truth = moga.problems.true_front("rotated")

    def summed(x):
        f, ineq = score(x)
        return f, np.maximum(ineq, 0).sum(1)

    return Case(summed, np.array(problem.lb), np.array(problem.ub), truth.min(0), truth.max(0))


def n_objectives(name):
    return case(name).score(case(name).ub[None] * 1.0)[0].shape[1]


def directions(m):
    """Das and Dennis's points, as many as fit the population; a second layer where they are few."""
    from pymoo.util.ref_dirs.das_dennis import DasDennis

    def layer(room):
        h = max(h for h in range(POPULATION) if math.comb(h + m - 1, h) <= room)
        return h, DasDennis(h, m).next() if h else np.zeros((0, m))

    h, outer = layer(POPULATION)
    return outer if h >= m else np.r_[outer, (layer(POPULATION - len(outer))[1] + 1 / m) / 2]


def peers(name):
    """The labels of the peers that apply. genoxide stops at six objectives."""
    m, constrained = n_objectives(name), name in FAMILIES["constrained"]
    ours = (
        ["NSGA-II", "NSGA-III", "MOEA/D-DE", *["SMS-EMOA"] * (m <= 4)]
        if m <= 6
        else ["pymoo NSGA-III"]
    )
    return ours + ["pymoo GDE3"] * (m <= 3) + ["pymoo C-TAEA"] * constrained


def peer(label, name, seed):
    """The points that the peer returns."""
    return (_pymoo if label.startswith("pymoo") else _genoxide)(label.split()[-1], name, seed)


def _genoxide(label, name, seed):
    import genoxide as gx

    score, lb, ub, *_ = case(name)
    m, sized = n_objectives(name), {"population_size": POPULATION}
    kind, own = {
        "NSGA-II": (gx.Nsga2, sized),
        "SMS-EMOA": (gx.SmsEmoa, sized),
        "NSGA-III": (
            gx.Nsga3,
            sized
            | {"reference_directions": directions(m), "crossover": gx.SimulatedBinaryCrossover(30)},
        ),
        "MOEA/D-DE": (
            gx.Moead,
            {"weights": directions(m), "crossover": gx.DifferentialEvolutionCrossover()},
        ),
    }[label]
    usual = {
        "crossover": gx.SimulatedBinaryCrossover(),
        "mutation": gx.PolynomialMutation(rate=1 / len(lb)),
    }
    genome = gx.Real(list(zip(lb.tolist(), ub.tolist(), strict=True)))
    algorithm = kind(genome, objectives=["minimize"] * m, seed=seed, **usual | own)
    return np.asarray(algorithm.run(score, evaluations=budget(name), batch=True).front_genomes)


def _pymoo(label, name, seed):
    import importlib

    from pymoo.core.problem import Problem
    from pymoo.optimize import minimize

    score, lb, ub, *_ = case(name)
    m = n_objectives(name)

    class Wrapped(Problem):
        def _evaluate(self, x, out, *args, **kwargs):
            out["F"], out["G"] = score(x)

    module, kind, own = {
        "NSGA-III": ("nsga3", "NSGA3", {"ref_dirs": directions(m), "pop_size": POPULATION}),
        "GDE3": ("gde3", "GDE3", {"pop_size": POPULATION}),
        "C-TAEA": ("ctaea", "CTAEA", {"ref_dirs": directions(m)}),
    }[label]
    algorithm = getattr(importlib.import_module(f"pymoo.algorithms.moo.{module}"), kind)(**own)
    problem = Wrapped(n_var=len(lb), n_obj=m, n_ieq_constr=1, xl=lb, xu=ub)
    x = minimize(problem, algorithm, ("n_eval", budget(name)), seed=seed).X
    return np.zeros((0, len(lb))) if x is None else np.atleast_2d(x)


def front(name, x):
    """The feasible objectives at `x`. Every library is scored from the points that it returns."""
    if not len(x):
        return np.zeros((0, n_objectives(name)))
    f, violation = case(name).score(np.clip(np.asarray(x, float), case(name).lb, case(name).ub))
    return f[(violation <= 0) & np.isfinite(f).all(1)]
