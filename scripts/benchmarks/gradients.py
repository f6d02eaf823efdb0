"""What `GradientSearch()` gains: 100 variables, 250 generations, and the median of some seeds."""

import time

import jax.numpy as jnp
import numpy as np
from scipy.stats import ortho_group

import moga_jax as moga

N = 100
SEEDS = range(20)
T = np.linspace(0, 1, 1000)


def _squares(x, data):
    """The squared distances to two points, in a rotated and unevenly scaled metric."""
    y = data["matrix"] @ x
    return jnp.stack([jnp.sum((y - centre) ** 2) for centre in data["centres"]])


def _concave(x, data):
    return 1 - 1 / (1 + 4 * _squares(x, data) ** 2)


def _ellipsoid(x, data):
    """Within 0.3 of a point that lies 0.6 to the side of the segment between the two centres."""
    return jnp.sum((data["matrix"] @ x - data["aside"]) ** 2) - 0.3**2


def cases(n=N):
    """Each problem, and its true front."""
    rng = np.random.default_rng(0)
    matrix = np.geomspace(0.1, 1, n)[:, None] * ortho_group.rvs(n, random_state=rng)
    first, second, third = rng.uniform(-1, 1, (3, n)) @ matrix.T
    length = np.linalg.norm(second - first)
    along, across = np.linalg.qr(np.stack([second - first, third], 1))[0].T
    centres = np.stack([first, second]) / length
    data = {"matrix": matrix / length, "centres": centres, "aside": centres.mean(0) + 0.6 * across}
    plain = moga.Problem(_squares, n_var=n, lb=-5, ub=5, args=data)
    squares = np.stack([T**2, (1 - T) ** 2], 1)
    angle = (2 * T - 1) * np.arctan2(0.5, 0.6)
    arc = data["aside"] + 0.3 * (np.outer(np.sin(angle), along) - np.outer(np.cos(angle), across))
    return {
        "quadratic": (plain, squares),
        "concave": (plain.replace(fun=_concave), 1 - 1 / (1 + 4 * squares**2)),
        "curved constraint": (
            plain.replace(ineq=_ellipsoid),
            ((arc[:, None] - centres) ** 2).sum(2),
        ),
    }


def measure(problem, front, **settings):
    """The median IGD, and the seconds for a run once compiled."""
    options = moga.Options(max_stall_generations=None, **settings)
    moga.minimize(problem, options.replace(max_generations=1))
    start = time.perf_counter()
    runs = moga.minimize_batch(problem, options, seeds=SEEDS, progress=False)
    seconds = (time.perf_counter() - start) / len(runs)
    return np.median([moga.igd(run.f if run.exitflag >= 0 else [], front) for run in runs]), seconds


def main():
    for name, (problem, front) in cases().items():
        plain, plain_seconds = measure(problem, front, max_generations=250)
        helped, seconds = measure(
            problem, front, max_generations=250, local_search=moga.GradientSearch()
        )
        generations = int(250 * seconds / plain_seconds)
        longer, longer_seconds = measure(problem, front, max_generations=generations)
        print(
            f"{name}: IGD {plain:.4f} plain, {helped:.4f} with gradients ({seconds:.2f} s a run), "
            f"{longer:.4f} plain for {generations} generations ({longer_seconds:.2f} s)",
            flush=True,
        )
