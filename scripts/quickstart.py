"""Design a welded beam for low cost and low deflection, with two algorithms and many seeds."""

import argparse
import time
from pathlib import Path

import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure

import moga_jax as moga

VARIABLES = {  # in inches
    "weld": moga.Real(0.125, 5),
    "length": moga.Real(0.1, 10),
    "height": moga.Real(0.1, 10),
    "width": moga.Real(0.125, 5),
}


def beam(v):
    weld, length, height, width = v["weld"], v["length"], v["height"], v["width"]
    cost = 1.10471 * weld**2 * length + 0.04811 * height * width * (14 + length)
    deflection = 2.1952 / (width * height**3)

    radius = jnp.hypot(length, weld + height)
    direct = 1 / (2**0.5 * weld * length)
    moment = 2**0.5 * (14 + length / 2) * radius
    twist = moment / (weld * length * (length**2 / 3 + (weld + height) ** 2))
    shear = 6000 * jnp.sqrt(direct**2 + twist**2 + 2 * direct * twist * length / radius)
    bending = 504000 / (width * height**2)
    buckling = 64746.022 * (1 - 0.0282346 * height) * height * width**3
    limits = shear / 13600 - 1, bending / 30000 - 1, weld - width, 1 - buckling / 6000
    return moga.Scores({"cost": cost, "deflection": deflection}, ineq=limits)  # met where <= 0


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=32)
    parser.add_argument(
        "--picture", type=Path, default="fronts.png", help="the page goes beside it"
    )
    arguments = parser.parse_args()

    start = time.perf_counter()
    problem = moga.Problem(beam, variables=VARIABLES)
    study = moga.sweep(problem, seeds=range(arguments.seeds), algorithm=[moga.nsga2, moga.adaptive])
    print(f"{study}\n  {time.perf_counter() - start:.1f} s, compilation included\n")

    figure = Figure(figsize=(8, 3.5), layout="constrained")
    panels = figure.subplots(1, 2, sharex=True, sharey=True)
    for name, axes in zip(("nsga2", "adaptive"), panels, strict=True):
        runs = study.select(algorithm=name)
        least = np.median([run.table()["cost"].min() for run in runs])
        print(f"The cheapest beam of a typical {name} run costs {least:.2f}.")
        moga.plot.front(runs, ax=axes, color="0.7", label=f"{len(runs)} seeds")
        moga.plot.front(runs[0], ax=axes, label="seed 0")
        axes.set(yscale="log", title=name)

    print("The cheapest beam that is known costs 2.38.")
    best = study.runs.merge()
    knee = moga.choose(best, "knee")
    print("A good compromise:", *(f"{n}={column[knee]:.3g}" for n, column in best.table().items()))
    figure.savefig(arguments.picture, dpi=110)
    print(f"\nSaved {arguments.picture}.")
    print(moga.plot.explore(study, arguments.picture.with_suffix(".html")))


if __name__ == "__main__":
    main()
