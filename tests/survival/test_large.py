import itertools

import jax
import jax.numpy as jnp
import moocore
import numpy as np
import pytest
from scipy.spatial import KDTree
from support import SMALL, Recorder, on_host, survivors, two_bowls

import moga_jax as moga
from moga_jax.backend import machine
from moga_jax.kernels.survival import nearest, truncation


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("size", [300, 5000])
def test_numbers_of_any_size_are_sorted_exactly(dtype, size):
    rng = np.random.default_rng(0)
    values = rng.normal(size=size) * 10.0 ** rng.integers(-30, 30, size)
    values[::2] = rng.choice([0.0, -0.0, 1, 1 + 1e-12, -1, np.inf, -np.inf], size // 2)
    places = np.unique(values.astype(dtype), return_inverse=True)[1]
    np.testing.assert_array_equal(moga.nondominated_rank(values.astype(dtype)[:, None]), places + 1)


@pytest.mark.parametrize(("size", "objectives"), [(200_000, 2), (9000, 3), (1500, 6)])
@pytest.mark.slow
def test_many_ranks_equal_moocore_s(size, objectives):
    rng = np.random.default_rng(size)
    chain = np.repeat(rng.permutation(size)[:, None], objectives, 1)
    np.testing.assert_array_equal(moga.nondominated_rank(np.float32(chain)), chain[:, 0] + 1)
    for f in (rng.random((size, objectives)), rng.integers(0, 20, (size, objectives))):
        rank = moocore.pareto_rank(np.float64(f := np.float32(f)))
        np.testing.assert_array_equal(moga.nondominated_rank(f), rank - rank.min() + 1)


@pytest.mark.slow
def test_sorting_keeps_the_same_members_as_the_matrix():
    rng = np.random.default_rng(0)
    f = np.float32(rng.integers(0, 30, (3, 900, 3)))
    violation = np.float32(rng.integers(0, 9, (3, 900)) * (rng.random((3, 900)) < 0.3))
    for one, broken, fraction in zip(f, violation, (1, 0.35, 0.05), strict=True):
        first, *others = (
            survivors(form, one, 450, fraction=fraction, violation=broken).rows
            for form in ("matrix", "sorted")
        )
        np.testing.assert_array_equal([first], others)


@pytest.mark.parametrize("dimensions", [1, 3, 12])
def test_neighbours_in_strips_are_exact(dimensions):
    rng = np.random.default_rng(dimensions)
    points = np.float32(rng.random((1500, dimensions)) ** 3)
    search = jax.jit(lambda alive: nearest.make_sweep_search(jnp.asarray(points.T))(alive))
    for share in (1, 0.5, 0.01):
        alive = rng.random(1500) < share
        squares, index = (np.asarray(a).T[alive] for a in search(alive))
        expected = KDTree(points[alive]).query(points[alive], 3)[0][:, 1:] ** 2
        np.testing.assert_allclose(squares, expected, rtol=1e-4)
        found = ((points[index] - points[alive][:, None]) ** 2).sum(2)
        np.testing.assert_allclose(found, expected, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "size"), [("sch", 30_000), ("dtlz2", 2000)])
def test_a_large_population_gives_an_even_front(name, size):
    problem = moga.problems.get(name)
    problem = problem.replace(lb=-1, ub=3) if name == "sch" else problem
    result = moga.minimize(problem, moga.Options(population_size=size, max_generations=40))
    assert len(result.x) == size and moocore.is_nondominated(result.f).all()
    assert moga.igd(result.f, moga.problems.true_front(name)) < (1e-4 if name == "sch" else 0.03)


def test_the_sorted_form_lowers_for_accelerators():
    for objectives in (2, 3):
        f = jax.ShapeDtypeStruct((70_000, objectives), np.float32)
        traced = jax.jit(
            lambda f: truncation.select_survivors(truncation.Criteria(f), 2500, True)
        ).trace(f)
        assert traced.lower(lowering_platforms=("cuda", "rocm", "tpu")).as_text()


def test_what_cannot_fit_is_refused_at_once(monkeypatch):
    monkeypatch.setattr(machine, "find_memory_limit", lambda: 4e9)
    fun, million = Recorder(), moga.Options(population_size=10**6)
    with pytest.raises(
        ValueError, match=r"about 28\.\d GB .* there is 3.6 GB. Lower population_size"
    ):
        moga.minimize(on_host(fun, n_var=500, dtype="float32"), million)
    with pytest.raises(ValueError, match="limit is 1,000,000,000"):
        moga.minimize(on_host(fun, n_var=5000), million)
    with pytest.raises(ValueError, match="at most 1,000,000"):
        moga.Options(population_size=10**6 + 1)
    for seeds in (range(10**12), itertools.count()):
        with pytest.raises(ValueError, match=r"GB .* Pass fewer seeds"):
            moga.minimize_batch(on_host(fun), SMALL, seeds=seeds)
    assert not fun.seen

    def hungry(x, centre):
        return jnp.sort(jnp.sin(x[0] * jnp.arange(10**8, dtype=x.dtype)))[7], x[1]

    with pytest.raises(ValueError, match="arrays in fun"):
        moga.minimize(two_bowls().replace(fun=hungry), SMALL)
