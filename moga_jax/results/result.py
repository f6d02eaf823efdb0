"""The result of one run, and how it is made from the last state."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jax import Array

from moga_jax.backend import PyTree
from moga_jax.constraints.region import OutOfTime
from moga_jax.evaluation.calls import unflatten_points
from moga_jax.metrics.indicators import is_nondominated
from moga_jax.model import Archive, Problem, State, Status, stacking
from moga_jax.model.schema import FLAT_SCHEMA, describe_problem
from moga_jax.model.tables import Scored
from moga_jax.refinement.tracing import describe_convergence
from moga_jax.results import tables
from moga_jax.results.evaluated import Evaluated


class Population(NamedTuple):
    """Every member of a generation, best first, as NumPy arrays with a row a member."""

    x: np.ndarray
    f: np.ndarray
    ineq: np.ndarray
    eq: np.ndarray
    violation: np.ndarray
    rank: np.ndarray
    distance: np.ndarray

    @classmethod
    def of(cls, state: State | Archive) -> "Population":
        """Copy the members of a state or an archive into NumPy arrays."""
        return cls(*(np.array(getattr(state, name)) for name in cls._fields))


class History(NamedTuple):
    """A few figures for each generation, from generation 0.

    Attributes:
        evaluations: Evaluations so far.
        front_size: Feasible members of rank 1, copies included.
        spread: The spread statistic.
        violation: The least violation in the population.
        best: The best feasible value of each objective, or NaN while nothing is feasible.
    """

    evaluations: np.ndarray
    front_size: np.ndarray
    spread: np.ndarray
    violation: np.ndarray
    best: np.ndarray


class Fronts(NamedTuple):
    """The front of every `record_every` generations, and the last one.

    Attributes:
        generations: The generation of each.
        evaluations: The evaluations up to each.
        f: For each, the objectives of its feasible points, (points, objectives).
    """

    generations: np.ndarray
    evaluations: np.ndarray
    f: list[np.ndarray]


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Result(Scored):
    """The outcome of one run.

    Attributes:
        x: (points, n_var). Feasible, mutually non-dominated and distinct, sorted by the first
            objective. With `exitflag` -2 they are the least-violating points instead.
        f: (points, objectives), in the signs of the user's function.
        variables: `x` in the structure of a problem with pytree variables; otherwise `x` itself.
        maximize: The indices of the objectives that were maximised.
        exitflag: 1 converged, 0 generation or evaluation limit, -1 stopped by a callback or an
            interruption, -2 no feasible and finite point, -5 time limit.
        message: Why the run stopped, and what to do about it.
        generations: Generations bred after the first population.
        evaluations: Points evaluated.
        gradient_evaluations: Points differentiated for the local search, or else for equalities.
        failures: Evaluations that gave a NaN objective, or that raised under `on_error="continue"`.
        violation: 0 for a feasible front, else the summed violation of each returned point.
        population: The whole last generation.
        history: A few figures for each generation.
        credit: Each variation operator's share of the front's gains, where the algorithm counts
            them.
        objectives: Their names, if `fun` returns a dict.
        aux: With `has_aux`, the extra outputs, with a leading axis of points.
        standard_errors: With `stochastic`, those of `f`, which is a mean of new samples.
        evaluated: With `keep_evaluations`, every point that `fun` was called at.
        fronts: With `record_every`, the fronts on the way.
        seconds: The run's time, without compilation.
        interrupted: Whether the run was cut short by Ctrl-C or an exception, or is still going on.
        outline: The structure of the variables, as a file holds it.
        instance: Which of the different problems of its call the run solved, from 0.
        failed_trials: The rows of `initial_scores` that lack an objective. `failures` has them too.
        trials_outside: Its rows outside the bounds, steps or linear constraints.
        converged: After `refine` or `GradientSearch`, whether each point meets the KKT conditions.
        seed: The number that repeats the run. A state of your own loop has none.
    """

    x: np.ndarray
    f: np.ndarray
    exitflag: int
    message: str
    generations: int
    evaluations: int
    failures: int
    violation: float
    population: Population
    history: History
    gradient_evaluations: int
    maximize: tuple[int, ...]
    variables: PyTree
    credit: dict[str, float] | None = None
    objectives: tuple[str, ...] | None = None
    aux: PyTree = None
    standard_errors: np.ndarray | None = None
    evaluated: Evaluated | None = None
    fronts: Fronts | None = None
    seconds: float = np.nan
    interrupted: bool = False
    outline: str = FLAT_SCHEMA
    instance: int = 0
    failed_trials: int = 0
    trials_outside: int = 0
    converged: np.ndarray | None = None
    seed: int | None = None

    def table(self) -> dict[str, np.ndarray]:
        """Return a column for each variable, objective and extra output, which pandas takes as they
        are.

        Of two variables with one name, the second gets ` #2`.
        """
        return tables.tabulate_points(self, self.standard_errors)

    if not TYPE_CHECKING:  # or a type checker would accept any name

        def __getattr__(self, name: str) -> object:
            raise make_attribute_error(self, name, "Use result.f and result.x for the front.")

    def __repr__(self) -> str:
        lines = [
            f"Result: {format_count(len(self.x), 'point')} after "
            f"{format_count(self.generations, 'generation')} and {self.evaluations:,} evaluations, "
            f"exitflag {self.exitflag}",
            self.message,
        ]
        if len(self.f):
            for j, column in enumerate(self.f.T):
                lines.append(
                    f"{name_objective(self, j)} from {column.min():.6g} to {column.max():.6g}"
                )
                if self.standard_errors is not None:
                    lines[-1] += (
                        f", standard error about {np.median(self.standard_errors[:, j]):.2g}"
                    )
        if self.credit:
            lines.append(
                f"gains by operator: {', '.join(f'{n} {s:.0%}' for n, s in self.credit.items())}"
            )
        return "\n  ".join(lines)


def name_objective(result: Result, j: int) -> str:
    """Return the name of a result's objective `j`, for a printed summary."""
    return result.objectives[j] if result.objectives else f"f[:, {j}]"


