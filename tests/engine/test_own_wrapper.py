"""A feature is a wrapper around any algorithm's rules. This one needs nothing from inside."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import SMALL, assert_same_run

import moga_jax as moga
from moga_jax import engine


class Restarts(NamedTuple):
    count: jax.Array
    inner: object  # the memory of the rules within


def restarting(rules, patience):
    """Draws a whole new population once the front has not advanced for `patience` generations.
    The archive keeps what the earlier ones found."""

    def within(state):
        return state._replace(memory=state.memory.inner)

    def is_due(state):
        return state.generation - state.stall.since >= patience

    def memory(problem, options):
        return Restarts(np.zeros((), np.int32), rules.memory(problem, options))

    def propose(problem, options, state, key):
        share = jax.random.uniform(key, state.x.shape, state.x.dtype)
        drawn = problem.lb[None] + share * (problem.ub - problem.lb)[None]
        return jnp.where(is_due(state), drawn, rules.propose(problem, options, within(state), key))

    def accept(problem, options, state, children):
        def restart():
            new = engine.next_generation(problem, options, within(state), children, children)
            return new._replace(stall=new.stall._replace(since=new.generation, snapshot=forgotten))

        forgotten = jnp.full_like(state.stall.snapshot, jnp.inf)
        new = jax.lax.cond(
            is_due(state), restart, lambda: rules.accept(problem, options, within(state), children)
        )
        return new._replace(
            memory=Restarts(state.memory.count + is_due(state).astype(np.int32), new.memory)
        )

    own = {"memory": memory, "propose": propose, "accept": accept, "parents": None}
    return rules._replace(name=f"restarting {rules.name}", repaired=False, **own)


RULES = restarting(moga.algorithms.NSGA2, patience=15)
OPTIONS = SMALL.replace(
    max_generations=400, max_stall_generations=1000, archive_size=20, mutation_rate=0
)


def restarted(problem, options=None):
    return engine.assemble(RULES, problem, options)


def trap(x):
    """The true front lies in a narrow well at x[1] = 0.9, and the slope leads away from it."""
    height = jnp.where(jnp.abs(x[1] - 0.9) < 0.005, 0, 1 + x[1])
    return (x[0], 1 - x[0] + height), {"twice": 2 * x}


TRAP = moga.Problem(trap, n_var=2, lb=0, ub=1, has_aux=True)


def test_restarts_find_a_well_that_one_population_misses():
    def found(algorithm):
        runs = moga.minimize_batch(TRAP, OPTIONS, seeds=range(30), algorithm=algorithm)
        for run in runs:
            np.testing.assert_array_equal(run.aux["twice"], 2 * run.x)
        return sum(run.f.sum(1).min() < 1.5 for run in runs)

    assert found(restarted) >= 20 and found(moga.nsga2) <= 15


@pytest.mark.slow
def test_a_wrapper_keeps_its_state_in_a_checkpoint(tmp_path):
    def run(generations, **more):
        options = OPTIONS.replace(max_generations=generations)
        return moga.minimize(TRAP, options, algorithm=restarted, **more)

    run(90, checkpoint=tmp_path / "run.npz")
    assert_same_run(run(200, checkpoint=tmp_path / "run.npz"), run(200))


@pytest.mark.slow
def test_it_wraps_another_algorithm_and_joins_the_engines_own_features():
    def noisy(x, key):
        return x[:2] + 0.01 * jax.random.normal(key, (2,))

    problem = moga.Problem(noisy, n_var=3, lb=0, ub=1, eq=lambda x: x @ x - 1, stochastic=True)
    options = SMALL.replace(max_generations=120, advance_tolerance=10, archive_size=20)
    ga = engine.assemble(restarting(moga.algorithms.ADAPTIVE, patience=25), problem, options)
    state = ga.run(ga.init(jax.random.key(0)), jax.random.key(1))
    result = moga.result_of(problem, state)
    assert state.memory.count == 3 and np.isfinite(result.standard_errors).all()
    np.testing.assert_allclose((result.x**2).sum(1), 1, atol=1e-3)
