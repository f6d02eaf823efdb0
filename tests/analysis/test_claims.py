"""Nothing is claimed that the runs have not earned."""

import jax.numpy as jnp
import numpy as np
import pytest
from support import SMALL, two_bowls

import moga_jax as moga
from moga_jax.results import comparison


def test_a_repeated_seed_counts_once():
    with pytest.warns(UserWarning, match="seeds repeats 3"):
        study = moga.sweep(two_bowls(), SMALL, seeds=[3] * 8, max_generations=[0, 30])
    with pytest.warns(UserWarning, match="seeds repeats 3"):
        compared = study.compare()
    assert compared["pairs"].tolist() == [1, 1] and compared["p_value"].min() == 1
    assert study.summary()["feasible_runs"].tolist() == [1, 1] and len(study.runs) == 16
    assert "medians of 1 seeds" in repr(study) and "confirm nothing: 14" in repr(study.runs)


def test_a_reference_point_that_no_front_reaches():
    with pytest.warns(UserWarning, match=r"No front reaches reference_point=\[-1.0, 5.0\]"):
        study = moga.sweep(two_bowls(), SMALL, reference_point=(-1, 5), pareto_fraction=[0.5, 1])
    assert repr(study).count("*") == 1 and "no setting is the best" in repr(study)


def test_settings_without_a_feasible_run_get_no_star():
    problem = two_bowls(ineq=lambda x, _: 1.0)
    assert repr(moga.sweep(problem, SMALL, seeds=[0], pareto_fraction=[0.5, 1])).count("*") == 1


def test_many_seeds_give_the_estimate_of_all_their_pairs(monkeypatch):
    values, others = np.random.default_rng(0).normal(size=(2, 301)).round(2)
    listed = comparison.compare_paired(values, others, 0.05)
    monkeypatch.setattr(comparison, "_MOST_LISTED", 0)
    np.testing.assert_allclose(comparison.compare_paired(values, others, 0.05), listed, atol=1e-12)


WING = moga.Problem(
    lambda x: {"lift": 1 + 0.9 * x[0], "drag": 1 + jnp.square(x[1] - 0.5)},
    n_var=2,
    lb=0,
    ub=1,
    maximize=["lift"],
)


def test_a_demand_that_can_be_beaten_draws_a_warning():
    with pytest.warns(UserWarning, match="demand for lift is met"):
        found = moga.solve(WING, "distance", SMALL, demand={"lift": 1.2, "drag": 0.5})
    assert found.f == pytest.approx([1.2, 1], abs=0.01) and "may dominate" in found.message
    found = moga.solve(WING, "distance", SMALL, demand={"lift": 3, "drag": 0.5})
    assert found.f == pytest.approx([1.9, 1], abs=0.01) and "dominate" not in found.message


@pytest.mark.slow
def test_the_other_methods_name_an_objective_that_did_not_count():
    assert "of lift is 0" in moga.solve(WING, "weighted_sum", SMALL, weights={"drag": 1}).message
    assert "of lift is less" in moga.solve(WING, "min_max", SMALL, demand=(1.2, 0.5)).message