_ENDINGS = {
    Status.RUNNING: (0, "No stop condition holds yet. This is the front so far."),
    Status.CONVERGED: (
        1,
        "Converged: the front has stopped improving. That does not show that no better front "
        "exists. To check, compare seeds with minimize_batch, or raise max_stall_generations.",
    ),
    Status.MAX_GENERATIONS: (
        0,
        "Reached the generation limit. To search on, raise max_generations.",
    ),
    Status.MAX_EVALUATIONS: (
        0,
        "The evaluation budget allows no more generations. To search on, raise max_evaluations.",
    ),
    Status.MAX_TIME: (-5, "Reached the time limit. To search on, raise max_time."),
    Status.CALLBACK: (-1, "Stopped by the callback."),
    Status.INTERRUPTED: (-1, "Interrupted. This is the front so far."),
}


def make_attribute_error(owner: object, name: str, remedy: str) -> AttributeError:
    """Build the error for an attribute that a result lacks, with what to use in its place."""
    elsewhere = {
        "plot": "Use moga_jax.plot.front(result).",
        "save": "Use moga_jax.save(path, result).",
        "hypervolume": "Use moga_jax.hypervolume(result.f, reference_point).",
    }
    return AttributeError(f"{type(owner).__name__} has no {name!r}. {elsewhere.get(name, remedy)}")


def format_count(number: int, thing: str) -> str:
    """Format a count with its noun, such as "1 run" or "2,000 runs"."""
    return f"{number:,} {thing}{'' if number == 1 else 's'}"


