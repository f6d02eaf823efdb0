"""Typed variables, named objectives and extra outputs."""

import itertools
import json

import jax
import jax.numpy as jnp
import moocore
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import SMALL, assert_same_run

import moga_jax as moga
from moga_jax import Categorical, Integer, Permutation, Real
from moga_jax.kernels import equal
from moga_jax.operators.permutations import mutate_categories, mutate_permutations

KEY = jax.random.key(0)
WOODS = {"oak": {"density": 0.75}, "ash": {"density": 0.68}, "fir": {"density": 0.4}}
EVERY_TYPE = {
    "width": Real(0.1, 5),
    "gain": Real(1e-4, 1e2, log=True),
    "sheet": Real(0.1, 0.9, step=0.1),
    "plies": Integer(1, 12),
    "wood": Categorical(WOODS),
    "order": Permutation(5),
}


def with_usual_promotion(fun):
    """Users multiply an Integer by a Real, which the suite's strict rules would refuse."""

    def wrapped(v):
        with jax.numpy_dtype_promotion("standard"):
            return fun(v)

    return wrapped


@with_usual_promotion
def panel(v):
    thickness = v["sheet"] * v["plies"]
    detour = sum(abs(a - b) for a, b in itertools.pairwise(v["order"]))
    objectives = {
        "stiffness": v["width"] * thickness**2 * v["wood"]["density"],
        "mass": v["width"] * thickness * v["wood"]["density"] + detour + v["gain"],
    }
    return objectives, {"thickness": thickness}


def panels(fun=panel, host=True):
    return moga.Problem(fun, variables=EVERY_TYPE, maximize=["stiffness"], has_aux=True, host=host)


def assert_consistent(table):
    for row in pd.DataFrame(table).to_dict("records"):
        objectives, aux = panel(row | {"wood": WOODS[row["wood"]]})
        assert sorted(row["order"]) == [0, 1, 2, 3, 4]
        assert {name: row[name] for name in objectives | aux} == pytest.approx(
            objectives | aux, rel=1e-5
        )


@pytest.mark.slow(older_jax=True)
def test_a_plain_function_gets_values_that_json_takes():
    seen = []

    def fun(v):
        seen.append(json.loads(json.dumps(v)))
        return panel(v)

    result = moga.minimize(panels(fun), SMALL.replace(population_size=100, max_generations=6))
    assert {type(v["plies"]) for v in seen} == {int}
    assert {v["sheet"] for v in seen} == {n / 10 for n in range(1, 10)}
    assert all(v["wood"] in WOODS.values() and sorted(v["order"]) == [*range(5)] for v in seen)
    assert result.objectives == ("stiffness", "mass") and result.maximize == (0,)
    assert "stiffness from" in repr(result)
    assert_consistent(result.table())
    assert moga.choose(result, "weighted_sum", weights={"mass": 1}) == result.f[:, 1].argmin()


@pytest.mark.slow(older_jax=True)
@pytest.mark.parametrize("host", [True, False])
def test_names_and_extra_outputs_pass_through_files(host, tmp_path):
    problem, file = panels(host=host), tmp_path / "run.npz"
    moga.minimize(problem, SMALL.replace(max_generations=7), checkpoint=file)
    assert_consistent(moga.load(file).table())
    result = moga.minimize(problem, SMALL, checkpoint=file)
    assert_same_run(result, moga.minimize(problem, SMALL))
    moga.save(tmp_path / "result.npz", result)
    loaded = moga.load(tmp_path / "result.npz")
    assert_consistent(loaded.table())
    assert pd.DataFrame(loaded.table()).equals(pd.DataFrame(result.table()))
    assert_consistent(moga.minimize_batch(problem, SMALL, seeds=range(3)).merge().table())


def test_every_evaluation_is_kept_as_it_comes(tmp_path):
    calls, file = [], tmp_path / "points.jsonl"

    def fun(v):
        assert len(file.read_text().splitlines() if calls else []) == len(calls)
        calls.append(v)
        return panel(v)

    result = moga.minimize(panels(fun), SMALL.replace(max_generations=3, keep_evaluations=file))
    rows = [*map(json.loads, file.read_text().splitlines())]
    assert [row["plies"] for row in rows] == [v["plies"] for v in calls]
    assert len(result.evaluated.x) == result.evaluations == len(calls)
    assert_consistent(result.evaluated.table())
    file.write_text("my notes")
    with pytest.raises(ValueError, match="left as it is"):
        moga.minimize(panels(), SMALL.replace(keep_evaluations=file))


