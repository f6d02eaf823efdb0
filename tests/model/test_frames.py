"""Tables as people keep them give the clean table's result, or a message that names the cause."""

import io
import json

import jax
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from pyarrow import parquet

import moga_jax as moga

KEY, TWO = jax.random.key(0), moga.Options(population_size=2, max_generations=0)
LOG = {"b": [0.1, 0.2], "a": [0.7, 0.6], "loss": [5.0, 6.0], "cost": [2.0, 1.0]}
CLEAN = {"a": [0.6, 0.7], "b": [0.2, 0.1], "cost": [1.0, 2.0], "loss": [6.0, 5.0]}
LIBRARIES = pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame, pa.table])


def problem(**variables):
    variables = variables or {"a": moga.Real(0, 1), "b": moga.Real(0, 1)}
    return moga.Problem(lambda v: {"cost": 9, "loss": 9}, variables=variables, host=True)


def started(points, scores, **variables):
    options = TWO.replace(initial_population=points, initial_scores=scores)
    return as_lists(moga.minimize(problem(**variables), options))


def told(points, scores, ineq=None, **variables):
    ga = moga.nsga2(own := problem(**variables), TWO)
    return as_lists(moga.result_of(own, ga.tell(ga.prepare(KEY), points, scores, ineq)))


def as_lists(result):
    return {name: column.tolist() for name, column in result.table().items()}


def part(log, *names):
    return {name: log[name] for name in names}


@LIBRARIES
def test_a_table_of_numbers_alone_is_read_by_name(frame):
    assert started(frame(part(LOG, "b", "a")), frame(part(LOG, "loss", "cost"))) == CLEAN


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame, pa.table, dict])
def test_a_wholly_empty_row_is_passed_over(frame):
    log = {name: [column[0], None, column[1]] for name, column in LOG.items()}
    assert started(frame(log), frame(log)) == CLEAN
    assert told(frame(log), frame(part(log, "cost", "loss"))) == CLEAN


@LIBRARIES
def test_other_names_are_refused_with_both_sets(frame):
    scores = frame({"loss_pct": LOG["loss"], "cost_eur": LOG["cost"]})
    with pytest.raises(ValueError, match=r"\(loss_pct, cost_eur\).*\(cost, loss\)"):
        started(LOG, scores)


def test_plain_rows_are_refused_where_their_order_is_in_doubt():
    variables = {"width": moga.Real(0, 1), "depth": moga.Real(2, 3)}
    with pytest.raises(ValueError, match="Give A by name"):
        moga.Problem(lambda v: 0, variables=variables, A=[[1, 0]], b=[0.5])
    with pytest.raises(ValueError, match="Give x by name"):
        told([[0.5, 2.5]], [[1, 2]], **variables)
    ga = moga.nsga2(problem(**variables), TWO)
    x = ga.ask(
        state := ga.tell(ga.prepare(KEY), {"width": [0, 1], "depth": [2, 3]}, np.eye(2)), KEY
    )
    assert ga.tell(state, x[::-1].tolist(), np.eye(2)).evaluations == 4


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"cost": ["(300)", "1"]}, r"'\(300\)' for 'cost' in row 0"),
        ({"cost": ["1", "(1,300)"]}, r"'\(1,300\)' for 'cost' in row 1"),
        ({"cost": ["3.000", "1"], "note": ["2,5", ""]}, "'3.000' for 'cost', and also '2,5'"),
        ({"cost": ["3.000", "2,5"]}, "'3.000' for 'cost', and also '2,5'"),
        ({"a": ["mm", "0.6"]}, "'mm' for 'a' in row 0.*units"),
    ],
)
def test_text_that_would_need_a_guess_is_refused(changes, message):
    with pytest.raises((TypeError, ValueError), match=message):
        started(log := pd.DataFrame(LOG | changes), log)


@pytest.mark.parametrize(
    "log",
    [
        pd.DataFrame({"wood": ["ash", np.nan]}),
        pa.table({"wood": pa.array(["ash", None, "oak"]).dictionary_encode()}),
        pl.DataFrame({"wood": pl.Series(["ash", None], dtype=pl.Categorical)}),
    ],
)
def test_an_empty_cell_is_no_category(log):
    with pytest.raises(ValueError, match="wood in row 1 is empty"):
        told(log, np.eye(3)[: len(log)], wood=moga.Categorical(["ash", "NA", "None", "oak"]))


def test_numbers_find_the_categories_that_were_their_text():
    log, grade = pd.DataFrame({"grade": [1.0, 2.0, 603]}), moga.Categorical(["1", "2", "3", "0603"])
    assert told(log, [[0, 1], [1, 0], [2, 2]], grade=grade)["grade"] == ["1", "2"]
    assert told(log[2:], [[0, 1]], grade=grade)["grade"] == ["0603"]


@pytest.mark.parametrize("names", [True, None])
def test_a_masked_score_is_a_failed_evaluation(names):
    text = io.StringIO("cost,loss\n" * bool(names) + "2,5\n1,\n")
    scores = np.genfromtxt(text, delimiter=",", names=names, usemask=True, dtype=int)
    with pytest.warns(UserWarning, match="counts as a failed evaluation"):
        assert started(LOG, scores)["loss"] == [5]
    assert list(told(LOG, scores).values())[-1] == [5]


@pytest.mark.parametrize("read", [parquet.read_table, pl.read_parquet])
def test_a_saved_index_is_no_column(tmp_path, read):
    def saved(columns):
        pd.DataFrame(columns, index=[3, 8]).to_parquet(tmp_path / "log.parquet", index=True)
        return read(tmp_path / "log.parquet")

    assert told(LOG, saved(part(LOG, "cost", "loss")), saved({"stress": [-1, -1]})) == CLEAN


def test_two_columns_of_one_name_are_read_as_in_pandas():
    columns, names = [LOG["cost"], LOG["loss"]], ["cost", "cost"]
    found = told(LOG, pa.table(columns, names))
    assert found == told(LOG, pd.DataFrame(np.transpose(columns), columns=names))
    assert found["cost #2"] == CLEAN["loss"]


def test_the_journal_reads_back_as_it_was_written(tmp_path):
    own = moga.Problem(
        lambda v: {"life_time": 1.3e8 + v["a"], "cost": v["a"]},
        variables={"a": moga.Real(0, 1), "case": moga.Categorical(["0603", "0805"])},
        host=True,
    )
    result = moga.minimize(own, TWO.replace(keep_evaluations=tmp_path / "points.jsonl"))
    with open(tmp_path / "points.jsonl") as file:
        log = pd.DataFrame(map(json.loads, file))  # as docs/long-runs.md says
    for name, column in result.evaluated.table().items():
        assert log[name].tolist() == column.tolist()
