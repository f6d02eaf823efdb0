import dataclasses
import sys

import matplotlib.pyplot as plt
import numpy as np
import pytest
from support import SMALL, two_bowls

import moga_jax as moga
from moga_jax import plot


@pytest.fixture(autouse=True)
def _drawn():
    plt.switch_backend("Agg")
    yield
    for number in plt.get_fignums():
        plt.figure(number).canvas.draw()
    plt.close("all")


@pytest.fixture(scope="module")
def study():
    axes = {"pareto_fraction": [0.3, 1], "max_generations": [3, 5, 8], "crossover_rate": [0.5, 1]}
    return moga.sweep(two_bowls(), SMALL, seeds=range(5), **axes)


def test_fronts(study):
    result, (_, own) = study.runs[0], plt.subplots()
    assert plot.front(result, labels=["a", "b"], ax=own) is own and own.get_ylabel() == "b"
    np.testing.assert_array_equal(own.collections[0].get_offsets(), result.f)
    assert len(plot.front(study.runs[:2]).collections[0].get_offsets()) == sum(
        len(r.f) for r in study.runs[:2]
    )
    assert plot.front(np.eye(3), true_front=np.eye(3)).name == "3d"
    with pytest.raises(ValueError, match="parallel_coordinates"):
        plot.front(np.eye(4))
    with pytest.warns(UserWarning, match="no feasible point"):
        plot.front(dataclasses.replace(result, exitflag=-2))


def test_many_objectives():
    f = np.array([(0, 10, 5, 1), (1, 30, 5, 0), (4, 20, 5, 2), (np.inf, 0, 0, 0)])
    lines = plot.parallel_coordinates(f).collections[0].get_segments()
    assert len(lines) == 3 and lines[1][:, 1].tolist() == [0.25, 1, 0.5, 0]
    axes = plot.scatter_matrix(f)
    np.testing.assert_array_equal(axes[3, 1].collections[0].get_offsets(), f[:3, [1, 3]])


def test_convergence(study):
    ax = plot.convergence([[4, 2], [8, 6, 1], [6, 4, 3]], "hypervolume")
    assert ax.lines[0].get_ydata().tolist() == [6, 4, 2]
    assert {5, 7, 1.5, 2.5} <= set(ax.collections[0].get_paths()[0].vertices[:, 1])
    best = np.median([run.history.best[:, 1] for run in study.runs[:5]], 0)
    np.testing.assert_allclose(plot.convergence(study.runs[:5]).lines[1].get_ydata(), best)
    assert len(plot.convergence(study, "spread").lines) == 12


@pytest.mark.parametrize("sign", [1, -1])
def test_attainment(study, sign):
    fronts = [[(0, 4), (3, 1)], [(1, 3)], [(2, 2)]]
    maximize = (0,) if sign < 0 else ()
    runs = [
        dataclasses.replace(study.runs[0], f=np.float64(f) * [sign, 1], maximize=maximize)
        for f in fronts
    ]
    corners = [
        (line.get_xydata()[1:-1] * [sign, 1]).tolist()
        for line in plot.attainment(moga.Batch(runs)).lines
    ]
    assert corners == [[[0, 4], [1, 3], [2, 2], [3, 1]], [[1, 4], [2, 3], [3, 2]], [[2, 4], [3, 3]]]
    failed = dataclasses.replace(runs[0], exitflag=-2)
    assert not len(plot.attainment(moga.Batch([*runs, failed]), 100).lines[0].get_xydata())


def test_heat_map(study):
    cells = plot.heat_map(study, crossover_rate=1).images[0].get_array()
    np.testing.assert_array_equal(cells, np.median(study.hypervolumes, 1).reshape(2, 3, 2)[..., 1])
    row = plot.heat_map(study, "generations", crossover_rate=1, pareto_fraction=0.3)
    assert row.images[0].get_array().tolist() == [[3, 5, 8]]
    with pytest.raises(ValueError, match="3 vary"):
        plot.heat_map(study)


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match='"plot" extra'):
        plot.front(np.eye(2))
