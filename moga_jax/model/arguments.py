"""Reading a problem's variables, bounds, integers and linear constraints into flat arrays."""

import math
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from moga_jax.backend import AnyArray, NumericInput, PyTree
from moga_jax.model import bounds, layout, limits, stacking, tables, validation
from moga_jax.model.categories import Categorical
from moga_jax.model.copies import copy_data
from moga_jax.model.layout import Layout, Variable
from moga_jax.model.space import Kinds
from moga_jax.model.variable_names import VariableNames
from moga_jax.model.variables import Grid, exceeds_int32, get_bounds_and_shape


def read_search_space(
    n_var: int | None,
    variables: object,
    lb: PyTree,
    ub: PyTree,
    A: object,
    b: object,
    A_eq: object,
    b_eq: object,
    integers: object,
    dtype: np.dtype,
    host: bool,
) -> dict[str, object]:
    """Check the arguments of `Problem` that describe the search space, and return its fields."""
    if n_var is not None:
        n_var = validation.check_integer("n_var", n_var, 1, static=True)
        limits.check_size(limits.VARIABLES, n_var, "n_var is {}", "Lower it.")
    written = {"variables": variables, "n_var": n_var, "lb": lb, "ub": ub, "integers": integers}
    copied = isinstance(variables, layout.Layout)
    variables = layout.read_layout(variables, lb, ub)
    if variables is not None and variables.domains and written["variables"] is None:
        raise TypeError("lb and ub hold numbers. Pass Real, Integer and the like as variables=.")
    typed = variables.list_variables() if variables is not None and variables.domains else []
    lb, ub = (tables.squeeze_to_series(side) for side in (lb, ub))
    columns = VariableNames(
        next(filter(None, map(tables.get_frame_labels, (lb, ub, A, A_eq))), None)
    )
    if variables is not None:
        if n_var not in (None, variables.size):
            raise ValueError(f"n_var is {n_var}, but variables holds {variables.size} numbers.")
        n_var, columns = (
            variables.size,
            VariableNames(variables.name_columns(), variables.reordered and not copied),
        )
    lb, ub = (
        _flatten_bound(variables, "lb", lb, columns),
        _flatten_bound(variables, "ub", ub, columns),
    )
    if variables is not None and isinstance(integers, Mapping):
        integers = variables.flatten("integers", integers)
    else:
        integers = columns.select("integers", integers)
    b, b_eq = tables.align_rows("b", b, A), tables.align_rows("b_eq", b_eq, A_eq)
    A, A_eq = columns.arrange("A", A, 0), columns.arrange("A_eq", A_eq, 0)
    chosen, kinds = validation.read_selection("integers", integers), _group_by_kind(typed)
    if variables is not None and typed and not copied:
        lb, ub = _collect_typed_bounds(variables, written["variables"], lb, ub)
    if typed and not host:
        _refuse_untraceable(typed, dtype)
    # Bounds that are alike for all variables are checked once, so a huge n_var costs nothing.
    alike = (
        bool(n_var) and not chosen and all(side is None or np.isscalar(side) for side in (lb, ub))
    )
    low, high, size = bounds.read_bounds(lb, ub, 1 if alike else n_var)
    given = {"n_var": n_var, "lb": _keep_scalar_bound(lb, low), "ub": _keep_scalar_bound(ub, high)}
    is_integer = validation.make_mask("integers", chosen, size, "variables")
    if kinds:
        is_integer[list(kinds.discrete)] = True
    counts = is_integer & ~np.isin(np.arange(size), kinds.stepped) if kinds else is_integer
    bounds.refuse_tiny(low, high, kinds.log if kinds else (), columns.labels, dtype)
    low, high = bounds.round_inward(*bounds.tighten_integer_bounds(low, high, counts, dtype), dtype)
    if alike and n_var:
        low, high, size = np.broadcast_to(low, n_var), np.broadcast_to(high, n_var), n_var
    rows = read_linear_constraints(("A", "b"), A, b, size, dtype) | read_linear_constraints(
        ("A_eq", "b_eq"), A_eq, b_eq, size, dtype
    )
    for name in ("A", "A_eq"):
        if kinds:
            _refuse_unordered_terms(kinds, columns.labels or (), name, rows[name])
    return {
        "_given": given | rows,
        "_typed": copy_data(written) if typed and not copied else None,
        "n_var": size,
        "variables": variables,
        "labels": columns.labels,
        "kinds": kinds,
        "steps": _collect_steps(typed, high, dtype),
        "lb": low,
        "ub": high,
        "integers": tuple(np.flatnonzero(is_integer).tolist()),
    } | {
        name: None if a is None else validation.cast(a, dtype)
        for name, a in neutralise_unbounded_rows(rows).items()
    }


