"""From `gamultiobj`'s arguments and options to a `Problem` and `Options`."""

from collections.abc import Callable

import numpy as np

from moga_jax.backend import AnyArray, NumericInput, UserFunction
from moga_jax.evaluation import host
from moga_jax.matlab import custom, names
from moga_jax.matlab.custom import Context
from moga_jax.matlab.genomes import Genomes
from moga_jax.matlab.options import DEFAULTS, OptimOptions, optimoptions
from moga_jax.model import Options, Problem, Scores, tables, validation
from moga_jax.model.bounds import OPEN_WIDTH
from moga_jax.results.solution import Struct

_MOST_FOR_SOBOL = 21_201  # variables
_NOT_FOR_ADAPTIVE = (
    "SelectionFcn",
    "CrossoverFcn",
    "CrossoverFraction",
    "MutationFcn",
    "DistanceMeasureFcn",
)
_ROLES = {
    "CreationFcn": "creation",
    "SelectionFcn": "selection",
    "CrossoverFcn": "crossover",
    "MutationFcn": "mutation",
    "DistanceMeasureFcn": "crowding",
}


def _constraints(nonlcon: UserFunction) -> Callable[..., Scores]:
    def constraints(x: AnyArray) -> Scores:
        answer = nonlcon(x)
        if not isinstance(answer, tuple | list) or len(answer) != 2:
            raise TypeError("nonlcon must return two things, (c, ceq). Use [] for an empty one.")
        if not any(isinstance(part, list | tuple | None) or np.ndim(part) for part in answer):
            validation.warn(
                "nonlcon returned two bare numbers, so the second is an equality. For two "
                "inequalities, return ([c0, c1], []). For one of each, return ([c], [ceq])."
            )
        return Scores(None, *answer)

    return constraints


def _padded(name: str, side: NumericInput, nvars: int, fill: float) -> NumericInput:
    if side is None or (tables.get_frame_labels(side) and np.shape(side) == (nvars,)):
        return side
    if sum(length > 1 for length in np.shape(side)) > 1:
        validation.warn(
            f"{name} is a matrix, which is read row by row, whereas MATLAB reads it column by "
            "column. "
            f'For its order, pass np.ravel({name}, "F"); for this one, pass np.ravel({name}).'
        )
    if np.size(side) >= nvars:
        return np.ravel(side)
    validation.warn(
        f"{name} has {np.size(side)} entries for {nvars} variables, so the others have no "
        f"{'lower' if fill < 0 else 'upper'} bound."
    )
    return [*np.ravel(side), *[fill] * (nvars - np.size(side))]


def problem_of(call: Struct, options: OptimOptions) -> Problem:
    """The problem with its functions as ordinary Python."""
    nvars, kind = validation.check_integer("nvars", call.nvars, 1), options.PopulationType
    limits = {name: call[name] for name in ("A", "b", "Aeq", "beq", "lb", "ub", "intcon")}
    if kind != "doubleVector" and (used := [n for n, value in limits.items() if value is not None]):
        raise ValueError(
            f"{' and '.join(used)} cannot apply to PopulationType={kind!r}. Move the constraint "
            "into nonlcon, or use the default type with intcon."
        )
    if options.Compile and (options.UseParallel or options.OnError != "raise" or kind == "custom"):
        raise ValueError(
            "Compile=True cannot go with UseParallel, OnError or a custom PopulationType."
        )
    if kind == "bitstring":
        limits |= {"lb": np.zeros(nvars), "ub": np.ones(nvars), "intcon": range(nvars)}
    nonlcon = call.nonlcon and validation.make_hashable(
        validation.check_signature("nonlcon", call.nonlcon, "x")
    )
    intcon = validation.read_selection("intcon", limits["intcon"])
    if intcon and not isinstance(intcon[0], bool) and intcon[-1] == nvars:
        raise ValueError(f"intcon holds {nvars}, but here it counts from 0, like x[0]. Subtract 1.")
    return Problem(
        call.fun,
        n_var=nvars,
        lb=_padded("lb", limits["lb"], nvars, -np.inf),
        ub=_padded("ub", limits["ub"], nvars, np.inf),
        A=call.A,
        b=call.b,
        A_eq=call.Aeq,
        b_eq=call.beq,
        ineq=nonlcon and _constraints(nonlcon),
        integers=intcon,
        vectorized=options.UseVectorized,
        host=True,
        parallel=options.UseParallel,
        on_error=options.OnError,
        dtype="float64",
    )


