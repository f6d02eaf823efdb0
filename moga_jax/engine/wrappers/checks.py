"""Holding any rules to what the engine promises."""

import jax
import numpy as np

from moga_jax.backend import Key, Points, PyTree
from moga_jax.constraints import repair
from moga_jax.engine.rules import Rules
from moga_jax.kernels import prng
from moga_jax.kernels.prng import Stream
from moga_jax.model import Members, Problem, Settings, State


def checked(rules: Rules) -> Rules:
    """With an error that names the rule which returns the wrong shape or type."""

    def propose(problem: Problem, options: Settings, state: State, key: Key) -> Points:
        x = rules.propose(problem, options, state, key)
        shape = 1 if rules.steady_state else options.batch or len(state.x), problem.n_var
        _compare(x, np.broadcast_to(np.zeros((), problem.dtype), shape), f"{rules.name}'s propose")
        return x

    def accept(problem: Problem, options: Settings, state: State, children: Members) -> State:
        new = rules.accept(problem, options, state, children)
        _compare(new, state, f"{rules.name}'s accept")
        return new

    return rules._replace(propose=propose, accept=accept)


def _compare(found: PyTree, wanted: PyTree, rule: str) -> None:
    def types(tree: PyTree) -> object:
        leaves, structure = jax.tree.flatten(tree)
        return structure, [(np.shape(leaf), getattr(leaf, "dtype", None)) for leaf in leaves]

    if types(found) != types(wanted):
        import chex  # only now, since importing it adds a tenth to the time that JAX takes

        blame = {"exception_type": ValueError, "custom_message": f"From {rule}"}
        chex.assert_trees_all_equal_shapes_and_dtypes(found, wanted, **blame)


def repairing(rules: Rules) -> Rules:
    """With points that meet the bounds, the integers and the linear constraints."""

    def propose(problem: Problem, options: Settings, state: State, key: Key) -> Points:
        x = rules.propose(problem, options, state, key)
        key = prng.derive_stream(key, Stream.LAST_REPAIR)
        return repair.repair(problem.space, key, x, state.x[: len(x)])

    return rules._replace(propose=propose)
