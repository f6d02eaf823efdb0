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
from moga_jax.state import Archive, Members, Scores, State, Status
from moga_jax.validation import is_traced
from moga_jax.xla import stored, total


class Rules(NamedTuple):
    """What one algorithm does. Each function takes the problem and the fitted options first."""

    name: str
    takes: tuple[str, ...]  # the options that it reads, beyond those that all read
    propose: Callable[[Problem, Options, State, Array], Array]
    accept: Callable[[Problem, Options, State, Members], State]
    finish: Callable[[Problem, Options, State], State] = lambda problem, options, state: state
    # Its own defaults. This is applied to options that it has been applied to before.
    configure: Callable[[Problem, Options], Options] = lambda problem, options: options
    # The first `State.memory`. "f", "ineq" and "eq" are added for the points under "x". With a
    # "turn", a generation is as many turns as members, and each asks for one point.
    memory: Callable[[Problem, Options], Any] = lambda problem, options: None
    parents: Callable[[Problem, Options, State, Array], Array] | None = None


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


def _blank_state(options: Options, x: Array, memory: Any) -> State:
    """A population that is not evaluated yet, and whose scores have no columns."""
    dtype = x.dtype
    filled: Any = np.full

    def unranked(x: Any) -> Archive:
        empty, size = filled((len(x), 0), 0, dtype), len(x)
        ranked = filled(size, np.inf, dtype), filled(size, 1, np.int32), filled(size, 0, dtype)
        return Archive(x, empty, empty, empty, *ranked)

    kept = options.archive_size
    return State(
        **unranked(x)._asdict(),
        archive=unranked(filled((kept, x.shape[1]), 0, dtype)) if kept else None,
        gradient_evaluations=filled((), 0, np.int32),
        island=islands.labels(options),
        generation=filled((), -1, np.int32),
        evaluations=filled((), -scored_rows(options), np.int32),  # `_accept` counts every row
        failures=filled((), 0, np.int32),
        spread=filled((), 0, dtype),
        step=filled((), FIRST_STEP, dtype),
        stall=stopping.blank_stall(len(x), 0, dtype),
        status=filled((), Status.RUNNING, np.int32),
        memory=memory,
    )


def with_columns(state: State, shapes: Scores) -> State:
    """A blank state with scores as wide as `shapes`. They are NaN, and so lose to any real ones."""

    def unscored(x: Any) -> dict[str, Any]:
        widths = {name: part.shape[1] for name, part in shapes._asdict().items()}
        return {name: np.full((len(x), width), np.nan, x.dtype) for name, width in widths.items()}

    memory = state.memory
    return state._replace(
        **unscored(state.x),
        archive=state.archive and state.archive._replace(**unscored(state.archive.x)),
        stall=stopping.blank_stall(len(state.x), shapes.f.shape[1], state.x.dtype),
        memory=memory | unscored(memory["x"]) if memory and "x" in memory else memory,
    )


def in_turns(state: State) -> bool:
    return "turn" in (state.memory or ())


def first_points(state: State) -> Any:
    """What `ask` gives before the first population is evaluated."""
    if in_turns(state):
        return lax.dynamic_slice_in_dim(state.x, (state.memory or {})["turn"], 1)
    return state.x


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
    rules, programs, problem, options = setup
    x = breeding.create(problem, options, draws.fold_in(key, 0))
    state = _blank_state(options, x, rules.memory(problem, options))
    # Only a host function's first answer tells how many objectives it has.
    return state if problem.host else with_columns(state, score_shapes(programs, problem, options))


def init(setup: Setup, key: Array) -> State:
    return step(setup, prepare(setup, key), key)


def ask(setup: Setup, state: State, key: Array) -> Array:
    rules, _, problem, options = setup
    _check_state(problem, options, state)
    # Scores without columns are those of a host function that has not answered yet.
    first = not state.f.shape[1] if is_traced(state.generation) else state.generation < 0
    if first:
        return first_points(state)
    # With generation 0 inside the loop, a whole run compiles evaluation and survival only once.
    proposed = rules.propose(problem, options, state, key)
    return jnp.where(state.generation < 0, first_points(state), proposed)


def parents(setup: Setup, state: State, key: Array) -> Array:
    if setup.rules.parents is None:
        raise TypeError(f"{setup.rules.name} does not report parents.")
    return setup.rules.parents(setup.problem, setup.options, state, key)


def tell(setup: Setup, state: State, x: Array, *told: Any) -> State:
    _, programs, problem, options = setup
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
    state = state if known else with_columns(state, scores)
    return _accept(setup, state, x, scores)


def _accept(setup: Setup, state: State, x: Array, scores: Scores) -> State:
    state = state._replace(
        evaluations=state.evaluations + len(x),
        failures=state.failures + total(jnp.isnan(scores.f).any(1)),
    )
    return setup.rules.accept(setup.problem, setup.options, state, Members(x, *scores))


def step(setup: Setup, state: State, key: Array) -> State:
    if not in_turns(state):
        return _turn(setup, state, key)
    start = state.generation
    return lax.while_loop(lambda s: s.generation == start, lambda s: _turn(setup, s, key), state)


def _turn(setup: Setup, state: State, key: Array) -> State:
    _, programs, problem, options = setup
    x = stored(ask(setup, state, key))
    score = programs.jit(evaluate)
    if scored_rows(options):
        first = lambda: first_scores(problem, options, x, evaluate, jnp)  # noqa: E731
        scores = lax.cond(state.generation < 0, first, lambda: score(problem, x))
    else:
        scores = score(problem, x)
    return _accept(setup, state, x, stored(scores))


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
