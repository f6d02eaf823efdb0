"""The operators that `gamultiobj` names, each against its rule."""

import jax
import numpy as np
import pytest
from scipy import stats
from scipy.stats import qmc
from support import fit
from test_operators import KEY, ROWS, assert_follows, assert_share, bound, tiled

import moga_jax as moga
from moga_jax import operators
from moga_jax.engine import islands
from moga_jax.operators.mutation import adapt_step_length

A, B = tiled(0, 0, 0), tiled(1, 1, 1)
BOX = {"lb": bound(0), "ub": bound(4), "low": bound(0), "high": bound(4)}


def first_child(crossover, *args, **parameters):
    return np.asarray(crossover(KEY, A, B, *args, **parameters)[0])


def test_blends():
    each = first_child(operators.intermediate_crossover, ratio=1.5)
    assert_follows(each.ravel(), stats.uniform(0, 1.5).cdf)
    assert abs(np.corrcoef(each.T)[0, 1]) < 0.03
    one = first_child(operators.arithmetic_crossover)
    assert_follows(one[:, 0], stats.uniform(0, 1).cdf)
    assert not np.ptp(one, axis=1).any()
    assert_follows(first_child(operators.laplace_crossover).ravel(), stats.laplace(0, 0.15).cdf)
    whole = first_child(operators.laplace_crossover, np.ones(3, bool))
    assert_follows(whole.ravel(), stats.laplace(0, 0.35).cdf)


def test_heuristic_goes_past_the_better_parent():
    children = first_child(
        operators.heuristic_crossover, np.resize(np.int32([[0, 5], [5, 0]]), (ROWS, 2))
    )
    np.testing.assert_allclose(children[:2, 0], [-0.2, 1.2], rtol=1e-6)


@pytest.mark.parametrize(
    ("crossover", "patterns"),
    [
        (operators.scattered_crossover, range(8)),
        (operators.single_point_crossover, [0b001, 0b011]),
        (operators.two_point_crossover, [0b001, 0b010, 0b011, 0b100, 0b110, 0b111]),
    ],
)
def test_cuts(crossover, patterns):
    found, counts = np.unique(first_child(crossover) @ [4, 2, 1], return_counts=True)
    assert found.tolist() == list(patterns) and stats.chisquare(counts).pvalue > 1e-3


def test_gaussian_shrinks():
    options = moga.Options(max_generations=100)
    x = operators.gaussian_mutation(KEY, A, bound(0), bound(4), 50, options, scale=0.5, shrink=0.8)
    assert_follows(np.ravel(x), stats.norm(0, 0.5 * 4 * 0.6).cdf)


def test_uniform_redraws_and_flips():
    x = np.asarray(operators.uniform_mutation(KEY, B, **BOX, mutation_rate=0.2))
    assert_share(x != 1, 0.2)
    assert_follows(x[x != 1], stats.uniform(0, 4).cdf)
    bits = operators.uniform_mutation(KEY, A, *[bound(-0.5), bound(1.5)] * 2, np.ones(3, bool), 0.2)
    assert_share(np.asarray(bits) == 1, 0.2)


def test_power_moves_toward_a_bound():
    x = np.asarray(operators.power_mutation(KEY, B, **BOX, exponent=2.0)).ravel()
    assert_share(x < 1, 0.25)
    assert_follows(np.where(x < 1, 1 - x, (x - 1) / 3), np.sqrt)


def test_basis_steps_are_orthogonal_and_log_uniform():
    moves = np.asarray(operators.basis_mutation(KEY, A, **BOX, step=np.float32(0.01))) / 4
    lengths = np.linalg.norm(moves, axis=1, keepdims=True)
    assert_follows(lengths.ravel(), stats.loguniform(0.01, 1).cdf)
    cosines = np.abs((moves / lengths)[:50] @ (moves / lengths)[:50].T)
    assert set(np.unique(cosines.round(3)).tolist()) == {0, 1}
    assert adapt_step_length(0.05, False) < 0.05 < adapt_step_length(0.05, True)


def test_sobol_is_more_even_than_chance():
    sobol, uniform = (
        create(KEY, 256, bound(0), bound(1))
        for create in (operators.sobol_creation, operators.uniform_creation)
    )
    assert qmc.discrepancy(np.float64(sobol)) < 0.1 * qmc.discrepancy(np.float64(uniform))


def test_larger_tournaments():
    rank = np.arange(1, 3, dtype=np.int32).repeat(500)
    winners = operators.tournament(KEY, ROWS, rank, np.zeros(1000, np.float32), size=3)
    assert_share(np.asarray(winners) >= 500, 1 / 8)


def test_permutations_stay_permutations():
    first, second = (
        operators.permutation_creation(key, 200, np.zeros(8, np.float32))
        for key in jax.random.split(KEY)
    )
    children = (
        *operators.order_crossover(KEY, first, second),
        operators.inversion_mutation(KEY, first),
    )
    for x in children:
        assert (np.sort(x, 1) == np.arange(8)).all() and (np.asarray(x) != first).any(
            1
        ).mean() > 0.5


@pytest.mark.parametrize(
    ("direction", "source"),
    [
        ("forward", [0, 1, 9, 8, 4, 5, 1, 0, 8, 9, 10, 11, 5, 4]),
        ("both", [0, 4, 9, 8, 4, 8, 1, 0, 8, 9, 1, 0, 5, 4]),
    ],
)
def test_the_best_migrate_over_the_worst(direction, source):
    options = moga.Options(
        population_size=14,
        subpopulations=(4, 4, 6),
        migration_fraction=0.5,
        migration_interval=5,
        migration_direction=direction,
    )
    options = fit(moga.problems.sch(), options)[1]
    assert islands.plan_migration(options, np.int32(10)).tolist() == source
    assert islands.plan_migration(options, np.int32(11)).tolist() == list(range(14))
