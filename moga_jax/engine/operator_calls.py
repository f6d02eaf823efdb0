"""Calling an operator: it gets its positional arguments, and whatever else it asks for by name."""

import functools
import inspect

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike
from numpy.typing import ArrayLike

from moga_jax import operators
from moga_jax.backend import AnyArray, Array0d, Key, PerVariable, Points, PyTree, UserFunction
from moga_jax.constraints import repair
from moga_jax.evaluation.programs import refuse_frozen_noise
from moga_jax.kernels import breeding
from moga_jax.model import Problem, Settings, Space, State, bounds, is_traced, validation
from moga_jax.operators.hosted import runs_on_host

# The operators that each part of a generation calls.
CREATING, BREEDING, SURVIVING = ("creation",), ("selection", "crossover", "mutation"), ("crowding",)
_RATES = ("crossover_rate", "crossover_index", "mutation_rate", "mutation_index", "bits")
_ALWAYS = ("lb", "ub", "low", "high", "integers", "options", *_RATES)
_FROM_STATE = ("rank", "distance", "generation", "step")
_WITH_STATE = (*_ALWAYS, *_FROM_STATE, "state")
# For each role: its positional arguments, and the names on offer.
_ROLES = {
    "creation": (("key", "count"), (*_ALWAYS, "repair", "violation", "anchors")),
    "selection": (("key", "count"), _WITH_STATE),
    "crossover": (("key", "first", "second"), (*_WITH_STATE, "parents")),
    "mutation": (("key", "x"), (*_WITH_STATE, "parents", "zoom")),
    "crowding": (("x", "f", "rank"), _ALWAYS),
}
_DEFAULTS: dict[str, UserFunction] = {
    "creation": operators.uniform_creation,
    "selection": operators.shuffled_tournament,
    "crossover": operators.sbx,
    "mutation": operators.polynomial_mutation,
}
# These approach a bound, but never reach it.
_NEVER_REACH_BOUNDS = (operators.sbx, operators.polynomial_mutation)
# These take the size of their steps from `low` and `high`.
_SCALED_BY_RANGE = (
    operators.polynomial_mutation,
    operators.adaptive_mutation,
    operators.basis_mutation,
    operators.power_mutation,
)


def _get_operator(space: Space, options: Settings, role: str) -> UserFunction:
    """Return the user's operator for a role, such as "mutation", or else the default one."""
    if role == "creation" and options.creation is None and space.has_linear:
        return operators.feasible_creation
    return getattr(options, role) or _DEFAULTS[role]


def list_wanted_arguments(space: Space, options: Settings, role: str) -> tuple[str, ...]:
    """Return the names of the keyword arguments that the operator in this role asks for."""
    if role == "crowding" and options.crowding is None:
        return ()
    operator = _get_operator(space, options, role)
    # What the user has bound with a partial stays as they bound it.
    function, skipped = operator, 0
    bound: set[str] = set()
    while isinstance(function := getattr(function, "fun", function), functools.partial):
        bound, skipped = bound | set(function.keywords), skipped + len(function.args)
        function = function.func
    return _match_signature(role, function, frozenset(bound), skipped)


def _match_signature(
    role: str, function: UserFunction, bound: frozenset[str], skipped: int
) -> tuple[str, ...]:
    """Match an operator's signature to the names on offer, or raise an error for an unknown one.

    The first `skipped` arguments, and the keywords `bound`, are set by a partial.
    """
    positional, offered = _ROLES[role]
    signature = inspect.signature(function)
    try:
        taken = signature.bind_partial(*[None] * skipped, *positional, **dict.fromkeys(bound))
    except TypeError as error:
        raise TypeError(
            f"{role} must take ({', '.join(positional)}, ...), not {signature}: {error}."
        ) from None
    names = []
    for name, parameter in signature.parameters.items():
        if parameter.kind == parameter.VAR_KEYWORD:
            names += [other for other in offered if other not in (*bound, *signature.parameters)]
        elif name in taken.arguments or parameter.kind == parameter.VAR_POSITIONAL:
            continue
        elif name in offered:
            names.append(name)
        elif parameter.default is parameter.empty:
            raise TypeError(
                f"{role} takes ({', '.join(positional)}) and then asks for {name!r}, which is not "
                f"on offer. {validation.suggest_name(name, offered)}"
            )
    return tuple(names)


def check_operators(space: Space, options: Settings) -> None:
    """Raise an error for an operator that cannot be called, or a rate that no operator reads."""
    _check_permutations(space, options)
    read = {name for role in _ROLES for name in list_wanted_arguments(space, options, role)}
    if space.kinds and space.kinds.unordered:
        read |= {"crossover_rate", "mutation_rate"}
    for name, value in (options.chosen or {}).items():
        if name in _RATES and isinstance(value, int | float) and name not in read:
            raise ValueError(
                f"{name} is set, but no operator takes an argument of that name. "
                "Leave it out, or use an operator or an algorithm that takes it."
            )


