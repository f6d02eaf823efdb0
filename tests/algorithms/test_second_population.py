"""Constraints, categories and permutations in `adaptive`, against exact answers."""

import itertools

import jax
import jax.numpy as jnp
import moocore
import numpy as np
import pytest
from scipy.optimize import LinearConstraint, milp
from scipy.stats import rankdata
from support import assert_same_run

import moga_jax as moga
from moga_jax.algorithms.adaptive import category_rotation
from moga_jax.operators.permutations import mutate_permutations, repair_permutations


def share(problem, truth, sign=1, seeds=5):
    truth = moocore.filter_dominated(truth)
    point = truth.max(0) + 0.1 * np.ptp(truth, axis=0)
    runs = moga.minimize_batch(problem, seeds=range(seeds), algorithm=moga.adaptive)
    assert all(run.exitflag == 1 for run in runs)
    found = np.median([moocore.hypervolume(sign * run.f, ref=point) for run in runs])
    return found / moocore.hypervolume(truth, ref=point)


@pytest.mark.slow
def test_it_fills_a_knapsack():
    rng = np.random.default_rng(7)
    cost, benefits = rng.lognormal(size=300), rng.gamma(2, size=(2, 300))
    budget = cost.sum() / 10
    problem = moga.Problem(
        lambda x: jnp.dot(benefits, x["in"].astype(float)),
        variables={"in": moga.Integer(0, 1, shape=300)},
        ineq=lambda x: jnp.dot(cost, x["in"].astype(float)) - budget,
        maximize=[0, 1],
    )
    rules = {"constraints": LinearConstraint(cost, ub=budget), "integrality": 1, "bounds": (0, 1)}
    best = [milp(-([w, 1 - w] @ benefits), **rules).x for w in np.linspace(0.01, 0.99, 15)]
    assert share(problem, -np.array(best) @ benefits.T, -1) > 0.97


@pytest.mark.slow
def test_it_crosses_infeasible_ground_that_it_meets_late():
    def walled(x):
        distance = jnp.sum((x[1:] - 0.4) ** 2)
        f = (1 + 10 * distance) * jnp.array([x[0], 1 - x[0]]) + distance
        return moga.Scores(f, ineq=(distance - 0.002) * (0.2 - distance))

    options = moga.Options(max_generations=250, max_stall_generations=None)
    problem = moga.Problem(walled, n_var=30, lb=0, ub=1)
    runs = moga.minimize_batch(problem, options, seeds=range(5), algorithm=moga.adaptive)
    assert np.median([np.median(run.f.sum(1)) for run in runs]) < 1.05


def machines(x):
    """Only the last of six kinds reads `tuning`, and it is the best once that is right."""
    error = 20 * ((x["tuning"] - 0.3) ** 2).sum()
    return x["size"], 1 - x["size"] + jnp.where(x["kind"] == 5, error, 0.5)


def with_kinds():
    variables = {"kind": moga.Categorical(range(6)), "size": moga.Real(0, 1)}
    return moga.Problem(machines, variables=variables | {"tuning": moga.Real(0, 1, shape=8)})


@pytest.mark.slow
def test_a_category_is_tuned_before_it_is_judged():
    assert share(with_kinds(), np.linspace((0, 1), (1, 0), 500)) > 0.97


def test_every_category_has_a_turn_before_the_stop():
    variables = {
        "a": moga.Categorical([1, 2]),
        "x": moga.Real(0, 1),
        "b": moga.Categorical([1, 2, 3]),
    }
    space = moga.Problem(lambda x: (x["x"], x["a"]), variables=variables).space
    generations, x = np.arange(200, dtype=np.int32), np.full((1, 3), -1, np.float32)

    def look(generation):
        return category_rotation.set_category(space, generation, jax.random.key(0), x)[
            0
        ], category_rotation.is_unfinished(space, generation)

    rows, awaited = jax.device_get(jax.jit(jax.vmap(look))(generations))
    held = rows[awaited][:, space.make_mask("categories")]
    found, counts = np.unique(held, axis=0, return_counts=True)
    assert found.tolist() == [[-1, -1], [-1, 0], [-1, 1], [-1, 2], [0, -1], [1, -1]]
    assert (counts == 30).all()


