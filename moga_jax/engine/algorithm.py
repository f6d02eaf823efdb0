"""The interface that users and the driver run, bound to compiled code."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
from jax import Array

from moga_jax.backend import Given, PyTree, context
from moga_jax.backend.shards import on_each_shard
from moga_jax.engine import generation, operator_calls, scoring, settings, told
from moga_jax.engine.generation import Rules, Setup
from moga_jax.engine.operator_calls import BREEDING, CREATING, SURVIVING, needs_python
from moga_jax.engine.programs import Programs, precision
from moga_jax.evaluation.calls import for_compiled_code
from moga_jax.model import Options, Problem, Scores, State, has_linear, unchecked
from moga_jax.model.options import OPERATORS, changed_settings
from moga_jax.model.problem import named
from moga_jax.model.state import restored, stored_names

T = TypeVar("T")
_READ_BY_ALL = (
    *("population_size", "max_generations", "max_evaluations", "max_time", "thinning"),
    *("max_stall_generations", "function_tolerance", "advance_tolerance", "constraint_tolerance"),
    *("initial_population", "initial_range", "creation", "mutation"),
    *("mutation_rate", "mutation_index", "bits", "record_every", "keep_evaluations"),
)


class Algorithm(NamedTuple):
    """Pure functions, safe under `jit`, `vmap` and `scan`.

    Attributes:
        init: `init(key)` creates and evaluates the first population.
        ask: `ask(state, key)` gives the next points to evaluate. None is in the population already,
            unless the function is stochastic or hardly any other point is left.
        tell: `tell(state, x, f, ineq=None, eq=None, aux=None)` gives the next state. Tables are
            matched by name. Constraints and extra outputs that are left out are evaluated.
        step: `step(state, key)` is ask, evaluate and tell. It takes no notice of the status.
        run: `run(state, key)` steps until a stop condition holds. Generation g uses the key
            `jax.random.fold_in(key, g)`.
        prepare: `prepare(key)` is `init` without the evaluation: the first `ask` on its state
            gives the first population, and the first `tell` completes generation 0.
        finish: `finish(state)` is the last local search, and the fresh scoring of a noisy front.
            `run` ends with it.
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
    function: Callable[..., PyTree],
    rules: Rules,
    programs: Programs,
    tries: int,
    problem: Problem,
    options: Options,
    first: PyTree,
    *rest: PyTree,
) -> PyTree:
    if isinstance(first, State) and (first.f.shape[-1] or function is generation.tell):
        problem = named(problem, first.names)
    setup, like = Setup(rules, programs, problem, options, tries), rules.memory(problem, options)
    if not isinstance(first, State) or not (names := stored_names(first, like)):
        return function(setup, first, *rest)
    # A loop needs its state back in the form that it gave.
    answer = function(setup, restored(first, like), *rest)
    if isinstance(answer, State):
        return answer._replace(memory=dict(zip(names, jax.tree.leaves(answer.memory), strict=True)))
    return answer


def _tries(problem: Problem, by_user: bool) -> int:
    """How often to mutate a repeated point. One costs a laboratory an experiment. In the driver it
    costs a host function nothing, and a cheap one less than the search for it, except where few
    values make repeats common and repair is quick."""
    if problem.stochastic:
        return 0
    if by_user:
        return 40
    return 3 if problem.kinds and problem.kinds.discrete and not has_linear(problem) else 0


def _refuse_unread(rules: Rules, options: Options) -> None:
    for name, value in changed_settings(options).items():
        # JAX turns every number of an Options into an array, so such a one may be a default.
        default_like = getattr(value, "shape", None) == ()
        if name not in (*_READ_BY_ALL, *rules.takes) and not default_like:
            raise ValueError(
                f"{rules.name} does not use {name}. Leave it out, or choose another algorithm."
            )


def bind(rules: Rules, problem: Problem, options: Options | None) -> Algorithm:
    """Check the problem and options, and bind them to the compiled functions."""
    problem, options = settings.checked_pair(problem, options)
    by_user = options.tolerance is None  # the driver's options are fitted already
    tries, programs = _tries(problem, by_user), Programs() if by_user else Programs.of_the_call()
    if by_user:
        settings.refuse_too_large(problem, options)
        problem = scoring.with_names(programs, problem, options)
    problem, fitted = settings.fit(problem, options)
    if by_user:
        fitted = scoring.with_known_scores(programs, problem, fitted)
    fitted = rules.configure(problem, fitted)
    if problem.stochastic:
        settings.check_for_noise(rules.name, rules.steady_state, fitted)
    if fitted.chosen is not None:
        _refuse_unread(rules, fitted)
        operator_calls.check(problem, fitted)
    timed, fitted = fitted.max_time is not None, unchecked(fitted, max_time=None)
    if by_user and (options.keep_evaluations or options.record_every is not None):
        raise ValueError(
            "record_every and keep_evaluations are for minimize, minimize_batch and sweep. Your "
            "own loop sees every state and point, so leave them out."
        )
    if scoring.is_compiled(problem):
        problem = named(problem, scoring.answer_shapes(programs, problem, fitted).names)
    compiled = for_compiled_code(problem)

    def call(function: Callable[..., T], roles: tuple[str, ...], *args: PyTree) -> T:
        with precision(problem), context.unchecked_numbers():
            if needs_python(problem, fitted, *roles):
                with programs.active():
                    return _with_setup(function, rules, programs, tries, problem, fitted, *args)
            jitted = programs.jit(_with_setup, function, rules, programs, tries)
            return on_each_shard(jitted, compiled, fitted, *args)

    def evaluating(function: Callable[..., State], roles: tuple[str, ...], *args: PyTree) -> State:
        if problem.host or needs_python(problem, fitted, *roles):
            raise TypeError(
                f"{function.__name__} is compiled, so it cannot call a host=True function or an "
                "on_host operator. Use minimize, or start from prepare(key) and use ask and tell."
            )
        if timed and function is generation.run:
            raise ValueError("run cannot read a clock. Leave max_time out, or use minimize.")
        return call(function, roles, *args)

    def tell(
        state: State, x: PyTree, f: PyTree, ineq: Given = None, eq: Given = None, aux: PyTree = None
    ) -> State:
        if isinstance(f, Scores):
            f, ineq, eq = f.f, f.ineq if ineq is None else ineq, f.eq if eq is None else eq
        with precision(problem):
            return call(generation.tell, SURVIVING, *told.read(problem, state, x, f, ineq, eq, aux))

    def prepare(key: Array) -> State:
        roles = CREATING + ("mutation",) * bool(tries and problem.integers)
        state = call(generation.prepare, roles, key)
        return state._replace(names=problem.headings) if by_user and problem.host else state

    return Algorithm(
        init=lambda key: evaluating(generation.init, OPERATORS, key),
        ask=lambda state, key: call(generation.ask, BREEDING, state, key),
        tell=tell,
        step=lambda state, key: evaluating(generation.step, OPERATORS, state, key),
        run=lambda state, key: evaluating(generation.run, OPERATORS, state, key),
        prepare=prepare,
        finish=lambda state: evaluating(generation.finish, (), state),
        parents=lambda state, key: call(generation.parents, ("selection",), state, key),
    )


Factory = Callable[[Problem, Options], Algorithm]
