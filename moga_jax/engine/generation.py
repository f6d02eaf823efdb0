"""What every algorithm's generation shares: its start, its checks, evaluation and the loop."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from moga_jax.backend import Key, Points, PyTree
from moga_jax.engine import breeding, carried, equalities, islands, noise, scoring
from moga_jax.engine.equalities import options_at
from moga_jax.engine.initial import scored_rows
from moga_jax.engine.programs import Programs
from moga_jax.evaluation.calls import Answer, answer
from moga_jax.kernels import draws, stop
from moga_jax.kernels.breeding import either
from moga_jax.kernels.counts import counted
from moga_jax.model import (
    Archive,
    Members,
    Options,
    Problem,
    Scores,
    State,
    Status,
    is_traced,
    limits,
)
from moga_jax.model.state import elite_of
from moga_jax.operators.perturbation import FIRST_STEP


class Rules(NamedTuple):
    """What makes one algorithm. Each function is pure, and takes the problem and options first.

    Attributes:
        name: For messages.
        takes: The options that it reads, beyond those of the first population, mutation and the
            stop. A user who sets another gets an error.
        propose: `(state, key)` to the points to evaluate next.
        accept: `(state, children)` to the next state, by way of `next_generation`.
        finish: `(state)` to the state that a run returns.
        configure: To options with its own defaults. It may get options that it gave before.
        memory: To the first `State.memory`: a named tuple of arrays. Any `Members.blank`
            in it gets columns of NaN for its scores.
        parents: `(state, key)` to the (N, 2) members that each point is made from.
        steady_state: `propose` gives one point, and `accept` says when a generation is over.
        meets_equalities: Children are moved onto nonlinear equalities. `assemble` sets this.
        credits: The keys of `State.credit`, whose shares a result shows.
    """

    name: str
    takes: tuple[str, ...]
    propose: Callable[[Problem, Options, State, Key], Points]
    accept: Callable[[Problem, Options, State, Members], State]
    finish: Callable[[Problem, Options, State], State] = lambda problem, options, state: state
    configure: Callable[[Problem, Options], Options] = lambda problem, options: options
    memory: Callable[[Problem, Options], object] = lambda problem, options: None
    parents: Callable[[Problem, Options, State, Key], Array] | None = None
    steady_state: bool = False
    meets_equalities: bool = False
    credits: tuple[str, ...] = ()


class Setup(NamedTuple):
    """The first arguments of every function here."""

    rules: Rules
    programs: Programs
    problem: Problem
    options: Options
    tries: int = 0  # at making each point that `ask` gives a new one


def _blank_state(options: Options, x: Array, memory: object) -> State:
    """A population that is not evaluated yet, and whose scores have no columns."""
    dtype = x.dtype
    filled: Callable[..., Any] = np.full  # NumPy's arrays need no device

    def unranked(x: Any) -> Archive:
        empty, size = filled((len(x), 0), 0, dtype), len(x)
        ranked = filled(size, np.inf, dtype), filled(size, 1, np.int32), filled(size, 0, dtype)
        return Archive(x, empty, empty, empty, *ranked)

    kept = options.archive_size
    return State(
        **unranked(x)._asdict(),
        archive=unranked(filled((kept, x.shape[1]), 0, dtype)) if kept else None,
        gradient_evaluations=filled((), 0, np.int32),
        island=jnp.asarray(islands.labels(options)),
        generation=filled((), -1, np.int32),
        evaluations=filled((), -scored_rows(options), np.int32),  # `_accept` counts every row
        failures=filled((), 0, np.int32),
        spread=filled((), 0, dtype),
        step=filled((), FIRST_STEP, dtype),
        stall=stop.blank_stall(x, 0),
        status=filled((), Status.RUNNING, np.int32),
        memory=memory,
    )


def with_columns(state: State, shapes: Scores) -> State:
    """A blank state with scores as wide as `shapes`. They are NaN, and so lose to any real ones."""

    def unscored(part: PyTree) -> PyTree:
        if not isinstance(part, Members | Archive | State):
            return part
        widths = {name: scores.shape[1] for name, scores in shapes._asdict().items()}
        nans: PyTree = {
            n: np.full((len(part.x), w), np.nan, part.x.dtype) for n, w in widths.items()
        }
        return part._replace(**nans)

    count = shapes.eq.shape[1]
    if state.noise is not None:
        error = np.full((len(state.noise.error), shapes.f.shape[1]), np.nan, state.x.dtype)
        state = state._replace(noise=state.noise._replace(error=error))
    return unscored(state)._replace(
        archive=unscored(state.archive),
        eq_scale=np.ones(count, state.x.dtype) if count and state.eq_scale is not None else None,
        stall=stop.blank_stall(state.x, shapes.f.shape[1]),
        memory=jax.tree.map(unscored, state.memory, is_leaf=lambda part: isinstance(part, Members)),
    )


def _first_points(setup: Setup, state: State) -> Points:
    """What `ask` gives before the first population is evaluated."""
    if setup.rules.steady_state:
        return lax.dynamic_slice_in_dim(state.x, state.evaluations + scored_rows(setup.options), 1)
    return state.x


def prepare(setup: Setup, key: Array) -> State:
    rules, programs, problem, options, tries = setup
    x = breeding.create(problem, options, draws.fold_in(key, 0))
    state = _blank_state(options, x, rules.memory(problem, options))
    state = state._replace(credit={name: jnp.zeros((), x.dtype) for name in rules.credits} or None)
    if rules.meets_equalities:
        state = state._replace(eq_scale=x[0, :0])
    if problem.stochastic:
        state = state._replace(noise=noise.blank(key, state))
    if tries and problem.integers and options.initial_population is None:
        state = state._replace(
            x=breeding.without_repeats(problem, options, state, key, x, x[:0], tries)
        )
    # Only a host function's first answer tells how many objectives it has.
    if not scoring.is_compiled(problem):
        return state
    scores, aux, names = scoring.answer_shapes(programs, problem, options)
    return carried.with_room(with_columns(state, scores), aux)._replace(names=names)


def init(setup: Setup, key: Array) -> State:
    return step(setup, prepare(setup, key), key)


def ask(setup: Setup, state: State, key: Array) -> Array:
    rules, _, problem, options, tries = setup
    _check_state(problem, options, state)
    # Scores without columns are those of a host function that has not answered yet.
    first = not state.f.shape[1] if is_traced(state.generation) else state.generation < 0
    if first:
        return _first_points(setup, state)
    # With generation 0 inside the loop, a whole run compiles evaluation and survival only once.
    proposed = rules.propose(problem, options_at(options, state), state, key)
    if tries:
        proposed = breeding.without_repeats(problem, options, state, key, proposed, state.x, tries)
    if state.noise is not None:
        proposed = noise.with_second_looks(state, proposed)
    return either(*lax.stop_gradient((proposed, _first_points(setup, state))), state.generation)


def parents(setup: Setup, state: State, key: Array) -> Array:
    if setup.rules.parents is None:
        raise TypeError(f"{setup.rules.name} does not report parents.")
    return setup.rules.parents(setup.problem, setup.options, state, key)


def tell(setup: Setup, state: State, x: Array, told: Scores, aux: PyTree) -> State:
    _, programs, problem, options, _ = setup
    _check_state(problem, options, state)
    if x.ndim != 2 or x.shape[1] != problem.n_var or not len(x):
        raise ValueError(f"x must have shape (points, {problem.n_var}), not {x.shape}.")
    known, parts = state.f.shape[1] > 0, {}
    own = functools.cache(lambda: programs.jit(answer)(problem, x, noise.key_at(state)))
    for name, part in zip(Scores._fields, told, strict=True):
        width = getattr(state, name).shape[1]
        if part is None and (width or getattr(problem, name, None) is not None):
            if problem.host:
                raise ValueError(f"tell needs {name}= too, since it cannot call a host function.")
            part = getattr(own().scores, name)
        part = x[:, :0] if part is None else part[:, None] if part.ndim == 1 else part
        if part.ndim != 2 or len(part) != len(x) or (known and part.shape[1] != width):
            wanted = f"({len(x)}, {width if known else 'values'})"
            raise ValueError(f"{name} must have shape {wanted}, a row a point, not {part.shape}.")
        parts[name] = part
    if options.initial_scores is not None:
        first = parts["f"].at[: scored_rows(options)].set(options.initial_scores[: len(x)])
        parts["f"] = jnp.where(state.generation < 0, first, parts["f"])
    scores = Scores(**parts)
    limits.refuse_past(limits.OBJECTIVES, scores.f.shape[1], "f has {} objectives", "Tell fewer.")
    state = state if known else with_columns(state, scores)
    if aux is None and problem.has_aux and not problem.host:
        aux = own().aux
    state = state if known or state.aux is not None else carried.with_room(state, aux)
    if jax.tree.map(lambda a: (len(x), *a.shape[1:]), state.aux) != jax.tree.map(np.shape, aux):
        raise ValueError(
            f"aux must have the same structure in every tell, and {len(x)} rows in each array."
        )
    aux = jax.tree.map(lambda new, old: new.astype(old.dtype), aux, state.aux)
    return _accept(setup, state, x, Answer(scores, aux))


def _accept(setup: Setup, state: State, x: Array, found: Answer) -> State:
    scores, samples = found.scores, None
    counts = (jnp.asarray(count, np.int32) for count in (state.evaluations, state.failures))
    evaluations, failures = counted(*counts, lax.stop_gradient(scores.f))
    state = state._replace(evaluations=evaluations, failures=failures)
    state = equalities.scaled(setup.problem, setup.options, state, scores.eq)
    children = Members(x, *scores)
    if state.noise is not None:
        state, children, samples = noise.averaged(state, children)
    new = setup.rules.accept(setup.problem, options_at(setup.options, state), state, children)
    return carried.carried(state, new, x, found.aux, samples)


def step(setup: Setup, state: State, key: Array) -> State:
    if not setup.rules.steady_state:
        return _iterate(setup, state, key)
    start = state.generation
    return lax.while_loop(lambda s: s.generation == start, lambda s: _iterate(setup, s, key), state)


def _iterate(setup: Setup, state: State, key: Array) -> State:
    _, programs, problem, options, _ = setup
    x = ask(setup, state, key)
    return _accept(setup, state, x, scoring.answer_to(programs, problem, options, state, x))


def run(setup: Setup, state: State, key: Array) -> State:
    # The state may have stopped under other limits.
    state = state._replace(status=stop.status(state, stop.limits(setup.options, state)))
    state = lax.while_loop(
        lambda state: state.status == Status.RUNNING.value,
        lambda state: step(setup, state, draws.fold_in(key, state.generation + 1)),
        state,
    )
    return finish(setup, state)


def finish(setup: Setup, state: State) -> State:
    rules, programs, problem, options, _ = setup
    _check_state(problem, options, state)
    options = options_at(options, state)
    new = rules.finish(problem, options, state)
    x, aux = state.x[:0], jax.tree.map(lambda a: a[:0], state.aux)
    if problem.has_aux and options.local_search is not None:  # its points are new
        x = elite_of(new).x
        aux = programs.jit(answer)(problem, x, noise.key_at(state)).aux
    if state.noise is not None:

        def score(x: Points, number: Array) -> Scores:
            return programs.jit(answer)(problem, x, noise.key_at(state, number)).scores

        new = noise.rescored(problem, options, new, score)
    return carried.carried(state, new, x, aux, np.ones(len(x), np.int32))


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
