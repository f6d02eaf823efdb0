"""Wrappers that check what any rules return, and repair the points that they propose."""

import jax
import numpy as np

from moga_jax.backend import Key, Points
from moga_jax.constraints import repair
from moga_jax.engine.algorithm import Rules
from moga_jax.kernels import prng
from moga_jax.kernels.prng import Stream
from moga_jax.model import Members, Problem, Settings, State


def add_shape_checks(rules: Rules) -> Rules:
    """Wrap rules so that a wrong shape or dtype raises an error which names the rule."""

    def propose(problem: Problem, options: Settings, state: State, key: Key) -> Points:
        """Propose points, and check their shape and dtype."""
        x = rules.propose(problem, options, state, key)
        shape = 1 if rules.steady_state else options.batch or len(state.x), problem.n_var
        _compare(x, np.broadcast_to(np.zeros((), problem.dtype), shape), f"{rules.name}'s propose")
        return x

    def accept(problem: Problem, options: Settings, state: State, children: Members) -> State:
        """Accept children, and check that the state keeps its shapes and dtypes."""
        new = rules.accept(problem, options, state, children)
        _compare(new, state, f"{rules.name}'s accept")
        return new

    return rules._replace(propose=propose, accept=accept)


def _compare(found: object, wanted: object, rule: str) -> None:
    """Raise an error that names `rule` if two pytrees differ in structure, shape or dtype."""

    def list_types(tree: object) -> object:
        leaves, structure = jax.tree.flatten(tree)
        return structure, [(np.shape(leaf), getattr(leaf, "dtype", None)) for leaf in leaves]

    if list_types(found) != list_types(wanted):
        import chex  # only now, since importing it adds a tenth to the time that JAX takes

        blame = {"exception_type": ValueError, "custom_message": f"From {rule}"}
        chex.assert_trees_all_equal_shapes_and_dtypes(found, wanted, **blame)


def add_repair(rules: Rules) -> Rules:
    """Wrap rules so that their points meet the bounds, the integers and the linear constraints."""

    def propose(problem: Problem, options: Settings, state: State, key: Key) -> Points:
        """Propose points, and repair them."""
        x = rules.propose(problem, options, state, key)
        key = prng.derive_stream(key, Stream.LAST_REPAIR)
        return repair.repair(problem.space, key, x, state.x[: len(x)])

    return rules._replace(propose=propose)
