"""What makes one algorithm, and what a wrapper takes and gives."""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from moga_jax.backend import Key, Points
from moga_jax.model import Members, Options, Problem, Settings, State
from moga_jax.reading.settings import Sizing


def _unchanged(problem: Problem, options: Settings, state: State, key: Key) -> State:
    return state


class Rules(NamedTuple):
    """What makes one algorithm. Each function is pure, and takes the problem and options first.

    A wrapper adds a feature to any algorithm: it gives `rules._replace(...)` with functions that
    call the old ones.

    Attributes:
        name: For messages.
        takes: The options that it reads, beyond those of the first population, mutation and the
            stop. A user who sets another gets an error. "local_search" needs no code of yours.
        propose: `(state, key)` to the points to evaluate next.
        accept: `(state, children)` to the next state, by way of `next_generation`.
        finish: `(state)` to the state that a run returns.
        configure: To the options to run with, by `options.replace(...)`. It may refuse some, and
            may get options that it gave before.
        memory: To the first `State.memory`: a named tuple of arrays. Any `Members.blank`
            in it gets columns of NaN for its scores.
        parents: `(state, key)` to the (N, 2) members that each point is made from.
        steady_state: `propose` gives one point, and `accept` says when a generation is over.
        meets_equalities: Points that are `repaired` are still moved onto nonlinear equalities.
        credits: The keys of `State.credit`, whose shares a result shows.
        defaults: `Options` with its own rates, indices or operators, for those that a user
            leaves out.
        repaired: `propose` gives points that meet the bounds, integers and linear constraints, as
            `offspring` does. Otherwise the engine repairs them and moves them onto equalities.
        start: `(state, key)` to the state before the first evaluation, for what needs the run's
            key or first points. The scores have no columns yet.
        sizing: As for `sized_by`, in a loop of the user's.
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
    start: Callable[[Problem, Settings, State, Key], State] = _unchanged
    sizing: Sizing | None = None
