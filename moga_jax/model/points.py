"""Reading points that are given as a table, a pytree or a result, and checking them."""

import math
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np

from moga_jax.backend import AnyArray, PyTree
from moga_jax.model import outline, tables, validation
from moga_jax.model.categories import Categorical
from moga_jax.model.cells import numbers, refuse_gaps, side_by_side
from moga_jax.model.layout import Layout, Variable, entries
from moga_jax.model.problem import Problem, columns_of
from moga_jax.model.state import State
from moga_jax.model.tables import Labels, Table

_LEAST_WEIGHTS = 8  # entries of an array whose size says something of how far to look


def labels_of(problem: Problem) -> Labels:
    """The variables' columns in `Result.table`."""
    return problem.labels or tuple(entries("x", (problem.n_var,)))


def rows_of(name: str, problem: Problem, points: PyTree) -> AnyArray:
    """(points, n_var), from anything but plain rows."""
    if isinstance(points, State):
        return np.asarray(points.x, float)
    if (result := tables.scored(points)) is not None:
        if (
            outline.FLAT in (both := (result.outline, outline.of_problem(problem)))
            or both[0] == both[1]
        ):
            return np.asarray(result.x, float)
        points = result
    if problem.variables is not None:
        return _in_layout(name, problem.variables, _as_table(name, problem.variables, points))
    if (table := tables.read(points)) is None:
        raise TypeError(
            f"{name} is a {type(points).__name__}, but the variables are a flat vector. Give rows "
            "of numbers, or pass it to Problem as variables= too."
        )
    if problem.labels or "x[0]" in table.columns:
        rows = tables.matrix(name, table, labels := labels_of(problem), "variables")
    elif table.ordered:
        labels = tables.own_labels(table)
        rows = side_by_side(name, labels, [table.columns[label] for label in labels])
    else:
        return columns_of(problem).arranged(name, points)
    refuse_gaps(name, rows, labels)
    return rows if rows.ndim == 2 else rows.reshape((-1, 1) if problem.n_var == 1 else (1, -1))


def _as_table(name: str, layout: Layout, points: PyTree) -> Table:
    """A pytree like the variables, or a list of those, has a column for each leaf."""

    def by_leaf(point: PyTree) -> dict[str, PyTree]:
        return dict(zip(layout.names(), layout.tree.flatten_up_to(point), strict=True))

    table, fault = tables.read(points), None
    if table is None or not (
        table.ordered or (table.rows and not isinstance(points, list | tuple))
    ):
        for reading in (by_leaf, lambda rows: [*map(by_leaf, rows)]):
            try:
                return tables.read(reading(points)) or Table({})
            except (TypeError, ValueError) as error:
                fault = fault or error
            if not isinstance(points, list | tuple):
                break
    if table is None:
        raise ValueError(f"{name} does not have the structure of variables: {fault}")
    return table


def _in_layout(name: str, layout: Layout, table: Table) -> AnyArray:
    leaves = [variable for variable in layout.variables() if variable.columns]
    # An array that has a column of its own is read whole, since it may hold millions of weights.
    parts = [[n] if n in table.columns else entries(n, shape) for n, _, shape, _ in leaves]
    wanted = [label for labels in parts for label in labels]
    columns, blocks = iter(tables.matched(name, table, wanted, "variables")), []
    for (leaf, _, shape, form), labels in zip(leaves, parts, strict=True):
        cells = [next(columns) for _ in labels]
        if isinstance(form, Categorical):
            cells = [_places(f"{name}'s {leaf}", form, cells[0], table)]
        if labels == [leaf]:
            block = _block(name, leaf, shape, numbers(name, leaf, cells[0]), table.rows)
        else:
            block = side_by_side(name, labels, cells).reshape(-1, len(labels))
        refuse_gaps(name, block, labels)
        blocks.append(block)
    if len(counts := {len(block) for block in blocks} - {1}) > 1:
        raise ValueError(
            f"{name} has {sorted(counts)} values for its variables. Give each as many."
        )
    xp, count = jnp if validation.is_traced(blocks) else np, max(counts, default=1)
    return xp.concatenate([xp.broadcast_to(b, (count, b.shape[1])) for b in blocks], 1)