def over_genomes(problem: Problem, genomes: Genomes) -> Problem:
    """The problem of choosing numbers in the table of genomes."""

    def scores(numbers: np.ndarray) -> Scores:
        return host.evaluate(problem, genomes.decode(numbers)).scores

    return Problem(
        scores, n_var=1, vectorized=True, host=True, on_error=problem.on_error, dtype="float64"
    )


def check_algorithm(options: OptimOptions) -> None:
    if options.Algorithm != "nsga2":
        more = ("ParetoFraction", "HybridFcn") * (options.Algorithm == "surrogate")
        unread = [name for name in (*_NOT_FOR_ADAPTIVE, *more) if name in options.changed()]
        unread += ["PopulationSize as a vector"] * (np.size(options.PopulationSize) > 1)
        unread += ['PopulationType="custom"'] * (options.PopulationType == "custom")
        if unread:
            raise ValueError(
                f'Algorithm="{options.Algorithm}" breeds in its own way. '
                f"Leave out {' and '.join(unread)}."
            )


def with_defaults(problem: Problem, options: OptimOptions) -> OptimOptions:
    """A copy with the defaults that depend on the problem filled in."""
    n, kind, options = problem.n_var, options.PopulationType, optimoptions(options)
    defaults: dict[str, object] = {
        "MaxGenerations": 200 * n,
        "PopulationSize": 50 if n <= 5 else 200,
    }
    chosen = ("gacreationuniform", "crossoverintermediate", "mutationadaptfeasible")
    if kind == "custom":
        for name in ("CreationFcn", "CrossoverFcn", "MutationFcn"):
            if options[name] is None or isinstance(_handle(options, name).function, str):
                raise ValueError(f'PopulationType="custom" needs your own function as {name}.')
        if (
            options.InitialPopulationRange is not None
            or "genotype" in _handle(options, "DistanceMeasureFcn").parameters
        ):
            raise ValueError(
                "A custom PopulationType has no InitialPopulationRange or genotype distance."
            )
    elif kind == "bitstring":
        chosen = ("gacreationuniform", "crossoverscattered", "mutationuniform")
    elif problem.integers:
        chosen = (
            "gacreationsobol" if n <= _MOST_FOR_SOBOL else "gacreationuniform",
            "crossoverlaplace",
            "mutationpower",
        )
        defaults["PopulationSize"] = min(max(10 * n, 40), 100)
    elif problem.space.has_linear or problem.ineq is not None:
        chosen = ("gacreationlinearfeasible", *chosen[1:])
    defaults |= zip(("CreationFcn", "CrossoverFcn", "MutationFcn"), chosen, strict=True)
    if (
        options.CrossoverFcn is not None
        and _handle(options, "CrossoverFcn").function == "crossoversbx"
    ):
        defaults["MutationFcn"] = "mutationpolynomial"
    if options.Algorithm == "surrogate":  # it has a first design and a batch of its own
        del defaults["PopulationSize"], defaults["CreationFcn"]
    for name, value in defaults.items():
        if options[name] is None:
            options[name] = value
    return options


def default_range(problem: Problem) -> np.ndarray:
    """[-10, 10], or [-9999, 10001] for an integer, shifted or scaled to match finite bounds."""
    whole, lb, ub = problem.space.integer_mask, np.asarray(problem.lb), np.asarray(problem.ub)
    width, low = np.where(whole, 2e4, OPEN_WIDTH), np.where(whole, -9999, -OPEN_WIDTH / 2)
    low = np.where(np.isfinite(lb), lb, np.where(np.isfinite(ub), ub - width, low))
    return np.array([low, np.where(np.isfinite(ub), ub, low + width)])


