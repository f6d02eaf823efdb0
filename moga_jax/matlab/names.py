"""What each of MATLAB's names stands for in the engine."""

import functools
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from jax.tree_util import Partial

from moga_jax import operators as ops
from moga_jax.backend import UserFunction
from moga_jax.model import validation
from moga_jax.model.local_search import GradientSearch

# The options that are one engine option under another name.
ENGINE_NAMES = {
    "ConstraintTolerance": "constraint_tolerance",
    "CrossoverFraction": "crossover_fraction",
    "FunctionTolerance": "function_tolerance",
    "AdvanceTolerance": "advance_tolerance",
    "ArchiveSize": "archive_size",
    "InitialPopulationMatrix": "initial_population",
    "InitialPopulationRange": "initial_range",
    "InitialScoresMatrix": "initial_scores",
    "MaxGenerations": "max_generations",
    "MaxStallGenerations": "max_stall_generations",
    "MaxTime": "max_time",
    "MigrationDirection": "migration_direction",
    "MigrationFraction": "migration_fraction",
    "MigrationInterval": "migration_interval",
    "ParetoFraction": "pareto_fraction",
    "PopulationSize": "population_size",
}
_IN_MESSAGES = {engine: matlab for matlab, engine in ENGINE_NAMES.items()} | {
    "A_eq": "Aeq",
    "b_eq": "beq",
    "n_var": "nvars",
    "integers": "intcon",
    "ineq": "c",
    "eq": "ceq",
    "vectorized=True": "UseVectorized=True",
    "compare seeds with minimize_batch": "compare seeds",
    "algorithm=moga_jax.adaptive": 'Algorithm="adaptive"',
    "algorithm=moga_jax.surrogate": 'Algorithm="surrogate"',
    "pass host=True to Problem": "set Compile=False",
}


def translate_message(message: str) -> str:
    """Replace the engine's names in a message by MATLAB's."""
    return re.sub(rf"\b({'|'.join(_IN_MESSAGES)})\b", lambda found: _IN_MESSAGES[found[0]], message)


def drop_empty(value: object) -> object:
    """Return None for MATLAB's empty values (None, [], () or an empty array), and otherwise the
    value."""
    empty = not value if isinstance(value, list | tuple) else getattr(value, "size", 1) == 0
    return None if empty else value


class Builtin(NamedTuple):
    """The engine's operator for one of MATLAB's built-in names, and its parameters."""

    operator: UserFunction | None
    parameters: tuple[str, ...] = ()
    defaults: tuple[float, ...] = ()


BUILTINS: dict[str, dict[str, Builtin]] = {
    "CreationFcn": {
        "gacreationuniform": Builtin(ops.uniform_creation),
        "gacreationuniformint": Builtin(ops.uniform_creation),
        "gacreationsobol": Builtin(ops.sobol_creation),
        "gacreationlinearfeasible": Builtin(ops.feasible_creation),
        "gacreationnonlinearfeasible": Builtin(ops.nonlinear_feasible_creation),
    },
    "SelectionFcn": {"selectiontournament": Builtin(ops.tournament, ("size",))},
    "CrossoverFcn": {
        "crossoverintermediate": Builtin(ops.intermediate_crossover, ("ratio",)),
        "crossoverscattered": Builtin(ops.scattered_crossover),
        "crossoversinglepoint": Builtin(ops.single_point_crossover),
        "crossovertwopoint": Builtin(ops.two_point_crossover),
        "crossoverarithmetic": Builtin(ops.arithmetic_crossover, ("ratio",)),
        "crossoverheuristic": Builtin(ops.heuristic_crossover, ("ratio",)),
        "crossoverlaplace": Builtin(ops.laplace_crossover),
        "crossoversbx": Builtin(ops.sbx, ("crossover_index",)),
    },
    "MutationFcn": {
        "mutationadaptfeasible": Builtin(ops.adaptive_mutation),
        "mutationgaussian": Builtin(ops.gaussian_mutation, ("scale", "shrink")),
        "mutationuniform": Builtin(ops.uniform_mutation, ("mutation_rate",), (0.01,)),
        "mutationpower": Builtin(ops.power_mutation),
        "mutationpositivebasis": Builtin(ops.basis_mutation),
        "mutationpolynomial": Builtin(ops.polynomial_mutation, ("mutation_index", "mutation_rate")),
    },
    "DistanceMeasureFcn": {"distancecrowding": Builtin(None, ("space",))},
}
# The arguments of a custom function.
SIGNATURES = {
    "CreationFcn": ("GenomeLength", "FitnessFcn", "options"),
    "SelectionFcn": ("expectation", "nParents", "options"),
    "CrossoverFcn": ("parents", "options", "nvars", "FitnessFcn", "scores", "population"),
    "MutationFcn": ("parents", "options", "nvars", "FitnessFcn", "state", "scores", "population"),
    "DistanceMeasureFcn": ("population", "scores", "options"),
    "OutputFcn": ("options", "state", "flag"),
    "PlotFcn": ("options", "state", "flag"),
}
_GA_ONLY = (
    *("selectionstochunif", "selectionremainder", "selectionuniform", "selectionroulette"),
    *("gaplotbestf", "gaplotbestindiv", "gaplotexpectation", "gaplotrange"),
)
_ALIASES = {"sbx": "crossoversbx", "polynomial": "mutationpolynomial"}