def _block(
    name: str, leaf: str, shape: tuple[int, ...], values: AnyArray, rows: int | None
) -> AnyArray:
    """(points, entries). One number may stand for a whole array."""
    xp, size = jnp if validation.is_traced(values) else np, math.prod(shape)
    if values.ndim == (rows is not None):
        return xp.broadcast_to(values.reshape(-1, 1), (values.size, size))
    if values.shape[1:] not in (shape, (size,)) and (rows is not None or values.shape != shape):
        raise ValueError(
            f"{name}'s {leaf} has shape {values.shape}, but that variable has {shape}."
        )
    return values.reshape(-1, size)


def _places(name: str, form: Categorical, given: PyTree, table: Table) -> PyTree:
    """Of one category, or of a column of them."""
    if table.rows is not None:
        return [form.place(f"{name} in row {i}", one) for i, one in enumerate(given)]
    try:
        return form.place(name, given)
    except ValueError:
        if isinstance(given, list) or (np.ndim(given) and not isinstance(given, tuple)):
            return [form.place(name, one) for one in given]
        leaves, tree = jax.tree.flatten(given)
        if not leaves or not all(np.ndim(leaf) for leaf in leaves):
            raise
        return [
            form.place(name, jax.tree.unflatten(tree, row)) for row in zip(*leaves, strict=True)
        ]


def faults(problem: Problem, rows: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    """Each rule for single variables that some `rows` break, with the mask of those entries."""
    clipped, stepped = np.clip(rows, problem.lb, problem.ub), problem.space.mask("stepped")
    # A row on a bound as the user gave it is inside, though the bound was rounded inward.
    slack = 2 * float(np.finfo(problem.dtype).eps)
    with np.errstate(invalid="ignore"):
        masks = {"bounds": ~(np.abs(rows - clipped) <= slack * np.abs(clipped))}
        if problem.integers:
            steps = problem.space.in_steps(clipped.astype(problem.dtype))
            masks["whole numbers"] = problem.space.whole & ~stepped & (rows % 1 != 0)
            masks["steps"] = stepped & (steps % 1 != 0)
    masks["permutations"] = np.zeros(rows.shape, bool)
    for start, end in problem.space.permutations:
        wrong = (np.sort(rows[:, start:end]) != np.arange(end - start)).any(1, keepdims=True)
        masks["permutations"][:, start:end] = wrong
    return ((rule, mask) for rule, mask in masks.items() if mask.any())


def place_of(problem: Problem, rows: np.ndarray, mask: np.ndarray) -> str:
    """The first flagged row or entry, in words."""
    row, *columns = np.argwhere(mask)[0]
    names = (f"{problem.labels[j]!r}" if problem.labels else j for j in columns)
    cells = (f", column {n} ({rows[row, j]})" for n, j in zip(names, columns, strict=True))
    return f"row {row}{''.join(cells)}"


def reach(problem: Problem, rows: AnyArray) -> AnyArray:
    """How far from `rows` to look in each variable: as far as its values are large. It is inf for
    one whose bounds should decide. An array of zeros, such as a bias, goes by the others."""
    xp = jnp if validation.is_traced(problem, rows) else np
    if problem.variables is None:
        variables = [Variable("", range(j, j + 1), (), None) for j in range(problem.n_var)]
    else:
        variables = [variable for variable in problem.variables.variables() if variable.columns]
    overall, found = xp.sqrt((rows**2).mean()), []
    for variable in variables:
        size = xp.sqrt((variable.block(rows) ** 2).mean())
        size = xp.where(size > 0, size, xp.where(overall > 0, overall, 1))
        bounded = xp.isfinite(variable.block(problem.ub - problem.lb))
        by_bounds = variable.form is not None or len(variable.columns) < _LEAST_WEIGHTS
        found.append(xp.where(bounded & by_bounds, np.inf, size))
    return xp.concatenate(found)
