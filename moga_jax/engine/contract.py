"""Holding a user's own algorithm to what the engine promises."""

import functools

from moga_jax.backend import Key, Points
from moga_jax.constraints import repair
from moga_jax.engine import equalities, local_search
from moga_jax.engine.algorithm import Algorithm, bind
from moga_jax.engine.generation import Rules
from moga_jax.evaluation.calls import without_functions
from moga_jax.kernels import draws
from moga_jax.model import Members, Options, Problem, State, unchecked, validation


def assemble(rules: Rules, problem: Problem, options: Options | None = None) -> Algorithm:
    """The `Algorithm` that follows `rules`. Make the rules once, or each call compiles anew.

    The points that they propose are repaired to the bounds, integers, linear constraints and
    equalities.
    """
    if not isinstance(rules, Rules):
        raise TypeError(f"rules must be a Rules, not {type(rules).__name__}.")
    validation.check_names("Options", rules.takes, Options._static + Options._traced)
    return bind(_checked(rules), problem, options)


@functools.lru_cache(64)
def _checked(rules: Rules) -> Rules:
    import chex  # here, since importing it adds a tenth to the time that JAX takes

    def propose(problem: Problem, options: Options, state: State, key: Key) -> Points:
        x = rules.propose(problem, options, state, key)
        blame = {"exception_type": ValueError, "custom_message": f"From {rules.name}'s propose"}
        chex.assert_shape(x, (1 if rules.steady_state else len(state.x), problem.n_var), **blame)
        chex.assert_type(x, problem.dtype, **blame)
        key = draws.streams(key, 8)[7]
        x = repair.repair(without_functions(problem), key, x, state.x[: len(x)])
        return equalities.onto_equalities(problem, options, state, key, x)

    def accept(problem: Problem, options: Options, state: State, children: Members) -> State:
        new = rules.accept(problem, options, state, children)
        blame = {"exception_type": ValueError, "custom_message": f"From {rules.name}'s accept"}
        chex.assert_trees_all_equal_shapes_and_dtypes(new, state, **blame)
        return local_search.counted(
            problem, unchecked(options, local_search=None), new, len(children.x)
        )

    return rules._replace(propose=propose, accept=accept, meets_equalities=not rules.steady_state)
