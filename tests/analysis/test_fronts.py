"""Archives, merged fronts, pytree variables and choosing a point."""

import jax.numpy as jnp
import numpy as np
import pytest
from support import SMALL, Recorder, brute_rank, line, on_host, two_bowls

import moga_jax as moga

FRONT = [(0, 40), (1, 20), (2, 8), (5, 4), (10, 0)]


@pytest.mark.slow
def test_an_archive_holds_the_best_of_everything_evaluated():
    fun = Recorder()
    result = moga.minimize(on_host(fun), SMALL.replace(archive_size=400, max_generations=15))
    seen = np.array([line(x) for x in fun.seen])
    np.testing.assert_array_equal(result.f, np.unique(seen[brute_rank(seen) == 1], axis=0))
    assert len(result.f) > 20 == len(result.population.x)
    assert (
        len(moga.minimize(on_host(fun), SMALL.replace(archive_size=400, max_generations=300)).f)
        == 400
    )


def test_a_host_function_is_not_paid_for_points_already_held():
    fun = Recorder()
    options = SMALL.replace(crossover_rate=0, mutation_rate=0)
    assert moga.minimize(on_host(fun), options).evaluations == len(fun.seen) == 20
    fun.seen.clear()
    result = moga.minimize(on_host(fun), SMALL)
    assert result.evaluations == len(fun.seen) < 620
    np.testing.assert_array_equal(result.population.f, [line(x) for x in result.population.x])


def test_merging_a_batch():
    runs = moga.minimize_batch(two_bowls(), SMALL, seeds=range(5))
    everything = np.concatenate([run.f for run in runs])
    merged, thinned = runs.merge(), runs.merge(size=10)
    np.testing.assert_array_equal(
        merged.f,
        everything[brute_rank(everything) == 1][
            np.argsort(everything[brute_rank(everything) == 1][:, 0])
        ],
    )
    assert all((runs[i].x == x).all(1).any() for i, x in zip(merged.run, merged.x, strict=True))
    assert len(thinned.x) == 10 and (thinned.f[[0, -1]] == merged.f[[0, -1]]).all()


def test_pytree_variables():
    def by_name(p):
        assert p["layer"]["w"].shape == (1, 1) and np.ndim(p["bias"]) == 0
        return line([p["bias"], p["layer"]["w"][0, 0]])

    shapes = {"layer": {"w": np.zeros((1, 1))}, "bias": 0.0}
    problem = moga.Problem(by_name, variables=shapes, lb=0, ub={"layer": 1, "bias": 1}, host=True)
    result = moga.minimize(problem.replace(lb=0), SMALL)
    np.testing.assert_array_equal(result.x, moga.minimize(on_host(line), SMALL).x)
    np.testing.assert_array_equal(result.variables["layer"]["w"], result.x[:, 1:, None])
    with pytest.raises(ValueError, match="ub does not match"):
        problem.replace(ub={"layer": 1})
    named = moga.Problem(
        by_name, lb={"bias": 0.5, "layer": {"w": [[2]]}}, integers={"bias": True, "layer": False}
    )
    assert named.lb.tolist() == [1, 2] and moga.nsga2(named, SMALL)


@pytest.mark.parametrize(
    ("method", "preferences", "index"),
    [
        ("knee", {}, 2),
        ("pseudo_weights", {"weights": (2, 1)}, 1),
        ("weighted_sum", {"weights": (1, 1)}, 3),
        ("distance", {"demand": (0, 19)}, 1),
        ("distance", {"demand": (5, 8), "order": 1}, 2),
        ("min_max", {"demand": (1, 1)}, 3),
    ],
)
def test_choosing_from_a_front(method, preferences, index):
    assert moga.choose(FRONT, method, **preferences) == index
    mirrored = {n: np.multiply(v, (1, -1)) if n == "demand" else v for n, v in preferences.items()}
    assert moga.choose(np.multiply(FRONT, (1, -1)), method, maximize=[1], **mirrored) == index


@pytest.mark.parametrize(
    ("method", "preferences", "x"),
    [
        ("weighted_sum", {"weights": (3, 1)}, 0.5),
        ("distance", {"demand": (0, 0)}, 1),
        ("min_max", {"demand": (1, -4)}, 2 / 3),
    ],
)
def test_solving_for_one_point(method, preferences, x):
    problem = on_host(lambda x: (x[0] ** 2, -((x[0] - 2) ** 2)), ub=[2, 0], maximize=[1])
    choice = moga.solve(problem, method, SMALL.replace(max_generations=100), **preferences)
    np.testing.assert_allclose(choice.f, (x**2, -((x - 2) ** 2)), atol=0.01)


def test_bad_preferences():
    with pytest.raises(TypeError, match="needs weights="):
        moga.choose(FRONT, "weighted_sum")
    with pytest.raises(TypeError, match="not weights"):
        moga.choose(FRONT, "knee", weights=(1, 1))
    with pytest.raises(ValueError, match="3 entries, but there are 2"):
        moga.solve(two_bowls(), "distance", demand=(0, 0, 0))


def test_solve_takes_a_vectorized_function_of_named_variables():
    def fun(v):
        return jnp.stack([v["a"] ** 2, (v["a"] - 1) ** 2 + (v["b"] ** 2).sum(1)], 1)

    problem = moga.Problem(fun, lb={"a": -2.0, "b": -np.ones(2)}, ub=2, vectorized=True)
    found = moga.solve(problem, "weighted_sum", SMALL.replace(max_generations=100), weights=(1, 1))
    np.testing.assert_allclose(found.f, [0.25, 0.25], atol=0.03)
