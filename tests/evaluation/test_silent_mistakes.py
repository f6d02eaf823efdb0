"""Functions that would give a wrong number without a word."""

import random
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import SMALL, Recorder, flax, line, on_host

import moga_jax as moga
from moga_jax import operators
from moga_jax.evaluation.workers import pool as workers

ONE = SMALL.replace(max_generations=1)
RNG = np.random.default_rng(0)


def compiled(fun, **more):
    return moga.Problem(fun, n_var=2, lb=0, ub=1, **more)


@pytest.mark.slow
def test_a_flax_module_that_changes_in_place():
    nnx = flax("nnx")
    model = nnx.Linear(2, 2, rngs=nnx.Rngs(0))
    problem = compiled(lambda x: model(x))
    for _ in range(2):
        result = moga.minimize(problem, ONE)
        np.testing.assert_allclose(result.f, model(result.x), atol=1e-5)
        model.kernel[...] = model.kernel[...] + 1


def test_objects_that_refuse_inspection_do_no_harm():
    class Touchy:
        def __getattribute__(self, name):
            if name != "value":
                raise RuntimeError(name)
            return 2.0

    touchy = Touchy()
    moga.nsga2(compiled(lambda x: x * touchy.value))


@pytest.mark.parametrize(
    "draw",
    [
        lambda: np.random.rand(),
        lambda: RNG.random(),
        lambda: random.random(),
        lambda: random.choice([0.0, 0.0, 1.0]),
        lambda: np.random.default_rng().random(),
    ],
)
def test_random_numbers_in_a_compiled_function_are_refused(draw):
    random.seed(0)
    with pytest.raises(ValueError, match="frozen"):
        moga.nsga2(compiled(lambda x: x + draw()))


def test_random_numbers_in_an_operator_are_refused():
    options = ONE.replace(mutation=lambda key, x: x + RNG.normal(size=x.shape).astype(x.dtype))
    with pytest.raises(ValueError, match="frozen"):
        moga.minimize(compiled(line), options)


def test_seeded_constants_are_accepted():
    moga.nsga2(compiled(lambda x: x + np.random.default_rng(0).random()))
    moga.nsga2(compiled(lambda x: x + (np.random.seed(0) or np.random.rand())))


def test_gamultiobj_calls_a_jax_function_with_numpy_noise_on_the_host():
    def fun(x):
        return jnp.array([x[0], 1 - x[0] + RNG.random()])

    options = moga.optimoptions("gamultiobj", PopulationSize=20, MaxGenerations=1, Display="off")
    scores = moga.gamultiobj(fun, 1, lb=[0], ub=[1], options=options).scores
    assert np.ptp(scores.sum(1)) > 0.01


@pytest.mark.slow
def test_workers_get_the_precision():
    def fun(x):
        import jax.numpy as jnp

        return np.asarray(1e9 + jnp.asarray(x[0])), 1 - x[0]

    for _ in range(2):  # before and after the workers have imported JAX
        assert len(moga.minimize(on_host(fun, parallel=2, dtype="float64"), ONE).x) == 20


@pytest.mark.slow
def test_state_that_workers_would_replay_warns():
    rng, calls = np.random.default_rng(0), [0]

    def counting(x):
        calls[0] += 1
        return x[0], calls[0]

    for fun, cause in ((lambda x: (x[0], rng.random()), "generator"), (counting, "counter")):
        with pytest.warns(UserWarning, match=f"{cause}. Each worker gets a fresh copy"):
            moga.minimize(on_host(fun, parallel=2), ONE)


@pytest.mark.slow
def test_an_executor_gets_a_block_for_each_worker_and_the_callers_settings():
    blocks = []

    def fun(x):
        blocks.append(jax.default_matmul_precision.value)
        return x

    with ThreadPoolExecutor(32) as pool, jax.default_matmul_precision("highest"):
        assert workers.count_workers(pool) == 32
        moga.minimize(
            on_host(fun, vectorized=True, parallel=pool), SMALL.replace(max_generations=0)
        )
    assert blocks == ["highest"] * 20


@pytest.mark.slow
def test_a_cluster_that_closes_ends_the_run():
    import dask
    from distributed import Client, LocalCluster

    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "processes": False}
    local["protocol"] = "tcp://"
    with (
        dask.config.set({"distributed.comm.timeouts.connect": "2s"}),
        LocalCluster(n_workers=1, **local) as cluster,
        Client(cluster) as client,
    ):
        problem = on_host(
            lambda x: (x[0], 1 - x[0]),
            parallel=client.get_executor(pure=False),
            on_error="continue",
        )
        with pytest.raises(Exception, match=r"(?i)clos|cancel|not running") as caught:
            moga.minimize(
                problem, SMALL, callback=lambda p: p.generation == 2 and cluster.close() and False
            )
    assert (caught.value.partial_result.generations, caught.value.partial_result.failures) == (2, 0)


