"""The explorer's data, and the page itself in Chromium."""

import contextlib
import csv
import dataclasses
import html
import json
import re
import shutil

import moocore
import numpy as np
import pandas as pd
import pytest
from support import SMALL, line, on_host

import moga_jax as moga
from moga_jax.model import limits
from moga_jax.plot.explorer.designs import tabulate_designs

TAG, FORMULA = "</script><b>$a$ &amp;", "=1+2"


def shelf(v):
    f = {
        "cost": v["width"] * v[TAG] + v["plies"] / 9,
        "strength": v["width"] ** 0.5 * v[TAG] ** 0.3,
    }
    return f, {FORMULA: v["width"] > 2}


def shelves():
    woods = moga.Categorical({"<i>oak</i>": 1.2, '-ash, "é"': 0.7, "fir": 0.2})
    variables = {"width": moga.Real(1, 3), TAG: woods, "plies": moga.Integer(1, 9)}
    variables["order"] = moga.Permutation(5)
    return moga.Problem(shelf, variables=variables, maximize=["strength"], has_aux=True, host=True)


@pytest.fixture(scope="module")
def result():
    return moga.minimize(shelves(), moga.Options(max_generations=15))


@pytest.fixture(scope="module")
def study():
    return moga.sweep(on_host(line), SMALL, seeds=[3, 2**63], max_generations=[0, 3])


def table_of(source):
    columns = tabulate_designs(source)["columns"]
    return {
        c["name"]: [c["levels"][v] for v in c["values"]] if c["levels"] else c["values"]
        for c in columns
    }


def test_it_holds_the_table_with_objectives_first(result):
    found, table = table_of(result), result.table()
    assert list(found) == ["cost", "strength", "width", TAG, "plies", "order", FORMULA]
    for name in ("cost", "width", "plies"):
        np.testing.assert_array_equal(found[name], table[name])
    for name in (TAG, "order", FORMULA):
        assert found[name] == [str(cell) for cell in table[name]]


def test_of_several_runs_it_marks_the_designs_that_another_beats(study):
    f = np.concatenate([run.f for run in study.runs])
    for source in (study, study.runs, list(study.runs)):
        dominated = np.array(tabulate_designs(source)["dominated"], bool)
        np.testing.assert_array_equal(~dominated, moocore.is_nondominated(f, keep_weakly=True))
    table, sizes = table_of(study), [len(run.x) for run in study.runs]
    assert table["max_generations"] == np.repeat([0, 0, 3, 3], sizes).tolist()
    assert table["seed"] == np.repeat(["3", str(2**63)] * 2, sizes).tolist()
    assert table_of(merged := study.runs.merge())["run"] == merged.run.tolist()


def test_a_design_is_dominated_only_within_its_problem():
    problems = {"near": on_host(line), "far": on_host(lambda x: np.add(line(x), 9))}
    study = moga.sweep(problems, SMALL.replace(max_generations=1), seeds=[0])
    assert not any(tabulate_designs(study)["dominated"] + tabulate_designs(study.runs)["dominated"])


def test_it_takes_the_answer_of_gamultiobj():
    found = moga.gamultiobj(line, 2, options={"MaxGenerations": 2, "Display": "off"})
    np.testing.assert_array_equal(table_of(found)["f[1]"], found.fval[:, 1])


def test_infeasible_designs_come_with_a_warning(result):
    failed = dataclasses.replace(result, exitflag=-2)
    assert len(tabulate_designs([failed, result])["dominated"]) == len(result.x)
    with pytest.warns(UserWarning, match="not a Pareto front"):
        assert "not a Pareto front" in tabulate_designs(failed)["warning"]


def test_bad_input_is_refused_and_nothing_is_written(result, study, tmp_path, monkeypatch):
    page = tmp_path / "a.html"
    for source, path, error, words in (
        (result.f, page, TypeError, "must be a Result"),
        ([], page, ValueError, "no points"),
        ([result, study.runs[0]], page, ValueError, "one problem at a time"),
        (result, tmp_path / "run.npz", ValueError, 'must end in ".html"'),
        (result, tmp_path / "no" / "a.html", FileNotFoundError, "cannot be written"),
    ):
        with pytest.raises(error, match=words):
            moga.plot.explore(source, path)
    monkeypatch.setattr(limits, "EXPLORED", 10)
    with pytest.raises(ValueError, match="merge"):
        moga.plot.explore(result, page)
    assert not list(tmp_path.iterdir())


