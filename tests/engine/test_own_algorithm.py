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
