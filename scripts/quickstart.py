"""Design a welded beam for low cost and low deflection, with many seeds in one call."""

import argparse
import time

import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure

import moga_jax as moga


def cost_and_deflection(x):
    weld, length, height, width = x
    cost = 1.10471 * weld**2 * length + 0.04811 * height * width * (14 + length)
    return cost, 2.1952 / (width * height**3)


def limits(x):
    """Shear in the weld, bending in the bar, the weld's size and buckling. At most 0 when met."""
    weld, length, height, width = x
    radius = jnp.hypot(length, weld + height)
    direct = 1 / (2**0.5 * weld * length)
    moment = 2**0.5 * (14 + length / 2) * radius
    twist = moment / (weld * length * (length**2 / 3 + (weld + height) ** 2))
    shear = 6000 * jnp.sqrt(direct**2 + twist**2 + 2 * direct * twist * length / radius)
    bending = 504000 / (width * height**2)
    buckling = 64746.022 * (1 - 0.0282346 * height) * height * width**3
    return shear / 13600 - 1, bending / 30000 - 1, weld - width, 1 - buckling / 6000


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=256)
    parser.add_argument("--picture", default="fronts.png")
    arguments = parser.parse_args()

    beam = moga.Problem(
        cost_and_deflection, lb=[0.125, 0.1, 0.1, 0.125], ub=[5, 10, 10, 5], ineq=limits
    )
    start = time.perf_counter()
    runs = moga.minimize_batch(beam, seeds=range(arguments.seeds))
    print(f"{runs}\n  {time.perf_counter() - start:.1f} s, compilation included")
    cheapest = min(runs, key=lambda run: run.f[0, 0])
    typical = np.median([run.f[0, 0] for run in runs])
    print(f"Least cost: {cheapest.f[0, 0]:.4f} at x = {cheapest.x[0]}; median {typical:.4f}\n")
    print(moga.sweep(beam, seeds=range(20), pareto_fraction=[0.35, 1], population_size=[50, 100]))

    figure = Figure(figsize=(7, 4), layout="constrained")
    axes = figure.subplots()
    moga.plot.front(runs, ax=axes, color="0.7", label=f"{len(runs)} seeds")
    moga.plot.front(runs[0], ax=axes, labels=["cost", "deflection (inches)"], label="seed 0")
    axes.set(yscale="log", title="Welded beam")
    figure.savefig(arguments.picture, dpi=110)
    print(f"\nSaved {arguments.picture}")


if __name__ == "__main__":
    main()