class Handle(NamedTuple):
    """A built-in's name or the user's function, and the parameters that follow it."""

    function: Any
    parameters: tuple[Any, ...]


def read_handle(option: str, value: Any, known: Mapping[str, object]) -> Handle:
    """Read a function option: a name, a function, or a tuple of either and its parameters."""
    head, *parameters = value if isinstance(value, list | tuple) else [value]
    if not isinstance(head, str):
        validation.check_signature(option, head, *SIGNATURES[option], *map(repr, parameters))
        return Handle(head, tuple(parameters))
    name = head.lower().removeprefix("@")
    if name in _GA_ONLY:
        raise ValueError(
            f"{option}={name!r} is for ga only. Use {', '.join(known)}, or a function."
        )
    name = validation.check_choice(option, _ALIASES.get(name, name), known)
    allowed = getattr(known[name], "parameters", ())
    if len(parameters) > len(allowed):
        raise ValueError(
            f"{name} takes {len(allowed)} parameters {allowed}, not {len(parameters)}."
        )
    parameters = [p.lower() if isinstance(p, str) else p for p in parameters]
    for label, parameter in zip(allowed, parameters, strict=False):
        if drop_empty(parameter) is not None:
            _check_parameter(f"The {label.split('_')[-1]} of {name}", label, parameter)
    return Handle(name, tuple(parameters))


def _check_parameter(name: str, label: str, value: object) -> None:
    """Raise an error if a built-in's parameter is outside its range."""
    if label == "space":
        validation.check_choice(name, value, ("phenotype", "genotype"))
    elif label == "size":
        validation.check_integer(name, value, 2, 64)
    elif label == "objectives" or (label == "ratio" and "intermediate" in name):
        validation.read_vector(name, value)
    else:
        validation.check_number(
            name, value, -1e9 if label == "shrink" else 0, 1 if "rate" in label else 1e9
        )


def read_hybrid(value: object) -> GradientSearch:
    """Read HybridFcn as the gradient search that ends the run."""
    head, *rest = value if isinstance(value, list | tuple) else [value]
    validation.check_choice(
        "HybridFcn", str(getattr(head, "__name__", head)).lower().removeprefix("@"), ["fgoalattain"]
    )
    settings = drop_empty(rest[0]) if rest else None
    if len(rest) > 1 or not isinstance(settings, dict | None):
        raise TypeError('The options of HybridFcn must be a dict, such as {"MaxIterations": 50}.')
    search = GradientSearch(interval=None)
    for name, count in (settings or {}).items():
        if str(name).lower() not in ("maxiterations", "maxiter"):
            raise TypeError(f"fgoalattain takes only the option MaxIterations here, not {name!r}.")
        search = search.replace(final_steps=validation.check_integer(name, count, 0))
    return search


def read_handles(option: str, value: object, known: Mapping[str, object]) -> list[Handle]:
    """Read an option that takes one function or a list of them."""
    if drop_empty(value) is None:
        return []
    if isinstance(value, list | tuple) and all(
        isinstance(v, str | list | tuple) or callable(v) for v in value
    ):
        return [read_handle(option, one, known) for one in value]
    return [read_handle(option, value, known)]


def make_builtin(option: str, chosen: Handle) -> UserFunction:
    """Make the engine's operator for a built-in name.

    Its parameters are traced, so they never recompile.
    """
    builtin = BUILTINS[option][chosen.function]
    values: dict[str, float | np.ndarray] = dict(
        zip(builtin.parameters, builtin.defaults, strict=False)
    )
    for label, value in zip(builtin.parameters, chosen.parameters, strict=False):
        if drop_empty(value) is not None:
            values[label] = validation.read_vector(label, value)
    if "size" in values:
        return _make_tournament(int(values["size"]))
    return Partial(builtin.operator, **values)


@functools.cache
def _make_tournament(size: int) -> Partial:
    """Make a tournament selection of a fixed size, once, so that its compiled loop is reused."""
    return Partial(functools.partial(ops.tournament, size=size))
