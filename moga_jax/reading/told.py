"""Reading what a user passes to `tell`."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from moga_jax.backend import AnyArray, PyTree
from moga_jax.evaluation.calls import Answer
from moga_jax.model import Problem, Scores, State, frames, objectives, points, tables, validation
from moga_jax.model.cells import refuse_missing_values
from moga_jax.model.functions import refuse_narrowing
from moga_jax.model.problem import get_variable_names

_RULES = {
    "bounds": "is outside the bounds",
    "whole numbers": "is no whole number",
    "steps": "lies between the steps",
    "permutations": "is not part of a permutation",
}


def read_told(
    problem: Problem, state: State, x: object, told: tuple[object, ...], asked: AnyArray | None
) -> tuple[State, Array, Answer]:
    """Check the arguments of `tell`, and return the state, the points and their answer.

    The state gets the objectives' names if it has none.

    `told` holds f, ineq, eq and aux, and `asked` is what `ask` last returned.
    """
    x, f, ineq, eq, aux = tables.drop_blank_rows(x, *told)
    rows = _read_points(problem, state, x, asked)
    f, ineq, eq, aux = (
        _align_with_points(name, part, x, rows)
        for name, part in (("f", f), ("ineq", ineq), ("eq", eq), ("aux", aux))
    )
    if isinstance(state, State):
        variables = (
            points.get_variable_labels(problem) if not state.names and tables.read_table(f) else ()
        )
        f, names = objectives.read_objectives("f", f, state.names, variables)
        state = state._replace(names=names)
    parts = f, _select_constraint_columns("ineq", ineq), _select_constraint_columns("eq", eq)
    scores = (
        _read_scores(problem, name, part) for name, part in zip(Scores._fields, parts, strict=True)
    )
    return state, jnp.asarray(rows, problem.dtype), Answer(Scores(*scores), _read_aux(problem, aux))


def _align_with_points(name: str, value: PyTree, x: object, rows: AnyArray) -> object:
    """Put a table's rows into the order of the points.

    Beside several points, a Series is a column.
    """
    value = tables.align_rows(name, value, x)
    column = tables.is_pandas(value) and value.ndim == 1 and rows.shape[:1] != (1,)
    return value.to_numpy() if column else value


def _read_points(problem: Problem, state: State, x: PyTree, asked: AnyArray | None) -> AnyArray:
    """Read told points as flat rows, and warn of any outside the search space."""
    rows = None if isinstance(x, State) or tables.read_table(x) else _read_plain_rows(x)
    if (
        isinstance(rows, np.ndarray)
        and get_variable_names(problem).reordered
        and not _are_known_rows(rows.astype(problem.dtype), asked, getattr(state, "x", None))
    ):
        get_variable_names(problem).refuse_positional("x", rows)
    rows = points.read_points("x", problem, x) if rows is None else rows
    here = not validation.is_traced(rows, problem.lb, problem.ub) and getattr(
        rows, "is_fully_addressable", True
    )
    if here and rows.shape[1:] == (problem.n_var,):
        values = np.asarray(jax.device_get(rows), np.float64)
        refuse_missing_values("x", values, points.get_variable_labels(problem))
        for rule, mask in points.find_domain_errors(problem, values):
            where = f"x {_RULES[rule]} in {points.describe_position(problem, values, mask)}."
            if rule == "permutations":
                raise ValueError(f"{where} Give each number from 0 up once, or drop the row.")
            validation.warn(f"{where} Such a point is never returned.")
    return rows


def _are_known_rows(rows: np.ndarray, *sources: AnyArray | None) -> bool:
    """Tell whether every row came from `ask` or the state, and so is in the flat order."""
    known = (np.asarray(x) for x in sources if x is not None and not validation.is_traced(x))
    ours = {row.tobytes() for x in known for row in x}
    return all(row.tobytes() in ours for row in np.atleast_2d(rows))


def _read_plain_rows(value: object) -> AnyArray | None:
    """Copy a value into an array of numbers, or return None if it is not one."""
    if isinstance(value, jax.Array):
        return value
    try:
        if validation.is_traced(value):
            return jnp.asarray(value)
        return np.array(frames.fill_masked(value), np.float64)  # JAX would share the user's memory
    except (TypeError, ValueError):
        return None


def _read_scores(problem: Problem, name: str, value: object) -> Array | None:
    """Convert told objectives or constraints to a JAX array of the problem's dtype."""
    if value is not None and (value := _read_plain_rows(value)) is None:
        raise TypeError(f"{name} must be a table, or numbers in rows of equal length.")
    if name == "f":
        objectives.refuse_out_of_range(name, value, problem.dtype)
    return None if value is None else jnp.asarray(value, problem.dtype)


def _select_constraint_columns(name: str, value: object) -> object:
    """Take the constraints from a table: its columns such as `ineq[0]`, or else all of them."""
    if (table := objectives.read_named_table(value)) is None:
        return value
    numbered = [key for key in table.columns if str(key).startswith(f"{name}[")]
    return objectives.stack_named_columns(name, table, numbered or tables.get_data_labels(table))[0]


def _read_aux(problem: Problem, aux: object) -> object:
    """Convert told extra outputs to a pytree of JAX arrays."""
    table = tables.read_table(aux)
    if table and table.rows is not None:
        aux = {key: table.columns[key].tolist() for key in tables.get_data_labels(table)}

    def convert_leaf(path: tuple[object, ...], leaf: object) -> Array:
        """Check that one extra output is numbers, and convert it to a JAX array."""
        name = f"aux{jax.tree_util.keystr(path)}"
        if not validation.is_traced(leaf) and not isinstance(leaf, jax.Array):
            if (leaf := np.array(frames.fill_masked(leaf))).dtype.kind in "OUSMm":
                raise TypeError(f"{name} is not numbers, which is all that a state holds. Drop it.")
            refuse_narrowing(name, leaf, problem.dtype)
        return jnp.asarray(leaf)

    return jax.tree.map_with_path(convert_leaf, aux, is_leaf=lambda part: isinstance(part, list))