def test_a_notebook_shows_it_unless_it_is_saved(result, tmp_path):
    shown, saved = moga.plot.explore(result), moga.plot.explore(result, tmp_path / "a.html")
    framed = re.search('srcdoc="([^"]*)"', shown._repr_html_())[1]
    assert html.unescape(framed) == saved.path.read_text("utf-8") and saved._repr_html_() is None
    assert json.loads(re.search("const designs = (.*);</script>", shown.html)[1])["dominated"]


@pytest.fixture(scope="module")
def browser():
    api = pytest.importorskip("playwright.sync_api", reason='needs the "browser" extra')
    with api.sync_playwright() as driver:
        software = ["--use-angle=swiftshader", "--enable-unsafe-swiftshader"]
        yield driver.chromium.launch(executable_path=shutil.which("chromium"), args=software)


@contextlib.contextmanager
def opened(browser, path):
    """The page, offline. It must raise nothing and fetch nothing."""
    page, faults = browser.new_page(offline=True, viewport={"width": 1200, "height": 1000}), []
    page.set_default_timeout(120_000)
    page.on("pageerror", faults.append)
    page.on("request", lambda r: r.url.startswith(("file:", "blob:", "data:")) or faults.append(r))
    page.goto(path.as_uri())
    frame = page.frames[-1]
    frame.wait_for_selector("body[data-ready]")
    yield frame
    page.close()
    assert not faults


def drag(frame, selector, start, end):
    """Both ends are shares of the element's width and height."""
    box, mouse = frame.locator(selector).bounding_box(), frame.page.mouse
    before = frame.inner_text("#count")
    first, last = (
        np.multiply([start, end], [box["width"], box["height"]]) + np.r_[box["x"], box["y"]]
    )
    mouse.move(*first)
    mouse.down()
    mouse.move(*last, steps=2)
    mouse.up()
    frame.wait_for_function("before => $('count').textContent !== before", arg=before)


def saved(frame):
    with frame.page.expect_download() as download:
        frame.click("#save")
    return download.value.path()


def assert_shows(frame, table):
    """That the count, the scatter plot, the table and the CSV hold these rows."""
    assert frame.inner_text("#count").startswith(f"{len(table):,} of")
    x = frame.evaluate("[...$('scatter').data[1].x]")
    np.testing.assert_allclose(sorted(x), np.sort(table.iloc[:, 0]), rtol=1e-6)
    assert frame.locator("#rows tr").count() == 1 + min(len(table), 200)
    np.testing.assert_allclose(pd.read_csv(saved(frame))[table.columns], table, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "size"), [("zdt1", 100), ("dtlz2", 10_000)])
def test_dragging_filters_every_view(browser, tmp_path, name, size):
    options = moga.Options(population_size=size, max_generations=80)
    result = moga.minimize(moga.problems.get(name), options)
    table = pd.DataFrame(result.table())[["f[0]", "f[1]", "x[0]", "x[11]"]]
    assert len(table) > 0.99 * size
    with opened(browser, moga.plot.explore(result, tmp_path / "front.html").path) as frame:
        assert_shows(frame, table)
        drag(frame, "#axes .y-axis >> nth=1 >> .axis-brush .background", (0.5, 0.3), (0.5, 0.8))
        low, high = frame.evaluate("$('axes').data[0].dimensions[1].constraintrange")
        assert [low, high] == pytest.approx([0.2, 0.7], abs=0.1)
        assert_shows(frame, table := table[table["f[1]"].between(low, high)])

        frame.select_option("#z", label="none")
        drag(frame, "#scatter .nsewdrag", (0.25, 0.35), (0.5, 0.7))
        frame.wait_for_function("$('axes').data[0].dimensions[0].constraintrange")
        box = frame.evaluate("$('axes').data[0].dimensions.map((d) => d.constraintrange?.flat())")
        inside = table["f[0]"].between(*box[0]) & table["f[1]"].between(*box[1])
        assert 0 < inside.sum() < len(table)
        assert_shows(frame, table[inside])
        if size == 100:  # drawing 10,000 lines without a GPU takes seconds
            frame.page.screenshot(path=tmp_path / "filtered.png")  # for a person to look at
        frame.click("#reset")
        assert frame.inner_text("#count").startswith(f"{len(result.x):,} of")
        assert not frame.locator("#scatter .selectionlayer path").count()
        frame.select_option("#z", label="x[0]")
        frame.wait_for_function("$('scatter').data[1].type === 'scatter3d'")


