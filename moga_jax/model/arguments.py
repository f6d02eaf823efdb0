"""Reading a problem's variables, bounds, integers and linear constraints as flat arrays."""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np

from moga_jax.backend import AnyArray, NumericInput, PyTree
from moga_jax.model import bounds, layout, limits, stacking, tables, validation
from moga_jax.model.categories import Categorical
from moga_jax.model.copies import copy_data
from moga_jax.model.labels import Columns
from moga_jax.model.layout import Layout, Variable
from moga_jax.model.linear_input import clean_rows, without_void_rows
from moga_jax.model.space import Kinds
from moga_jax.model.variables import Grid, is_wide, range_of


def space_fields(
    n_var: int | None,
    variables: PyTree,
    lb: PyTree,
    ub: PyTree,
    A: PyTree,
    b: PyTree,
    A_eq: PyTree,
    b_eq: PyTree,
    integers: PyTree,
    dtype: np.dtype,
    host: bool,
) -> dict[str, object]:
    """The fields of a `Problem` that follow from these of its arguments."""
    if n_var is not None:
        n_var = validation.whole("n_var", n_var, 1, static=True)
        limits.refuse_past(limits.VARIABLES, n_var, "n_var is {}", "Lower it.")
    written = {"variables": variables, "n_var": n_var, "lb": lb, "ub": ub, "integers": integers}
    copied = isinstance(variables, layout.Layout)
    variables = layout.layout_of(variables, lb, ub)
    if variables is not None and variables.forms and written["variables"] is None:
        raise TypeError("lb and ub hold numbers. Pass Real, Integer and the like as variables=.")
    typed = variables.variables() if variables is not None and variables.forms else []
    lb, ub = (tables.as_series(side) for side in (lb, ub))
    columns = Columns(next(filter(None, map(tables.labels_of, (lb, ub, A, A_eq))), None))
    if variables is not None:
        if n_var not in (None, variables.size):
            raise ValueError(f"n_var is {n_var}, but variables holds {variables.size} numbers.")
        n_var, columns = (
            variables.size,
            Columns(variables.labels(), variables.reordered and not copied),
        )
    lb, ub = (
        _flat(variables, "lb", lb, columns),
        _flat(variables, "ub", ub, columns),
    )
    if variables is not None and isinstance(integers, Mapping):
        integers = variables.flatten("integers", integers)
    else:
        integers = columns.selected("integers", integers)
    b, b_eq = tables.in_row_order("b", b, A), tables.in_row_order("b_eq", b_eq, A_eq)
    A, A_eq = columns.arranged("A", A, 0), columns.arranged("A_eq", A_eq, 0)
    chosen, kinds = validation.selection("integers", integers), _kinds(typed)
    if variables is not None and typed and not copied:
        lb, ub = _typed_bounds(variables, written["variables"], lb, ub)
    if typed and not host:
        _refuse_untraceable(typed, dtype)
    # Bounds that are alike for all variables are checked once, so a huge n_var costs nothing.
    alike = (
        bool(n_var) and not chosen and all(side is None or np.isscalar(side) for side in (lb, ub))
    )
    low, high, size = bounds.clean_bounds(lb, ub, 1 if alike else n_var)
    given = {"n_var": n_var, "lb": _as_given(lb, low), "ub": _as_given(ub, high)}
    whole = validation.mask("integers", chosen, size, "variables")
    if kinds:
        whole[list(kinds.discrete)] = True
    counts = whole & ~np.isin(np.arange(size), kinds.stepped) if kinds else whole
    bounds.refuse_tiny(low, high, kinds.log if kinds else (), columns.labels, dtype)
    low, high = bounds.round_inward(*bounds.tighten(low, high, counts, dtype), dtype)
    if alike and n_var:
        low, high, size = np.broadcast_to(low, n_var), np.broadcast_to(high, n_var), n_var
    rows = clean_rows(("A", "b"), A, b, size, dtype) | clean_rows(
        ("A_eq", "b_eq"), A_eq, b_eq, size, dtype
    )
    for name in ("A", "A_eq"):
        if kinds:
            _refuse_sums(kinds, columns.labels or (), name, rows[name])
    return {
        "_given": given | rows,
        "_typed": copy_data(written) if typed and not copied else None,
        "n_var": size,
        "variables": variables,
        "labels": columns.labels,
        "kinds": kinds,
        "steps": _steps(typed, high, dtype),
        "lb": low,
        "ub": high,
        "integers": tuple(np.flatnonzero(whole).tolist()),
    } | {
        name: None if a is None else validation.cast(a, dtype)
        for name, a in without_void_rows(rows).items()
    }


