"""Wherever points or scores come in, a table is matched by name."""

import csv
import io

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from support import SMALL, Recorder, brute_rank, line, on_host

import moga_jax as moga

KEY = jax.random.key(0)
START = SMALL.replace(max_generations=0)
OVEN = {"temp": moga.Real(150, 250), "hours": moga.Real(1, 3)}  # flat, hours comes first
FORMS = {
    "DataFrame": lambda sheet: sheet,
    "columns": lambda sheet: sheet.to_dict("list"),
    "rows": lambda sheet: sheet.to_dict("records"),
    "fields": lambda sheet: sheet.to_records(index=False),
    "text": lambda sheet: list(csv.DictReader(io.StringIO(sheet.to_csv()))),
    "saved index": lambda sheet: pd.read_csv(io.StringIO(sheet.to_csv())),
    "headings": lambda sheet: sheet.rename(columns=lambda name: f" {name.upper()}"),
}


def bake(v):
    return {"yield": v["temp"] * v["hours"] / 7.5, "cost": v["temp"] * v["hours"] ** 2}


def oven(fun=bake, **more):
    return moga.Problem(fun, variables=OVEN, **{"maximize": ["yield"], "host": True} | more)


def log(rows):
    rng = np.random.default_rng(rows)
    v = {"temp": rng.uniform(150, 250, rows), "hours": rng.uniform(1, 3, rows)}
    return pd.DataFrame(v | bake(v))[["cost", "temp", "yield", "hours"]]


def warm(sheet, options=START):
    return options.replace(initial_population=sheet, initial_scores=sheet)


def assert_true(result):
    assert (result.objectives, result.maximize) == (("yield", "cost"), (0,))
    true = np.stack([*bake(result.variables).values()], 1)
    np.testing.assert_allclose(result.f, true, rtol=1e-5)


@pytest.mark.parametrize("form", FORMS)
def test_the_best_of_a_log_start_the_run(form):
    sheet, fun = log(200), Recorder(bake)
    result = moga.minimize(oven(fun), warm(FORMS[form](sheet)))
    assert_true(result)
    rank = brute_rank(sheet[["yield", "cost"]].to_numpy() * [-1, 1])
    rows = [np.abs(sheet["cost"] - cost).argmin() for cost in result.population.f[:, 1]]
    assert sorted(rank[rows]) == sorted(rank)[:20] and len(set(rows)) == 20
    assert len(fun.seen) == result.evaluations == 1  # for the names


@pytest.mark.parametrize("rows", [7, 20, 200])
@pytest.mark.parametrize("host", [True, False])
def test_a_log_of_any_length_gives_a_true_front(rows, host):
    fun = Recorder(bake) if host else bake
    result = moga.minimize(oven(fun, host=host), warm(log(rows), SMALL.replace(max_generations=1)))
    assert_true(result)
    first = max(20 - rows, int(host))
    assert result.history.evaluations[0] == first
    assert not host or len(fun.seen) == result.evaluations


def test_names_in_maximize_hold_when_every_member_has_plain_scores():
    sheet = log(20)
    options = SMALL.replace(
        initial_population=sheet, initial_scores=sheet[["yield", "cost"]].to_numpy()
    )
    by_name, by_index = (moga.minimize(oven(maximize=m), options) for m in (["yield"], [0]))
    np.testing.assert_array_equal(by_name.f, by_index.f)
    assert len(by_name.f) == 20 and by_name.f[:, 0].max() > 99
    assert by_name.evaluations == by_index.evaluations + 1
    assert_true(moga.minimize(oven(), options.replace(max_generations=0)))


@pytest.mark.parametrize("host", [True, False])
def test_a_table_names_objectives_that_have_no_names(host):
    sheet, problem = log(20), oven(lambda v: tuple(bake(v).values()), host=host)
    options = START.replace(initial_population=sheet, initial_scores=sheet[["yield", "cost"]])
    assert_true(moga.minimize(problem, options))
    with pytest.raises(ValueError, match="another order"):
        moga.minimize(problem, options.replace(initial_scores=sheet[["cost", "yield"]]))
    with pytest.raises(ValueError, match=r"initial_scores has the columns \(cost, yield, day\)"):
        moga.minimize(problem, options.replace(initial_scores=sheet.assign(day=1)))


@pytest.mark.parametrize("scores", [lambda s: s, lambda s: s[["yield", "cost"]].to_numpy()])
def test_constraints_that_the_scores_lack_cost_one_call(scores):
    fun, sheet = Recorder(lambda v: moga.Scores(bake(v), v["hours"] - 2)), log(20)
    options = SMALL.replace(initial_population=sheet, initial_scores=scores(sheet))
    with pytest.raises(ValueError, match="constraints too, which initial_scores lacks"):
        moga.minimize(oven(fun, maximize=[0], on_error="continue"), options)
    assert len(fun.seen) == 1


