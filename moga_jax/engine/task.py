"""A problem, its settings and an algorithm, checked and ready for the driver."""

import dataclasses
import functools
import math
import sys
import time
from collections.abc import Hashable

import jax
import numpy as np
from jax import Array
from jax.tree_util import Partial

from moga_jax.backend import FilePath, context, jaxprs, xla
from moga_jax.backend.xla import get_platform
from moga_jax.constraints.region import Contradiction, OutOfTime
from moga_jax.engine.algorithm import Factory, get_sizing
from moga_jax.engine.operator_calls import list_wanted_arguments, needs_python
from moga_jax.evaluation.calls import Answer, call_functions
from moga_jax.evaluation.programs import Programs, set_precision
from moga_jax.kernels import native
from moga_jax.kernels.cuda import choice
from moga_jax.model import Options, Problem, Scores, Settings, schema, validation
from moga_jax.model.options import OPERATORS, find_changed_settings
from moga_jax.model.problem import drop_host_args
from moga_jax.operators.hosted import runs_on_host
from moga_jax.reading import scores, settings
from moga_jax.reading.scores import infer_answer_shapes
from moga_jax.reading.settings import Sizes

_SPLIT_ENTRIES = 250_000  # from here on, a loop over one array is worth several threads


@dataclasses.dataclass(frozen=True, eq=False)
class Task:
    """What to run. Runs that differ only in their seed share one task."""

    problem: Problem
    options: Settings
    algorithm: Factory
    programs: Programs  # shared by the tasks of a call
    max_time: float
    keeps: bool | FilePath  # `Options.keep_evaluations`
    written: Options  # by the user
    sizes: Sizes  # that the algorithm has chosen
    name: str | None = None  # of the problem, in a sweep over several
    contradiction: Exception | None = None  # why it cannot start
    debugging: context.JaxConfig = dataclasses.field(default_factory=context.read_debug_flags)

    @classmethod
    def create(
        cls,
        problem: Problem,
        options: Options | None,
        algorithm: Factory,
        programs: Programs | None = None,
        name: str | None = None,
        sizes: Sizes | None = None,
    ) -> "Task":
        """Check a problem, its options and an algorithm, and fit them to each other.

        `sizes` are those of a run that has begun, which the algorithm may not choose anew.
        """
        if not callable(algorithm):
            raise TypeError(
                "algorithm must be one function, such as moga_jax.baselines.spea, and not called. "
                f"This is a {type(algorithm).__name__}."
            )
        problem, options = settings.check_problem_and_options(problem, options)
        if validation.is_traced(problem, options):
            raise TypeError("minimize cannot run under jit or vmap. Use nsga2(problem) there.")
        max_time = math.inf if options.max_time is None else options.max_time
        programs, keeps = programs or Programs(), options.keep_evaluations
        problem = scores.resolve_names(programs, problem, options)
        if sizes is None:
            sizes = settings.choose_sizes(get_sizing(algorithm), problem, options)
        fitted = settings.fit_with_sizes(problem, options, sizes)
        started, rest = time.monotonic(), (keeps, options, sizes, name)
        try:
            problem = settings.add_feasible_region(problem, max_time)
        except (Contradiction, OutOfTime) as cause:
            # Checkpoints describe a task by the options that the user chose.
            fitted = fitted.updated(chosen=find_changed_settings(options))
            return cls(problem, fitted, algorithm, programs, max_time, *rest, cause)
        if problem.integers and problem.space.has_linear:  # a first point may take long to find
            max_time -= time.monotonic() - started
        if problem.host:  # its names show only in the run
            scores.refuse_unmatched_directions(options)
        elif options.asynchronous:
            raise ValueError(
                "asynchronous is for host=True functions. A compiled one evaluates a whole "
                "generation at once, so leave it out."
            )
        elif fitted.known or "reference_directions" in fitted._given:
            like = infer_answer_shapes(programs, problem, fitted)
            fitted = scores.read_prior_trials(programs, problem, fitted, like)
        return cls(problem, fitted, algorithm, programs, max_time, *rest)

    def adopt_stored_sizes(self, population_size: int, archive_size: int | None) -> "Task":
        """Return the task with a stored run's sizes, which the algorithm may have chosen for
        another budget."""
        sizes = {"population_size": population_size, "archive_size": archive_size}
        changed = {n: size for n, size in sizes.items() if size != getattr(self.options, n)}
        if not (changed and get_sizing(self.algorithm)):
            return self
        for name in changed.keys() - self.sizes.keys():
            if not self.written._is_unset(name):
                raise ValueError(
                    f"The run in the checkpoint chose {name}={changed[name]} for its budget. To "
                    f"resume it, leave {name} out. The file was left as it is."
                )
        given = self.problem, self.written, self.algorithm, self.programs, self.name
        return self.programs.compute_once(
            (self, *sizes.values()), lambda: Task.create(*given, self.sizes | changed)
        )

    @functools.cached_property
    def in_python(self) -> bool:
        """Whether each generation has to come back to Python."""
        roles = "evaluation", *OPERATORS
        return bool(self.debugging or self.keeps) or needs_python(
            self.problem, self.options, *roles
        )

    @functools.cached_property
    def inputs(self) -> tuple[Problem, Settings]:
        """The problem and the settings as compiled code gets them, with the user's data on the
        device."""
        problem = drop_host_args(self.problem)
        if problem.args is not None:
            with set_precision(problem):
                problem = problem._replace_unchecked(
                    args=jax.tree.map(self._put_on_device, problem.args)
                )
        hosted = [role for role in OPERATORS if runs_on_host(getattr(self.options, role))]
        return problem, self.options.updated(**dict.fromkeys(hosted, Partial(_skip_host_operator)))

    @functools.cached_property
    def device_inputs(self) -> tuple[Problem, Settings]:
        """All of `inputs` on the device, which saves each call a transfer for each number."""
        with set_precision(self.problem):
            return jax.device_put(self.inputs)

    def _put_on_device(self, leaf: object) -> Array:
        """Move one leaf of `args` to the device, once for all the tasks of a call."""
        key = "data", id(leaf), self.problem.dtype
        return self.programs.compute_once(key, lambda: (leaf, jax.device_put(leaf)))[1]

    def check(self) -> None:
        """Raise an error for a faulty function, or for options that the algorithm does not take."""
        with self.programs.activate():
            self.algorithm(self.problem, self.options)

    @property
    def finishes(self) -> bool:
        """Whether a local search or a resampling follows the last generation."""
        return self.options.local_search is not None or self.problem.stochastic

    @functools.cached_property
    def variable_schema(self) -> str:
        """The schema of the variables, as JSON text."""
        return schema.describe_problem(self.problem)

    @functools.cached_property
    def shapes(self) -> Answer:
        """The shapes of what the functions return. For a host function they are a guess."""
        guess = Answer(Scores(*(np.zeros((0, width)) for width in (2, 0, 0))))
        return infer_answer_shapes(self.programs, self.problem, self.options) or guess

    @functools.cached_property
    def shape_key(self) -> tuple[object, ...]:
        """A key that is equal for tasks which one compiled program can serve."""
        leaves, tree = jax.tree.flatten(self.inputs)
        types = ((np.shape(leaf), getattr(leaf, "dtype", type(leaf))) for leaf in leaves)
        return self.algorithm, tree, self.in_python, *types

    @functools.cached_property
    def compiler_options(self) -> dict[str, object] | None:
        """XLA's options for this task's programs on a CPU."""
        if get_platform() != "cpu":
            return None
        entries = max(self.options.population_size * self.problem.n_var, self.largest_array)
        return xla.choose_cpu_options(split_loops=entries > _SPLIT_ENTRIES)

    def count_objectives(self) -> int:
        """Count the objectives, or return 0 for a host function, which has not been called yet."""
        return 0 if self.problem.host else self.score_widths[0]

    @functools.cached_property
    def score_widths(self) -> tuple[int, ...]:
        """The numbers of objectives, inequalities and equalities.

        For a host function they are a guess.
        """
        return tuple(part.shape[1] for part in self.shapes.scores)

    @property
    def aux_width(self) -> int:
        """The number of values in one point's extra outputs."""
        return sum(math.prod(leaf.shape[1:]) for leaf in jax.tree.leaves(self.shapes.aux))

    @functools.cached_property
    def largest_array(self) -> int:
        """The most entries of any array while a population is evaluated."""
        if self.problem.host:
            return 0
        key = "largest", self.shape_key
        return self.programs.compute_once(
            key, lambda: jaxprs.find_largest_array(self._trace_answer().jaxpr)
        )

    @functools.cached_property
    def signature(self) -> Hashable:
        """All that the driver's traces depend on, or None where that is not certain.

        The package's own algorithms mostly call the user's code in one way: on a whole population.
        That call has been traced anew. If it is as before, the loop around it need not be traced.
        """
        problem, options, algorithm = self.problem, self.options, self.algorithm
        module, name = (getattr(algorithm, part, "") for part in ("__module__", "__name__"))
        is_ours = getattr(sys.modules.get(module), name, None) is algorithm
        if not (is_ours and module.startswith("moga_jax.algorithms.")) or self.in_python:
            return None
        # Each of these calls the user's code in some other way too.
        others = (
            getattr(options, role) for role in (*OPERATORS, "local_search", "logged", "batch")
        )
        if any(part is not None for part in others) or problem.stochastic or self.score_widths[2]:
            return None
        if "violation" in list_wanted_arguments(problem.space, options, "creation"):
            return None
        return self.programs.compute_once(("signature", self.shape_key), self._compute_signature)

    def _compute_signature(self) -> Hashable:
        """Combine the fingerprint of the user's functions with all else that the loop's trace
        depends on."""
        traced = self._trace_answer()
        if (fingerprint := jaxprs.compute_fingerprint(traced.jaxpr)) is None:
            return None
        bare = self.inputs[0]._replace_unchecked(fun=None, ineq=None, eq=None), self.inputs[1]
        types = map(jax.typeof, jax.tree.leaves(self.device_inputs))
        forms = (
            native.get_instructions(),
            choice.uses_cuda(),
            get_platform(),
            *context.read_config().values(),
        )
        return (
            fingerprint,
            traced.out_tree,
            self.algorithm,
            jax.tree.structure(bare),
            *types,
            *forms,
        )

    def _trace_answer(self) -> jax.stages.Traced:
        """Trace the problem's functions for a whole population."""
        shape = self.options.population_size, self.problem.n_var
        with set_precision(self.problem):
            x = jax.ShapeDtypeStruct(shape, self.problem.dtype)
            return self.programs.jit(call_functions).jitted.trace(self.problem, x, None)


def _skip_host_operator(*args: object) -> None:
    """Stand in for a host operator, which compiled code does not call and whose data it cannot
    take."""
