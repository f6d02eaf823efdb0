"""The interface of an algorithm: the `Rules` that define one, and the functions that run it."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

from jax import Array

from moga_jax.backend import Key, Points
from moga_jax.model import Members, Options, Problem, Settings, State
from moga_jax.reading.settings import Sizing


class Algorithm(NamedTuple):
    """An algorithm as pure functions, which are safe under `jit`, `vmap` and `scan`.

    Attributes:
        init: `init(key)` creates and evaluates the first population.
        ask: `ask(state, key)` returns the next points to evaluate. None is in the population
            already, unless the function is stochastic or hardly any other point is left.
        tell: `tell(state, x, f, ineq=None, eq=None, aux=None)` returns the next state. Tables are
            matched by name. Constraints and extra outputs that are left out are evaluated.
        step: `step(state, key)` is ask, evaluate and tell. It takes no notice of the status.
        run: `run(state, key)` steps until a stop condition holds. Generation g uses the key
            `jax.random.fold_in(key, g)`.
        prepare: `prepare(key)` is `init` without the evaluation: the first `ask` on its state
            returns the first population, and the first `tell` completes generation 0.
        finish: `finish(state)` is the last local search, and the resampling of a noisy front.
            `run` ends with it.
        parents: `parents(state, key)` is (N, 2): the members that `ask` makes each child from.
    """

    init: Callable[[Key], State]
    ask: Callable[[State, Key], Points]
    tell: Callable[..., State]
    step: Callable[[State, Key], State]
    run: Callable[[State, Key], State]
    prepare: Callable[[Key], State]
    finish: Callable[[State], State]
    parents: Callable[[State, Key], Array]


Factory = Callable[[Problem, Options], Algorithm]
F = TypeVar("F", bound=Factory)


def sized_by(sizing: Sizing) -> Callable[[F], F]:
    """Make a decorator that lets an algorithm choose its sizes in `minimize` and its like.

    Sizes set shapes, so this comes before the rules, whose options are traced.
    """

    def attach_sizing(algorithm: F) -> F:
        vars(algorithm)["sizing"] = sizing
        return algorithm

    return attach_sizing


def get_sizing(algorithm: Factory) -> Sizing | None:
    """Return the function by which an algorithm chooses its sizes, if it has one."""
    return getattr(algorithm, "sizing", None)


def declare_workspace(workspace: Callable[[Problem, Settings], int]) -> Callable[[F], F]:
    """Make a decorator that declares how many numbers an algorithm's own steps hold in memory.

    It is for the JAX form, and enters the estimate of a run's memory.
    """

    def attach_workspace(algorithm: F) -> F:
        vars(algorithm)["workspace"] = workspace
        return algorithm

    return attach_workspace


def count_workspace(algorithm: Factory, problem: Problem, options: Settings) -> int:
    """Return how many numbers an algorithm has declared as its workspace, or 0."""
    return getattr(algorithm, "workspace", lambda *_: 0)(problem, options)


def _leave_unchanged(problem: Problem, options: Settings, state: State, key: Key) -> State:
    """Return the state as it is. This is the default of `Rules.start`."""
    return state


class Rules(NamedTuple):
    """The functions that define an algorithm.

    Each is pure, and takes the problem and options first.

    A wrapper adds a feature to any algorithm: it returns `rules._replace(...)` with functions that
    call the old ones.

    Attributes:
        name: For messages.
        takes: The options that it reads, beyond those of the first population, mutation and the
            stop. A user who sets another gets an error. "local_search" needs no code of yours.
        propose: Takes `(state, key)`, and returns the points to evaluate next.
        accept: Takes `(state, children)`, and returns the next state, by way of `next_generation`.
        finish: Takes the last state, and returns the one that the run ends with.
        configure: Returns the options to run with, by `options.replace(...)`. It may refuse some,
            and may get options that it returned before.
        memory: Returns the first `State.memory`: a named tuple of arrays. Any `Members.blank`
            in it gets columns of NaN for its scores.
        parents: Takes `(state, key)`, and returns the (N, 2) members that each point is made from.
        steady_state: `propose` returns one point, and `accept` says when a generation is over.
        meets_equalities: Points that are `repaired` are still moved onto nonlinear equalities.
        credits: The keys of `State.credit`, whose shares a result shows.
        defaults: `Options` with its own rates, indices or operators, for those that a user
            leaves out.
        repaired: `propose` returns points that meet the bounds, integers and linear constraints,
            as `offspring` does. Otherwise the engine repairs them and moves them onto equalities.
        start: Takes `(state, key)`, and returns the state before the first evaluation. It is for
            what needs the run's key or first points. The scores have no columns yet.
        sizing: Chooses the sizes, as for `sized_by`, when the user runs the loop.
    """

    name: str
    takes: tuple[str, ...]
    propose: Callable[[Problem, Settings, State, Key], Points]
    accept: Callable[[Problem, Settings, State, Members], State]
    finish: Callable[[Problem, Settings, State], State] = lambda problem, options, state: state
    configure: Callable[[Problem, Settings], Options] = lambda problem, options: options
    memory: Callable[[Problem, Settings], object] = lambda problem, options: None
    parents: Callable[[Problem, Settings, State, Key], Array] | None = None
    steady_state: bool = False
    meets_equalities: bool = False
    credits: tuple[str, ...] = ()
    defaults: Options | None = None
    repaired: bool = False
    start: Callable[[Problem, Settings, State, Key], State] = _leave_unchanged
    sizing: Sizing | None = None
