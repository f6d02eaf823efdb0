"""`nsga2` under the user's own transformations."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from support import SMALL, bowls, line, on_host, two_bowls

import moga_jax as moga
from moga_jax.evaluation.calls import evaluate

KEY = jax.random.key(3)


@pytest.fixture(scope="module")
def ga():
    return moga.nsga2(two_bowls(), SMALL)


@pytest.fixture(scope="module")
def start(ga):
    return ga.init(KEY)


def assert_close(a, b):
    chex.assert_trees_all_close(a, b, rtol=1e-4, atol=1e-5)


def test_init_is_generation_zero(start):
    assert (start.generation, start.evaluations, start.rank[0]) == (0, 20, 1)
    np.testing.assert_allclose(start.f[:, 0], (start.x**2).sum(1), rtol=1e-6)


class TestWithAndWithoutJit(chex.TestCase):
    @chex.variants(with_jit=True, without_jit=True)
    def test_step_is_ask_evaluate_tell(self):
        ga = moga.nsga2(two_bowls(), SMALL)
        start = ga.init(KEY)
        x = np.asarray(self.variant(ga.ask)(start, KEY))
        f = jax.jit(evaluate)(two_bowls(), x).f
        assert_close(self.variant(ga.tell)(start, x, f), ga.step(start, KEY))


@pytest.mark.slow
def test_run_equals_a_scan_of_steps_and_starts_like_minimize(ga, start):
    def body(state, generation):
        return ga.step(state, jax.random.fold_in(KEY, generation)), state.spread

    scanned, spreads = jax.jit(lambda state: lax.scan(body, state, jnp.arange(1, 31)))(start)
    final = ga.run(start, KEY)
    assert (final.generation, final.status) == (30, moga.Status.MAX_GENERATIONS)
    assert_close(final, scanned)
    assert spreads[0] == start.spread
    # Two compiled programs may round one value differently, and the runs then part ways.
    first = moga.minimize(two_bowls(), SMALL.replace(max_generations=0), seed=3)
    assert_close(first.population.x, start.x)


@pytest.mark.slow
def test_a_stopped_state_goes_on_under_a_higher_limit(ga, start):
    state = start
    for limit in (10, 20, 30):
        state = moga.nsga2(two_bowls(), SMALL.replace(max_generations=limit)).run(state, KEY)
    chex.assert_trees_all_equal(state, ga.run(start, KEY))


def test_vmap_over_keys_data_bounds_fraction_and_limit():
    @jax.jit
    @jax.vmap
    @chex.assert_max_traces(n=1)
    def solve(key, centre, ub, fraction, limit):
        problem = moga.Problem(bowls, n_var=2, lb=-2, ub=ub, args=centre)
        ga = moga.nsga2(problem, SMALL.replace(pareto_fraction=fraction, max_generations=limit))
        return ga.run(ga.init(key), key)

    keys = jax.random.split(KEY, 3)
    centres, ubs = jnp.array([[1.0, 1], [-1, 1], [1, 1]]), jnp.array([2, 2, 0.5])
    fractions = jnp.array([0.25, 0.5, 1])
    states = solve(keys, centres, ubs, fractions, jnp.array([60, 60, 5]))
    assert states.generation.tolist() == [60, 60, 5]
    assert states.evaluations.tolist() == [1220, 1220, 120]
    assert (states.rank[:2] == 1).sum(1).tolist() == [5, 10]
    assert states.x[1, :10, 0].min() < -0.8 and states.x[2].max() <= 0.5

    # The run that finished first stayed frozen while the others went on.
    early = solve(keys, centres, ubs, fractions, jnp.array([5, 5, 5]))
    chex.assert_trees_all_equal(*jax.tree.map(lambda a: a[2], (states, early)))


def test_problem_and_options_are_pytrees():
    problems = jax.tree.map(lambda *a: jnp.stack(a), two_bowls(lb=0), two_bowls(lb=1))
    x = jax.vmap(lambda p, o: moga.nsga2(p, o).prepare(KEY).x, (0, None))(problems, SMALL)
    assert 0 <= x[0].min() < 1 <= x[1].min()


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize(
    "platform",
    ["cuda", *(pytest.param(p, marks=pytest.mark.slow(older_jax=True)) for p in ("rocm", "tpu"))],
)
def test_run_lowers_for_accelerators(platform, dtype):
    with jax.enable_x64(dtype == "float64"):
        ga = moga.nsga2(moga.problems.tnk().replace(dtype=dtype, A=[1, 1], b=3), moga.Options())
        solve = jax.jit(jax.vmap(lambda key: ga.run(ga.init(key), key)))
        text = jax.export.export(solve, platforms=[platform])(
            jax.random.split(KEY, 2)
        ).mlir_module()
    assert "stablehlo.while" in text and "callback" not in text
    assert "stablehlo.popcnt" not in text, "accelerators get the plain dominance matrix"
    assert dtype == "float32" or "bitcast_convert" not in text


def test_ask_and_tell_with_a_host_function():
    ga = moga.nsga2(on_host(line), SMALL)
    state = ga.prepare(KEY)
    for generation in range(20):
        x = np.asarray(ga.ask(state, jax.random.fold_in(KEY, generation)))
        state = ga.tell(state, x, [line(point) for point in x])
    assert state.generation == 19 and np.median(state.x[:, 1]) < 0.05
    with pytest.raises(TypeError, match="host=True"):
        ga.step(state, KEY)


def test_misuse_is_explained(ga, start):
    with pytest.raises(ValueError, match=r"f must have shape \(20, 2\)"):
        ga.tell(start, start.x, start.f.T)
    with pytest.raises(TypeError, match="key must be one JAX key"):
        ga.init(0)
    with pytest.raises(ValueError, match=r"use jax\.vmap"):
        ga.step(jax.tree.map(lambda a: a[None], start), KEY)
    with pytest.raises(ValueError, match="max_time"):
        moga.nsga2(two_bowls(), SMALL.replace(max_time=1)).run(start, KEY)