@pytest.mark.slow
@pytest.mark.parametrize("host", [True, False])
def test_the_best_of_a_log_are_feasible_and_distinct(host):
    sheet = pd.concat([log(100)] * 2)
    problem = oven(ineq=lambda v: v["temp"] - 190, host=host)
    members = moga.minimize(problem, warm(sheet)).population
    assert (members.x[:, 1] <= 190).all() and len(np.unique(members.x, axis=0)) == 20


def test_a_result_brings_its_scores():
    first = moga.minimize(oven(), SMALL.replace(max_generations=3, keep_evaluations=True))
    again = moga.minimize(oven(), warm(first.evaluated))
    assert_true(again)
    assert again.f[:, 0].max() == first.f[:, 0].max() and again.evaluations == 1
    np.testing.assert_array_equal(
        moga.minimize(oven(), warm(first, SMALL)).history.best[0], first.history.best[-1]
    )


def test_a_failed_experiment_is_never_returned():
    sheet = log(20)
    sheet.loc[0, "cost"] = np.nan
    with pytest.warns(UserWarning, match="'cost' in row 0"):
        result = moga.minimize(oven(), warm(sheet))
    assert_true(result)
    assert result.failures == 1


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (lambda s: s.to_csv(sep=";"), r"lacks 'hours'. It has \(;cost;temp;yield;hours\)"),
        (lambda s: "Oven trials,,,,\n" + s.to_csv(), r"It has \(Oven trials, "),
        (lambda s: s.to_csv(decimal=","), 'decimal=","'),
        (lambda s: s.to_csv() + "20,1,,,\n", "empty or NaN for 'hours' in row 20"),
        (lambda s: s.drop(columns="temp").to_csv(), "lacks 'temp'"),
        (lambda s: s.assign(hours="2 h").to_csv(), "'2 h' for 'hours' in row 0"),
        (lambda s: s.assign(hours=9).to_csv(), r"row 0, column 'hours' \(9.0\)"),
    ],
)
def test_a_file_that_was_misread_is_refused_before_any_call(text, words):
    fun, sheet = Recorder(bake), pd.read_csv(io.StringIO(text(log(20))))
    with pytest.raises((TypeError, ValueError), match=words):
        moga.minimize(oven(fun), warm(sheet))
    assert not fun.seen


def test_an_empty_log_is_left_out():
    with pytest.warns(UserWarning, match="no rows"):
        options = warm(log(3)[:0])
    assert moga.minimize(oven(), options).evaluations == 20


def test_a_long_log_needs_its_scores():
    for rows in (log(21), log(21).to_dict("list")):
        with pytest.raises(ValueError, match=r"21 rows.*initial_scores"):
            moga.minimize(oven(), START.replace(initial_population=rows))


@pytest.fixture(scope="module")
def ga():
    return moga.nsga2(oven(), SMALL)


@pytest.mark.parametrize("form", FORMS)
def test_tell_matches_points_and_scores(form, ga):
    sheet, table = log(30), FORMS[form]
    state = ga.tell(ga.prepare(KEY), sheet[:20], sheet[:20][["yield", "cost"]])
    state = ga.tell(state, table(sheet[["temp", "hours"]]), table(sheet[["cost", "yield"]]))
    assert_true(moga.result_of(oven(), ga.tell(state, table(sheet), table(sheet))))


def test_tell_takes_a_result_and_a_pytree(ga):
    first = moga.minimize(oven(), START)
    state = ga.tell(ga.prepare(KEY), first, first)
    np.testing.assert_array_equal(moga.result_of(oven(), state).f, first.f)
    v = oven().unflatten(ga.ask(state, KEY))
    assert_true(moga.result_of(oven(), ga.tell(state, v, bake(v))))


def test_tell_takes_one_experiment(ga):
    state = ga.tell(ga.prepare(KEY), log(20), log(20)[["yield", "cost"]])
    best = {"temp": 250, "hours": 3}
    for x, f in ((best, bake(best)), (pd.Series(best | bake(best)),) * 2):
        assert moga.result_of(oven(), ga.tell(state, x, f)).f[-1].tolist() == [100, 2250]


def test_tell_says_what_it_takes_for_objectives(ga):
    with pytest.warns(UserWarning, match=r"taken to be \(cost, yield\)"):
        assert ga.tell(ga.prepare(KEY), log(20), log(20)).names == ("cost", "yield")


def test_tell_warns_of_a_point_outside_the_bounds(ga):
    sheet = log(20)
    with pytest.warns(UserWarning, match="outside the bounds in row 0, column 'hours'"):
        ga.tell(ga.prepare(KEY), sheet.assign(hours=9), sheet[["yield", "cost"]])


