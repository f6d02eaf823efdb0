"""Advancing runs by some generations: the only part of the driver that computes.

A tile is a group of runs that advance together. On a CPU it is one run, and threads fill the
cores: a run then skips the work that it does not need, and its result does not depend on its
neighbours. An accelerator is filled by one `vmap` over a wide tile.
"""

import concurrent.futures
import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from moga_jax import xla
from moga_jax.algorithm import Algorithm, without_host_code
from moga_jax.evaluation import evaluate
from moga_jax.operators import draws
from moga_jax.options import Options
from moga_jax.problem import Problem, signs
from moga_jax.programs import Programs, precision
from moga_jax.record import unchecked
from moga_jax.run import host
from moga_jax.run.result import History
from moga_jax.state import State, Status
from moga_jax.validation import INT_MAX

MOST_GENERATIONS = 512  # in one chunk: the length of its history buffer
_SPLIT_ENTRIES = 250_000  # from here on, a loop over one array is worth several threads

Factory = Callable[[Problem, Options], Algorithm]
Log = tuple[Any, Any]  # for each generation, its evaluations and a row of its other figures


@dataclasses.dataclass(frozen=True)
class Task:
    """A problem with resolved options. Runs that differ only in their seed share one."""

    problem: Problem
    options: Options
    max_time: float
    programs: Programs

    @functools.cached_property
    def inputs(self) -> tuple[Problem, Options]:
        """What compiled code gets. The user's data is moved to the device once, not per chunk."""
        problem = without_host_code(self.problem)
        if problem.args is not None:
            with precision(problem):
                problem = unchecked(problem, args=jax.device_put(problem.args))
        return problem, self.options

    @functools.cached_property
    def shape(self) -> Any:
        """Equal for tasks that one compiled program serves."""
        leaves, tree = jax.tree.flatten(self.inputs)
        return tree, *((np.shape(leaf), getattr(leaf, "dtype", type(leaf))) for leaf in leaves)


class Job(NamedTuple):
    task: Task
    key: np.ndarray  # (2,) uint32


def platform() -> str:
    device = jax.config.jax_default_device
    return getattr(device, "platform", device) or jax.default_backend()


def _figures(problem: Problem, state: State) -> Log:
    front = (state.rank == 1) & (state.violation == 0)
    best = jnp.diagonal(state.stall.extremes) * signs(problem, state.f.shape[1])
    scalars = [xla.total(front.astype(best.dtype)), state.spread, state.violation[0]]
    return state.evaluations, jnp.concatenate(
        [jnp.stack(scalars), jnp.where(front[0], best, np.nan)]
    )


def history(logs: Sequence[Log]) -> History:
    evaluations, rows = (np.concatenate(part) for part in zip(*logs, strict=True))
    return History(evaluations, rows[:, 0].astype(np.int32), rows[:, 1], rows[:, 2], rows[:, 3:])


def _prepare(algorithm: Factory, problem: Problem, options: Options, key: Array) -> State:
    return algorithm(problem, options).prepare(key)


def _chunk(
    algorithm: Factory, problem: Problem, options: Options, key: Array, state: State, until: Array
) -> tuple[State, Log]:
    step, first = algorithm(problem, options).step, state.generation + 1

    def going(carry: tuple[State, Log]) -> Array:
        return (carry[0].status == Status.RUNNING.value) & (carry[0].generation < until)

    def generation(carry: tuple[State, Log]) -> tuple[State, Log]:
        state = step(carry[0], draws.fold_in(key, carry[0].generation + 1))
        row = state.generation - first
        rows = zip(carry[1], _figures(problem, state), strict=True)
        return state, tuple(lax.dynamic_update_index_in_dim(*pair, row, 0) for pair in rows)

    columns = jnp.zeros((MOST_GENERATIONS, 3 + state.f.shape[1]), problem.dtype)
    return lax.while_loop(
        going, generation, (state, (jnp.zeros(MOST_GENERATIONS, np.int32), columns))
    )


def _across_runs(
    function: Any, shared: bool, algorithm: Factory, problem: Problem, options: Options, *args: Any
) -> Any:
    axes = (None if shared else 0,) * 2 + (0,) * len(args)
    return jax.vmap(lambda *a: function(algorithm, *a), axes)(problem, options, *args)


def _ask(algorithm: Factory, problem: Problem, options: Options, key: Array, state: State) -> Array:
    return algorithm(problem, options).ask(state, draws.fold_in(key, state.generation + 1))


def _tell(
    algorithm: Factory, problem: Problem, options: Options, state: State, *told: Any
) -> tuple[State, Log]:
    state = algorithm(problem, options).tell(state, *told)
    return state, jax.tree.map(lambda figure: figure[None], _figures(problem, state))