def _keep_scalar_bound(side: PyTree, clean: AnyArray) -> object:
    """Return a scalar bound as the user wrote it, and any other as its checked vector."""
    return clean if np.ndim(side) else side


def _flatten_bound(
    layout: Layout | None, name: str, value: object, columns: VariableNames
) -> object:
    """Turn a bound given by name or as a pytree into one in the flat order of the variables."""
    table, shape = tables.read_table(value), getattr(value, "shape", None)
    if layout is None or value is None or shape == (layout.size,) or (table and table.ordered):
        return columns.arrange(name, value)
    try:
        return layout.flatten(name, value)
    except ValueError as error:
        if table is None:
            raise
        try:
            return columns.arrange(name, value)
        except ValueError as other:
            error.add_note(str(other))
        raise


def _collect_typed_bounds(
    layout: Layout, written: object, lb: NumericInput, ub: NumericInput
) -> list[AnyArray]:
    """Return (n_var,) lower and upper bounds, from each variable's type or else `lb` and `ub`."""
    leaves = layout.tree.flatten_up_to(written)
    ends = {i: get_bounds_and_shape(leaves[i])[:2] for i, _ in layout.domains}
    if (lb is not None or ub is not None) and len(ends) + len(layout.constants) == len(leaves):
        raise ValueError("Each variable has its bounds in its type, so leave lb and ub out.")
    xp, sides = jnp if validation.is_traced(ends, lb, ub) else np, []
    for side, plain in enumerate(bounds.read_bounds(lb, ub, layout.size)[:2]):
        parts = [
            xp.broadcast_to(ends[i][side] * 1.0, v.shape).ravel()
            if v.domain
            else v.get_columns(plain)
            for i, v in enumerate(layout.list_variables())
        ]
        sides.append(xp.concatenate(parts))
    return sides


def _group_by_kind(variables: list[Variable]) -> Kinds | None:
    """List the columns of each kind of typed variable, or return None if all are plain reals."""

    def find_columns(kind: object) -> list[range]:
        return [v.columns for v in variables if kind in (type(v.domain), v.domain)]

    single = (
        tuple(j for p in find_columns(k) for j in p) for k in ("log", Grid, "integer", Categorical)
    )
    kinds = Kinds._make((*single, tuple((p.start, p.stop) for p in find_columns("permutation"))))
    return kinds if any(kinds) else None


def _collect_steps(variables: list[Variable], ub: AnyArray, dtype: np.dtype) -> np.ndarray | None:
    """Return (n_var,) step sizes, with 1 where there is no step, or None if no variable has one."""
    if not (grids := [(v, v.domain) for v in variables if isinstance(v.domain, Grid)]):
        return None
    steps = np.ones(len(ub), dtype)
    for variable, (low, step, _) in grids:
        steps[variable.columns] = step
        largest = 0 if validation.is_traced(ub) else np.abs(variable.get_columns(ub)).max()
        if step < 16 * np.finfo(dtype).eps * max(abs(low), largest):
            raise ValueError(
                f"step={step} of {variable.name} is too fine for {dtype} over its range. Use "
                'dtype="float64", or leave step out.'
            )
    return steps


def _refuse_untraceable(variables: list[Variable], dtype: np.dtype) -> None:
    """Raise an error for categories that a compiled function could not be given."""
    for name, table in (
        (v.name, v.domain.table) for v in variables if isinstance(v.domain, Categorical)
    ):
        if not stacking.is_numeric(table):
            raise TypeError(
                f"The categories of {name} are not numbers or pytrees of one structure, which JAX "
                'needs. Give a dict from labels to numbers, such as {"oak": 0.75, "ash": 0.68}, '
                "or pass host=True."
            )
        for column in jax.tree.leaves(table):
            if (loss := _describe_precision_loss(column, dtype)) is not None:
                raise ValueError(f"A category of {name} {loss}")