@pytest.mark.slow
def test_a_click_shows_one_design_and_names_stay_text(browser, tmp_path, result):
    table, notebook = result.table(), tmp_path / "notebook.html"
    notebook.write_text(f"<meta charset=utf-8>{moga.plot.explore(result)._repr_html_()}", "utf-8")

    def design():
        names, cells = (frame.locator(f"#design {tag}").all_text_contents() for tag in ("th", "td"))
        return dict(zip(names, cells, strict=True))

    with opened(browser, notebook) as frame:
        labels = frame.locator("#axes text").all_text_contents()
        assert {TAG, "strength (maximised)", *table[TAG]} <= set(labels)
        frame.click("#rows th >> nth=0")  # so the dearest comes first
        frame.click("#rows tr >> nth=1")
        assert (design()[TAG], design()["order"]) == (table[TAG][-1], str(table["order"][-1]))

        box = frame.locator("#scatter .nsewdrag").bounding_box()
        place = "f => ['xaxis', 'yaxis'].map((axis, j) => $('scatter')._fullLayout[axis].l2p(f[j]))"
        x, y = frame.evaluate(place, result.f[0].tolist())
        frame.page.mouse.move(box["x"] + x, box["y"] + y)
        frame.wait_for_selector("#scatter .hovertext")
        frame.page.mouse.click(box["x"] + x, box["y"] + y)
        frame.wait_for_function("picked < 3")
        assert float(design()["cost"]) == pytest.approx(table["cost"][frame.evaluate("picked")])

        with open(saved(frame), encoding="utf-8-sig", newline="") as file:
            rows = list(csv.DictReader(file))
        assert list(rows[0])[3:] == [TAG, "plies", "order", f"'{FORMULA}"]
        assert {row[TAG] for row in rows} == {re.sub("^-", "'-", wood) for wood in table[TAG]}
        assert not frame.locator("b, i").count()


@pytest.mark.slow
def test_a_study_shows_its_best_designs_and_then_all(browser, tmp_path):
    algorithms = [moga.nsga2, moga.adaptive]
    study = moga.sweep(moga.problems.kur(), SMALL, seeds=range(3), algorithm=algorithms)
    with opened(browser, moga.plot.explore(study, tmp_path / "study.html").path) as frame:
        best = pd.read_csv(saved(frame))[["f[0]", "f[1]"]].drop_duplicates()
        np.testing.assert_allclose(best, study.runs.merge().f, rtol=1e-6)
        frame.uncheck("#best")
        counts = pd.read_csv(saved(frame)).groupby(["algorithm", "seed"]).size()
        assert sorted(counts) == sorted(len(run.x) for run in study.runs)


@pytest.mark.slow
def test_a_legend_three_dimensions_and_many_axes(browser, tmp_path):
    def fun(v):
        return {"R&D": v["x"][0], "a<b": v["x"][1], "rest": v["wood"] - v["x"][0] - v["x"][1]}

    woods = moga.Categorical({"oak": 2.0, "ash & elm": 2.01})
    problem = moga.Problem(
        fun, variables={"wood": woods, "x": moga.Real(0, 1, shape=70)}, host=True
    )
    result = moga.minimize(problem, SMALL.replace(max_generations=1))
    with opened(browser, moga.plot.explore(result, tmp_path / "front.html").path) as frame:
        assert frame.evaluate("$('scatter').layout.scene.xaxis.title.text") == "R&D"
        frame.select_option("#colour", label="wood")
        frame.wait_for_selector("#scatter .legend")
        assert frame.locator("#scatter .legendtext").all_text_contents() == ["ash & elm", "oak"]
        assert not frame.locator("#scatter .colorbar").count()
        frame.page.screenshot(path=tmp_path / "legend.png")  # for a person to look at

        frame.evaluate("offered.forEach((column) => shown.add(column)) || drawAll().then(() => 0)")
        frame.locator("#axes").scroll_into_view_if_needed()
        drag(frame, "#axes .y-axis >> nth=1 >> .axis-brush .background", (0.5, 0.3), (0.5, 0.8))
        assert not frame.inner_text("#count").startswith(f"{len(result.x)} of")
