from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import SMALL, Recorder, assert_same_run, on_host, two_bowls

import moga_jax as moga
from moga_jax import engine

KEY = jax.random.key(0)


class Memory(NamedTuple):
    scale: jax.Array
    last: engine.Members


def memory(problem, options):
    blank = engine.Members.blank(options.population_size, problem.n_var, problem.dtype)
    return Memory(np.ones((), problem.dtype), blank)


def propose(problem, options, state, key):
    return state.x + state.memory.scale * jax.random.normal(key, state.x.shape, state.x.dtype)


def accept(problem, options, state, children):
    survivors = engine.survive(problem, options, state, engine.merge(children, state))
    state = state._replace(memory=Memory(state.memory.scale * 0.9, children))
    return engine.next_generation(problem, options, state, children, survivors)


RULES = engine.Rules("annealed", ("pareto_fraction",), propose, accept, memory=memory)


def annealed(problem, options=None):
    return engine.assemble(RULES, problem, options)


def test_its_points_are_repaired_and_its_memory_survives_a_checkpoint(tmp_path):
    fun = Recorder()
    problem = on_host(fun, ub=[1, 5], integers=[1])
    whole = moga.minimize(problem, SMALL, algorithm=annealed)
    assert (
        fun.points.min() == 0 and fun.points[:, 0].max() == 1 and not (fun.points[:, 1] % 1).any()
    )
    for limit in (10, 30):
        options = SMALL.replace(max_generations=limit)
        resumed = moga.minimize(problem, options, algorithm=annealed, checkpoint=tmp_path / "a.npz")
    assert_same_run(resumed, whole)


def test_a_state_keeps_its_type_and_shapes():
    ga = annealed(two_bowls(), SMALL)
    first = jax.eval_shape(ga.init, KEY)
    chex.assert_trees_all_equal_shapes_and_dtypes(first, jax.eval_shape(ga.step, first, KEY))
    chex.assert_shape(first.memory.last.f, (20, 2))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"propose": lambda p, o, state, key: state.x.T}, "annealed's propose"),
        ({"propose": lambda p, o, state, key: jnp.int32(state.x)}, "annealed's propose"),
        ({"accept": lambda p, o, state, new: state._replace(x=new.x[1:])}, "annealed's accept"),
        ({"takes": ("pareto_fractoin",)}, "pareto_fraction"),
    ],
)
def test_a_broken_rule_is_named(change, message):
    with pytest.raises((ValueError, TypeError), match=message):
        ga = engine.assemble(RULES._replace(**change), two_bowls(), SMALL)
        jax.eval_shape(ga.step, jax.eval_shape(ga.prepare, KEY), KEY)


def test_an_option_that_it_does_not_read_is_refused():
    with pytest.raises(ValueError, match="annealed does not use crossover_rate"):
        annealed(two_bowls(), SMALL.replace(crossover_rate=0.5))


def bred(**fields):
    """NSGA-II's rules with some fields changed, as an algorithm."""
    rules = moga.algorithms.NSGA2._replace(**fields)
    return lambda problem, options=None: engine.assemble(rules, problem, options)


def children(algorithm, **settings):
    ga = algorithm(two_bowls(), SMALL.replace(**settings))
    state = ga.init(KEY)
    return np.asarray(state.x), np.asarray(ga.step(state, KEY).x)


def test_its_defaults_give_way_to_the_users_settings():
    idle = bred(defaults=moga.Options(crossover_rate=0, mutation_rate=0))
    before, after = children(idle)
    assert np.isin(after, before).all()
    # Even to a value that is the general default.
    before, after = children(idle, crossover_rate=moga.Options().crossover_rate)
    assert not np.isin(after, before).all()


def test_a_default_may_be_an_operator():
    def to_the_centre(key, x):
        return jnp.full_like(x, 0.5)

    assert (children(bred(defaults=moga.Options(mutation=to_the_centre)))[1] == 0.5).any()


def test_a_default_that_sets_a_shape_is_refused():
    with pytest.raises(ValueError, match=r"defaults sets population_size.*configure"):
        bred(defaults=moga.Options(population_size=8))(two_bowls(), SMALL)


@pytest.mark.parametrize("method", ["updated", "replace"])
def test_configure_changes_the_options(method):
    def configure(problem, options):
        return getattr(options, method)(crossover_rate=0.0, mutation_rate=0.0)

    before, after = children(bred(configure=configure))
    assert np.isin(after, before).all()


def test_an_algorithm_may_be_another_with_changed_options():
    def cautious(problem, options):
        half = options.pareto_fraction / 2
        changed = options.replace(pareto_fraction=half).replace(max_generations=20)
        return moga.nsga2(problem, changed.replace(constraint_tolerance=0.5))

    problem = two_bowls(ineq=lambda x, centre: 1 - x[0])
    result = moga.minimize(problem, SMALL.replace(pareto_fraction=0.5), algorithm=cautious)
    assert (result.generations, len(result.f)) == (20, 5) and 0.5 <= result.x[:, 0].min() < 0.8


def test_an_algorithm_hears_of_an_option_that_it_is_too_late_to_change():
    def hasty(problem, options):
        return moga.nsga2(problem, options.replace(max_time=1))

    with pytest.raises(UserWarning, match="cannot change max_time"):
        moga.minimize(two_bowls(), SMALL, algorithm=hasty)


def test_configure_cannot_set_an_option_that_does_not_exist():
    with pytest.raises(TypeError, match="mutation_rate"):
        children(bred(configure=lambda problem, options: options.updated(mutation_rat=0)))


@pytest.mark.slow
def test_it_gets_local_search_by_taking_the_option():
    rules = RULES._replace(takes=("pareto_fraction", "local_search"))
    options = SMALL.replace(max_generations=5, local_search=moga.GradientSearch())
    result = moga.minimize(two_bowls(), options, algorithm=lambda *a: engine.assemble(rules, *a))
    assert result.gradient_evaluations > 0
    assert np.median(np.abs(result.x[:, 0] - result.x[:, 1])) < 1e-3


def test_a_point_that_is_told_twice_keeps_the_extra_outputs_of_each_answer():
    ga = moga.nsga2(on_host(lambda x: (x, 0), has_aux=True), moga.Options(population_size=4))
    x, f = np.full((4, 2), 0.5), np.array([[3, 0], [0, 3], [9, 9], [1, 1]], float)
    state = ga.tell(ga.prepare(KEY), x, f, aux={"first": f[:, 0]})
    np.testing.assert_array_equal(state.aux["first"], state.f[:, 0])
