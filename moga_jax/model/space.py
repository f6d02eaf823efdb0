"""Reading a problem's variables, bounds, integers and linear constraints as flat arrays."""

from collections.abc import Mapping

import numpy as np

from moga_jax.backend import Numbers, PyTree
from moga_jax.model import bounds, layout, limits, tables, validation
from moga_jax.model.kinds import kinds_of, refuse_sums, refuse_untraceable, steps_of
from moga_jax.model.labels import Columns
from moga_jax.model.linear_input import clean_rows


def fields(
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
    typed = variables is not None and bool(variables.forms)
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
        layout.flat(variables, "lb", lb, columns),
        layout.flat(variables, "ub", ub, columns),
    )
    if variables is not None and isinstance(integers, Mapping):
        integers = variables.flatten("integers", integers)
    else:
        integers = columns.selected("integers", integers)
    b, b_eq = tables.in_row_order("b", b, A), tables.in_row_order("b_eq", b_eq, A_eq)
    A, A_eq = columns.arranged("A", A, 0), columns.arranged("A_eq", A_eq, 0)
    chosen, kinds = validation.selection("integers", integers), kinds_of(variables)
    if typed and not copied:
        lb, ub = layout.typed_bounds(variables, written["variables"], lb, ub)
    if typed and not host:
        refuse_untraceable(variables, dtype)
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
            refuse_sums(kinds, columns.labels or (), name, rows[name])
    return {
        "_given": given | rows,
        "_typed": written if typed and not copied else None,
        "n_var": size,
        "variables": variables,
        "labels": columns.labels,
        "kinds": kinds,
        "steps": steps_of(variables, high, dtype) if typed else None,
        "lb": low,
        "ub": high,
        "integers": tuple(np.flatnonzero(whole).tolist()),
    } | {name: None if a is None else validation.cast(a, dtype) for name, a in rows.items()}


def _as_given(side: PyTree, clean: Numbers) -> object:
    return clean if np.ndim(side) else side
