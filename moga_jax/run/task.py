"""What the driver is asked to run."""

import dataclasses
import functools
import math
import time
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from jax.tree_util import Partial

from moga_jax.algorithms.nsga2 import nsga2
from moga_jax.backend import FilePath, PyTree, context, xla
from moga_jax.backend.context import Settings
from moga_jax.backend.traces import array_sizes
from moga_jax.backend.xla import platform
from moga_jax.constraints.region import Contradiction, OutOfTime
from moga_jax.engine import scoring, settings
from moga_jax.engine.algorithm import Factory
from moga_jax.engine.operator_calls import needs_python
from moga_jax.engine.programs import Programs, precision
from moga_jax.evaluation.calls import Answer, absent, answer, for_compiled_code
from moga_jax.model import Options, Problem, Scores, has_linear, outline, unchecked, validation
from moga_jax.model.options import OPERATORS
from moga_jax.operators.hosted import runs_on_host

_SPLIT_ENTRIES = 250_000  # from here on, a loop over one array is worth several threads


@dataclasses.dataclass(frozen=True, eq=False)
class Task:
    """A problem with fitted options. Runs that differ only in their seed share one."""

    problem: Problem
    options: Options
    max_time: float
    programs: Programs  # shared by the tasks of a call
    algorithm: Factory
    keeps: bool | FilePath  # `Options.keep_evaluations`
    name: str | None = None  # of the problem, in a sweep over several
    contradiction: Exception | None = None  # why it cannot start
    debugging: Settings = dataclasses.field(default_factory=context.debugging)

    @classmethod
    def of(
        cls,
        problem: Problem,
        options: Options | None,
        algorithm: Factory = nsga2,
        programs: Programs | None = None,
        name: str | None = None,
    ) -> "Task":
        if not callable(algorithm):
            raise TypeError(
                "algorithm must be one function, such as moga_jax.baselines.spea, and not called. "
                f"This is a {type(algorithm).__name__}."
            )
        problem, options = settings.checked_pair(problem, options)
        if validation.is_traced(problem, options):
            raise TypeError("minimize cannot run under jit or vmap. Use nsga2(problem) there.")
        max_time = math.inf if options.max_time is None else options.max_time
        programs = programs or Programs()
        problem = scoring.with_names(programs, problem, options)
        rest = programs, algorithm, options.keep_evaluations, name
        started = time.monotonic()
        try:
            problem, options = settings.fit(problem, options)
        except (Contradiction, OutOfTime) as cause:
            return cls(problem, options, max_time, *rest, cause)
        if not problem.host:  # or its names show only in the run
            options = scoring.with_known_scores(programs, problem, options)
        elif "reference_directions" in options._given:
            scoring.directions(problem, options._given["reference_directions"], None)
        if problem.integers and has_linear(problem):  # the search for a first point may be long
            max_time -= time.monotonic() - started
        return cls(
            problem, unchecked(options, max_time=None, keep_evaluations=False), max_time, *rest
        )

    @functools.cached_property
    def in_python(self) -> bool:
        """Whether each generation has to come back to Python."""
        return (
            self.problem.host
            or bool(self.debugging or self.keeps)
            or needs_python(self.problem, self.options, *OPERATORS)
        )

    @functools.cached_property
    def inputs(self) -> tuple[Problem, Options]:
        """What compiled code gets. The user's data is moved to the device once, not per chunk."""
        problem = for_compiled_code(self.problem)
        if problem.args is not None:
            with precision(problem):
                problem = unchecked(problem, args=jax.tree.map(self._on_device, problem.args))
        hosted = [role for role in OPERATORS if runs_on_host(getattr(self.options, role))]
        return problem, unchecked(
            self.options, known=None, **dict.fromkeys(hosted, Partial(absent))
        )

    @functools.cached_property
    def placed(self) -> tuple[Problem, Options]:
        """`inputs` on the device, which saves each call a transfer for each number."""
        with precision(self.problem):
            return jax.device_put(self.inputs)

    def _on_device(self, leaf: PyTree) -> Array:
        key = "data", id(leaf), self.problem.dtype
        return self.programs.remember(key, lambda: (leaf, jax.device_put(leaf)))[1]

    def check(self) -> None:
        """Refuse a faulty function, or options that the algorithm does not take."""
        with self.programs.active():
            self.algorithm(self.problem, self.options)

    @property
    def finishes(self) -> bool:
        """Whether something follows the last generation."""
        return self.options.local_search is not None or self.problem.stochastic

    @functools.cached_property
    def outline(self) -> str:
        return outline.of_problem(self.problem)

    @functools.cached_property
    def shapes(self) -> Answer:
        """The shapes of what the functions give; a guess for a host function."""
        if self.problem.host:
            return Answer(Scores(*(np.zeros((0, width)) for width in (2, 0, 0))))
        return scoring.answer_shapes(self.programs, self.problem, self.options)

    @functools.cached_property
    def shape(self) -> tuple[object, ...]:
        """Equal for tasks that one compiled program serves."""
        leaves, tree = jax.tree.flatten(self.inputs)
        types = ((np.shape(leaf), getattr(leaf, "dtype", type(leaf))) for leaf in leaves)
        return self.algorithm, tree, self.in_python, *types

    @functools.cached_property
    def compiler_options(self) -> dict[str, object] | None:
        if platform() != "cpu":
            return None
        entries = max(self.options.population_size * self.problem.n_var, self.largest_array)
        return xla.cpu_options(split_loops=entries > _SPLIT_ENTRIES)

    def n_objectives(self) -> int:
        """0 for a host function, whose answer is not known before it is called."""
        return 0 if self.problem.host else self.score_widths[0]

    @functools.cached_property
    def score_widths(self) -> tuple[int, ...]:
        """How many objectives, inequalities and equalities; a guess for a host function."""
        return tuple(part.shape[1] for part in self.shapes.scores)

    @property
    def aux_width(self) -> int:
        """The numbers in one point's extra outputs."""
        return sum(math.prod(leaf.shape[1:]) for leaf in jax.tree.leaves(self.shapes.aux))

    @functools.cached_property
    def largest_array(self) -> int:
        """The most entries of any array while a population is evaluated."""

        def measure() -> int:
            shape = self.options.population_size, self.problem.n_var
            with precision(self.problem):
                x = jax.ShapeDtypeStruct(shape, self.problem.dtype)
                traced = self.programs.jit(answer).jitted.trace(self.problem, x, None)
            return max(array_sizes(traced.jaxpr), default=0)

        return 0 if self.problem.host else self.programs.remember(("largest", self.shape), measure)


def seed_number(words: np.ndarray) -> int:
    """The seed whose key has these words."""
    return int(words[0]) << 32 | int(words[1])


class Job(NamedTuple):
    task: Task
    key: np.ndarray  # (2,) uint32
    keep: Callable[[int, np.ndarray, Answer], None] | None = None  # gets every evaluation