def test_groups_of_values_name_scores():
    with pytest.raises(ValueError, match="Scores"):
        moga.nsga2(compiled(lambda x: ([x[0], x[1]], [x[0] - 1, x[1] - 1])))


@pytest.mark.parametrize("host", [False, True])
def test_a_list_of_columns_is_refused_for_a_square_population(host):
    problem = compiled(lambda x: [x[:, 0], 1 - x[:, 0]], vectorized=True, host=host)
    with pytest.raises(ValueError, match="axis=1"):
        moga.minimize(problem, ONE.replace(population_size=2))


@pytest.mark.parametrize(
    ("settings", "lb", "remedy"),
    [
        (
            {"creation": operators.permutation_creation, "crossover": operators.order_crossover},
            0,
            "inversion_mutation",
        ),
        (
            {"crossover": operators.order_crossover, "mutation": operators.inversion_mutation},
            0,
            "permutation_creation",
        ),
        (
            {
                "creation": operators.permutation_creation,
                "crossover": operators.order_crossover,
                "mutation": operators.inversion_mutation,
            },
            1,
            "lb=0 and ub=5",
        ),
    ],
)
def test_operators_that_would_break_a_permutation_are_refused(settings, lb, remedy):
    fun = Recorder()
    with pytest.raises(ValueError, match=remedy):
        moga.minimize(on_host(fun, 6, lb, lb + 5), SMALL.replace(**settings))
    assert not fun.seen


@pytest.mark.parametrize(
    ("table", "host"),
    [(jnp.ones, False), (np.ones, False), (np.ones, True), (lambda n: [1] * n, True)],
)
def test_an_integer_variable_as_an_index_says_to_cast(table, host):
    values = table(2)
    with pytest.raises((TypeError, IndexError), match="cast it"):
        moga.minimize(compiled(lambda x: (values[x[0]], x[1]), integers=[0], host=host), ONE)


def test_the_number_of_variables_is_noted_only_where_it_matters():
    for fun, noted in ((lambda x: x[2], True), (lambda x: float("one"), False)):
        with pytest.raises((ValueError, IndexError)) as caught:
            moga.nsga2(compiled(fun))
        assert ("has 2 variables" in str(getattr(caught.value, "__notes__", ""))) == noted


def test_tell_takes_scores_and_a_key_may_be_raw():
    ga = moga.nsga2(on_host(line), SMALL)
    state = ga.prepare(jax.random.key_data(jax.random.key(0, impl="rbg")))
    state = ga.tell(state, state.x, moga.Scores(state.x, ineq=0.5 - state.x[:, 0]))
    assert state.x[0, 0] >= 0.5 and state.ineq.shape == (20, 1)


@pytest.mark.slow
def test_a_model_with_functions_among_its_leaves(tmp_path):
    eqx = pytest.importorskip("equinox")
    model = eqx.nn.MLP(1, 2, 1, 1, activation=jnp.tanh, key=jax.random.key(0))
    problem = moga.Problem(lambda model: model(jnp.ones(1)), variables=model, lb=-1, ub=1)
    result = moga.minimize(problem, ONE)
    first = jax.tree.map(lambda a: a[0] if eqx.is_array(a) else a, result.variables)
    np.testing.assert_allclose(first(jnp.ones(1)), result.f[0], atol=1e-5)
    moga.save(tmp_path / "model.npz", result)
    assert moga.load(tmp_path / "model.npz").x.shape[1] == problem.n_var == 6


@pytest.mark.parametrize("n_var", [10**8, 10**9])
def test_a_huge_n_var_is_refused_before_anything_is_allocated(n_var):
    import tracemalloc

    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match="limit"):
            moga.minimize(moga.Problem(line, n_var=n_var, lb=0, ub=1))
        assert tracemalloc.get_traced_memory()[1] < 1e7
    finally:
        tracemalloc.stop()


def test_too_many_variables_for_sobol_points():
    with pytest.raises(ValueError, match="uniform_creation"):
        operators.sobol_creation(jax.random.key(0), 2, np.zeros(21_202), np.ones(21_202))
