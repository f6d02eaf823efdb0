"""Calling the operators. Each gets its positional arguments, and whatever else it names."""

import inspect
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from moga_jax import bounds, operators, validation
from moga_jax.operators import draws
from moga_jax.options import Options, changed_settings
from moga_jax.problem import Problem
from moga_jax.state import State
from moga_jax.xla import stored, take

# For each role: the default operator and its positional arguments.
_ROLES: dict[str, tuple[Callable[..., Any], tuple[str, ...]]] = {
    "creation": (operators.uniform_creation, ("key", "count")),
    "selection": (operators.tournament, ("key", "count")),
    "crossover": (operators.sbx, ("key", "first", "second")),
    "mutation": (operators.polynomial_mutation, ("key", "x")),
}
_RATES = ("crossover_rate", "crossover_index", "mutation_rate", "mutation_index")
_ALWAYS = ("lb", "ub", "low", "high", "problem", "options", *_RATES)
_FROM_STATE = ("rank", "distance", "generation", "state")


def _operator(options: Options, role: str) -> Callable[..., Any]:
    return getattr(options, role) or _ROLES[role][0]


def _wanted(options: Options, role: str) -> list[str]:
    """The names that an operator asks for."""
    operator, positional = _operator(options, role), _ROLES[role][1]
    offered = _ALWAYS if role == "creation" else _ALWAYS + _FROM_STATE
    signature = inspect.signature(operator)
    try:
        taken = signature.bind_partial(*positional).arguments
    except TypeError:
        raise TypeError(
            f"{role} must take ({', '.join(positional)}, ...), not {signature}."
        ) from None
    # What the user has bound with a partial stays as they bound it.
    inner = getattr(getattr(operator, "func", None), "fun", None)
    bound = getattr(operator, "keywords", {}) | getattr(inner, "keywords", {})
    wanted = []
    for name, parameter in signature.parameters.items():
        if name in taken or name in bound or parameter.kind == parameter.VAR_POSITIONAL:
            continue
        if parameter.kind == parameter.VAR_KEYWORD:
            wanted += [other for other in offered if other not in (*bound, *signature.parameters)]
        elif name in offered:
            wanted.append(name)
        elif parameter.default is parameter.empty:
            raise TypeError(
                f"{role} takes ({', '.join(positional)}) and then asks for {name!r}, which is not "
                f"on offer. {validation.suggestion(name, offered)}"
            )
    return wanted


def check_operators(options: Options) -> None:
    """Refuse an operator that cannot be called, and a rate that no operator would read."""
    if all(getattr(options, role) is None for role in _ROLES):
        return
    read = {name for role in _ROLES for name in _wanted(options, role)}
    for name, value in changed_settings(options).items():
        if name in _RATES and isinstance(value, float) and not read & {name, "options"}:
            raise ValueError(
                f"{name} is set, but no operator takes an argument of that name. "
                "Leave it out, or add the argument to your operator."
            )


def _call(role: str, problem: Problem, options: Options, state: Any, *positional: Any) -> Any:
    low, high = bounds.finite_range(problem.lb, problem.ub, options.initial_range)
    offer = {"lb": problem.lb, "ub": problem.ub, "low": low, "high": high}
    offer |= {"problem": problem, "options": options} | {n: getattr(options, n) for n in _RATES}
    if state is not None:
        offer |= {name: getattr(state, name, state) for name in _FROM_STATE}
    return _operator(options, role)(*positional, **{n: offer[n] for n in _wanted(options, role)})


def _shaped(role: str, value: Any, shape: tuple[int, ...], dtype: Any) -> Array:
    value = jnp.asarray(value)
    if value.shape != shape:
        raise ValueError(f"{role} must return shape {shape}, but it returned {value.shape}.")
    return value.astype(dtype)


def repair(problem: Problem, x: Array) -> Array:
    """The nearest allowed points, so that no operator can hand the user's function a bad one."""
    return jnp.fmin(jnp.fmax(x, problem.lb[None]), problem.ub[None])


def create(problem: Problem, options: Options, key: Array) -> Array:
    """The first population: the user's rows, then new ones."""
    given = options.initial_population
    rows = [] if given is None else [given]
    if count := options.population_size - sum(map(len, rows)):
        made = _call("creation", problem, options, None, key, count)
        rows.append(_shaped("creation", made, (count, problem.n_var), problem.dtype))
    return repair(problem, jnp.concatenate(rows))


def breed(problem: Problem, options: Options, state: State, key: Array) -> Array:
    """One child for each member: selection, crossover and mutation."""
    select_key, cross_key, mutate_key = draws.streams(key, 3)
    size, pairs = len(state.x), (len(state.x) + 1) // 2
    chosen = _call("selection", problem, options, state, select_key, 2 * pairs)
    chosen = stored(jnp.clip(_shaped("selection", chosen, (2 * pairs,), np.int32), 0, size - 1))
    first, second = take(state.x, chosen[:pairs]), take(state.x, chosen[pairs:])
    siblings = _call("crossover", problem, options, state, cross_key, first, second)
    if not isinstance(siblings, tuple | list) or len(siblings) != 2:
        raise ValueError(f"crossover must return two arrays of children, each {first.shape}.")
    x = jnp.concatenate([_shaped("crossover", s, first.shape, problem.dtype) for s in siblings])
    x = x[:size] if options.crossover is None else repair(problem, x[:size])
    x = _shaped(
        "mutation", _call("mutation", problem, options, state, mutate_key, x), x.shape, x.dtype
    )
    return x if options.mutation is None else repair(problem, x)
