"""Calling the user's functions, and checking what they return."""

import re
from collections.abc import Mapping
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from moga_jax.backend import AnyArray, Key, PyTree, UserFunction, index_check
from moga_jax.kernels import prng
from moga_jax.model import Problem, Scores, State, frames, limits, tables
from moga_jax.model.functions import takes_key
from moga_jax.model.layout import name_entries
from moga_jax.model.objectives import name_objectives, read_named_table
from moga_jax.model.problem import resolve_maximize
from moga_jax.model.state import Names

_UNTRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)
_CAST = (
    "x holds floats, even for integer variables. To use one as an index, cast it: "
    "`jnp.asarray(table)[x[0].astype(int)]`, or `table[int(x[0])]` with host=True. An Integer in "
    "variables= needs no cast."
)


_LOOK_UP = "To look an Integer up in a table, make that a JAX array: `jnp.asarray(table)[n]`."


class Untraceable(TypeError):
    """The function cannot be traced, because it needs real arrays and not JAX's tracers."""


class Answer(NamedTuple):
    """All that the problem's functions return, for one point or with a row for each of several."""

    scores: Scores
    aux: PyTree = None
    names: Names | None = None
    constraint_names: Names | None = None  # of the inequalities and then the equalities


def select_functions(problem: Problem, objectives: bool = True) -> dict[str, UserFunction]:
    """Return the functions to call, by field of `Scores`.

    Without `objectives`, `fun` is left out unless it is the only one.
    """
    functions = {n: getattr(problem, n) for n in ("ineq", "eq") if getattr(problem, n) is not None}
    return {"f": problem.fun} | functions if objectives or not functions else functions


def unflatten_points(problem: Problem, x: AnyArray) -> PyTree:
    """Turn flat points, (..., n), into the form that the user's functions take."""
    return x if problem.variables is None else problem.variables.unflatten(x, problem.host)


def list_keyed_functions(problem: Problem, objectives: bool = True) -> list[str]:
    """Return the fields of those functions to call that take a random key."""
    functions = select_functions(problem, objectives) if problem.stochastic else {}
    return [name for name, f in functions.items() if name == "f" or takes_key(f, problem.args)]


def derive_noise_key(state: State, number: AnyArray | None = None) -> Key | None:
    """Return the random key for the points from evaluation `number` on, by default the next.

    Return None if the function takes no key.
    """
    if state.noise is None:
        return None
    return prng.fold_in(state.noise.key, state.evaluations if number is None else number)


def evaluate(
    problem: Problem, x: AnyArray, objectives: bool = True, key: Key | None = None
) -> Scores:
    """Return the objectives and constraints at each row of `x`, for functions that JAX can
    trace."""
    return call_functions(problem, x, key, objectives).scores


def evaluate_constraints(problem: Problem, x: AnyArray) -> Scores:
    """Return the constraints at each row of `x`, and the objectives only if one function gives
    both."""
    return evaluate(problem, x, objectives=False)


def call_functions(
    problem: Problem, x: AnyArray, key: Key | None = None, objectives: bool = True
) -> Answer:
    """Call traceable functions on each row of `x`, and return their checked scores and extra
    outputs.

    Without a key, a stochastic function gets the same one in every call.
    """
    data, with_key = (
        () if problem.args is None else (problem.args,),
        list_keyed_functions(problem, objectives),
    )

    def call_one_function(function: UserFunction, *arguments: object) -> object:
        """Call one of the user's functions, and add the remedy to any error."""
        try:
            with index_check.check_indices():
                return _call_keeping_key_order(function, arguments)
        except Exception as error:
            if not _needs_real_arrays(error):
                add_remedy(problem, error)
                raise
            hint = _LOOK_UP if problem.kinds else _CAST
            raise Untraceable(
                f"JAX cannot trace {getattr(function, '__name__', function)!r}: it uses NumPy, "
                "`math`, `if` or item assignment on x. Write it with jax.numpy, or pass host=True "
                "to Problem to run it as ordinary Python." + f" {hint}" * bool(problem.integers)
            ) from error

    def call_all_functions(x: AnyArray, key: Key | None) -> Answer:
        """Call the problem's functions on one point or block, and read what they return."""
        answers = {
            name: call_one_function(
                function, unflatten_points(problem, x), *data, *[key] * (name in with_key)
            )
            for name, function in select_functions(problem, objectives).items()
        }
        return read_answer(problem, answers, len(x) if problem.vectorized else None, jnp)

    if problem.stochastic and key is None:
        key = jax.random.key(0)
    if problem.vectorized:
        return call_all_functions(x, key)
    return jax.vmap(call_all_functions)(x, None if key is None else prng.split(key, len(x)))