def test_a_series_beside_several_points_is_a_column():
    sheet, problem = log(20).set_axis([f"trial {i}" for i in range(20)]), oven(ineq=lambda v: 0)
    ga, excess = moga.nsga2(problem, SMALL), (sheet["temp"] - 200).sort_values()
    state = ga.tell(ga.prepare(KEY), sheet, sheet[["yield", "cost"]], ineq=excess)
    np.testing.assert_allclose(state.ineq[:, 0], state.x[:, 1] - 200, atol=1e-4)


def test_scores_follow_the_labels_of_their_rows(ga):
    sheet = log(20).set_axis([f"trial {i}" for i in range(20)])
    scores = sheet[["yield", "cost"]].sort_values("cost")
    assert_true(moga.result_of(oven(), ga.tell(ga.prepare(KEY), sheet, scores)))
    assert_true(moga.minimize(oven(), warm(sheet).replace(initial_scores=scores)))
    with pytest.raises(ValueError, match="same row labels as its points, in another order"):
        ga.tell(ga.prepare(KEY), log(20), log(20)[["yield", "cost"]].sort_values("cost"))


@pytest.mark.slow
def test_every_type_of_variable_comes_back_from_a_csv_file_and_the_journal(tmp_path):
    variables = {
        "wood": moga.Categorical(["oak", "None", 3, 2.5, True]),
        "order": moga.Permutation(3),
        "sheet": moga.Real(0.1, 1, step=0.1, shape=2),
        "cost": {"plies": moga.Integer(1, 9)},
        "cost.plies": moga.Real(1e-3, 1, log=True),
    }

    def fun(v):
        return {"cost.plies": v["sheet"][0] + v["order"][0], "seed": -v["cost"]["plies"]}

    problem, journal = moga.Problem(fun, variables=variables, host=True), tmp_path / "log.jsonl"
    first = moga.minimize(problem, START.replace(keep_evaluations=journal))
    saved = pd.read_csv(
        io.StringIO(pd.DataFrame(first.evaluated.table()).to_csv()), keep_default_na=False
    )
    for sheet in (saved, pd.read_json(journal, lines=True, dtype=False)):
        again = moga.minimize(problem, warm(sheet))
        np.testing.assert_allclose(again.x, first.x, rtol=1e-6)
        np.testing.assert_allclose(again.f, first.f, rtol=1e-6)


@pytest.mark.parametrize("form", FORMS)
def test_linear_rows_and_ranges(form):
    rows = FORMS[form](pd.DataFrame({"temp": [1, 0], "hours": [50, 1]}))
    assert oven(A=rows, b=[300, 2]).A.tolist() == [[50, 1], [1, 0]]


def test_bounds_and_ranges():
    ends = pd.DataFrame({"low": [150, 1], "high": [250, 3]}, index=["temp", "hours"])
    problem = moga.Problem(line, lb=ends[["low"]], ub=ends[["high"]][::-1], host=True)
    assert (problem.labels, problem.ub.tolist()) == (("temp", "hours"), [250, 3])
    problem = moga.Problem(line, lb={"w": [0, 0], "a": 0}, ub={"w[1]": 3, "w[0]": 2, "a": 1})
    assert problem.ub.tolist() == [1, 2, 3]
    options = START.replace(initial_range={"temp": (200, 201), "hours": (2, 2.1)})
    x = moga.minimize(oven(), options).population.x
    assert ((x >= [2, 200]) & (x <= [2.1001, 201])).all()


def test_a_column_is_never_read_by_position():
    sheet = pd.DataFrame({"temperature": [200.0], "hours": [2.0]})
    with pytest.raises(ValueError, match=r"\(temperature, hours\).*\(hours, temp\)"):
        moga.minimize(oven(), START.replace(initial_population=sheet))


@pytest.mark.parametrize("form", FORMS)
def test_indicators_and_choices(form):
    sheet = pd.DataFrame({"cost": [1.0, 2, 4], "yield": [1.0, 3, 4]})
    front, truth = FORMS[form](sheet), sheet[["yield", "cost"]]
    assert moga.hypervolume(front, {"yield": 0, "cost": 5}, maximize="yield") == 11
    assert moga.igd(front, truth) == 0
    assert moga.choose(front, "distance", demand=pd.Series({"yield": 2, "cost": 0})) == 0
    assert moga.choose(front, "weighted_sum", weights={"yield": 1}, maximize=["yield"]) == 2
    assert moga.nondominated_rank(front).tolist() == [1, 2, 3]


def test_a_result_brings_its_names_and_signs_to_the_indicators():
    result = moga.minimize(oven(), START)
    volume = moga.hypervolume(result.f, (0, 3000), maximize=[0])
    assert moga.hypervolume(result, pd.Series({"cost": 3000, "yield": 0})) == volume > 0
    assert moga.igd(result, pd.DataFrame(result.table()).iloc[:, ::-1]) == 0
    assert set(moga.nondominated_rank(result).tolist()) == {1}
    study = moga.sweep(
        oven(), START, seeds=[0], reference_point=pd.Series({"cost": 3000, "yield": 0})
    )
    assert study.hypervolumes.item() == volume
    other = moga.minimize(oven(lambda v: dict(reversed(bake(v).items()))), START, seed=1)
    assert_true(moga.Batch([result, other]).merge())