def _compiler_options(task: Task) -> dict[str, Any] | None:
    if platform() != "cpu":
        return None
    problem, size = task.problem, task.options.population_size

    def heavy() -> bool:
        entries = size * max(size, problem.n_var)
        if not problem.host:
            x = np.zeros((size, problem.n_var), problem.dtype)
            entries = max(
                entries, _largest_array(task.programs.jit(evaluate).trace(problem, x).jaxpr)
            )
        return entries > _SPLIT_ENTRIES

    return xla.cpu_options(split_loops=task.programs.remember(("heavy", task.shape), heavy))


def _largest_array(jaxpr: Any) -> int:
    sizes = [0]
    for equation in getattr(jaxpr, "jaxpr", jaxpr).eqns:
        sizes += [getattr(variable.aval, "size", 0) for variable in equation.outvars]
        inner = jax.tree.leaves(list(equation.params.values()))
        sizes += [_largest_array(part) for part in inner if hasattr(part, "eqns")]
    return max(sizes)


class Tile:
    """Runs of one shape. `states` holds each one's latest state."""

    def __init__(self, algorithm: Factory, jobs: Sequence[Job], width: int = 1) -> None:
        self.jobs, self._algorithm, self._width = jobs, algorithm, width
        task = jobs[0].task
        self._programs, self._compiler_options = task.programs, _compiler_options(task)
        # A last, short tile repeats its final job, so that it shares the compiled program.
        padded = [*jobs, *[jobs[-1]] * (width - len(jobs))]
        self._shared = all(job.task is task for job in jobs)
        self._inputs = task.inputs if self._shared else self._join([j.task.inputs for j in padded])
        self._keys = self._join([job.key for job in padded])
        self._state: Any = None
        self.states: list[State] = []
        self.generations = [-1] * len(jobs)

    def start(self) -> None:
        """Create the first populations."""
        self._state = self._call(_prepare, self._keys)
        self.states = self._split(self._state)

    def _join(self, trees: list[Any]) -> Any:
        if self._width == 1:
            return trees[0]
        return jax.device_put(jax.tree.map(lambda *leaves: np.stack(leaves), *trees))

    def _split(self, tree: Any) -> list[Any]:
        if self._width == 1:
            return [tree]
        tree = jax.device_get(tree)
        return [jax.tree.map(lambda a, i=i: a[i], tree) for i in range(len(self.jobs))]

    def _jitted(self, function: Any) -> Any:
        bound = (function,) if self._width == 1 else (_across_runs, function, self._shared)
        return self._programs.jit(*bound, self._algorithm, compiler_options=self._compiler_options)

    def _call(self, function: Any, *args: Any) -> Any:
        return self._jitted(function)(*self._inputs, *args)

    def compile(self) -> None:
        """Compile what the runs need, so that no run's clock counts it."""
        key = ("compiled", self._algorithm, self.jobs[0].task.shape, self._width, self._shared)
        self._programs.remember(key, self._compile)

    def _compile(self) -> None:
        lowered = self._jitted(_prepare).lower(*self._inputs, self._keys)
        # Tracing the loop keeps one core busy, so another compiles the start meanwhile.
        with concurrent.futures.ThreadPoolExecutor(1) as pool:
            pool.submit(lowered.compile)
            self._advance_nothing(
                jax.tree.map(lambda a: np.zeros(a.shape, a.dtype), lowered.out_info)
            )

    def _advance_nothing(self, state: State) -> None:
        self._call(_chunk, self._keys, state, self._join([np.int32(-1)] * self._width))

    def advance(self, counts: Sequence[int]) -> list[Log]:
        """Breed up to `counts[i]` more generations in run i, and give their figures."""
        before = self.generations
        until = [np.int32(min(g + n, INT_MAX)) for g, n in zip(before, counts, strict=True)]
        until += [np.int32(-1)] * (self._width - len(until))
        state, logs = self._call(_chunk, self._keys, self._state, self._join(until))
        states = self._split(state)
        after = [np.asarray(state.generation).item() for state in states]
        self._state, self.states, self.generations = state, states, after
        return [
            (np.asarray(a)[: new - old].copy(), np.asarray(b)[: new - old].copy())
            for (a, b), old, new in zip(self._split(logs), before, after, strict=True)
        ]


class HostTile(Tile):
    """One run of a host function: ask and tell are compiled, with Python in between."""

    def _advance_nothing(self, state: State) -> None:
        self._call(_ask, self._keys, state)

    def advance(self, counts: Sequence[int]) -> list[Log]:
        """Breed one generation, so that the driver sees the clock after each."""
        x = self._call(_ask, self._keys, self._state)
        scores = host.evaluate(self.jobs[0].task.problem, np.asarray(x))
        self._state, log = self._call(_tell, self._state, x, *scores)
        self.states, self.generations = [self._state], [self.generations[0] + 1]
        return [(np.asarray(log[0]), np.asarray(log[1]))]