def make_result(
    state: State,
    status: Status,
    history: History,
    sign: np.ndarray,
    outline: str,
    structure: Callable[[np.ndarray], object],
    seconds: float = np.nan,
) -> Result:
    """Take the front out of a run's last state, and say how the run ended.

    `sign` turns the objectives into ones to minimise, and `structure` turns `x` into the variables.
    """
    population = Population.of(state)
    elite = population if state.archive is None else Population.of(state.archive)
    x, f = elite.x, elite.f
    front = np.flatnonzero((elite.rank == 1) & ~np.isnan(f).any(1))
    violation = float(elite.violation[elite.rank.argmin()])
    if violation > 0:
        # Equal violations share a rank whatever their objectives.
        front = front[is_nondominated(f[front] * sign)]
    rows = x + 0  # turns -0.0 into 0.0
    distinct = {rows[i].tobytes(): i for i in front[::-1].tolist()}
    front = np.fromiter(distinct.values(), int)
    front = front[np.lexsort(f[front].T[::-1])]

    exitflag, message = _ENDINGS[status]
    evaluations, failures = (np.asarray(n).item() for n in (state.evaluations, state.failures))
    if not len(front):
        exitflag = -2
        cause = "Every evaluation gave NaN. Check fun at a point inside the bounds."
        if failures < evaluations:
            cause = "No point that the problem allows has a score."
        message = f"{cause} {message}"
    elif violation == 0 and (f[front] * sign == np.inf).any(1).all():
        exitflag, front = -2, front[:0]
        message = (
            "Every feasible point had an infinite objective. If that is a penalty, state the "
            f"constraint as ineq instead, which shows the search the way. {message}"
        )
    elif violation == 0 and (infinite := int(np.isinf(f[front]).any(1).sum())):
        message += f" The front has {format_count(infinite, 'point')} with an infinite objective."
    elif violation > 0:
        cause = (
            f"their violation is {violation:.4g}"
            if violation < np.inf
            else "a constraint is NaN or inf at each"
        )
        exitflag = -2
        message = (
            f"No feasible point was found. These points violate the constraints least: {cause}. "
            f"Check the constraints, or raise constraint_tolerance. {message}"
        )
    failed, outside = (0, 0) if state.unused is None else np.asarray(state.unused).tolist()
    if 0 < failures - failed < evaluations:
        message += f" {failures - failed:,} of {evaluations:,} evaluations gave NaN or failed, "
        message += "and were ranked last."
    if failed or outside:
        message += f" Of the trials in initial_scores, {failed:,} had failed, and {outside:,} "
        message += "lay outside the bounds, steps or linear constraints. None of those is returned."
    errors = None if state.noise is None else np.asarray(state.noise.error)[front]
    if errors is not None and errors.size and np.isnan(errors).all():
        message += " The front was not resampled, so lucky samples make it look better."
    converged = None if state.converged is None else np.asarray(state.converged)[front]
    if converged is not None:
        message += f" {describe_convergence(converged)}"
    counts = np.asarray(state.generation).item(), evaluations, failures
    aux = stacking.take_rows(state.aux, front + (0 if state.archive is None else len(population.x)))
    rest = np.asarray(state.gradient_evaluations).item(), tuple(np.flatnonzero(sign < 0).tolist())
    x, f = x[front], f[front]
    return Result(
        x,
        f,
        exitflag,
        message,
        *counts,
        violation,
        population,
        history,
        *rest,
        structure(x),
        _normalise_credit(state.credit) if state.credit else None,
        objectives=tuple(state.names) if state.names else None,
        aux=stacking.stack_host_aux(aux),
        standard_errors=errors,
        seconds=seconds,
        interrupted=status == Status.INTERRUPTED,
        outline=outline,
        failed_trials=failed,
        trials_outside=outside,
        converged=converged,
    )


def _normalise_credit(credit: Mapping[str, Array]) -> dict[str, float]:
    """Turn each operator's total reward into its share of all, the largest first."""
    gains = sorted(((np.asarray(gain).item(), name) for name, gain in credit.items()), reverse=True)
    return {name: gain / (sum(gain for gain, _ in gains) or 1) for gain, name in gains}


def make_empty_result(cause: Exception, problem: Problem, n_objectives: int) -> Result:
    """Make the result of a run that could not start, because no feasible point is known."""
    x, f, none = (np.zeros((0, n), problem.dtype) for n in (problem.n_var, n_objectives, 0))
    values, counts = np.zeros(0, problem.dtype), np.zeros(0, np.int32)
    population = Population(x, f, none, none, values, counts, values)
    flag, message = -2, f"No feasible point exists, so nothing was evaluated. {cause}"
    if isinstance(cause, OutOfTime):
        flag, message = -5, f"{_ENDINGS[Status.MAX_TIME][1]} {cause}"
    history = History(counts, counts, values, values, f)
    return Result(
        x,
        f,
        flag,
        message,
        0,
        0,
        0,
        np.inf,
        population,
        history,
        0,
        tuple(index for index in problem.maximize if not isinstance(index, str)),
        unflatten_points(problem, x),
        seconds=0.0,
        outline=describe_problem(problem),
    )
