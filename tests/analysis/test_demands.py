import numpy as np
import pytest
from support import SMALL

import moga_jax as moga

EPSILON = "epsilon_constraint"
POINTS = [(0, 4), (1, 1), (4, 0)]


def bowls(**more):
    def fun(x):
        return {"effort": 1 + (x**2).sum(), "gain": -((x - 1) ** 2).sum()}

    return moga.Problem(fun, n_var=4, lb=-2, ub=2, maximize="gain", dtype="float64", **more)


def test_choosing_within_a_demand():
    assert [moga.choose(POINTS, EPSILON, demand=(limit, np.nan)) for limit in (0, 3.9, 4)] == [
        0,
        1,
        2,
    ]
    assert moga.choose(np.negative(POINTS), EPSILON, maximize=[0, 1], demand=(np.nan, -1)) == 1
    with pytest.raises(ValueError, match=r"at most -1 cannot be met. The nearest is f\S* = 0"):
        moga.choose(POINTS, EPSILON, demand=(-1, np.nan))
    for demand in ((1, 1), (np.nan, np.nan)):
        with pytest.raises(ValueError, match="leave out one objective"):
            moga.choose(POINTS, EPSILON, demand=demand)


@pytest.mark.parametrize("host", [False, True])
def test_solving_ends_exactly(host):
    for demand, f in (({"effort": 2}, (2, -1)), ({"gain": -0.25}, (3.25, -0.25))):
        found = moga.solve(bowls(host=host), EPSILON, SMALL, demand=demand)
        np.testing.assert_allclose(found.f, f, atol=1e-6)
        assert found.exitflag >= 0 and "KKT" in found.message
        assert found.f[0] <= demand.get("effort", 9) and found.f[1] >= demand.get("gain", -9)


def test_a_demand_that_only_derivatives_can_meet():
    found = moga.solve(bowls(), EPSILON, SMALL, demand={"effort": 1 + 1e-6})
    assert found.exitflag >= 0 and found.f[1] == pytest.approx(-((2 - 1e-3) ** 2), abs=1e-5)


def test_a_demand_that_cannot_be_met_gives_the_nearest_within_the_constraints():
    found = moga.solve(bowls(ineq=lambda x: 0.5 - x[0]), EPSILON, SMALL, demand={"effort": 1.1})
    assert found.exitflag == -2 and found.f[0] == pytest.approx(1.25)
    assert "effort at most 1.1 cannot be met. The nearest is effort = 1.25" in found.message
