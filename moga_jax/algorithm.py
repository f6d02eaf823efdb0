"""The interface that the driver runs, built from an algorithm's own three steps."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from moga_jax import breeding, settings, stopping
from moga_jax.evaluation import evaluate
from moga_jax.operators import draws
from moga_jax.options import Options
from moga_jax.problem import Problem
from moga_jax.programs import Programs, precision, programs_for
from moga_jax.record import unchecked
from moga_jax.state import Scores, State, Status
from moga_jax.xla import stored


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
    """

    init: Callable[[Array], State]
    ask: Callable[[State, Array], Array]
    tell: Callable[..., State]
    step: Callable[[State, Array], State]
    run: Callable[[State, Array], State]
    prepare: Callable[[Array], State]


class Rules(NamedTuple):
    """What one algorithm does. Each takes the problem and the resolved options first."""

    propose: Callable[[Problem, Options, State, Array], Array]
    accept: Callable[[Problem, Options, State, Array, Scores], State]


def assemble(rules: Rules, problem: Problem, options: Options | None) -> Algorithm:
    """Check the problem and options, and bind them to the compiled functions."""
    problem, options = settings.checked_pair(problem, options)
    breeding.check_operators(options)
    timed = options.max_time is not None
    options = unchecked(settings.resolve(problem, options), max_time=None)
    programs = programs_for(problem, options)
    problem = without_host_code(problem)
    if not problem.host:
        score_shapes(programs, problem, options)

    def bind(function: Callable[..., Any], *args: Any) -> Any:
        if problem.host and function in (_init, _step, _run):
            raise TypeError(
                "Compiled code cannot call a host=True function. Use minimize, or start from "
                "prepare(key) and evaluate between ask and tell."
            )
        if timed and function is _run:
            raise ValueError("run cannot read a clock. Leave max_time out, or use minimize.")
        with precision(problem):
            return programs.jit(function, rules, programs)(problem, options, *args)

    def tell(state: State, x: Any, f: Any, ineq: Any = None, eq: Any = None) -> State:
        with precision(problem):
            arrays = (
                None if a is None else jnp.asarray(a, problem.dtype) for a in (x, f, ineq, eq)
            )
            return bind(_tell, state, *arrays)

    return Algorithm(
        init=lambda key: bind(_init, key),
        ask=lambda state, key: bind(_ask, state, key),
        tell=tell,
        step=lambda state, key: bind(_step, state, key),
        run=lambda state, key: bind(_run, state, key),
        prepare=lambda key: bind(_prepare, key),
    )


def _on_host(*args: Any) -> None:
    """Stands for every host function, so that they all share one compiled program."""


def without_host_code(problem: Problem) -> Problem:
    if not problem.host:
        return problem
    functions = {n: getattr(problem, n) and _on_host for n in ("fun", "ineq", "eq")}
    return unchecked(problem, args=None, vectorized=False, **functions)


def score_shapes(programs: Programs, problem: Problem, options: Options) -> Scores:
    """The shapes of a population's scores. This is where a faulty function is found out."""
    x = np.zeros((options.population_size, problem.n_var), problem.dtype)
    with precision(problem):
        return programs.jit(evaluate).eval_shape(problem, x)


def blank_state(x: Array, shapes: Scores) -> State:
    """A population that is not evaluated yet. Its NaN scores lose to any real ones."""
    f, ineq, eq = (jnp.full((len(x), s.shape[1]), np.nan, x.dtype) for s in shapes)
    count = functools.partial(jnp.asarray, dtype=np.int32)
    return State(
        *(x, f, ineq, eq),
        violation=jnp.full(len(x), np.inf, x.dtype),
        rank=jnp.ones(len(x), np.int32),
        distance=jnp.zeros(len(x), x.dtype),
        generation=count(-1),
        evaluations=count(0),
        failures=count(0),
        spread=jnp.zeros((), x.dtype),
        stall=stopping.blank_stall(len(x), f.shape[1], x.dtype),
        status=count(Status.RUNNING),
    )


def _prepare(
    rules: Rules, programs: Programs, problem: Problem, options: Options, key: Array
) -> State:
    x = breeding.create(problem, options, draws.fold_in(key, 0))
    # Only a host function's first answer tells how many objectives it has.
    unknown = Scores(*[x[:, :0]] * 3)
    return blank_state(x, unknown if problem.host else score_shapes(programs, problem, options))


def _init(
    rules: Rules, programs: Programs, problem: Problem, options: Options, key: Array
) -> State:
    state = _prepare(rules, programs, problem, options, key)
    x = stored(state.x)
    return rules.accept(problem, options, state, x, stored(programs.jit(evaluate)(problem, x)))


def _ask(
    rules: Rules, programs: Programs, problem: Problem, options: Options, state: State, key: Array
) -> Array:
    _check_state(problem, options, state)
    # With generation 0 inside the loop, a whole run compiles evaluation and survival only once.
    return jnp.where(state.generation < 0, state.x, rules.propose(problem, options, state, key))


def _tell(
    rules: Rules,
    programs: Programs,
    problem: Problem,
    options: Options,
    state: State,
    x: Array,
    *told: Any,
) -> State:
    _check_state(problem, options, state)
    if x.ndim != 2 or x.shape[1] != problem.n_var or not len(x):
        raise ValueError(f"x must have shape (points, {problem.n_var}), not {x.shape}.")
    known, parts = state.f.shape[1] > 0, {}
    for name, part in zip(Scores._fields, told, strict=True):
        width = getattr(state, name).shape[1]
        if part is None and (width or getattr(problem, name, None)):
            if problem.host:
                raise ValueError(f"tell needs {name}= too, since it cannot call a host function.")
            part = getattr(programs.jit(evaluate)(problem, x), name)
        part = x[:, :0] if part is None else part[:, None] if part.ndim == 1 else part
        if part.ndim != 2 or len(part) != len(x) or (known and part.shape[1] != width):
            wanted = f"({len(x)}, {width if known else 'values'})"
            raise ValueError(f"{name} must have shape {wanted}, a row a point, not {part.shape}.")
        parts[name] = part
    scores = Scores(**parts)
    return rules.accept(
        problem, options, state if known else blank_state(state.x, scores), x, scores
    )


def _step(
    rules: Rules, programs: Programs, problem: Problem, options: Options, state: State, key: Array
) -> State:
    x = stored(_ask(rules, programs, problem, options, state, key))
    return rules.accept(problem, options, state, x, stored(programs.jit(evaluate)(problem, x)))


def _run(
    rules: Rules, programs: Programs, problem: Problem, options: Options, state: State, key: Array
) -> State:
    def step(state: State) -> State:
        return _step(
            rules, programs, problem, options, state, draws.fold_in(key, state.generation + 1)
        )

    # The state may have stopped under other limits.
    state = state._replace(status=stopping.status(state, options))
    return lax.while_loop(lambda state: state.status == Status.RUNNING.value, step, state)


def _check_state(problem: Problem, options: Options, state: State) -> None:
    if not isinstance(state, State):
        raise TypeError(f"state must come from init, step or tell, not be {type(state).__name__}.")
    shape = (options.population_size, problem.n_var)
    if state.x.shape != shape or state.x.dtype != problem.dtype:
        raise ValueError(
            f"state.x is {state.x.dtype}{state.x.shape}, but this problem and these options need "
            f"{problem.dtype}{shape}. For a batch of states use jax.vmap; for float64 under your "
            "own transformations, call them inside `with jax.enable_x64():`."
        )
