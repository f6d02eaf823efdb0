"""Starting points that are given as a pytree, by name or as a result."""

import math
from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np

from moga_jax.backend import Numbers, PyTree
from moga_jax.model import outline, validation
from moga_jax.model.layout import Layout, entries
from moga_jax.model.problem import Problem, columns_of
from moga_jax.model.variables import Categorical

_NAME = "initial_population"
_LEAST_WEIGHTS = 8  # entries of an array whose size says something of how far to look


def rows_of(problem: Problem, points: PyTree, most: int) -> Numbers:
    """(points, n_var). Of a result with more than `most` points, an even share is taken."""
    points = points.merge() if type(points).__name__ == "Batch" else points
    if hasattr(points, "maximize") or hasattr(points, "stall"):
        x, theirs = np.asarray(points.x, float), getattr(points, "outline", "null")
        if not len(x):
            raise ValueError(f"{_NAME} is a result without points. Leave it out.")
        x = x[np.linspace(0, len(x) - 1, min(len(x), most)).round().astype(int)]
        if "null" in (theirs, ours := outline.of_problem(problem)) or theirs == ours:
            return x
        points = outline.columns(theirs, x)
    if problem.variables is not None:
        return _in_layout(problem.variables, points)
    if isinstance(points, Mapping) and all(np.ndim(column) for column in points.values()):
        points = [dict(zip(points, row, strict=True)) for row in zip(*points.values(), strict=True)]
    if isinstance(points, Mapping | list):
        known = set(problem.labels or ())
        for point in points if isinstance(points, list) else [points]:
            if isinstance(point, Mapping) and (missing := known - point.keys()):
                raise ValueError(f"{_NAME} lacks {missing.pop()!r}. Give every variable.")
        return validation.array(_NAME, columns_of(problem).arranged(_NAME, points, np.nan))
    raise TypeError(
        f"{_NAME} is a {type(points).__name__}, but the variables are a flat vector. Give rows of "
        "numbers, or pass it to Problem as variables= too."
    )


def _in_layout(layout: Layout, points: PyTree) -> Numbers:
    xp = jnp if validation.is_traced(points) else np
    try:
        leaves = layout.tree.flatten_up_to(points)
    except (TypeError, ValueError) as error:
        if isinstance(points, list | tuple) and points:
            return xp.concatenate([_in_layout(layout, point) for point in points])
        if not hasattr(points, "keys"):
            raise ValueError(f"{_NAME} does not have the structure of variables: {error}") from None
        leaves = [*map(lambda *leaf: _by_name(points, *leaf), layout.names(), layout.shapes)]
    forms, blocks = dict(layout.forms), []
    for i, (name, shape) in enumerate(zip(layout.names(), layout.shapes, strict=True)):
        if not math.prod(shape):
            continue
        name, form = f"{_NAME}'s {name}", forms.get(i)
        given = _places(name, form, leaves[i]) if isinstance(form, Categorical) else leaves[i]
        if getattr(getattr(given, "dtype", None), "kind", "") == "O":
            given = list(given)
        block = validation.array(name, given)
        if block.shape != shape and block.shape[1:] != shape and block.ndim:
            raise ValueError(f"{name} has shape {block.shape}, but that variable has {shape}.")
        block = (block if block.ndim else xp.broadcast_to(block, shape)).reshape(
            -1, math.prod(shape)
        )
        blocks.append(block)
    counts = {len(block) for block in blocks}
    if len(counts - {1}) > 1:
        raise ValueError(
            f"{_NAME} has {sorted(counts)} values for its variables. Give each as many."
        )
    return xp.concatenate([xp.broadcast_to(b, (max(counts), b.shape[1])) for b in blocks], 1)


def _by_name(table: PyTree, name: str, shape: tuple[int, ...]) -> PyTree:
    """One variable from columns like those of `Result.table`, among which may be others."""
    if name in table or not math.prod(shape):
        return table.get(name)
    if not all(entry in table for entry in entries(name, shape)):
        raise ValueError(
            f"{_NAME} lacks {name!r}; it has {', '.join(map(str, list(table.keys())[:8]))}. Give "
            "every variable."
        )
    columns = np.stack([table[entry] for entry in entries(name, shape)], -1)
    return columns.reshape(*columns.shape[:-1], *shape)


def _places(name: str, form: Categorical, given: PyTree) -> PyTree:
    """Of one category, or of a column of them."""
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


def reach(problem: Problem, rows: Numbers) -> Numbers:
    """How far from `rows` to look in each variable: as far as its values are large. It is inf for
    one whose bounds should decide. An array of zeros, such as a bias, goes by the others."""
    xp, layout = jnp if validation.is_traced(problem, rows) else np, problem.variables
    parts = [range(j, j + 1) for j in range(problem.n_var)] if layout is None else layout.columns()
    typed, overall = dict(layout.forms if layout else ()), xp.sqrt((rows**2).mean())
    found = []
    for i, part in ((i, part) for i, part in enumerate(parts) if part):
        size = xp.sqrt((rows[:, part.start : part.stop] ** 2).mean())
        size = xp.where(size > 0, size, xp.where(overall > 0, overall, 1))
        bounded = xp.isfinite((problem.ub - problem.lb)[part.start : part.stop])
        found.append(xp.where(bounded & (i in typed or len(part) < _LEAST_WEIGHTS), np.inf, size))
    return xp.concatenate(found)