def test_six_decades_and_each_value_are_sampled_evenly():
    ga = moga.nsga2(panels(), moga.Options(population_size=6000))
    v = panels().unflatten(ga.prepare(KEY).x)
    for values, bins in ((np.floor(np.log10(v["gain"])), 6), (v["plies"], 12), (v["sheet"], 9)):
        counts = np.unique(values, return_counts=True)[1]
        assert len(counts) == bins
        np.testing.assert_allclose(counts, 6000 / bins, atol=4 * np.sqrt(6000 / bins))


@pytest.mark.slow
def test_a_start_and_linear_rows_by_name():
    seen = []
    problem = panels(lambda v: seen.append(v) or panel(v))
    problem = problem.replace(A=[{"width": 1, "plies": 1, "sheet": 2}], b=[7])
    start = {
        "width": 1,
        "gain": 1,
        "sheet": 0.3,
        "plies": 4,
        "wood": "ash",
        "order": [4, 0, 1, 2, 3],
    }
    moga.minimize(problem, SMALL.replace(initial_population=start))
    assert seen[0] == start | {"wood": WOODS["ash"]}
    assert 6.99 < max(v["width"] + v["plies"] + 2 * v["sheet"] for v in seen) < 7.0001


def enumerated_front(f):
    return np.unique(moocore.filter_dominated(np.array(f, float)).round(3), axis=0)


def share_found(result, front):
    return np.isclose(front[:, None], result.f[None], 1e-5, 1e-3).all(2).any(1).mean()


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", [moga.nsga2, moga.adaptive])
def test_a_catalogue_gives_its_enumerated_front(algorithm):
    metals = {"steel": (7.8, 210, 1), "titanium": (4.5, 115, 30), "aluminium": (2.7, 70, 3)}
    shapes = {"box": (1.0, 1.0), "tube": (0.8, 0.6), "channel": (0.7, 0.45), "beam": (0.75, 1.1)}

    @with_usual_promotion
    def shelf(v):
        (density, modulus, price), (area, inertia) = v["metal"], v["shape"]
        mass = density * area * v["wall"] * v["ribs"]
        return mass * (1 + price / 10), 1e4 / (modulus * inertia * v["wall"] * v["ribs"] ** 0.5)

    variables = {
        "metal": Categorical(metals),
        "shape": Categorical(shapes),
        "wall": Real(0.5, 4, step=0.25),
        "ribs": Integer(1, 12),
    }
    every = itertools.product(metals.values(), shapes.values(), np.arange(2, 17) / 4, range(1, 13))
    front = enumerated_front([shelf(dict(zip(variables, v, strict=True))) for v in every])
    problem = moga.Problem(shelf, variables=variables)
    for run in moga.minimize_batch(problem, seeds=range(10), algorithm=algorithm):
        assert share_found(run, front) == 1 and len(run.f) == len(front)


@pytest.mark.slow
def test_a_tour_with_a_choice_for_each_leg():
    towns, modes = np.random.default_rng(0).random((6, 2)), [(1.0, 4.0), (3.0, 1.0)]

    def trip(v, xp=jnp):
        stops = xp.asarray(towns, np.float32)[xp.asarray(v["order"])]
        legs = xp.linalg.norm(stops[1:] - stops[:-1], axis=1)
        return legs @ xp.asarray(v["modes"])

    every = itertools.product(itertools.permutations(range(6)), itertools.product(modes, repeat=5))
    front = enumerated_front([trip({"order": o, "modes": m}, np) for o, m in every])
    problem = moga.Problem(
        trip, variables={"order": Permutation(6), "modes": [Categorical(modes)] * 5}
    )
    shares = [share_found(run, front) for run in moga.minimize_batch(problem, seeds=range(10))]
    assert min(shares) >= 0.9


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", [moga.adaptive, moga.nsga3])
def test_every_type_in_your_own_vmap(algorithm):
    problem = panels(host=False)
    ga = algorithm(problem, SMALL.replace(archive_size=10))
    states = jax.jit(jax.vmap(lambda key: ga.run(ga.prepare(key), key)))(jax.random.split(KEY, 2))
    for run in moga.result_of(problem, states):
        assert_consistent(run.table())
        assert run.generations == 30 and run.maximize == (0,)


