"""Reading points that are given as a table, a pytree or a result, and checking them."""

import math
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np

from moga_jax.backend import AnyArray, PyTree
from moga_jax.model import schema, tables, validation
from moga_jax.model.categories import Categorical
from moga_jax.model.cells import convert_column, refuse_missing_values, stack_columns
from moga_jax.model.layout import Layout, Variable, name_entries
from moga_jax.model.problem import Problem, get_variable_names
from moga_jax.model.state import State
from moga_jax.model.tables import Labels, Table

_LEAST_WEIGHTS = 8  # entries of an array whose size says something of how far to look


def get_variable_labels(problem: Problem) -> Labels:
    """Return the variables' column names, as `Result.table` has them."""
    return problem.labels or tuple(name_entries("x", (problem.n_var,)))


def read_points(name: str, problem: Problem, points: PyTree) -> AnyArray:
    """Read a table, a pytree, a state or a result as flat rows, (points, n_var)."""
    if isinstance(points, State):
        return np.asarray(points.x, float)
    if (result := tables.get_result(points)) is not None:
        if (
            schema.FLAT_SCHEMA in (both := (result.outline, schema.describe_problem(problem)))
            or both[0] == both[1]
        ):
            return np.asarray(result.x, float)
        points = result
    if problem.variables is not None:
        return _flatten_table(
            name, problem.variables, _read_as_table(name, problem.variables, points)
        )
    if (table := tables.read_table(points)) is None:
        raise TypeError(
            f"{name} is a {type(points).__name__}, but the variables are a flat vector. Give rows "
            "of numbers, or pass it to Problem as variables= too."
        )
    if problem.labels or "x[0]" in table.columns:
        rows = tables.read_matrix(name, table, labels := get_variable_labels(problem), "variables")
    elif table.ordered:
        labels = tables.get_data_labels(table)
        rows = stack_columns(name, labels, [table.columns[label] for label in labels])
    else:
        return get_variable_names(problem).arrange(name, points)
    refuse_missing_values(name, rows, labels)
    return rows if rows.ndim == 2 else rows.reshape((-1, 1) if problem.n_var == 1 else (1, -1))


def _read_as_table(name: str, layout: Layout, points: object) -> Table:
    """Read a table, a pytree like the variables or a list of those as a table of the leaves."""

    def split_by_leaf(point: object) -> dict[str, object]:
        return dict(zip(layout.name_leaves(), layout.tree.flatten_up_to(point), strict=True))

    table, fault = tables.read_table(points), None
    if table is None or not (
        table.ordered or (table.rows and not isinstance(points, list | tuple))
    ):
        for reading in (split_by_leaf, lambda rows: [*map(split_by_leaf, rows)]):
            try:
                return tables.read_table(reading(points)) or Table({})
            except (TypeError, ValueError) as error:
                fault = fault or error
            if not isinstance(points, list | tuple):
                break
    if table is None:
        raise ValueError(f"{name} does not have the structure of variables: {fault}")
    return table


def _flatten_table(name: str, layout: Layout, table: Table) -> AnyArray:
    """Turn a table with a column for each leaf or entry into flat rows, (points, n_var)."""
    leaves = [variable for variable in layout.list_variables() if variable.columns]
    # An array that has a column of its own is read whole, since it may hold millions of weights.
    parts = [[n] if n in table.columns else name_entries(n, shape) for n, _, shape, _ in leaves]
    wanted = [label for labels in parts for label in labels]
    columns, blocks = iter(tables.match_columns(name, table, wanted, "variables")), []
    for (leaf, _, shape, domain), labels in zip(leaves, parts, strict=True):
        cells = [next(columns) for _ in labels]
        if isinstance(domain, Categorical):
            cells = [_find_category_indices(f"{name}'s {leaf}", domain, cells[0], table)]
        if labels == [leaf]:
            block = _reshape_leaf(
                name, leaf, shape, convert_column(name, leaf, cells[0]), table.rows
            )
        else:
            block = stack_columns(name, labels, cells).reshape(-1, len(labels))
        refuse_missing_values(name, block, labels)
        blocks.append(block)
    if len(counts := {len(block) for block in blocks} - {1}) > 1:
        raise ValueError(
            f"{name} has {sorted(counts)} values for its variables. Give each as many."
        )
    xp, count = jnp if validation.is_traced(blocks) else np, max(counts, default=1)
    return xp.concatenate([xp.broadcast_to(b, (count, b.shape[1])) for b in blocks], 1)


