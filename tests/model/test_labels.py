import numpy as np
import pandas as pd
import pytest
from support import SMALL, fit, line, on_host

import moga_jax as moga

LB, UB = {"width": 1, "count": 2}, {"width": 5, "count": 9}  # flat, count comes first


def named(**more):
    return moga.Problem(line, **{"lb": LB, "ub": UB, "host": True} | more)


def first_rows(problem, rows):
    return fit(problem, SMALL.replace(initial_population=rows).replace(max_generations=1))[
        1
    ].initial_population.tolist()


def test_tables_are_matched_by_label():
    table = pd.DataFrame({"width": [1.5, 2], "count": [7, 8], "cost": [0, 0]})
    assert first_rows(named(), table) == [[7, 1.5], [8, 2]]
    assert first_rows(named(), table.iloc[0]) == [[7, 1.5]]
    assert named(ub=pd.Series(UB)).ub.tolist() == [9, 5]
    series = named(lb=pd.Series(LB), ub=pd.Series(UB)[::-1], integers="count")
    assert (series.ub.tolist(), series.integers) == ([5, 9], (1,))
    assert first_rows(series.replace(maximize=[0]), table[["count", "width"]]) == [[1.5, 7], [2, 8]]
    assert series.replace(ub=pd.Series({"count": 8, "width": 4})).ub.tolist() == [4, 8]


@pytest.mark.parametrize(
    "A",
    [
        {"width": 2},
        [{"width": 2}],
        pd.Series({"width": 2}),
        pd.DataFrame({"width": [2], "count": [0]}),
    ],
)
def test_linear_rows_by_name(A):
    assert named(A=A, b=6).A.tolist() == named().replace(A=A, b=6).A.tolist() == [[0, 2]]


def test_limits_follow_their_rows():
    A = pd.DataFrame({"width": [1, 0], "count": [0, 1]}, index=["first", "second"])
    assert named(A=A, b=pd.Series({"second": 8, "first": 4})).b.tolist() == [4, 8]


def test_integers_by_name():
    assert named(integers=["width"]).replace(maximize=[0]).integers == (1,)
    assert named(lb={"a": 0, "b": [0, 0]}, ub=3, integers=["b"]).integers == (1, 2)
    with pytest.raises(ValueError, match="Did you mean 'count'"):
        named(integers=["cont"])
    with pytest.raises(ValueError, match="have no names"):
        on_host(line, integers=["count"])


@pytest.mark.parametrize(
    "make",
    [
        lambda: named(integers=[1]),
        lambda: named(A=[[1, 0]], b=5),
        lambda: named().replace(A_eq=[[1, 0]], b_eq=5),
        lambda: named(ub=np.array([5, 9])),
        lambda: first_rows(named(), [[3, 3]]),
        lambda: first_rows(named(), pd.DataFrame({"w": [3], "c": [3]})),
    ],
)
def test_positions_are_refused_where_the_written_order_is_not_the_flat_one(make):
    with pytest.raises(ValueError, match=r"\(count, width\)"):
        make()


def test_positions_in_the_written_order_are_taken():
    assert named(lb={"a": 0, "b": 0}, ub=3, integers=[1], A=[1, 0], b=2).integers == (1,)
