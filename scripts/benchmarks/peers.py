"""The peers, each in its fastest form, at equal settings.

SBX with rate 0.9 and index 20, polynomial mutation with rate 1/n and index 20, built-in problems,
no duplicate removal. Each function returns the objectives of one run's front. Imports are local,
so that a new process pays only for the library that it times.
"""

POPULATION, GENERATIONS = 100, 250
VARIABLES = {"zdt1": 30, "dtlz2": 12, "dtlz2x5": 14, "tnk": 2, "kur": 3}
VARIABLES |= {"zdt4": 10, "dtlz1": 7, "srn": 2}


def genoxide(name, seed, population=POPULATION, generations=GENERATIONS):
    import genoxide as gx

    problem = {
        "zdt1": gx.problems.Zdt1,
        "dtlz2": lambda: gx.problems.Dtlz2(3),
        "dtlz2x5": lambda: gx.problems.Dtlz2(5),
        "zdt4": gx.problems.Zdt4,
        "dtlz1": lambda: gx.problems.Dtlz1(3),
        "srn": gx.problems.Srn,
        "tnk": gx.problems.Tnk,
        "kur": gx.problems.Kursawe,
    }[name]()
    algorithm = gx.Nsga2(
        problem.genome,
        objectives=problem.objectives,
        population_size=population,
        crossover=gx.SimulatedBinaryCrossover(20),
        mutation=gx.PolynomialMutation(eta=20, rate=1 / VARIABLES[name]),
        crossover_rate=0.9,
        eliminate_duplicates=False,
        seed=seed,
    )
    return algorithm.run(problem, generations=generations).front_objectives


def pygmo(name, seed):
    import pygmo as pg

    n = VARIABLES[name]
    problem = pg.zdt(1, n) if name == "zdt1" else pg.dtlz(2, dim=n, fdim=3)
    algorithm = pg.nsga2(gen=GENERATIONS, cr=0.9, eta_c=20, m=1 / n, eta_m=20, seed=seed)
    f = pg.algorithm(algorithm).evolve(pg.population(problem, POPULATION, seed=seed)).get_f()
    return f[pg.fast_non_dominated_sorting(f)[0][0]]


def pymoo(name, seed, problem=None):
    from pymoo.algorithms.moo.nsga2 import NSGA2
    from pymoo.operators.crossover.sbx import SBX
    from pymoo.operators.mutation.pm import PM
    from pymoo.optimize import minimize
    from pymoo.problems import get_problem

    n = VARIABLES[name]
    algorithm = NSGA2(
        POPULATION,
        crossover=SBX(prob=0.9, eta=20),
        mutation=PM(prob=1.0, prob_var=1 / n, eta=20),
        eliminate_duplicates=False,
    )
    # pymoo counts the first population as a generation.
    stop = ("n_gen", GENERATIONS + 1)
    return minimize(problem or get_problem(name, n_var=n), algorithm, stop, seed=seed).F
