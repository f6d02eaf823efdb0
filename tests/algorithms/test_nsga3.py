import jax
import numpy as np
import pytest
from support import SMALL, two_bowls

import moga_jax as moga
from moga_jax.algorithms import nsga3


def test_normalising_by_the_intercepts():
    # From the ideal point (1, 10, 0), the extremes lie on the axes at 2, 40 and 1.
    f = np.float32([(3, 10, 0), (1, 50, 0), (1, 10, 1), (2, 30, 0.5), (9, 90, 5), (0, 0, 0)])
    z, landmarks = nsga3.normalise_by_intercepts(
        f, np.arange(6) < 5, np.full((4, 3), np.nan, np.float32)
    )
    np.testing.assert_allclose(z[:5], [*np.eye(3), (0.5, 0.5, 0.5), (4, 2, 5)], atol=1e-5)
    # The landmarks outlast the members that set them.
    np.testing.assert_allclose(
        nsga3.normalise_by_intercepts(f, np.isin(range(6), (3, 4)), landmarks)[0], z, atol=1e-5
    )


@pytest.mark.parametrize("seed", range(3))
def test_niching_on_a_case_worked_out_on_paper(seed):
    directions = np.float32([(1, 0), (1, 1), (0, 1)])
    # Rows 0 to 2 are in: two on the first direction and one on the last. The diagonal is empty, so
    # its nearest member, 4, comes first. Then it and the last have one each, and take 3 and 6. That
    # makes two everywhere, and only the first direction has anyone left.
    z = np.float32([(1, 0), (1, 0.1), (0, 1), (1, 0.8), (1.2, 1.2), (2, 0.1), (0.1, 2), (5, 5)])
    level, lots = (
        np.int32([-1, -1, -1, 0, 0, 0, 0, 1]),
        np.random.default_rng(seed).random((2, 8), np.float32),
    )
    order = jax.jit(nsga3.order_by_niche)(z, directions, level, lots).tolist()
    assert (set(order[:3]), order[3], set(order[4:6]), order[6:]) == ({0, 1, 2}, 4, {3, 6}, [5, 7])


@pytest.mark.parametrize(
    ("m", "size", "count"),
    [(2, 100, 100), (3, 92, 91), (5, 212, 210), (8, 156, 156), (15, 136, 135)],
)
def test_the_default_directions_are_the_papers(m, size, count):
    assert nsga3.make_default_directions(m, size).shape[0] == count


@pytest.mark.slow
def test_it_puts_a_point_on_each_given_direction():
    directions = nsga3.make_default_directions(3, 28)
    options = moga.Options(
        population_size=28,
        max_generations=400,
        max_stall_generations=None,
        reference_directions=directions,
    )
    f = moga.minimize(moga.problems.dtlz2(), options, algorithm=moga.nsga3).f
    assert moga.igd(f, directions / np.linalg.norm(directions, axis=1)[:, None]) < 0.02


def test_it_crosses_as_the_paper_does_unless_told_otherwise():
    def children(options):
        ga = moga.nsga3(two_bowls(), options)
        return ga.ask(ga.prepare(key)._replace(generation=np.int32(0)), key)

    key = jax.random.key(0)
    usual = children(SMALL.replace(thinning="iterative"))
    sized = moga.Options(population_size=20)
    np.testing.assert_array_equal(
        usual, children(sized.replace(crossover_rate=1, crossover_index=30))
    )
    # NSGA-II's values count as choices, though they are the defaults of Options.
    for chosen in (
        moga.Options(population_size=20, crossover_rate=0.9, crossover_index=20.0),
        sized.replace(crossover_index=20.0).replace(max_generations=3),
    ):
        assert (children(chosen) != usual).any()


def test_faulty_directions_are_refused():
    for directions, cause in (
        ([(1, -1)], "negative"),
        ([(0, 0)], "no direction"),
        ([1, 2], "shape"),
    ):
        with pytest.raises(ValueError, match=cause):
            moga.Options(reference_directions=directions)
    with pytest.raises(ValueError, match="3 columns, but there are 2"):
        moga.minimize(
            two_bowls(), SMALL.replace(reference_directions=np.eye(3)), algorithm=moga.nsga3
        )
    with pytest.raises(ValueError, match="nsga2 does not use reference_directions"):
        moga.nsga2(two_bowls(), SMALL.replace(reference_directions=np.eye(2)))


def test_niches_that_are_equally_empty_have_equal_chances():
    z, level = np.float32([(1, 0), *[(0, 1)] * 15]), np.zeros(16, np.int32)
    lots = np.random.default_rng(0).random((4000, 2, 16), np.float32)
    orders = jax.vmap(lambda lots: nsga3.order_by_niche(z, np.eye(2, dtype="f"), level, lots))(lots)
    assert (orders[:, 0] == 0).mean() == pytest.approx(0.5, abs=0.03)
