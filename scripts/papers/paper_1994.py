"""The experiments of Srinivas and Deb (1994). `findings` yields named tables and pictures."""

import jax
import numpy as np
from matplotlib.figure import Figure

import moga_jax as moga
from moga_jax import baselines

SIZE, GENERATIONS = 100, 500
SETTINGS = moga.Options(population_size=SIZE, bits=32, crossover_rate=1.0, mutation_rate=0.0)
SETTLED = 20  # the generation from which the paper's populations lie in the Pareto set
TENTHS = {"f1": [np.linspace(0, 2, 11)], "f2": [np.linspace(1, 2, 6), np.linspace(4, 5, 6)]}


def populations(name, algorithm, seeds, **settings):
    """(seeds, generations + 1, members, variables). A seed starts both algorithms alike."""
    problem = moga.problems.get(name).replace(dtype="float64")
    options = SETTINGS.replace(max_generations=GENERATIONS, **settings)
    with jax.enable_x64():
        return np.array([_history(algorithm, problem, options, jax.random.key(s)) for s in seeds])


@jax.jit(static_argnums=0)
def _history(algorithm, problem, options, key):
    ga = algorithm(problem, options)

    def onward(state, number):
        state = ga.step(state, jax.random.fold_in(key, number))
        return state, state.x

    return jax.lax.scan(onward, ga.prepare(key), np.arange(GENERATIONS + 1))[1]


def counts(name, x):
    """(seeds, generations + 1, 10): the members in each tenth of the Pareto set."""
    t = x[..., :1]
    return np.concatenate([((e[:-1] <= t) & (t < e[1:])).sum(2) for e in TENTHS[name]], -1)


def deviations(found):
    return np.apply_along_axis(baselines.deviation, 2, found[:, ::10], SIZE)


def findings(seeds):
    cases = {
        ("f1", f"NSGA, sigma_share {s}"): (baselines.nsga, {"sigma_share": s})
        for s in (0.1, 0.2, 1.0, 0.0)
    }
    cases["f1", "VEGA"] = baselines.vega, {}
    cases["f2", "NSGA, sigma_share 0.1"] = baselines.nsga, {"sigma_share": 0.1}
    cases["f2", "VEGA"] = baselines.vega, {}
    found = {
        case: counts(case[0], populations(case[0], a, seeds, **s)) for case, (a, s) in cases.items()
    }
    rows = [
        [
            "Problem",
            "Algorithm",
            "Subregions in use",
            "Runs with all ten",
            f"The same from generation {SETTLED} on",
            "Runs in both halves",
            "Deviation",
        ]
    ]
    for (name, label), n in found.items():
        used = (n > 0).sum(2)
        rows.append(
            [
                name.upper(),
                label,
                f"{np.median(used[:, -1]):g} ({used[:, -1].min()} to {used[:, -1].max()})",
                f"{(used[:, -1] == 10).sum()}",
                f"{(used[:, SETTLED:] == 10).all(1).sum()}",
                f"{n[:, -1].reshape(-1, 2, 5).any(2).all(1).sum()}",
                f"{deviations(n)[:, -1].mean():.1f}",
            ]
        )
    yield "subregions", rows

    penalised = {"bits": 15, "constraint_handling": "penalty"}
    third = {
        "NSGA": populations("f3", baselines.nsga, seeds, sigma_share=9.0, **penalised),
        "NSGA, sigma_share 1": populations("f3", baselines.nsga, seeds, sigma_share=1, **penalised),
        "VEGA": populations("f3", baselines.vega, seeds, **penalised),
    }
    rows = [
        [
            "Algorithm",
            "Generation",
            "Median x1",
            "Median distance to the line",
            "x2, lowest to highest",
            "Tenths of the line in use",
        ]
    ]
    for label, x in third.items():
        for generation in (100, 500):
            a, b = x[:, generation, :, 0], x[:, generation, :, 1]
            near = np.where(np.abs(a + 2.5) < 1, b, -1)
            used = [np.count_nonzero(np.histogram(row, 10, (2.5, 14.79))[0]) for row in near]
            rows.append(
                [
                    label,
                    generation,
                    f"{np.median(a):.2f}",
                    f"{np.median(np.abs(a + 2.5)):.2f}",
                    f"{np.median(b.min(1)):.1f} to {np.median(b.max(1)):.1f}",
                    f"{np.median(used):g}",
                ]
            )
    yield "line", rows
    yield "nsga-1994", picture(found, third)


def picture(found, third):
    figure = Figure((13, 6.4), layout="constrained")
    axes = figure.subplot_mosaic(
        [["f1 NSGA", "f2 NSGA", "f3 NSGA", "d"], ["f1 VEGA", "f2 VEGA", "f3 VEGA", "d"]]
    )
    for (name, label), n in found.items():
        if name == "f1":
            axes["d"].plot(np.arange(0, GENERATIONS + 1, 10), deviations(n).mean(0), label=label)
        if label.endswith(("0.1", "VEGA")):
            ax = axes[f"{name} {label[:4]}"]
            ax.stackplot(range(GENERATIONS + 1), n[0].T)
            ax.set(
                title=f"{name.upper()}: {label[:4]}",
                xlabel="generation",
                ylabel="members, by subregion",
                ylim=(0, SIZE),
                xlim=(0, GENERATIONS),
            )
    axes["d"].set(title="F1: mean deviation", xlabel="generation", ylim=(0, 36))
    axes["d"].legend(fontsize=8)
    for label in ("NSGA", "VEGA"):
        ax, x = axes[f"f3 {label}"], third[label]
        ax.plot([-2.5, -2.5], [2.5, 14.79], color="0.6", zorder=0)
        ax.scatter(*x[0, 100].T, 10)
        ax.set(
            title=f"F3 at generation 100: {label}",
            xlabel="x1",
            ylabel="x2",
            xlim=(-15, 10),
            ylim=(0, 16),
        )
    return figure
