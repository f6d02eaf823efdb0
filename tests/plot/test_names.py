"""The user's names stay text, and never collide with ours."""

import json

import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.text import Text
from support import SMALL, on_host

import moga_jax as moga

SHORT = SMALL.replace(max_generations=2)
NAMES = ["$ saved, % of $ spent", "cost ($) per unit ($)", "_b"]


@pytest.fixture(autouse=True)
def figures():
    plt.switch_backend("Agg")
    yield
    plt.close("all")


def named(names):
    return on_host(lambda x: dict(zip(names, (x[0], 1 - x[0] + x[1], x[1]), strict=False)))


def plain_texts(axes):
    figure = np.ravel(axes)[0].figure
    figure.canvas.draw()
    return {text.get_text() for text in figure.findobj(Text) if not text.get_parse_math()}


@pytest.mark.parametrize("plot", ["front", "parallel_coordinates", "scatter_matrix", "convergence"])
def test_names_of_objectives(plot):
    assert set(NAMES) <= plain_texts(getattr(moga.plot, plot)(moga.minimize(named(NAMES), SHORT)))


def test_names_of_problems_and_settings():
    problems = dict.fromkeys(NAMES[:2], named(NAMES[:2]))
    algorithms = dict.fromkeys(NAMES[1:], moga.nsga2)
    study = moga.sweep(problems, SHORT, seeds=[0, 1], algorithm=algorithms)
    assert set(NAMES) <= plain_texts(moga.plot.convergence(study, "spread"))
    assert set(NAMES) <= plain_texts(moga.plot.heat_map(study))
    assert set(NAMES[:2]) <= plain_texts(moga.plot.attainment(study.runs))
    assert "a_b ($$)" in plain_texts(moga.plot.convergence([[1, 2]], "a_b ($$)"))


def test_maths_that_is_asked_for_stays_maths():
    result, ax = moga.minimize(named(NAMES[1:]), SHORT), plt.gca()
    moga.plot.front(result, ax=ax)
    assert not {"$f_1$", "$f_2$"} & plain_texts(
        moga.plot.front(result, labels=["$f_1$", "$f_2$"], ax=ax)
    )
    ax.plot([0], label="$y$")
    texts = moga.plot.convergence(result, ax=ax).get_legend().get_texts()
    assert [(t.get_text(), t.get_parse_math()) for t in texts] == [
        ("$y$", True),
        *((name, False) for name in NAMES[1:]),
    ]


@pytest.mark.parametrize("name", ["generation", "run", "seed", "ineq[0]"])
@pytest.mark.parametrize("role", ["variable", "objective", "aux"])
def test_a_name_of_ours_gives_both_columns(name, role, tmp_path):
    a, f, extra = (name if role == own else own for own in ("variable", "objective", "aux"))
    problem = moga.Problem(
        lambda v: ({f: v[a], "other": -v[a]}, {extra: v[a]}),
        lb={a: 100},
        ub=200,
        ineq=lambda v: -1,
        host=True,
        has_aux=True,
    )
    options = SHORT.replace(keep_evaluations=tmp_path / "log.jsonl")
    for _ in range(2):  # the second call adds to the file
        runs = moga.minimize_batch(problem, options, seeds=[5])
    line = json.loads((tmp_path / "log.jsonl").read_text().splitlines()[0])
    ours = {"generation": 0, "run": 0, "seed": 5, "ineq[0]": -1}[name]
    assert line[name] >= 100 and line[f"moga.{name}"] == ours
    table = runs.merge().table() if name == "run" else runs[0].evaluated.table()
    assert table[name].min() >= 100 and (name == "seed" or table[f"moga.{name}"][0] == ours)


def test_names_that_read_alike_give_a_column_each():
    problem = moga.Problem(
        lambda v: {1: v["a.b"], "1": -v["a"]["b"]},
        lb={"a": {"b": 0}, "a.b": 10, "c": [20], "c[0]": 30},
        ub={"a": {"b": 1}, "a.b": 11, "c": [21], "c[0]": 31},
        host=True,
    )
    table = moga.minimize(problem, SHORT).table()
    assert list(table) == ["a.b", "a.b #2", "c[0]", "c[0] #2", "1", "1 #2"]
    assert [int(column[0]) for column in table.values()][:5] == [0, 10, 20, 30, 10]
    assert list(table)[:4] == list(problem.labels)
