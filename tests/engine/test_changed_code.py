"""Run, change something that the user's code reads, and run again: the new code must count."""

import dataclasses
import functools
import os
import types
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.io
from support import SMALL, line

import moga_jax as moga
from moga_jax import engine
from moga_jax.backend.jaxprs import compute_fingerprint
from moga_jax.backend.program_cache import Program
from moga_jax.engine import generation

NONE = SMALL.replace(max_generations=0)
KEY = jax.random.key(0)
LOAD = 1.0


def set_load(value):
    globals().update(LOAD=value)


@pytest.fixture(autouse=True)
def first_load(monkeypatch):
    monkeypatch.setitem(globals(), "LOAD", 1.0)
    monkeypatch.setenv("LOAD", "1")


def swapped_code(_):
    def fun(x):
        return x

    return fun, lambda: setattr(fun, "__code__", (lambda x: 2 * x).__code__)


def a_large_array_in_a_file(folder):
    np.save(file := folder / "data.npy", data := np.ones(5000, np.float32))
    data[2500] = 2
    return lambda x: x * jnp.asarray(np.load(file)).max(), lambda: np.save(file, data)


def text_in_a_file(folder):
    (file := folder / "load.txt").write_text("1")
    return lambda x: x * float(file.read_text()), lambda: file.write_text("2")


def a_mat_file(folder):
    scipy.io.savemat(file := folder / "load.mat", {"load": 1.0})
    return (
        lambda x: x * scipy.io.loadmat(file)["load"].item(),
        lambda: scipy.io.savemat(file, {"load": 2.0}),
    )


def a_module_that_is_passed_on(_):
    module = types.ModuleType("settings")
    module.load = 1.0
    return lambda x: x * (lambda m: m.load)(module), lambda: setattr(module, "load", 2.0)


def a_global_in_a_custom_jvp(_):
    helper = jax.custom_jvp(lambda x: x * LOAD)
    helper.defjvp(lambda x, dx: (helper(*x), dx[0] * LOAD))
    return lambda x: helper(x), lambda: set_load(2.0)


def the_labels_of_a_series(_):
    series = pd.Series([1.0, 2.0], ["a", "b"])
    return lambda x: x * float(series["a"]), lambda: setattr(series, "index", ["b", "a"])


def a_dict_that_grows(_):
    table = {"load": 1.0}

    def fun(x):
        table[len(table)] = "seen"
        return x * table["load"]

    return fun, lambda: table.update(load=2.0)


def the_environment(_):
    return lambda x: x * float(os.environ["LOAD"]), lambda: os.environ.update(LOAD="2")


def a_field_of_a_callable(_):
    @dataclasses.dataclass
    class Model:
        weight: float = 1.0

        def __call__(self, x):
            return self.weight * x

    return (model := Model()), lambda: setattr(model, "weight", 2.0)


def an_array_changed_in_place(_):
    scale = np.ones(2, np.float32)
    return lambda x: x * scale, lambda: scale.fill(2)


@pytest.mark.parametrize(
    "case",
    [
        *(swapped_code, a_large_array_in_a_file, text_in_a_file, a_mat_file),
        *(a_module_that_is_passed_on, a_global_in_a_custom_jvp, the_labels_of_a_series),
        *(a_dict_that_grows, the_environment, a_field_of_a_callable, an_array_changed_in_place),
    ],
)
def test_a_function_that_changes(case, tmp_path):
    fun, double = case(tmp_path)
    problem = moga.Problem(fun, n_var=2, lb=0, ub=1)
    for factor in (1, 2):
        for members in (moga.minimize(problem, NONE), moga.nsga2(problem, NONE).init(KEY)):
            np.testing.assert_array_equal(members.f, factor * members.x)
        double()


@pytest.mark.slow(older_jax=True)
def test_a_custom_derivative_that_changes():
    same = jax.custom_jvp(lambda x: x)
    same.defjvp(lambda x, dx: (x[0], LOAD * dx[0]))

    def total(shift):
        problem = moga.Problem(lambda x, s: x + same(s), n_var=2, lb=0, ub=1, args=shift)
        return moga.nsga2(problem, NONE).init(KEY).f.mean()

    for load in (1.0, 2.0):
        set_load(load)
        assert jax.grad(total)(0.5) == pytest.approx(load)