def _as_given(side: PyTree, clean: AnyArray) -> object:
    return clean if np.ndim(side) else side


def _flat(layout: Layout | None, name: str, value: PyTree, columns: Columns) -> PyTree:
    """`value` as it would be given for plain variables."""
    table, shape = tables.read(value), getattr(value, "shape", None)
    if layout is None or value is None or shape == (layout.size,) or (table and table.ordered):
        return columns.arranged(name, value)
    try:
        return layout.flatten(name, value)
    except ValueError as error:
        if table is None:
            raise
        try:
            return columns.arranged(name, value)
        except ValueError as other:
            error.add_note(str(other))
        raise


def _typed_bounds(
    layout: Layout, written: PyTree, lb: NumericInput, ub: NumericInput
) -> list[AnyArray]:
    """The flat bounds: from each variable's type, and from `lb` and `ub` for those without one."""
    leaves = layout.tree.flatten_up_to(written)
    ends = {i: range_of(leaves[i])[:2] for i, _ in layout.forms}
    if (lb is not None or ub is not None) and len(ends) + len(layout.constants) == len(leaves):
        raise ValueError("Each variable has its bounds in its type, so leave lb and ub out.")
    xp, sides = jnp if validation.is_traced(ends, lb, ub) else np, []
    for side, plain in enumerate(bounds.clean_bounds(lb, ub, layout.size)[:2]):
        parts = [
            xp.broadcast_to(ends[i][side] * 1.0, v.shape).ravel() if v.form else v.block(plain)
            for i, v in enumerate(layout.variables())
        ]
        sides.append(xp.concatenate(parts))
    return sides


def _kinds(variables: list[Variable]) -> Kinds | None:
    def parts(kind: object) -> list[range]:
        return [v.columns for v in variables if kind in (type(v.form), v.form)]

    single = (tuple(j for p in parts(k) for j in p) for k in ("log", Grid, "integer", Categorical))
    kinds = Kinds._make((*single, tuple((p.start, p.stop) for p in parts("permutation"))))
    return kinds if any(kinds) else None


def _steps(variables: list[Variable], ub: AnyArray, dtype: np.dtype) -> np.ndarray | None:
    """Each column's step, or 1 for one that has none."""
    if not (grids := [(v, v.form) for v in variables if isinstance(v.form, Grid)]):
        return None
    steps = np.ones(len(ub), dtype)
    for variable, (low, step, _) in grids:
        steps[variable.columns] = step
        largest = 0 if validation.is_traced(ub) else np.abs(variable.block(ub)).max()
        if step < 16 * np.finfo(dtype).eps * max(abs(low), largest):
            raise ValueError(
                f"step={step} of {variable.name} is too fine for {dtype} over its range. Use "
                'dtype="float64", or leave step out.'
            )
    return steps


def _refuse_untraceable(variables: list[Variable], dtype: np.dtype) -> None:
    for name, table in (
        (v.name, v.form.table) for v in variables if isinstance(v.form, Categorical)
    ):
        if not stacking.is_numeric(table):
            raise TypeError(
                f"The categories of {name} are not numbers or pytrees of one structure, which JAX "
                'needs. Give a dict from labels to numbers, such as {"oak": 0.75, "ash": 0.68}, '
                "or pass host=True."
            )
        for column in jax.tree.leaves(table):
            if (loss := _loss(column, dtype)) is not None:
                raise ValueError(f"A category of {name} {loss}")


def _loss(column: AnyArray, dtype: np.dtype) -> str | None:
    if dtype != np.float32 or not isinstance(column, np.ndarray):
        return None
    if is_wide(column):
        lost = column[column.astype(dtype).astype(object) != column.astype(object)]
        remedy = 'Pass dtype="float64" to Problem.'
        return f"holds {lost[0]}, which float32 would round. {remedy}" if lost.size else None
    sizes = np.abs(column).max(tuple(range(1, column.ndim)), initial=0)
    sizes = sizes[(sizes > 0) & (sizes < np.inf)]
    ends = (sizes.min(), sizes.max()) if sizes.size and sizes.dtype.kind == "f" else ()
    return next(filter(None, (validation.lost_in(end, dtype) for end in ends)), None)


def _refuse_sums(
    kinds: Kinds, labels: tuple[object, ...], name: str, matrix: AnyArray | None
) -> None:
    if matrix is not None and not validation.is_traced(matrix):
        for j in (j for j in kinds.unordered if matrix[:, j].any()):
            raise ValueError(
                f"{name} uses {labels[j]}, but a category or a permutation has no size to add up. "
                "State that constraint as ineq or eq."
            )
