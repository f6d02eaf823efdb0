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


def _adapt_nonlcon(nonlcon: UserFunction) -> Callable[..., Scores]:
    """Turn a `nonlcon` that returns `(c, ceq)` into a function that returns `Scores`."""

    def constraints(x: AnyArray) -> Scores:
        """Call `nonlcon`, and return its `(c, ceq)` as scores."""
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


def _pad_bounds(name: str, side: NumericInput, nvars: int, fill: float) -> NumericInput:
    """Flatten `lb` or `ub`, and fill a short one up to `nvars` entries with a warning, as MATLAB
    does."""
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


def make_problem(call: Struct, options: OptimOptions) -> Problem:
    """Make the `Problem` that a call describes, with its functions marked as ordinary Python."""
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
        lb=_pad_bounds("lb", limits["lb"], nvars, -np.inf),
        ub=_pad_bounds("ub", limits["ub"], nvars, np.inf),
        A=call.A,
        b=call.b,
        A_eq=call.Aeq,
        b_eq=call.beq,
        ineq=nonlcon and _adapt_nonlcon(nonlcon),
        integers=intcon,
        vectorized=options.UseVectorized,
        host=True,
        parallel=options.UseParallel,
        on_error=options.OnError,
        dtype="float64",
    )


def make_genome_problem(problem: Problem, genomes: Genomes) -> Problem:
    """Make the problem whose one variable is a member's number in the table of custom genomes."""

    def evaluate(numbers: np.ndarray) -> Scores:
        """Evaluate the genomes that have these (rows, 1) numbers."""
        return host.evaluate(problem, genomes.decode(numbers)).scores

    return Problem(
        evaluate, n_var=1, vectorized=True, host=True, on_error=problem.on_error, dtype="float64"
    )


def check_algorithm(options: OptimOptions) -> None:
    """Raise an error if an option is set that the chosen algorithm would ignore."""
    if options.Algorithm != "nsga2":
        more = ("ParetoFraction", "HybridFcn") * (options.Algorithm == "surrogate")
        unread = [name for name in (*_NOT_FOR_ADAPTIVE, *more) if name in options.find_changes()]
        unread += ["PopulationSize as a vector"] * (np.size(options.PopulationSize) > 1)
        unread += ['PopulationType="custom"'] * (options.PopulationType == "custom")
        if unread:
            raise ValueError(
                f'Algorithm="{options.Algorithm}" breeds in its own way. '
                f"Leave out {' and '.join(unread)}."
            )


def fill_defaults(problem: Problem, options: OptimOptions) -> OptimOptions:
    """Return a copy of the options, with the defaults that depend on the problem filled in."""
    n, kind, options = problem.n_var, options.PopulationType, optimoptions(options)
    defaults: dict[str, object] = {
        "MaxGenerations": 200 * n,
        "PopulationSize": 50 if n <= 5 else 200,
    }
    chosen = ("gacreationuniform", "crossoverintermediate", "mutationadaptfeasible")
    if kind == "custom":
        for name in ("CreationFcn", "CrossoverFcn", "MutationFcn"):
            if options[name] is None or isinstance(_read_operator(options, name).function, str):
                raise ValueError(f'PopulationType="custom" needs your own function as {name}.')
        if (
            options.InitialPopulationRange is not None
            or "genotype" in _read_operator(options, "DistanceMeasureFcn").parameters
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
        and _read_operator(options, "CrossoverFcn").function == "crossoversbx"
    ):
        defaults["MutationFcn"] = "mutationpolynomial"
    if options.Algorithm == "surrogate":  # it has a first design and a batch of its own
        del defaults["PopulationSize"], defaults["CreationFcn"]
    for name, value in defaults.items():
        if options[name] is None:
            options[name] = value
    return options


def make_default_range(problem: Problem) -> np.ndarray:
    """Return the (2, n) default of InitialPopulationRange.

    It is [-10, 10], or [-9999, 10001] for an integer, shifted or scaled to match finite bounds.
    """
    whole, lb, ub = problem.space.integer_mask, np.asarray(problem.lb), np.asarray(problem.ub)
    width, low = np.where(whole, 2e4, OPEN_WIDTH), np.where(whole, -9999, -OPEN_WIDTH / 2)
    low = np.where(np.isfinite(lb), lb, np.where(np.isfinite(ub), ub - width, low))
    return np.array([low, np.where(np.isfinite(ub), ub, low + width)])