def _handle(options: OptimOptions, option: str) -> names.Handle:
    return names.handle(option, options[option], names.BUILTINS[option])


def engine_options(problem: Problem, context: Context) -> Options:
    """`context.options`, which hold every default, as the engine's."""
    options, sizes = context.options, np.atleast_1d(context.options.PopulationSize)
    settings = {engine: options[matlab] for matlab, engine in names.ENGINE_NAMES.items()}
    settings |= {"population_size": sizes.sum(), "subpopulations": sizes if len(sizes) > 1 else 1}
    if "ConstraintTolerance" not in options.changed():
        settings["constraint_tolerance"] = options.ConstraintTolerance, None
    settings["pareto_fraction"] = max(options.ParetoFraction, 1e-9)  # one member always stays
    for name in ("MigrationDirection", "MigrationFraction", "MigrationInterval"):
        if len(sizes) == 1 and settings.pop(names.ENGINE_NAMES[name]) != DEFAULTS[name]:
            validation.warn(f"{name} has no effect unless PopulationSize is a vector.")
    if options.HybridFcn is not None:
        if len(problem.integers) == problem.n_var or options.PopulationType == "custom":
            raise ValueError("HybridFcn needs continuous variables. Leave it out.")
        settings["local_search"] = names.hybrid(options.HybridFcn)
    if isinstance(context.members, Genomes):
        if options.ArchiveSize is not None:
            raise ValueError("A custom PopulationType has no ArchiveSize. Leave it out.")
        first = options.InitialPopulationMatrix
        settings["initial_population"] = None if first is None else context.members.encode(first)
    elif (
        options.InitialPopulationRange is None and problem.integers and not problem.space.has_linear
    ):
        settings["initial_range"] = default_range(problem)

    learns = options.Algorithm != "nsga2"
    for option, role in _ROLES.items():
        if (learns and option in _NOT_FOR_ADAPTIVE) or options[option] is None:
            continue
        chosen = _handle(options, option)
        if not isinstance(chosen.function, str):
            settings[role] = custom.operator(
                option, chosen, context._replace(options=_shown(problem, options))
            )
        elif role == "crowding":
            settings["distance_space"] = (
                "variables" if "genotype" in chosen.parameters else "objectives"
            )
        else:
            settings[role] = names.operator(option, _adjusted(problem, chosen))
    if options.Algorithm == "surrogate":
        del settings["pareto_fraction"]
    if options.PopulationSize is None:
        del settings["population_size"]
    if learns:
        del settings["crossover_fraction"]
    elif _handle(options, "CrossoverFcn").function == "crossoversbx":
        # NSGA-II's way: cross a share of the pairs, then mutate every child.
        settings["crossover_rate"] = settings.pop("crossover_fraction")
    return Options(**settings)


def _shown(problem: Problem, options: OptimOptions) -> OptimOptions:
    """The options as a custom function sees them, with a range to draw from."""
    ends = options.InitialPopulationRange
    ends = default_range(problem) if ends is None else np.reshape(ends, (2, -1))
    return optimoptions(options, InitialPopulationRange=ends + np.zeros((2, problem.n_var)))


def _adjusted(problem: Problem, chosen: names.Handle) -> names.Handle:
    name, parameters = chosen
    if name == "gacreationnonlinearfeasible" and problem.ineq is None:
        return names.Handle("gacreationlinearfeasible", ())
    if name == "crossoverintermediate" and np.size(parameters) not in (0, 1, problem.n_var):
        raise ValueError(f"The ratio of {name} must be one number, or one for each variable.")
    if name == "crossoverintermediate" and problem.space.has_linear:
        return names.Handle("crossoverarithmetic", parameters)  # one u for all keeps the rows
    return chosen
