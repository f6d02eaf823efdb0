"""What every algorithm's generation shares: its start, its checks, evaluation and the loop."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from moga_jax import breeding, islands, stopping
from moga_jax.evaluation import evaluate
from moga_jax.operators import draws
from moga_jax.operators.perturbation import FIRST_STEP
from moga_jax.options import Options
from moga_jax.problem import Problem
from moga_jax.programs import Programs, precision
from moga_jax.settings import scored_rows
from moga_jax.state import Archive, Scores, State, Status
from moga_jax.validation import is_traced
from moga_jax.xla import stored


class Rules(NamedTuple):
    """What one algorithm does. Each takes the problem and the fitted options first."""

    propose: Callable[[Problem, Options, State, Array], Array]
    accept: Callable[[Problem, Options, State, Array, Scores], State]
    finish: Callable[[Problem, Options, State], State]


class Setup(NamedTuple):
    """The first arguments of every function here."""

    rules: Rules
    programs: Programs
    problem: Problem
    options: Options


def score_shapes(programs: Programs, problem: Problem, options: Options) -> Scores:
    """The shapes of a population's scores. This is where a faulty function is found out."""
    x = jax.ShapeDtypeStruct((options.population_size, problem.n_var), problem.dtype)
    with precision(problem):
        shapes = programs.jit(evaluate).eval_shape(problem, x)
    check_initial_scores(problem, options, shapes)
    return shapes


def check_initial_scores(problem: Problem, options: Options, found: Scores) -> None:
    if options.initial_scores is None:
        return
    if options.initial_scores.shape[1] != found.f.shape[1]:
        raise ValueError(
            f"initial_scores has {options.initial_scores.shape[1]} columns, but fun returns "
            f"{found.f.shape[1]} objectives. Give a row for each point."
        )
    if found.ineq.shape[1] + found.eq.shape[1] and problem.ineq is None and problem.eq is None:
        raise ValueError("fun returns constraints too, which initial_scores lacks. Leave it out.")


def blank_state(options: Options, x: Array, shapes: Scores) -> State:
    """A population that is not evaluated yet. Its NaN scores lose to any real ones."""
    size, dtype = len(x), x.dtype
    filled: Any = np.full

    def unscored(x: Array) -> Archive:
        f, ineq, eq = (filled((len(x), part.shape[1]), np.nan, dtype) for part in shapes)
        ranked = (
            filled(len(x), np.inf, dtype),
            filled(len(x), 1, np.int32),
            filled(len(x), 0, dtype),
        )
        return Archive(x, f, ineq, eq, *ranked)

    kept = options.archive_size
    return State(
        **unscored(x)._asdict(),
        archive=unscored(filled((kept, x.shape[1]), 0, dtype)) if kept else None,
        gradient_evaluations=filled((), 0, np.int32),
        island=islands.labels(options),
        generation=filled((), -1, np.int32),
        evaluations=filled((), -scored_rows(options), np.int32),  # `accept` counts every row
        failures=filled((), 0, np.int32),
        spread=filled((), 0, dtype),
        step=filled((), FIRST_STEP, dtype),
        stall=stopping.blank_stall(size, shapes.f.shape[1], dtype),
        status=filled((), Status.RUNNING, np.int32),
    )


def first_scores(
    problem: Problem, options: Options, x: Any, score: Callable[..., Scores], xp: Any
) -> Scores:
    """The first population's scores, with no objective evaluated that the user has given."""
    count = scored_rows(options)
    if not count:
        return score(problem, x)
    known = Scores(options.initial_scores, x[:count, :0], x[:count, :0])
    if problem.ineq is not None or problem.eq is not None:
        known = score(problem, x[:count], objectives=False)._replace(f=known.f)
    if count == len(x):
        return known
    others = score(problem, x[count:])
    check_initial_scores(problem, options, others)
    return Scores(*(xp.concatenate(pair) for pair in zip(known, others, strict=True)))


def prepare(setup: Setup, key: Array) -> State:
    _, programs, problem, options = setup
    x = breeding.create(problem, options, draws.fold_in(key, 0))
    # Only a host function's first answer tells how many objectives it has.
    shapes = Scores(*[x[:, :0]] * 3) if problem.host else score_shapes(programs, problem, options)
    return blank_state(options, x, shapes)


def init(setup: Setup, key: Array) -> State:
    return step(setup, prepare(setup, key), None)


def ask(setup: Setup, state: State, key: Array) -> Array:
    rules, _, problem, options = setup
    _check_state(problem, options, state)
    if not is_traced(state.generation):
        return state.x if state.generation < 0 else rules.propose(problem, options, state, key)
    # With generation 0 inside the loop, a whole run compiles evaluation and survival only once.
    return jnp.where(state.generation < 0, state.x, rules.propose(problem, options, state, key))


def tell(setup: Setup, state: State, x: Array, *told: Any) -> State:
    rules, programs, problem, options = setup
    _check_state(problem, options, state)
    if x.ndim != 2 or x.shape[1] != problem.n_var or not len(x):
        raise ValueError(f"x must have shape (points, {problem.n_var}), not {x.shape}.")
    known, parts = state.f.shape[1] > 0, {}
    for name, part in zip(Scores._fields, told, strict=True):
        width = getattr(state, name).shape[1]
        if part is None and (width or getattr(problem, name, None) is not None):
            if problem.host:
                raise ValueError(f"tell needs {name}= too, since it cannot call a host function.")
            part = getattr(programs.jit(evaluate)(problem, x), name)
        part = x[:, :0] if part is None else part[:, None] if part.ndim == 1 else part
        if part.ndim != 2 or len(part) != len(x) or (known and part.shape[1] != width):
            wanted = f"({len(x)}, {width if known else 'values'})"
            raise ValueError(f"{name} must have shape {wanted}, a row a point, not {part.shape}.")
        parts[name] = part
    if count := scored_rows(options):
        first = parts["f"].at[:count].set(options.initial_scores[: len(x)])
        parts["f"] = jnp.where(state.generation < 0, first, parts["f"])
    scores = Scores(**parts)
    state = state if known else blank_state(options, state.x, scores)
    return rules.accept(problem, options, state, x, scores)


def step(setup: Setup, state: State, key: Any) -> State:
    rules, programs, problem, options = setup
    x = stored(ask(setup, state, key))
    score = programs.jit(evaluate)
    if scored_rows(options):
        first = lambda: first_scores(problem, options, x, evaluate, jnp)  # noqa: E731
        scores = lax.cond(state.generation < 0, first, lambda: score(problem, x))
    else:
        scores = score(problem, x)
    return rules.accept(problem, options, state, x, stored(scores))


def run(setup: Setup, state: State, key: Array) -> State:
    # The state may have stopped under other limits.
    state = state._replace(status=stopping.status(state, stopping.limits(setup.options)))
    state = lax.while_loop(
        lambda state: state.status == Status.RUNNING.value,
        lambda state: step(setup, state, draws.fold_in(key, state.generation + 1)),
        state,
    )
    return finish(setup, state)


def finish(setup: Setup, state: State) -> State:
    _check_state(setup.problem, setup.options, state)
    return setup.rules.finish(setup.problem, setup.options, state)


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
