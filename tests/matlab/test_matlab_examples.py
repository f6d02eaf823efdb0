"""The reference page's examples and the published results: default options, ten seeds each."""

import numpy as np
import pytest

import moga_jax as moga

pytestmark = pytest.mark.slow
# Vectorised only to be quick. `test_matlab_calls` shows that it changes no result.
QUICK = moga.optimoptions("gamultiobj", Display="off", UseVectorized=True)
NO_ROWS = [[]] * 4


def ten_runs(fun, *arguments):
    def stacked(x):
        return np.stack(fun(*x.T), 1)

    return [moga.gamultiobj(stacked, *arguments, QUICK, seed=seed) for seed in range(10)]


def assert_stops_on_spread(runs):
    for x, fval, exitflag, _, population, scores in runs:
        assert (exitflag, len(x), len(fval), len(population), len(scores)) == (1, 18, 18, 50, 50)


def two_norms(a, b):
    return a**2 + b**2, 0.5 * ((a - 2) ** 2 + (b + 1) ** 2) + 2


def test_two_norms():
    runs = ten_runs(two_norms, 2)
    assert_stops_on_spread(runs)
    for run in runs:
        np.testing.assert_allclose(run.x[[0, -1]], [(0, 0), (2, -1)], atol=0.1)
        t = np.linspace(0, 1, 1000)
        assert moga.igd(run.fval, np.stack(two_norms(2 * t, -t), 1)) < 0.12


def test_two_norms_with_a_linear_constraint():
    runs = ten_runs(two_norms, 2, [1, 1], 1 / 2)
    assert_stops_on_spread(runs)
    for run in runs:
        assert (
            run.population.sum(1).max() <= 0.5 + 1e-12
            and run.output.problemtype == "linearconstraints"
        )
        np.testing.assert_allclose(run.x[-1], (1.75, -1.25), atol=0.05)


def test_sine_and_cosine():
    runs = ten_runs(lambda x: (np.sin(x), np.cos(x)), 1, *NO_ROWS, 0, 2 * np.pi)
    assert_stops_on_spread(runs)
    for run in runs:
        np.testing.assert_allclose((run.x.min(), run.x.max()), (np.pi, 1.5 * np.pi), atol=0.01)


def test_both_pieces_of_schaffer2():
    def schaffer2(x):
        return np.select([x <= 1, x <= 3, x <= 4], [-x, x - 2, 4 - x], x - 4), (x - 5) ** 2

    for run in ten_runs(schaffer2, 1, *NO_ROWS, -5, 10):
        left, right = np.abs(run.x - 1.5) < 0.55, np.abs(run.x - 4.5) < 0.55
        assert (left | right).all() and min(left.sum(), right.sum()) >= 5


def test_kursawe():
    def kursawe(*x):
        x = np.array(x)
        first = -10 * np.exp(-0.2 * np.hypot(x[:-1], x[1:]))
        return first.sum(0), (np.abs(x) ** 0.8 + 5 * np.sin(x**3)).sum(0)

    runs = ten_runs(kursawe, 3, *NO_ROWS, [-5] * 3, [5] * 3)
    assert_stops_on_spread(runs)
    assert max(moga.igd(run.fval, moga.problems.true_front("kur")) for run in runs) < 0.5


def test_three_minima_by_generation_21():
    runs = ten_runs(lambda a, b: (*two_norms(a, b), 2 * ((a + 2) ** 2 + (b + 1) ** 2) - 1), 2)
    early = np.median([run.output.history.best[21] for run in runs], axis=0)
    np.testing.assert_allclose(early, (0, 2, -1), atol=0.01)
    for run in runs:
        np.testing.assert_allclose(run.fval.min(0), (0, 2, -1), atol=0.01)


def test_two_parabolas():
    for bounds, ends in (((), (-2, 2)), ((*NO_ROWS, -1.5, 0), (-1.5, 0))):
        for run in ten_runs(lambda x: ((x + 2) ** 2 - 10, (x - 2) ** 2 + 20), 1, *bounds):
            np.testing.assert_allclose((run.x.min(), run.x.max()), ends, atol=0.01)


def test_quartic_ends():
    def quartic(a, b):
        second = a**4 + b**4 + a * b - (a * b) ** 2
        return second - 10 * a**2, second

    for run in ten_runs(quartic, 2, *NO_ROWS, [0, -5], [5, 0]):
        np.testing.assert_allclose(run.fval.min(0), (-38.333, -0.25), atol=0.02)


def test_the_pareto_set_of_three_distances_is_their_triangle():
    centres = np.array([(1, 2, 3), (-1, 3, -2), (0, -1, 1)])
    normal = np.cross(*(centres[1:] - centres[0]))
    for run in ten_runs(
        lambda *x: [((np.transpose(x) - c) ** 2).sum(1) for c in centres],
        3,
        *NO_ROWS,
        [-5] * 3,
        [5] * 3,
    ):
        assert np.median(np.abs((run.x - centres[0]) @ normal)) / np.linalg.norm(normal) < 0.5
        assert run.fval.min(0).max() < 0.05


def test_welded_beam_ends():
    def beam(h, length, t, b):
        return 1.10471 * h**2 * length + 0.04811 * t * b * (14 + length), 2.1952 / (b * t**3)

    def nonlcon(x):
        h, length, t, b = x.T
        direct, radius = 1 / (2**0.5 * h * length), np.hypot(length, h + t)
        twist = 2**0.5 * (14 + length / 2) * radius / (h * length * (length**2 / 3 + (h + t) ** 2))
        shear = 6000 * np.sqrt(direct**2 + twist**2 + 2 * direct * twist * length / radius)
        buckling = 64746.022 * (1 - 0.0282346 * t) * t * b**3
        return np.stack([shear - 13600, 504000 / (b * t**2) - 30000, 6000 - buckling], 1), []

    for run in ten_runs(
        beam, 4, [1, 0, 0, -1], 0, [], [], [0.125, 0.1, 0.1, 0.125], [5, 10, 10, 5], nonlcon
    ):
        np.testing.assert_allclose(run.fval.min(0), (2.3815, 4.3904e-4), rtol=0.1)
        infeasible = (nonlcon(run.population)[0] > 1e-3).any(1)
        np.testing.assert_array_equal(np.isinf(run.scores).all(1), infeasible)
        assert run.output.maxconstraint <= 1e-3 and run.output.problemtype == "nonlinearconstr"
