"""The interface that users and the driver run."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

from jax import Array

from moga_jax.model import Options, Problem, Settings, State
from moga_jax.reading.settings import Sizing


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


Factory = Callable[[Problem, Options], Algorithm]
F = TypeVar("F", bound=Factory)


def sized_by(sizing: Sizing) -> Callable[[F], F]:
    """Lets an algorithm choose its sizes in `minimize` and its like.

    They set shapes, so this comes before the rules, whose options are traced.
    """

    def mark(algorithm: F) -> F:
        vars(algorithm)["sizing"] = sizing
        return algorithm

    return mark


def sizing_of(algorithm: Factory) -> Sizing | None:
    return getattr(algorithm, "sizing", None)


def with_workspace(workspace: Callable[[Problem, Settings], int]) -> Callable[[F], F]:
    """Declares how many numbers the JAX form of its own steps holds, for the estimate of memory."""

    def mark(algorithm: F) -> F:
        vars(algorithm)["workspace"] = workspace
        return algorithm

    return mark


def workspace_of(algorithm: Factory, problem: Problem, options: Settings) -> int:
    return getattr(algorithm, "workspace", lambda *_: 0)(problem, options)