def _call_keeping_key_order(function: UserFunction, arguments: tuple[object, ...]) -> object:
    """Call a function so that a returned dict keeps its order, by unwrapping any `jax.jit` around
    it."""
    found = function(*arguments)
    first = found[0] if isinstance(found, tuple) and found else found
    if isinstance(first, dict) and hasattr(function, "lower") and hasattr(function, "__wrapped__"):
        return _call_keeping_key_order(function.__wrapped__, arguments)
    return found


def add_remedy(problem: Problem, error: BaseException) -> None:
    """Add the likely remedy to an error from the user's function."""
    text, n = str(error), problem.n_var
    if isinstance(error, IndexError | TypeError) and re.search(
        "ind(ex|ices).*integer|only integers", text, re.I
    ):
        error.add_note(_CAST)
    elif problem.host and problem.variables and problem.variables.domains and "list" in text:
        error.add_note(
            "A typed variable with a shape is a list here. np.asarray makes it an array."
        )
    elif re.search(rf"out of bounds.* size {n}\b|values to unpack", text):
        error.add_note(f"This problem has {n} variables, counted from 0.")


def _needs_real_arrays(error: BaseException | None) -> bool:
    """Tell whether an error, or one of its causes, comes from using a tracer as a real array."""
    while error is not None:
        if isinstance(error, _UNTRACEABLE) or "JAX arrays are immutable" in str(error):
            return True
        error = error.__cause__ or error.__context__
    return False


def read_answer(
    problem: Problem,
    answers: dict[str, object],
    rows: int | None,
    xp: ModuleType,
    dtype: np.dtype | None = None,
) -> Answer:
    """Check what the functions returned for one point, or for `rows` points, and make arrays of it.

    `xp` is NumPy or `jax.numpy`.
    """
    parts, dtype = dict[str, PyTree](), problem.dtype if dtype is None else dtype
    aux, labels = None, dict[str, Names]()
    for name, found in answers.items():
        if name == "f" and problem.has_aux:
            found, aux = _split_aux(found, rows, xp)
        if found is None:
            raise TypeError(
                f"{'fun' if name == 'f' else name} returned None. It must return its values."
            )
        given = {name: found}
        if isinstance(found, Scores):
            given = {field: part for field, part in found._asdict().items() if part is not None}
        if given.keys() & parts.keys() or (name == "f" and len(given) > 1 and len(answers) > 1):
            raise ValueError("Constraints come both in a Scores and from ineq or eq. Use one way.")
        parts |= given
    if "f" in parts and isinstance(parts["f"], list | tuple | Mapping) and rows is None:
        _refuse_many_objectives(len(parts["f"]))  # before each of them is traced
    for field, values in parts.items():
        if xp is np and _is_labelled(values) and (table := read_named_table(values)):
            values = table.columns
        if isinstance(values, Mapping):
            parts[field], labels[field] = _read_named_values(field, values, rows, dtype, xp)
    scores = Scores(*[_read_values(n, parts.get(n), rows, dtype, xp) for n in Scores._fields])
    names, others = labels.pop("f", None), None
    if labels:
        widths = ((n, getattr(scores, n).shape[-1]) for n in ("ineq", "eq"))
        others = Names(name for n, w in widths for name in labels.get(n) or name_entries(n, (w,)))
    if "f" in answers:
        if scores.f.shape[-1] == 0:
            raise ValueError("fun returned no values. It must return one for each objective.")
        _refuse_many_objectives(scores.f.shape[-1])
        names = _choose_objective_names(problem, names, scores.f.shape[-1])
    return Answer(scores, aux, names, others)


def _is_labelled(values: object) -> bool:
    """Tell whether a returned value is a Series or a DataFrame."""
    is_plain = type(values) in (tuple, list, np.ndarray)
    return not is_plain and (frames.is_pandas(values) or frames.is_frame(values))


def _refuse_many_objectives(count: int) -> None:
    """Raise an error if there are more objectives than the limit."""
    remedy = "Sum or average the values that belong together."
    limits.check_size(limits.OBJECTIVES, count, "fun returns {} objectives", remedy)


def _choose_objective_names(problem: Problem, own: Names | None, count: int) -> Names | None:
    """Return the objectives' names: the function's `own`, or else those in a table of their
    scores."""
    names = own or problem.headings
    if names and len(names) != count:
        raise ValueError(
            f"initial_scores has the columns {tables.format_labels(names)}, but fun returns "
            f"{count} "
            "objectives without names. Return a dict, or pass only their columns, in their order."
        )
    if problem.maximize:
        # This refuses an index past the objectives.
        resolve_maximize(problem, names).space.make_signs(count)
    return names


