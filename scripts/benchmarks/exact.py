"""Smooth problems whose fronts are known in closed form, and how far a set of points is off."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy.optimize import brentq, minimize_scalar
from scipy.spatial import KDTree
from scipy.stats import ortho_group

import moga_jax as moga


class Known(NamedTuple):
    problem: moga.Problem
    pieces: list  # a dense sample of each piece of the front; for two objectives, in order
    error: Callable | None = (
        None  # each row's distance from the front, where a sample is too coarse
    )


T = np.linspace(0, 1, 20001)


def _metric(n, seed=0):
    """A matrix that couples n variables with a condition number of 10, and three centres."""
    rng = np.random.default_rng(seed)
    matrix = np.geomspace(0.1, 1, n)[:, None] * ortho_group.rvs(n, random_state=rng)
    return matrix, rng.uniform(-1, 1, (3, n)) @ matrix.T


def make_bowls(n, shape=lambda s: s, curved=False):
    matrix, (first, second, third) = _metric(n)
    length = np.linalg.norm(second - first)
    along, across = np.linalg.qr(np.stack([second - first, third], 1))[0].T
    along *= np.sign(along @ (second - first))
    matrix, centres = matrix / length, np.stack([first, second]) / length
    aside = centres.mean(0) + 0.6 * across

    def fun(x):
        return shape(jnp.sum(((matrix @ x)[None] - centres) ** 2, 1))

    problem = moga.Problem(fun, n_var=n, lb=-20, ub=20, dtype="float64")
    if not curved:
        return Known(problem, [shape(np.stack([T**2, (1 - T) ** 2], 1))])
    angle = (2 * T - 1) * np.arctan2(0.5, 0.6)
    arc = aside + 0.3 * (np.outer(np.sin(angle), along) - np.outer(np.cos(angle), across))
    problem = problem.replace(ineq=lambda x: jnp.sum((matrix @ x - aside) ** 2) - 0.3**2)
    return Known(problem, [((arc[:, None] - centres) ** 2).sum(2)])


def _valley(x, first, matrix):
    """0 where the variables after the `first` follow those, in a coupled way."""
    return jnp.sum((matrix @ (x[first:] - 0.3 - 0.3 * jnp.sin(2 * x[:first].sum()))) ** 2)


def _waves(t):
    return 1 - t - 0.12 * np.sin(6 * np.pi * t)


def _find_pieces(height):
    """The stretches of [0, 1] in which `height` is lower than anywhere before."""
    values, pieces, start = height(T), [], 0.0
    lows = np.flatnonzero((values[1:-1] < values[:-2]) & (values[1:-1] <= values[2:])) + 1
    for i in [*lows, len(T) - 1] if values[-1] < values[lows].min() else lows:
        end = 1.0
        if i < len(T) - 1:
            end = minimize_scalar(height, T[i - 1 : i + 2].tolist(), tol=1e-12).x
        if pieces:
            level, last = height(pieces[-1][1]), np.flatnonzero(values[:i] > height(pieces[-1][1]))
            start = brentq(lambda t, level=level: height(t) - level, *T[last[-1] : last[-1] + 2])
        pieces.append((start, end))
    return pieces


def make_pieces(n):
    matrix = _metric(n - 1)[0]

    def fun(x):
        return x[0], 1 - x[0] - 0.12 * jnp.sin(6 * np.pi * x[0]) + _valley(x, 1, matrix)

    stretches = [start + T * (end - start) for start, end in _find_pieces(_waves)]
    problem = moga.Problem(fun, n_var=n, lb=0, ub=1, dtype="float64")
    return Known(problem, [np.stack([t, _waves(t)], 1) for t in stretches])


def make_sphere(n):
    turn = ortho_group.rvs(n, random_state=0)
    problem = moga.Problem(
        lambda x: (turn @ x)[:2], n_var=n, lb=-2, ub=2, eq=lambda x: x @ x - 1, dtype="float64"
    )
    return Known(problem, [-np.stack([np.cos(T * np.pi / 2), np.sin(T * np.pi / 2)], 1)])


def make_octant(n):
    matrix = _metric(n - 2)[0]

    def fun(x):
        a, b = x[:2] * np.pi / 2
        point = jnp.stack([jnp.cos(a) * jnp.cos(b), jnp.cos(a) * jnp.sin(b), jnp.sin(a)])
        return (1 + _valley(x, 2, matrix)) * point

    sample = np.vstack([np.abs(np.random.default_rng(0).normal(size=(20000, 3))), np.eye(3)])
    sample /= np.linalg.norm(sample, axis=1, keepdims=True)
    problem = moga.Problem(fun, n_var=n, lb=0, ub=1, dtype="float64")
    return Known(problem, [sample], lambda f: np.abs(np.linalg.norm(f, axis=1) - 1))


def make_three_bowls(n):
    matrix, centres = _metric(n)
    plane = (centres - centres[0]) @ np.linalg.qr((centres[1:] - centres[0]).T)[0]

    def squares(points):
        return ((points[:, None] - plane) ** 2).sum(2)

    def error(f):
        # The differences of the squared distances tell the place in the centres' plane.
        place = np.linalg.solve(2 * plane[1:], (f[:, :1] - f[:, 1:] + (plane[1:] ** 2).sum(1)).T).T
        shares = np.linalg.solve(plane[1:].T, place.T).T
        shares = np.maximum(np.column_stack([1 - shares.sum(1), shares]), 0)
        nearest = shares @ plane / shares.sum(1, keepdims=True)
        return np.abs(f - squares(nearest)).max(1) / squares(plane).max()

    def fun(x):
        return jnp.sum(((matrix @ x)[None] - centres) ** 2, 1)

    shares = np.vstack([np.random.default_rng(0).dirichlet(np.ones(3), 20000), np.eye(3)])
    problem = moga.Problem(fun, n_var=n, lb=-20, ub=20, dtype="float64")
    return Known(problem, [squares(shares @ plane)], error)


CASES = {
    "convex, 2 variables": lambda: make_bowls(2),
    "convex, 100": lambda: make_bowls(100),
    "concave, 30": lambda: make_bowls(30, lambda s: 1 - 1 / (1 + 4 * s)),
    "in pieces, 20": lambda: make_pieces(20),
    "constrained, 50": lambda: make_bowls(50, curved=True),
    "equality, 20": lambda: make_sphere(20),
    "three concave, 12": lambda: make_octant(12),
    "three convex, 40": lambda: make_three_bowls(40),
}


def measure(known, f):
    """As shares of the range: the farthest point's distance from the front, and the worst end's.
    Then the widest gap within a piece over the median one."""
    whole = np.vstack(known.pieces)
    low, extent = whole.min(0), np.ptp(whole, axis=0)
    places, line = (f - low) / extent, (whole - low) / extent
    ends = max(np.abs(places.min(0)).max(), np.abs(places.max(0) - 1).max())
    if known.error:
        # A hole counts by the distance from its middle, as a gap in a curve does by half its width.
        tree = KDTree(places)
        gaps = tree.query(places, 2)[0][:, 1]
        widest = max(gaps.max(), tree.query(line)[0].max())
        return known.error(f).max(), ends, widest / np.median(gaps)
    piece = np.concatenate([np.full(len(part), i) for i, part in enumerate(known.pieces)])
    places = places[np.argsort(places[:, 0])]
    nearest, off = KDTree(line).query(places)[1], np.full(len(f), np.inf)
    for shift in (-1, 1):
        other = np.clip(nearest + shift, 0, len(line) - 1)
        chord = (line[other] - line[nearest]) * (piece[other] == piece[nearest])[:, None]
        gap = places - line[nearest]
        share = np.clip((gap * chord).sum(1) / np.maximum((chord**2).sum(1), 1e-300), 0, 1)
        off = np.minimum(off, np.linalg.norm(gap - share[:, None] * chord, axis=1))
    gaps = np.linalg.norm(np.diff(places, axis=0), axis=1)[np.diff(piece[nearest]) == 0]
    return off.max(), ends, gaps.max() / np.median(gaps)