def _read_operator(options: OptimOptions, option: str) -> names.Handle:
    """Read one of the operator options, such as CrossoverFcn."""
    return names.read_handle(option, options[option], names.BUILTINS[option])


def make_engine_options(problem: Problem, context: Context) -> Options:
    """Translate `context.options`, whose defaults are filled in, into the engine's `Options`."""
    options, sizes = context.options, np.atleast_1d(context.options.PopulationSize)
    settings = {engine: options[matlab] for matlab, engine in names.ENGINE_NAMES.items()}
    settings |= {"population_size": sizes.sum(), "subpopulations": sizes if len(sizes) > 1 else 1}
    if "ConstraintTolerance" not in options.find_changes():
        settings["constraint_tolerance"] = options.ConstraintTolerance, None
    settings["pareto_fraction"] = max(options.ParetoFraction, 1e-9)  # one member always stays
    for name in ("MigrationDirection", "MigrationFraction", "MigrationInterval"):
        if len(sizes) == 1 and settings.pop(names.ENGINE_NAMES[name]) != DEFAULTS[name]:
            validation.warn(f"{name} has no effect unless PopulationSize is a vector.")
    if options.HybridFcn is not None:
        if len(problem.integers) == problem.n_var or options.PopulationType == "custom":
            raise ValueError("HybridFcn needs continuous variables. Leave it out.")
        settings["local_search"] = names.read_hybrid(options.HybridFcn)
    if isinstance(context.members, Genomes):
        if options.ArchiveSize is not None:
            raise ValueError("A custom PopulationType has no ArchiveSize. Leave it out.")
        first = options.InitialPopulationMatrix
        settings["initial_population"] = None if first is None else context.members.encode(first)
    elif (
        options.InitialPopulationRange is None and problem.integers and not problem.space.has_linear
    ):
        settings["initial_range"] = make_default_range(problem)

    has_own_operators = options.Algorithm != "nsga2"
    for option, role in _ROLES.items():
        if (has_own_operators and option in _NOT_FOR_ADAPTIVE) or options[option] is None:
            continue
        chosen = _read_operator(options, option)
        if not isinstance(chosen.function, str):
            settings[role] = custom.adapt_operator(
                option, chosen, context._replace(options=_fill_initial_range(problem, options))
            )
        elif role == "crowding":
            settings["distance_space"] = (
                "variables" if "genotype" in chosen.parameters else "objectives"
            )
        else:
            settings[role] = names.make_builtin(option, _adapt_builtin(problem, chosen))
    if options.Algorithm == "surrogate":
        del settings["pareto_fraction"]
    if options.PopulationSize is None:
        del settings["population_size"]
    if has_own_operators:
        del settings["crossover_fraction"]
    elif _read_operator(options, "CrossoverFcn").function == "crossoversbx":
        # NSGA-II's way: cross a share of the pairs, then mutate every child.
        settings["crossover_rate"] = settings.pop("crossover_fraction")
    return Options(**settings)


def _fill_initial_range(problem: Problem, options: OptimOptions) -> OptimOptions:
    """Return the options that a custom function sees, with a (2, n) InitialPopulationRange."""
    ends = options.InitialPopulationRange
    ends = make_default_range(problem) if ends is None else np.reshape(ends, (2, -1))
    return optimoptions(options, InitialPopulationRange=ends + np.zeros((2, problem.n_var)))


def _adapt_builtin(problem: Problem, chosen: names.Handle) -> names.Handle:
    """Replace a built-in by its variant for this problem's constraints, where it has one."""
    name, parameters = chosen
    if name == "gacreationnonlinearfeasible" and problem.ineq is None:
        return names.Handle("gacreationlinearfeasible", ())
    if name == "crossoverintermediate" and np.size(parameters) not in (0, 1, problem.n_var):
        raise ValueError(f"The ratio of {name} must be one number, or one for each variable.")
    if name == "crossoverintermediate" and problem.space.has_linear:
        return names.Handle("crossoverarithmetic", parameters)  # it keeps linear constraints
    return chosen
