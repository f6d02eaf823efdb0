import io

import matplotlib
import numpy as np
import pytest
from scipy import io as matfiles

import moga_jax as moga

matplotlib.use("agg")
SHORT = {"Display": "off", "PopulationSize": 20, "MaxGenerations": 3}


def spheres(x):
    return x @ x, (x - 1) @ (x - 1)


def test_habits_that_work():
    options = moga.gaoptimset(
        moga.gaoptimset("Generations", 3, "Display", "off"),
        PopulationSize=20,
        PlotFcn="gaplotpareto",
    )
    assert moga.gaoptimset(DistanceMeasureFcn=("distancecrowding", "Genotype")).DistanceMeasureFcn
    first, second = (
        moga.gamultiobj(lambda x: np.array(spheres(x)) + 0j, np.array([[2]]), options, seed=None)
        for _ in range(2)
    )
    assert first.output.rngstate != second.output.rngstate
    again = moga.gamultiobj(spheres, 2, SHORT, seed=first.output.rngstate)
    np.testing.assert_array_equal(again.fval, first.fval)
    assert first.output.figure is first.output["figure"]
    matfiles.savemat(file := io.BytesIO(), {"output": first.output})
    output = matfiles.loadmat(io.BytesIO(file.getvalue()), simplify_cells=True)["output"]
    assert output["generations"] == 3 and output["history"]["best"].shape == (4, 2)


def test_two_bare_numbers_from_nonlcon_warn():
    with pytest.warns(UserWarning, match="second is an equality"):
        moga.gamultiobj(
            spheres,
            2,
            nonlcon=lambda x: [x[0] - 3, x[1] - 3],
            options=SHORT | {"MaxGenerations": 0},
        )


def test_a_matrix_as_a_bound_warns():
    with pytest.warns(UserWarning, match="column by column"):
        moga.gamultiobj(spheres, 4, lb=[[0, 1], [2, 3]], options=SHORT | {"MaxGenerations": 0})


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1e-5, 1, 1e5])
def test_the_last_search_in_any_unit(unit):
    options = SHORT | {"HybridFcn": "fgoalattain", "PlotFcn": "gaplotpareto"}
    found = moga.gamultiobj(
        lambda x: spheres(x / unit), 2, lb=[-5 * unit] * 2, ub=[5 * unit] * 2, options=options
    )
    np.testing.assert_allclose(np.sqrt(found.fval).sum(1), 2**0.5, atol=1e-3)
    np.testing.assert_array_equal(found.output.figure.axes[0].lines[0].get_xydata(), found.fval)


@pytest.fixture
def pyplot(monkeypatch):
    """Offscreen, but taken for a notebook's live widget."""
    from matplotlib import pyplot

    monkeypatch.setattr(pyplot, "get_backend", lambda: "widget")
    monkeypatch.setattr(pyplot.Figure, "show", lambda figure: None)
    yield pyplot
    pyplot.close("all")


def test_closing_the_window_lets_the_run_go_on(pyplot):
    def plot(options, state, flag):
        pyplot.close(pyplot.gcf())
        raise RuntimeError("the window has been destroyed")

    assert moga.gamultiobj(spheres, 2, SHORT | {"PlotFcn": plot}).output.generations == 3


def test_the_stop_button(pyplot):
    from matplotlib.backend_bases import MouseEvent

    def plot(options, state, flag):
        if state.Generation == 1 and flag == "iter":
            canvas, box = pyplot.gcf().canvas, pyplot.gcf().axes[-1].bbox
            for name in ("button_press_event", "button_release_event"):
                canvas.callbacks.process(name, MouseEvent(name, canvas, *(box.min + 5), 1))

    found = moga.gamultiobj(spheres, 2, SHORT | {"PlotFcn": plot})
    assert (found.exitflag, found.output.generations) == (
        -1,
        1,
    ) and "Stop button" in found.output.message