def route(stops):
    apart = np.random.default_rng(0).random((2, stops, stops), np.float32)

    def lengths(x):
        return jnp.asarray(apart)[:, x["order"][:-1], x["order"][1:]].sum(1)

    return moga.Problem(lengths, variables={"order": moga.Permutation(stops)}), apart


@pytest.mark.slow
def test_walkers_find_the_whole_front_of_a_rugged_problem():
    problem, apart = route(9)
    orders = np.array(list(itertools.permutations(range(9))))
    assert share(problem, apart[:, orders[:, :-1], orders[:, 1:]].sum(2).T) > 0.995


def test_a_guided_move_copies_a_neighbour_or_a_place():
    x = np.tile(np.arange(30, dtype=np.float32), (2000, 1))
    guides = np.random.default_rng(0).permuted(x, axis=1)

    def likeness(rows):
        assert (np.sort(rows) == x).all()
        places = np.take_along_axis(np.argsort(guides), np.asarray(rows, int), 1)
        return (np.abs(np.diff(places)) == 1).sum(1).mean() + (rows == guides).sum(1).mean()

    move = jax.jit(mutate_permutations)
    assert likeness(move(jax.random.key(0), x)) == pytest.approx(likeness(x), abs=0.1)
    assert likeness(move(jax.random.key(0), x, guides)) > likeness(x) + 0.4


def test_a_move_can_be_chosen():
    x, moves = np.tile(np.arange(12, dtype=np.float32), (300, 1)), np.arange(300, dtype=np.int32)
    rows = np.asarray(jax.jit(mutate_permutations)(jax.random.key(0), x, None, 1 + moves % 3))
    for row, move in zip(rows, 1 + moves % 3, strict=True):
        moved = np.flatnonzero(row != x[0])
        new, old = (a[moved[0] : moved[-1] + 1] for a in (row, x[0]))
        is_shifted = any(  # one of two stretches passes the other, and may turn round
            (new == np.r_[old[cut:][::a], old[:cut][::b]]).all()
            for cut in range(1, len(old))
            for a, b in ((1, 1), (1, -1), (-1, 1))
        )
        assert {1: (new == old[::-1]).all(), 2: is_shifted, 3: len(moved) == 2}[move]


@pytest.mark.parametrize(
    "row", [[2, 0, 1], [2, 0.5, 1], [1, 0, 0], [-1, 1, 0], [3, 0, 1], [2, -0.5, 1]]
)
def test_any_row_becomes_the_permutation_of_its_order(row):
    rows = np.float32([[0, 1, 2], row])
    np.testing.assert_array_equal(repair_permutations(rows), rankdata(rows, "ordinal", axis=1) - 1)


@pytest.mark.slow
def test_it_allocates_jobs_to_machines():
    rng, jobs = np.random.default_rng(5), np.arange(30)
    costs, variables = rng.random((30, 6, 2)), {f"{j}": moga.Categorical(range(6)) for j in jobs}

    def total(x):
        return jnp.asarray(costs)[jobs, jnp.stack([x[f"{j}"] for j in jobs])].sum(0)

    best = [costs[jobs, (costs @ [w, 1 - w]).argmin(1)].sum(0) for w in np.linspace(0, 1, 200)]
    assert share(moga.Problem(total, variables=variables), np.array(best)) > 0.98


@pytest.mark.slow
@pytest.mark.parametrize("problem", [with_kinds, lambda: route(9)[0]])
def test_it_resumes_as_if_it_had_not_stopped(tmp_path, problem):
    def run(generations, **more):
        options = moga.Options(population_size=20, max_generations=generations)
        return moga.minimize(problem(), options, algorithm=moga.adaptive, **more)

    run(130, checkpoint=tmp_path / "run.npz")
    assert_same_run(run(170, checkpoint=tmp_path / "run.npz"), run(170))
