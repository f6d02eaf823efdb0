"""The interface that users and the driver run, bound to compiled code."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from moga_jax import generation, operator_calls, settings
from moga_jax.evaluation import for_compiled_code
from moga_jax.generation import Rules, Setup
from moga_jax.operator_calls import needs_python
from moga_jax.options import OPERATORS, Options
from moga_jax.problem import Problem
from moga_jax.programs import Programs, precision, programs_for
from moga_jax.record import unchecked
from moga_jax.shards import on_each_shard
from moga_jax.state import State

# The operators that each part of a generation calls. The other functions call them all.
ROLES = {
    "prepare": ("creation",),
    "ask": ("selection", "crossover", "mutation"),
    "tell": ("crowding",),
    "finish": (),
    "parents": ("selection",),
}
_READ_BY_ALL = (
    *("population_size", "max_generations", "max_evaluations", "max_time", "thinning"),
    *("max_stall_generations", "function_tolerance", "advance_tolerance", "constraint_tolerance"),
    *("initial_population", "initial_range", "creation", "mutation"),
    *("mutation_rate", "mutation_index", "bits"),
)


class Algorithm(NamedTuple):
    """Pure functions, safe under `jit`, `vmap` and `scan`.

    Attributes:
        init: `init(key)` creates and evaluates the first population.
        ask: `ask(state, key)` gives the next points to evaluate.
        tell: `tell(state, x, f, ineq=None, eq=None)` gives the next state. Constraints that are
            left out are evaluated.
        step: `step(state, key)` is ask, evaluate and tell. It takes no notice of the status.
        run: `run(state, key)` steps until a stop condition holds. Generation g uses the key
            `jax.random.fold_in(key, g)`.
        prepare: `prepare(key)` is `init` without the evaluation: the first `ask` on its state
            gives the first population, and the first `tell` completes generation 0.
        finish: `finish(state)` is the last local search, if there is one. `run` ends with it.
        parents: `parents(state, key)` is (N, 2): the members that `ask` makes each child from.
    """

    init: Callable[[Array], State]
    ask: Callable[[State, Array], Array]
    tell: Callable[..., State]
    step: Callable[[State, Array], State]
    run: Callable[[State, Array], State]
    prepare: Callable[[Array], State]
    finish: Callable[[State], State]
    parents: Callable[[State, Array], Array]


def _with_setup(
    function: Any, rules: Rules, programs: Programs, problem: Problem, options: Options, *args: Any
) -> Any:
    return function(Setup(rules, programs, problem, options), *args)


def _refuse_unread(rules: Rules, options: Options) -> None:
    for name, value in options.chosen.items():
        # JAX turns every number of an Options into an array, so such a one may be a default.
        default_like = getattr(value, "shape", None) == ()
        if name not in (*_READ_BY_ALL, *rules.takes) and not default_like:
            raise ValueError(
                f"{rules.name} does not use {name}. Leave it out, or choose another algorithm."
            )


def assemble(rules: Rules, problem: Problem, options: Options | None) -> Algorithm:
    """Check the problem and options, and bind them to the compiled functions."""
    problem, fitted = settings.fit(*settings.checked_pair(problem, options))
    fitted = rules.configure(problem, fitted)
    if fitted.chosen is not None:
        _refuse_unread(rules, fitted)
        operator_calls.check(problem, fitted)
    timed, fitted = fitted.max_time is not None, unchecked(fitted, max_time=None)
    programs, compiled = programs_for(problem, fitted), for_compiled_code(problem)
    if not problem.host:
        generation.score_shapes(programs, problem, fitted)

    def call(function: Callable[..., Any], *args: Any) -> Any:
        name = function.__name__
        in_python = needs_python(problem, fitted, *ROLES.get(name, OPERATORS))
        if name in ("init", "step", "run", "finish") and (problem.host or in_python):
            raise TypeError(
                f"{name} is compiled, so it cannot call a host=True function or an on_host "
                "operator. Use minimize, or start from prepare(key) and use ask and tell."
            )
        if timed and name == "run":
            raise ValueError("run cannot read a clock. Leave max_time out, or use minimize.")
        with precision(problem):
            if in_python:
                return _with_setup(function, rules, programs, problem, fitted, *args)
            jitted = programs.jit(_with_setup, function, rules, programs)
            return on_each_shard(jitted, compiled, fitted, *args)

    def tell(state: State, x: Any, f: Any, ineq: Any = None, eq: Any = None) -> State:
        with precision(problem):
            told = (None if a is None else jnp.asarray(a, problem.dtype) for a in (x, f, ineq, eq))
            return call(generation.tell, state, *told)

    return Algorithm(
        init=lambda key: call(generation.init, key),
        ask=lambda state, key: call(generation.ask, state, key),
        tell=tell,
        step=lambda state, key: call(generation.step, state, key),
        run=lambda state, key: call(generation.run, state, key),
        prepare=lambda key: call(generation.prepare, key),
        finish=lambda state: call(generation.finish, state),
        parents=lambda state, key: call(generation.parents, state, key),
    )