@pytest.mark.slow
def test_solve_and_reference_directions():
    problem = moga.Problem(lambda x: {"b": x[0], "a": 1 - jnp.sqrt(x[0])}, n_var=1, lb=0, ub=1)
    found = moga.solve(problem, "weighted_sum", SMALL, weights=pd.Series({"a": 1, "b": 2}))
    assert found.x[0] == pytest.approx(1 / 16, abs=0.01)
    table = pd.DataFrame({"a": [1, 1, 0], "b": [0, 3, 1]})
    named, plain = (
        moga.minimize(problem, SMALL.replace(reference_directions=d), algorithm=moga.nsga3)
        for d in (table, table[["b", "a"]].to_numpy())
    )
    np.testing.assert_array_equal(named.f, plain.f)


def test_a_series_names_the_objectives_of_a_host_function():
    def fun(x):
        return pd.Series({"a": x[0], "b": 1 - x[0]}).sort_values()

    table = moga.minimize(on_host(fun), START).table()
    np.testing.assert_array_equal(table["a"], table["x[0]"])


def test_a_matrix_as_a_bound_names_the_remedy():
    with pytest.raises(ValueError, match="variables="):
        moga.Problem(line, lb=np.zeros((2, 3)), ub=1)
    assert moga.Problem(line, variables=np.zeros((2, 3)), lb=np.eye(2, 3), ub=2).lb.sum() == 2


def test_maximize_by_name_in_any_form():
    for chosen in ({"cost": False, "yield": True}, log(1).columns[2:3], np.array(["yield"])):
        assert oven(maximize=chosen).maximize == ("yield",)
    assert oven(maximize=pd.Series({"yield": True, "cost": False})).maximize == ("yield",)


def test_a_result_without_a_feasible_point_has_no_volume():
    assert moga.hypervolume(moga.minimize(on_host(line, ineq=lambda x: 1), START), (9, 9)) == 0


@pytest.mark.slow
def test_a_traced_log():
    @jax.jit
    def first(x, f):
        options = START.replace(initial_population=x, initial_scores=f)
        return moga.nsga2(oven(host=False), options).init(KEY)

    sheet = log(50)
    state = first(sheet[["hours", "temp"]].to_numpy(), sheet[["yield", "cost"]].to_numpy())
    np.testing.assert_array_equal(
        moga.result_of(oven(), state).f, moga.minimize(oven(host=False), warm(sheet)).f
    )


def test_a_reference_point_for_an_unknown_problem_is_refused_before_any_call():
    fun = Recorder(bake)
    with pytest.raises(TypeError, match="Did you mean 'oven'"):
        moga.sweep({"oven": oven(fun)}, START, reference_point={"ovn": (0, 3000)})
    assert not fun.seen
    study = moga.sweep(
        {"oven": oven()}, START, seeds=[0], reference_point={"cost": 3e3, "yield": 0}
    )
    assert study.reference_point["oven"].tolist() == [0, 3000]


@pytest.mark.parametrize("given", ["variables", "lb"])
def test_a_table_lists_the_variables_as_they_were_written(tmp_path, given):
    def written(leaf):
        return {"z": leaf(1), "a": [{"y": leaf(2), "b": leaf(3)}, leaf(4)], "m": leaf(5)}

    how = {"variables": written(lambda low: moga.Real(low, low + 0.5))}
    if given == "lb":
        how = {"lb": written(float), "ub": written(lambda low: low + 0.5)}
    problem = moga.Problem(lambda v: (v["z"], -v["z"]), host=True, **how).replace(maximize=[0])
    result = moga.minimize(problem, moga.Options(population_size=4, max_generations=0))
    moga.save(tmp_path / "a.npz", result)
    for source in (result, moga.load(tmp_path / "a.npz"), moga.Batch([result]).merge()):
        table = {name: int(column[0]) for name, column in source.table().items() if name != "run"}
        assert list(table.items())[:5] == [
            ("z", 1),
            ("a.0.y", 2),
            ("a.0.b", 3),
            ("a.1", 4),
            ("m", 5),
        ]


def test_a_constant_among_variables_in_another_order_has_no_column():
    variables = {"z": np.zeros(()), "unit": "mm", "a": np.zeros(())}
    problem = moga.Problem(lambda v: (v["z"], v["a"]), variables=variables, host=True)
    assert list(moga.minimize(problem, START).table()) == ["z", "a", "f[0]", "f[1]"]
