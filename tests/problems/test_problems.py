import jax
import numpy as np
import pytest
from pymoo.problems import get_problem
from support import brute_rank

import moga_jax as moga
from moga_jax import problems
from moga_jax.evaluation.calls import evaluate

IN_PYMOO = {n: n for n in problems.NAMES if n[:3] in ("zdt", "dtl")} | {
    "kur": "kursawe",
    "tnk": "tnk",
    "srn": "srn",
}


def scores(name, x):
    with jax.enable_x64():
        return jax.device_get(
            jax.jit(evaluate)(problems.get(name).replace(dtype="float64"), np.float64(x))
        )


def sample(name, count):
    problem = problems.get(name)
    return np.random.default_rng(0).uniform(problem.lb, problem.ub, (count, problem.n_var))


@pytest.mark.parametrize("name", IN_PYMOO)
def test_values_equal_pymoo(name):
    x = sample(name, 200)
    peer = get_problem(IN_PYMOO[name], **({"n_var": x.shape[1]} if "dtlz" in name else {}))
    f, g = peer.evaluate(x, return_values_of=["F", "G"])
    np.testing.assert_allclose(scores(name, x).f, f, rtol=1e-9, atol=1e-12)
    np.testing.assert_array_equal(scores(name, x).ineq <= 0, g <= 0)


@pytest.mark.parametrize(
    ("name", "x", "f"),
    [
        ("sch", [3], [9, 1]),
        ("fon", [3**-0.5] * 3, [0, 1 - np.exp(-4)]),
        ("pol", [1, 2], [1, 25]),
        ("f2", [3.5], [0.5, 2.25]),
        ("f2", [2], [0, 9]),
        ("rotated", [0] * 5, [0, 1]),
        ("constr", [0.5, 2], [0.5, 6]),
        ("water", [0.45, 0.1, 0.01], [73450.5107, 1350, 2853468.965, 183749.967, 7.222222]),
    ],
)
def test_known_values(name, x, f):
    np.testing.assert_allclose(scores(name, [x]).f[0], f, rtol=1e-6, atol=1e-12)


@pytest.mark.slow(older_jax=True)
@pytest.mark.parametrize("name", problems.NAMES)
def test_no_feasible_point_beats_the_true_front(name):
    front = problems.true_front(name, 300)
    assert 200 < len(front) <= 300 and (brute_rank(front) == 1).all()
    f, ineq, _ = scores(name, sample(name, 20_000))
    f = f[(ineq <= 0).all(1)]
    assert not (f[:, None] < front - 1e-4 * np.ptp(front, axis=0)).all(2).any()


@pytest.mark.parametrize("name", ["zdt1", "zdt2", "zdt3", "zdt4", "zdt6"])
def test_true_fronts_equal_pymoo(name):
    ours, theirs = problems.true_front(name), get_problem(name).pareto_front(1000)
    assert moga.igd(ours, theirs) < 1e-3 and moga.igd(theirs, ours) < 1e-3


@pytest.mark.slow(older_jax=True)
def test_fronts_reach_their_known_ends():
    ends = {"srn": (10.1, 2.61), "constr": (7 / 18, 9), "kur": (-20, 0), "pol": (1, 25)}
    for name, end in ends.items():
        np.testing.assert_allclose(problems.true_front(name)[0], end, atol=1e-3)
    np.testing.assert_allclose(problems.true_front("dtlz1", n_objectives=5).sum(1), 0.5)
    np.testing.assert_allclose(np.linalg.norm(problems.true_front("DTLZ2"), axis=1), 1)


def test_the_rotated_problem_is_the_paper_s():
    rotation, x = problems.rotated().args, sample("rotated", 200)
    np.testing.assert_allclose(rotation @ rotation.T, np.eye(5), atol=1e-12)
    y = x @ rotation.T
    g = 41 + (y[:, 1:] ** 2 - 10 * np.cos(4 * np.pi * y[:, 1:])).sum(1)
    f = np.stack([y[:, 0], g * np.exp(-y[:, 0] / g)], 1) + 1000 * (np.abs(y[:, :1]) > 0.3)
    np.testing.assert_allclose(scores("rotated", x).f, f)
    first, second = problems.true_front("rotated").T
    np.testing.assert_allclose([first[0], first[-1], *second], [-0.3, 0.3, *np.exp(-first)])


def test_indicators():
    assert moga.hypervolume([(1, 3), (2, 2), (3, 1)], (4, 4)) == 6
    assert moga.hypervolume([], (4, 4)) == moga.hypervolume([(5, 0)], (4, 4)) == 0
    assert moga.hypervolume([(1, -3), (2, -2), (3, -1)], (4, -4), maximize=[1]) == 6
    assert moga.hypervolume(np.zeros((1, 8)), np.ones(8)) == pytest.approx(1, rel=0.02)
    assert moga.igd([(0, 0)], [(3, 4), (0, 1)]) == 3 and moga.igd([], [(0, 0)]) == np.inf