def _describe_precision_loss(column: AnyArray, dtype: np.dtype) -> str | None:
    """Describe what float32 would lose of the categories' values, or return None if nothing."""
    if dtype != np.float32 or not isinstance(column, np.ndarray):
        return None
    if exceeds_int32(column):
        lost = column[column.astype(dtype).astype(object) != column.astype(object)]
        remedy = 'Pass dtype="float64" to Problem.'
        return f"holds {lost[0]}, which float32 would round. {remedy}" if lost.size else None
    sizes = np.abs(column).max(tuple(range(1, column.ndim)), initial=0)
    sizes = sizes[(sizes > 0) & (sizes < np.inf)]
    ends = (sizes.min(), sizes.max()) if sizes.size and sizes.dtype.kind == "f" else ()
    return next(filter(None, (validation.describe_range_loss(end, dtype) for end in ends)), None)


def _refuse_unordered_terms(
    kinds: Kinds, labels: tuple[object, ...], name: str, matrix: AnyArray | None
) -> None:
    """Raise an error if a linear constraint uses a category or a permutation."""
    if matrix is not None and not validation.is_traced(matrix):
        for j in (j for j in kinds.unordered if matrix[:, j].any()):
            raise ValueError(
                f"{name} uses {labels[j]}, but a category or a permutation has no size to add up. "
                "State that constraint as ineq or eq."
            )


def read_linear_constraints(
    names: tuple[str, str], matrix: Any, limit: Any, n_var: int, dtype: np.dtype
) -> dict[str, AnyArray | None]:
    """Check a (rows, n_var) matrix and its (rows,) right-hand side, and return both by name.

    Both are None if there are no rows.
    """
    left, right = names
    if hasattr(matrix, "toarray"):
        what = f"{left}, as a dense matrix of shape {matrix.shape},"
        limits.check_memory(24 * math.prod(matrix.shape), what, "Use fewer rows or variables.")
    matrix = (
        None
        if matrix is None
        else validation.read_array(left, getattr(matrix, "toarray", lambda: matrix)())
    )
    limit = None if limit is None else validation.read_vector(right, limit).reshape(-1)
    missing = [part is None or part.size == 0 for part in (matrix, limit)]
    if all(missing):
        return dict.fromkeys(names)
    if any(missing):
        raise ValueError(f"{left} and {right} go together, but {names[missing[1]]} is missing.")
    if matrix.ndim < 2:
        matrix = matrix.reshape((-1, 1) if n_var == 1 else (1, -1))
    if matrix.shape != (len(limit), n_var):
        raise ValueError(
            f"{left} must have shape ({len(limit)}, {n_var}), a row for each entry of {right} and "
            f"a column for each variable, but has shape {matrix.shape}."
        )
    for name, part in zip(names, (matrix, limit), strict=True):
        if not validation.is_traced(part):
            huge = (np.abs(part) > np.finfo(dtype).max) & ~((part == np.inf) & (name == "b"))
            validation.refuse_entries(
                name, huge, f"is not finite in {dtype}. Scale or drop the row."
            )
    if not validation.is_traced(matrix):
        sizes = np.abs(matrix).max(1)
        tiny = (sizes > 0) & (sizes < np.finfo(dtype).tiny)
        validation.refuse_entries(left, tiny, f"is all 0 in {dtype}. Scale the row up.")
    return {left: matrix, right: limit}


def neutralise_unbounded_rows(rows: dict[str, AnyArray | None]) -> dict[str, AnyArray | None]:
    """Turn each inequality whose limit is inf into 0 <= 1, which keeps the shapes."""
    if (matrix := rows["A"]) is None or (limit := rows["b"]) is None:
        return rows
    xp, void = jnp if validation.is_traced(matrix, limit) else np, limit == np.inf
    return rows | {"A": xp.where(void[:, None], 0, matrix), "b": xp.where(void, 1, limit)}