def _check_permutations(space: Space, options: Settings) -> None:
    """Raise an error if only some of the operators keep a row a permutation, or the bounds do
    not."""
    creation, crossover = (getattr(o, "func", None) for o in (options.creation, options.crossover))
    if (
        creation is not operators.permutation_creation
        and crossover is not operators.order_crossover
    ):
        return
    needs = {
        "creation=operators.permutation_creation": creation
        or options.given_rows == options.population_size,
        "crossover=operators.order_crossover": crossover or _is_zero(options.crossover_rate),
        "mutation=operators.inversion_mutation": options.mutation
        or _is_zero(options.mutation_rate),
    }
    if missing := [setting for setting, met in needs.items() if not met]:
        raise ValueError(
            f"The default operators do not keep a row a permutation. Set {' and '.join(missing)}."
        )
    last = space.n_var - 1
    if not is_traced(space.lb, space.ub) and (space.lb.max() > 0 or space.ub.min() < last):
        raise ValueError(
            f"A permutation holds the numbers 0 to {last}, but lb and ub do not allow them all. "
            f"Set lb=0 and ub={last}."
        )


def _is_zero(rate: Array0d) -> bool:
    """Tell whether a rate is 0, or is traced and so may be."""
    return is_traced(rate) or bool(rate == 0)


def needs_python(problem: Problem, options: Settings, *roles: str) -> bool:
    """Tell whether an operator in one of these roles cannot be traced.

    The problem's functions have the role "evaluation".
    """
    if problem.host and "evaluation" in roles:
        return True
    if (
        problem.host
        and "creation" in roles
        and "violation" in list_wanted_arguments(problem.space, options, "creation")
    ):
        return True
    return any(runs_on_host(getattr(options, role, None)) for role in roles)


def get_population(state: State) -> breeding.Population:
    """Return the parts of a state that breeding reads, without gradients: children come of
    chance."""
    parts = (getattr(state, name) for name in breeding.Population._fields)
    return breeding.Population._make(lax.stop_gradient(tuple(parts)))


def _encode_limits(
    space: Space, options: Settings, operator: UserFunction, state: State | None
) -> dict[str, PerVariable]:
    """Return the `lb`, `ub`, `low` and `high` that an operator gets, in its encoding."""
    lb, ub = repair.get_search_box(space)
    low, high = bounds.choose_initial_range(lb, ub, options.initial_range)
    function = getattr(operator, "func", operator)
    if state is not None and function in _SCALED_BY_RANGE:
        low, high = breeding.adapt_mutation_range(
            get_population(state), breeding.MutationRange(lb, ub, low, high)
        )
    lb, ub, low, high = (jnp.asarray(space.encode(side)) for side in (lb, ub, low, high))
    if space.has_linear and function in _NEVER_REACH_BOUNDS:
        # Repair follows anyway. A child that overshoots lands exactly on a face or a corner.
        beyond = jnp.where(space.integer_mask, 0, (high - low) / 2)
        lb, ub = lb - beyond, ub + beyond
    limits = {"lb": lb, "ub": ub, "low": low, "high": high}
    if not space.integers:
        return limits
    # Half a unit more at each end gives the end values the same share as the others.
    half = (space.integer_mask / 2).astype(space.dtype)
    return {
        name: side + (half if name in ("ub", "high") else -half) for name, side in limits.items()
    }


def call_operator(
    role: str, space: Space, options: Settings, *positional: object, **offer: PyTree
) -> PyTree:
    """Call the operator in `role` with the keyword arguments that it asks for.

    `offer` holds `state`, `parents` and `violation`, where there are any. The operator's points and
    limits are encoded.
    """
    operator, names = (
        _get_operator(space, options, role),
        list_wanted_arguments(space, options, role),
    )

    def repair_encoded(key: Key, *rows: Points) -> AnyArray:
        found = repair.repair(space, key, *(space.decode(jnp.asarray(z)) for z in rows))
        return space.encode(found)

    if {"lb", "ub", "low", "high"}.intersection(names):
        offer |= _encode_limits(space, options, operator, offer.get("state"))
    if "state" in offer:
        offer |= {name: getattr(offer["state"], name) for name in _FROM_STATE}
        offer["state"] = offer["state"]._replace(x=space.encode(offer["state"].x))
    if "zoom" in names:
        box = (jnp.asarray(space.encode(side)) for side in repair.get_search_box(space))
        offer["zoom"] = breeding.zoom_mutation_range(
            get_population(offer["state"]), *lax.stop_gradient((*box,))
        )
    if (anchors := space.region and space.region.anchors) is not None and space.kinds:
        anchors = jnp.asarray(space.encode(space.from_steps(anchors)))
    offer |= {name: getattr(options, name) for name in _RATES} | {
        "options": options,
        "integers": space.integer_mask if space.integers else None,
        "repair": repair_encoded if space.kinds else functools.partial(repair.repair, space),
        "anchors": anchors,
    }

    def run_operator() -> object:
        return operator(*positional, **{name: offer[name] for name in names})

    def trace() -> PyTree:
        """Trace the operator's call to a jaxpr."""
        return jax.make_jaxpr(lambda: jax.tree.leaves(run_operator()))()

    ours = str(getattr(getattr(operator, "func", operator), "__module__", "")).startswith(
        "moga_jax."
    )
    if not ours and not runs_on_host(operator) and is_traced(positional):
        refuse_frozen_noise(trace, trace)
    return run_operator()


def check_shape(role: str, value: ArrayLike, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """Convert an operator's result to `dtype`, or raise an error if it has another shape."""
    if np.shape(value) != shape:
        raise ValueError(f"{role} must return shape {shape}, but it returned {np.shape(value)}.")
    return jnp.asarray(value).astype(dtype)
