"""The experiments of Deb et al. (2002). Each part yields named tables and pictures."""

import numpy as np
from matplotlib.figure import Figure
from papers import published

import moga_jax as moga
from moga_jax import baselines

ALGORITHMS = {
    "NSGA-II, real": {},
    "NSGA-II, binary": {"algorithm": baselines.binary_nsga2},
    "SPEA": {"algorithm": baselines.spea, "population_size": 80, "external_size": 20},
    "PAES": {"algorithm": baselines.paes},
}
RULES = {
    "NSGA-II": {},
    "Fonseca-Fleming": {"constraint_handling": "fonseca_fleming"},
    "Ray-Tai-Seow": {"algorithm": baselines.ray_tai_seow},
}


def run(name, seeds, evaluations=25_000, algorithm=moga.nsga2, **settings):
    problem = moga.problems.get(name).replace(dtype="float64")
    options = moga.Options(
        max_evaluations=evaluations,
        max_generations=np.inf,
        max_stall_generations=None,
        thinning="once",
        mutation_rate=1 / problem.n_var,
        **settings,
    )
    return moga.minimize_batch(problem, options, seeds=seeds, algorithm=algorithm, progress=False)


def measured(name, runs):
    """(runs, 2): convergence and diversity."""
    truth = moga.problems.true_front(name, 500)
    return np.array(
        [(baselines.convergence(r.f, truth), baselines.diversity(r.f, truth)) for r in runs]
    )


def cell(values, paper):
    ours = f"**{values.mean():.3g}**±{values.std(ddof=1):.1g}"
    return f"{ours} ({paper[0]:.3g}±{paper[1] ** 0.5:.1g})"


def grid(names, fronts):
    """The first seed's front, for each problem and each entry of its dict in `fronts`."""
    columns = len(fronts[names[0]])
    figure = Figure((3.2 * columns, 2.5 * len(names)), layout="constrained")
    for name, row in zip(
        names, figure.subplots(len(names), columns, sharex="row", sharey="row"), strict=True
    ):
        for ax, (label, runs) in zip(row, fronts[name].items(), strict=True):
            moga.plot.front(runs[0], true_front=moga.problems.true_front(name), ax=ax)
            ax.set_title(f"{name.upper()}: {label}", fontsize=10)
            ax.get_legend().remove()
    return figure


def unconstrained(seeds):
    fronts = {
        name: {label: run(name, seeds, **how) for label, how in ALGORITHMS.items()}
        for name in published.PROBLEMS
    }
    scores = {
        (name, label): measured(name, runs)
        for name in fronts
        for label, runs in fronts[name].items()
    }
    ratios = {}
    for k, (title, paper) in enumerate(
        {"convergence": published.CONVERGENCE, "diversity": published.DIVERSITY}.items()
    ):
        rows = [["", *ALGORITHMS]]
        for name in fronts:
            rows.append(
                [name.upper(), *(cell(scores[name, a][:, k], paper[a][name]) for a in ALGORITHMS)]
            )
            real = "NSGA-II, real"
            ratios[f"{name.upper()} {title}"] = (
                scores[name, real][:, k].mean() / paper[real][name][0]
            )
        yield title, rows
    above = [f"{name} by {ratio - 1:.0%}" for name, ratio in ratios.items() if ratio > 1]
    yield (
        "tally",
        f"Real-coded NSGA-II is at or below the paper in {18 - len(above)} of the 18 cells. "
        f"It is above in: {', '.join(above) or 'none'}.",
    )
    yield "unconstrained", grid(("sch", "kur", "zdt2", "zdt4", "zdt6"), fronts)

    rows = [["", "Convergence", "Diversity"]]
    for name in published.LONGER[0]:
        found = measured(name, run(name, seeds, 50_000)).T
        rows.append([name.upper(), *map(cell, found, (table[name] for table in published.LONGER))])
    found = measured("zdt4", run("zdt4", seeds, mutation_index=10)).T
    rows.append(
        ["ZDT4, mutation index 10, 250 generations", *map(cell, found, published.ZDT4_INDEX_10)]
    )
    yield "longer", rows

    binary = ALGORITHMS["NSGA-II, binary"]
    longer = measured("zdt1", run("zdt1", seeds, 50_000, **binary))[:, 0].mean()
    unbred = measured("zdt6", run("zdt6", seeds, 100, **binary))[:, 0].mean()
    yield (
        "checks",
        f"With 50,000 evaluations, binary NSGA-II has a convergence of {longer:.2g} on ZDT1. "
        f"Its first, random population has {unbred:.1f} on ZDT6.",
    )


def constrained(seeds):
    fronts = {
        name: {
            label: run(name, seeds, 50_000, mutation_index=100, **how)
            for label, how in RULES.items()
        }
        for name in ("constr", "srn", "tnk", "water")
    }
    fronts["rotated"] = {
        "NSGA-II": run("rotated", seeds, 50_000, crossover_index=10, mutation_index=50),
        **{label: run("rotated", seeds, 50_000, **ALGORITHMS[label]) for label in ("SPEA", "PAES")},
    }
    rows = [["Problem", "Method", "Points", "Convergence", "IGD"]]
    for name in fronts:
        units = published.WATER_UNITS if name == "water" else 1
        truth = moga.problems.true_front(name, 500) / units
        for label, runs in fronts[name].items():
            each = [
                (len(r.f), baselines.convergence(r.f / units, truth), moga.igd(r.f / units, truth))
                for r in runs
            ]
            rows.append([name.upper(), label, *(f"{value:.3g}" for value in np.median(each, 0))])
    yield "rules", rows
    yield "constrained", grid(("constr", "srn", "tnk", "rotated"), fronts)

    rows = [["", *(f"f{j}" for j in range(1, 6))]]
    figure = Figure((15, 5), layout="constrained")
    for part, (label, runs) in zip(figure.subfigures(1, 3), fronts["water"].items(), strict=True):
        ends = np.median([(r.f.min(0), r.f.max(0)) for r in runs], 0) / published.WATER_UNITS
        rows.append([f"**{label}**", *(f"**{low:.3f}-{high:.3f}**" for low, high in ends.T)])
        if label in published.WATER:
            rows.append([f"{label}, published", *published.WATER[label].split()])
        part.suptitle(f"WATER: {label}")
        moga.plot.scatter_matrix(runs[0].f / published.WATER_UNITS, figure=part)
    yield "ranges", rows
    yield "water", figure