def _reshape_leaf(
    name: str, leaf: str, shape: tuple[int, ...], values: AnyArray, rows: int | None
) -> AnyArray:
    """Reshape one leaf's values to (points, entries). One number may stand for a whole array."""
    xp, size = jnp if validation.is_traced(values) else np, math.prod(shape)
    if values.ndim == (rows is not None):
        return xp.broadcast_to(values.reshape(-1, 1), (values.size, size))
    if values.shape[1:] not in (shape, (size,)) and (rows is not None or values.shape != shape):
        raise ValueError(
            f"{name}'s {leaf} has shape {values.shape}, but that variable has {shape}."
        )
    return values.reshape(-1, size)


def _find_category_indices(name: str, domain: Categorical, given: PyTree, table: Table) -> object:
    """Return the index of one category, or of each in a column of them."""
    if table.rows is not None:
        return [domain.find_index(f"{name} in row {i}", one) for i, one in enumerate(given)]
    try:
        return domain.find_index(name, given)
    except ValueError:
        if isinstance(given, list) or (np.ndim(given) and not isinstance(given, tuple)):
            return [domain.find_index(name, one) for one in given]
        leaves, tree = jax.tree.flatten(given)
        if not leaves or not all(np.ndim(leaf) for leaf in leaves):
            raise
        return [
            domain.find_index(name, jax.tree.unflatten(tree, row))
            for row in zip(*leaves, strict=True)
        ]


def find_domain_errors(problem: Problem, rows: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    """Yield each rule that `rows` break, such as "bounds", with a (rows, n_var) mask of the
    entries."""
    clipped, stepped = np.clip(rows, problem.lb, problem.ub), problem.space.make_mask("stepped")
    # A row on a bound as the user gave it is inside, though the bound was rounded inward.
    slack = 2 * float(np.finfo(problem.dtype).eps)
    with np.errstate(invalid="ignore"):
        masks = {"bounds": ~(np.abs(rows - clipped) <= slack * np.abs(clipped))}
        if problem.integers:
            steps = problem.space.to_steps(clipped.astype(problem.dtype))
            masks["whole numbers"] = problem.space.integer_mask & ~stepped & (rows % 1 != 0)
            masks["steps"] = stepped & (steps % 1 != 0)
    masks["permutations"] = np.zeros(rows.shape, bool)
    for start, end in problem.space.permutations:
        wrong = (np.sort(rows[:, start:end]) != np.arange(end - start)).any(1, keepdims=True)
        masks["permutations"][:, start:end] = wrong
    return ((rule, mask) for rule, mask in masks.items() if mask.any())


def describe_position(problem: Problem, rows: np.ndarray, mask: np.ndarray) -> str:
    """Name the first row, or row and column, that `mask` selects, for an error message."""
    row, *columns = np.argwhere(mask)[0]
    names = (f"{problem.labels[j]!r}" if problem.labels else j for j in columns)
    cells = (f", column {n} ({rows[row, j]})" for n, j in zip(names, columns, strict=True))
    return f"row {row}{''.join(cells)}"


def estimate_search_radius(problem: Problem, rows: AnyArray) -> AnyArray:
    """Return (n_var,) distances within which to sample around given rows.

    A variable's distance is the root mean square of its values, or inf where its bounds should
    decide. An array of zeros, such as a bias, takes that of all the variables.
    """
    xp = jnp if validation.is_traced(problem, rows) else np
    if problem.variables is None:
        variables = [Variable("", range(j, j + 1), (), None) for j in range(problem.n_var)]
    else:
        variables = [
            variable for variable in problem.variables.list_variables() if variable.columns
        ]
    overall, found = xp.sqrt((rows**2).mean()), []
    for variable in variables:
        size = xp.sqrt((variable.get_columns(rows) ** 2).mean())
        size = xp.where(size > 0, size, xp.where(overall > 0, overall, 1))
        bounded = xp.isfinite(variable.get_columns(problem.ub - problem.lb))
        by_bounds = variable.domain is not None or len(variable.columns) < _LEAST_WEIGHTS
        found.append(xp.where(bounded & by_bounds, np.inf, size))
    return xp.concatenate(found)