def proposed_points(**settings):
    """What the children are, where `line` lets any of them survive."""
    options = SMALL.replace(max_generations=1, initial_range=(8, 9), **settings.pop("options", {}))
    problem = moga.Problem(line, n_var=2, lb=0, ub=9)
    return moga.minimize(problem, options, **settings).population.x.min()


def accept(problem, options, state, children):
    kept = engine.survive(problem, options, state, engine.merge(children, state))
    return engine.next_generation(problem, options, state, children, kept)


def test_rules_that_change():
    def propose(problem, options, state, key):
        return jnp.full_like(state.x, LOAD)

    def own(problem, options=None):
        return engine.assemble(rules, problem, options)

    rules = engine.Rules("own", (), propose, accept)
    assert proposed_points(algorithm=own) == 1
    set_load(2.0)
    assert proposed_points(algorithm=own) == 2
    rules = rules._replace(propose=lambda *given: propose(*given) + 1)
    assert proposed_points(algorithm=own) == 3


def test_an_operator_that_changes():
    options = {"mutation": lambda key, x: jnp.full_like(x, float(os.environ["LOAD"]))}
    assert proposed_points(options=options) == 1
    os.environ["LOAD"] = "2"
    assert proposed_points(options=options) == 2


def test_the_loop_is_not_traced_again_around_a_function_that_is_the_same():
    def problem():
        return moga.Problem(lambda x: (x[0], LOAD * line(x)[1]), n_var=2, lb=0, ub=1)

    first = moga.minimize(problem(), SMALL)
    with mock.patch.object(generation, "accept", wraps=generation.accept) as accept:
        np.testing.assert_array_equal(moga.minimize(problem(), SMALL).f, first.f)
        assert not accept.called
        set_load(0.37)
        changed = moga.minimize(problem(), SMALL)
        assert accept.called
    np.testing.assert_allclose(changed.f[:, 1], 0.37 * line(changed.x.T)[1], atol=1e-6)


def test_a_wrapper_of_an_algorithm_that_changes():
    @functools.wraps(moga.nsga2)
    def own(problem, options):
        return moga.nsga2(problem, options.replace(pareto_fraction=1 / LOAD))

    problem = moga.Problem(line, n_var=2, lb=0, ub=1)
    assert len(moga.minimize(problem, SMALL, algorithm=own).x) == 20
    set_load(4.0)
    assert len(moga.minimize(problem, SMALL, algorithm=own).x) == 5


@pytest.mark.slow
def test_a_derivative_that_changes_under_a_function_that_does_not():
    same = jax.custom_jvp(lambda x: x)
    same.defjvp(lambda x, dx: (x[0], LOAD * dx[0]))
    problem = moga.Problem(line, n_var=2, lb=0, ub=1, eq=lambda x: same(x @ x) - 0.5)
    first = moga.minimize(problem, SMALL)
    set_load(3.0)
    assert not np.array_equal(moga.minimize(problem, SMALL).population.x, first.population.x)


def test_a_kept_program_does_not_follow_an_array_that_changed_since():
    first, second = np.float32([3, 5, 7]), np.float32([3, 5, 7])
    Program(lambda x: x * first)(np.float32(1))
    first[:] = 0
    with jax.default_matmul_precision("highest"):  # so that it is compiled once more
        np.testing.assert_array_equal(Program(lambda x: x * second)(np.float32(1)), second)


def test_fingerprints_tell_near_twins_apart():
    def call(function):
        return lambda x, y: jax.pure_callback(function, x, x)

    functions = [
        *(lambda x, y: x - y, lambda x, y: y - x, lambda x, y: x - x, lambda x, y: (x - y, x)),
        *(lambda x, y: x * 0.0, lambda x, y: x * -0.0, lambda x, y: x**2, lambda x, y: x**3),
        *(lambda x, y: x.astype(np.int32), lambda x, y: x.astype(np.uint32)),
        *(lambda x, y, n=n: jax.lax.cond(x > 0, lambda: x, lambda: y + n) for n in (1, 2)),
        *(lambda x, y, k=k: jax.random.normal(k) for k in jax.random.split(KEY)),
        *(call(np.sin), call(np.cos)),
    ]
    one = np.float32(1)
    first, again = (
        [compute_fingerprint(jax.make_jaxpr(lambda *a, f=f: f(*a))(one, one)) for f in functions]
        for _ in range(2)
    )
    assert first == again and len(set(first)) == len(functions)