def _split_aux(found: object, rows: int | None, xp: ModuleType) -> tuple[object, object]:
    """Split what `fun` returned under `has_aux` into its objectives and its checked extra
    outputs."""
    if not isinstance(found, tuple | list) or len(found) != 2:
        what = f"{len(found)} values" if isinstance(found, tuple | list) else type(found).__name__
        raise TypeError(
            f"With has_aux=True, fun must return a pair, (objectives, aux), but it returned {what}."
        )
    for path, leaf in jax.tree.leaves_with_path(found[1]) if xp is jnp or rows else ():
        name = f"aux{jax.tree_util.keystr(path)}"
        if xp is jnp and not isinstance(leaf, jax.Array | np.ndarray | np.number | int | float):
            raise TypeError(
                f"{name} is a {type(leaf).__name__}, but a compiled function returns only numbers "
                "and arrays. Pass host=True to return anything."
            )
        if rows and xp is jnp and np.shape(leaf)[:1] != (rows,):
            raise ValueError(f"With vectorized=True, {name} must have a row for each point.")
    return found[0], found[1]


def _read_named_values(
    field: str, values: Mapping[object, object], rows: int | None, dtype: np.dtype, xp: ModuleType
) -> tuple[AnyArray | None, Names]:
    """Concatenate the values of a returned dict in the order written, and return them with their
    names."""
    if (
        xp is np
        and rows is None
        and all(isinstance(v, float | np.floating) for v in values.values())
    ):
        return np.array([*values.values()], dtype), name_objectives((key, 1) for key in values)
    parts = [_read_values(field, value, rows, dtype, xp) for value in values.values()]
    names = name_objectives(zip(values, (part.shape[-1] for part in parts), strict=True))
    return xp.concatenate(parts, -1) if parts else None, names


def _read_values(
    field: str, answer: object, rows: int | None, dtype: np.dtype, xp: ModuleType
) -> AnyArray:
    """Turn what a function returned into a vector, or with `rows` into a (rows, values) matrix."""
    name = "fun" if field == "f" else field
    if answer is None or (isinstance(answer, list | tuple) and not answer):
        return xp.zeros((0,) if rows is None else (rows, 0), dtype)
    if rows is None:
        pieces = answer if isinstance(answer, list | tuple) else [answer]
        if xp is np and all(isinstance(piece, float | np.floating) for piece in pieces):
            return np.array(pieces, dtype)  # the usual answer of a host function, quickly
        vectors = [
            _flatten_vector(name, _read_numbers(name, piece, xp)).astype(dtype) for piece in pieces
        ]
        nested = len(pieces) in (2, 3) and (
            (len(vectors[0]) > 1 and isinstance(pieces[0], list | tuple))
            or min(len(vectors[0]), len(vectors[1])) > 1
        )
        if field == "f" and nested:
            raise ValueError(
                f"fun returned {len(pieces)} groups of values, so all {sum(map(len, vectors))} "
                "would count as objectives. If some are constraints, return moga_jax.Scores(f, "
                "ineq=..., eq=...). If not, join them into one list."
            )
        return vectors[0] if len(vectors) == 1 else xp.concatenate(vectors)
    values = _read_numbers(name, answer, xp)
    if values.size == 0 or values.shape == (rows,):
        values = values.reshape(rows, values.size // rows)
    if values.ndim != 2 or len(values) != rows:
        what = "objectives" if field == "f" else "constraints"
        raise ValueError(
            f"With vectorized=True, {name} must return shape ({rows}, {what}), a row for each of "
            f"the {rows} points, but it returned {values.shape}. Stack the columns with axis=1."
        )
    return values.astype(dtype)


def _read_numbers(name: str, value: object, xp: ModuleType) -> AnyArray:
    """Turn a returned value into an array of real numbers, or raise an error that says why not."""
    try:
        values = xp.asarray(frames.fill_masked(value))
    except (TypeError, ValueError):
        values = None
    if values is not None and values.dtype == bool and name != "fun":
        raise TypeError(
            f"{name} returned True or False, but a constraint must be a number: at most 0 when met "
            "for ineq, and 0 for eq. Write `x[0] - 0.15`, not `x[0] <= 0.15`."
        )
    if values is not None and values.dtype.kind == "c" and not (xp is np and values.imag.any()):
        values = xp.where(values.imag == 0, values.real, np.nan)
    if values is None or not (values.dtype.kind in "biuf" or values.dtype == jnp.bfloat16):
        extra = " For extra outputs, pass has_aux=True." * isinstance(value, Mapping | str)
        raise TypeError(f"{name} must return real numbers, but it returned {value!r}.{extra}")
    return values


def _flatten_vector(name: str, values: AnyArray) -> AnyArray:
    """Flatten a row or a column into a vector, or raise an error for a matrix."""
    if sum(length > 1 for length in values.shape) > 1:
        raise ValueError(
            f"{name} must return a vector for one point, but it returned shape {values.shape}. "
            "If it takes many points at once, pass vectorized=True."
        )
    return values.ravel()