@pytest.mark.slow
def test_ask_proposes_nothing_that_the_population_holds():
    recipe = {
        "heat": Integer(1, 9),
        "salt": Categorical(["rock", "sea", "none"]),
        "rest": Integer(0, 5),
    }
    problem = moga.Problem(lambda v: ..., variables=recipe, maximize=["taste"], host=True)
    ga = moga.nsga2(problem, SMALL.replace(population_size=8))
    state = ga.prepare(KEY)
    for day in range(20):
        x = np.asarray(ga.ask(state, jax.random.key(day)))
        held = set() if day == 0 else set(map(tuple, np.asarray(state.x)))
        assert len(set(map(tuple, x)) - held) == 8
        v = problem.unflatten(x)
        state = ga.tell(
            state, x, {"taste": v["heat"] * (1 + v["rest"]), "cost": v["heat"] + v["rest"]}
        )
    table = moga.result_of(problem, state).table()
    assert table["taste"].max() == 54 and table["cost"].min() == 1


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Real(2, 1), "Swap"),
        (lambda: Real(0, 1, log=True), "0 < low"),
        (lambda: Real(1, 9, log=True, step=1), "Categorical"),
        (lambda: Real(0, 1, step=2), "more than the range"),
        (lambda: Real([0, 0], 1, shape=3), "shape"),
        (lambda: Integer(0.2, 0.8), "no whole number"),
        (lambda: Categorical("oak"), "must be a list"),
        (lambda: Categorical([]), "empty"),
        (lambda: Permutation(1), "at least 2"),
        (lambda: moga.Problem(panel, variables={"a": Categorical(["x", "y"])}), "host=True"),
        (lambda: moga.Problem(panel, variables=EVERY_TYPE, lb=0), "leave lb and ub out"),
        (lambda: panels().replace(A=[{"wood": 1}], b=[1]), "no size to add up"),
        (lambda: moga.minimize(panels().replace(maximize=["stifness"]), SMALL), "'stiffness'"),
        (lambda: moga.minimize(panels(lambda v: [1, 2, 3]), SMALL), "must return a pair"),
        (lambda: moga.minimize(panels(), SMALL.replace(initial_population={"width": 1})), "lacks"),
    ],
)
def test_mistakes_name_their_remedy(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()


@pytest.mark.slow(older_jax=True)
def test_a_category_has_no_neighbours_and_an_order_stays_one():
    for start in (0, 2, 4):
        moved = mutate_categories(KEY, jnp.full((8000, 1), start, np.float32), jnp.full(1, 4.0), 1)
        counts = np.bincount(np.asarray(moved, int).ravel(), minlength=5)
        assert counts[start] == 0 and np.ptp(np.delete(counts, start)) < 250
    rows = np.asarray(mutate_permutations(KEY, jnp.tile(jnp.arange(6.0), (500, 1))))
    assert (np.sort(rows) == np.arange(6)).all() and (rows != np.arange(6)).any(1).all()


@given(
    st.lists(
        st.sampled_from([0, -0.0, 1, 1 + 2**-52, -1, 1e-200, 2e-200, 1e300]),
        min_size=24,
        max_size=24,
    )
)
def test_equal_rows_are_found_by_bits_and_by_digits(values):
    x = np.array(values, float).reshape(12, 2)
    expected = (x[:, None] == x[None]).all(2).argmax(0)
    with jax.enable_x64():
        np.testing.assert_array_equal(equal.find_first_equal(x), expected)
        np.testing.assert_array_equal(by_digits(x), expected)


by_digits = jax.jit(equal._find_first_equal.definition)


@pytest.mark.slow
@pytest.mark.parametrize("start", [None, [{"a": 1, "b": 1}]])
def test_a_host_mutation_may_move_the_repeats_of_a_first_population(start):
    variables = dict.fromkeys("ab", moga.Integer(0, 3))
    problem = moga.Problem(lambda v: (v["a"], v["b"] - v["a"]), variables=variables, host=True)
    mutation = moga.operators.on_host(lambda rng, x: x + rng.normal(size=x.shape))
    options = moga.Options(
        population_size=12, max_generations=2, mutation=mutation, initial_population=start
    )
    result = moga.minimize(problem, options)
    assert result.generations == 2 and result.f.tolist() == [[a, -a] for a in range(4)]
