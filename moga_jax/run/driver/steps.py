"""The pure functions that the driver compiles. Each takes the algorithm first."""

from jax import Array, lax

from moga_jax.backend import Function, draws
from moga_jax.engine.algorithm import Factory
from moga_jax.engine.operator_calls import BREEDING, CREATING, SURVIVING
from moga_jax.model import Options, Problem, State, Status
from moga_jax.run.results import log
from moga_jax.run.results.log import Log

MOST_GENERATIONS = 512  # in one chunk: the length of its log


def prepare(algorithm: Factory, problem: Problem, options: Options, key: Array) -> State:
    return algorithm(problem, options).prepare(key)


def ask(algorithm: Factory, problem: Problem, options: Options, key: Array, state: State) -> Array:
    return algorithm(problem, options).ask(state, draws.fold_in(key, state.generation + 1))


def tell(
    algorithm: Factory, problem: Problem, options: Options, state: State, *told: Array
) -> tuple[State, Log]:
    state = algorithm(problem, options).tell(state, *told)
    return state, log.entry(problem, state)


def tell_and_ask(
    algorithm: Factory, problem: Problem, options: Options, key: Array, state: State, *told: Array
) -> tuple[State, Log, Array]:
    state, entry = tell(algorithm, problem, options, state, *told)
    return state, entry, ask(algorithm, problem, options, key, state)


def finish(algorithm: Factory, problem: Problem, options: Options, state: State) -> State:
    return algorithm(problem, options).finish(state)


def chunk(
    algorithm: Factory, problem: Problem, options: Options, key: Array, state: State, until: Array
) -> tuple[State, Log]:
    step, first = algorithm(problem, options).step, state.generation + 1

    def going(carry: tuple[State, Log]) -> Array:
        return (carry[0].status == Status.RUNNING.value) & (carry[0].generation < until)

    def breed(carry: tuple[State, Log]) -> tuple[State, Log]:
        state = step(carry[0], draws.fold_in(key, carry[0].generation + 1))
        pairs = zip(carry[1], log.entry(problem, state), strict=True)
        row = state.generation - first
        return state, Log(*(lax.dynamic_update_index_in_dim(*pair, row, 0) for pair in pairs))

    return lax.while_loop(going, breed, (state, log.blank(MOST_GENERATIONS, state)))


# The operators that each of them calls, any of which may be ordinary Python.
OPERATORS_OF: dict[Function, tuple[str, ...]] = {
    prepare: CREATING,
    ask: BREEDING,
    tell: SURVIVING,
    tell_and_ask: SURVIVING + BREEDING,
    finish: (),
}
