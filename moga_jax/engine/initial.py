"""Fitting what the user says of the first population to a problem."""

import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from moga_jax.backend import Numbers, PyTree
from moga_jax.model import Options, Problem, coding, integer_mask, is_traced, starts, validation
from moga_jax.model.options import Start
from moga_jax.model.problem import columns_of
from moga_jax.model.validation import cast
from moga_jax.operators.creation import creation_around


def fitted(problem: Problem, options: Options, start: Start | None) -> dict[str, PyTree]:
    """The options of the first population, as checked arrays. `start` is `structured_start`'s."""
    fields: dict[str, PyTree] = {}
    if problem.has_aux and options.initial_scores is not None:
        raise ValueError("initial_scores lacks the extra outputs of has_aux=True. Leave it out.")
    if start:
        rows = starts.rows_of(problem, start.points, options.population_size)
        rows = fields["initial_population"] = _initial_rows(problem, options, rows)
        if options.creation is None and options.initial_range is None:
            fields |= _around(problem, rows)
    elif options.initial_population is not None:
        rows = _by_label(problem, options, "initial_population")
        fields["initial_population"] = _initial_rows(problem, options, rows)
    if scored_rows(options) > len(fields.get("initial_population", ())):
        raise ValueError(
            f"initial_scores has {scored_rows(options)} rows, more than initial_population. "
            "Give the point that each row belongs to."
        )
    if options.initial_range is not None:
        ends = _by_label(problem, options, "initial_range")
        fields["initial_range"] = _initial_range(problem, ends)
    return fields


def structured_start(problem: Problem, options: Options) -> Start | None:
    rows, table = options.initial_population, options._given.get("initial_population")
    if rows is None or isinstance(rows, Start):
        return rows
    if problem.variables is None:
        return None
    if problem.variables.forms and table is not None:
        return Start(table)
    # A tuple of arrays of one shape looks like rows.
    fits = rows.shape[1:] == problem.variables.shapes[0] and rows.size == problem.n_var
    if fits and len(rows) == len(problem.variables.shapes) > 1 and rows.ndim == 2:
        return Start(problem.variables.tree.unflatten(list(rows)))
    return None


def _around(problem: Problem, rows: Numbers) -> dict[str, PyTree]:
    """The options that create the other members around `rows`, and search at their scale."""
    xp, reach = (
        jnp if is_traced(problem, rows) else np,
        cast(starts.reach(problem, rows), problem.dtype),
    )
    bounded = xp.isfinite(problem.ub - problem.lb)
    ends = (problem.lb, rows.min(0) - 2 * reach), (problem.ub, rows.max(0) + 2 * reach)
    bound = {
        "centres": coding.encoded(problem, rows),
        "redrawn": coding.flags(problem, "categories"),
    }
    return {
        "creation": Partial(creation_around, reach=reach, **bound),
        "initial_range": xp.stack([xp.where(bounded, *pair) for pair in ends]),
    }


def _by_label(problem: Problem, options: Options, name: str) -> Numbers:
    value: PyTree = options._given.get(name, getattr(options, name))
    if name == "initial_range" and np.size(value) == 2:
        return getattr(options, name)
    return validation.array(name, columns_of(problem).arranged(name, value))


def _initial_rows(problem: Problem, options: Options, rows: Numbers) -> Numbers:
    if rows.ndim < 2:
        rows = rows.reshape((-1, 1) if problem.n_var == 1 else (1, -1))
    if rows.shape[1] != problem.n_var or len(rows) > options.population_size:
        raise ValueError(
            f"initial_population must have {problem.n_var} columns, one for each variable, and at "
            f"most {options.population_size} rows, but has shape {rows.shape}."
        )
    if is_traced(rows, problem.lb, problem.ub, problem.A, problem.b, problem.A_eq, problem.b_eq):
        return cast(rows, problem.dtype)
    clipped = np.clip(rows, problem.lb, problem.ub)
    # A row on a bound as the user gave it is inside, though the bound was rounded inward.
    slack = 2 * float(np.finfo(problem.dtype).eps)
    stepped = coding.flags(problem, "stepped")
    faults = {
        "clipped to the bounds": np.abs(rows - clipped) > slack * np.abs(clipped),
        "rounded to whole numbers": integer_mask(problem) & ~stepped & (rows % 1 != 0),
        "rounded to their steps": stepped
        & (coding.in_steps(problem, cast(clipped, problem.dtype)) % 1 != 0),
    }
    for start, end in problem.kinds.permutations if problem.kinds else ():
        for row in np.flatnonzero((np.sort(rows[:, start:end]) != np.arange(end - start)).any(1)):
            raise ValueError(
                f"Row {row} of initial_population has {rows[row, start:end]} for a permutation. "
                f"Give each number from 0 to {end - start - 1} once."
            )
    for matrix, limit, signed in (
        (problem.A, problem.b, np.array),
        (problem.A_eq, problem.b_eq, np.abs),
    ):
        if matrix is not None:
            miss = signed(rows @ matrix.T - limit) / (
                np.abs(rows) @ np.abs(matrix).T + np.abs(limit) + 1e-300
            )
            faults["moved onto the linear constraints"] = faults.get(
                "moved onto the linear constraints", False
            ) | (miss > max(8 * slack, 1e-9)).any(1)
    for remedy, faulty in faults.items():
        if faulty.any():
            row, *column = np.argwhere(faulty)[0]
            where = f"row {row}" + "".join(f", column {j} ({rows[row, j]})" for j in column)
            if row < scored_rows(options):
                raise ValueError(
                    f"initial_population would be {remedy} in {where}, which makes its "
                    "initial_scores wrong. Mend the row, or leave its scores out."
                )
            validation.warn(f"initial_population is {remedy}, first in {where}.")
    return cast(clipped, problem.dtype)


def scored_rows(options: Options) -> int:
    return 0 if options.initial_scores is None else len(options.initial_scores)


def _initial_range(problem: Problem, ends: PyTree) -> Numbers:
    ends = ends.reshape(2, -1)
    if ends.shape[1] not in (1, problem.n_var):
        raise ValueError(
            f"initial_range has {ends.shape[1]} entries at each end, but there are "
            f"{problem.n_var} variables. Give one for each, or one for all."
        )
    if not is_traced(ends, problem.lb, problem.ub):
        ends = cast(ends, problem.dtype)
        apart = ((ends[1] < problem.lb) | (ends[0] > problem.ub)) & (problem.lb < problem.ub)
        validation.refuse_entries(
            "initial_range", apart, "lies outside the bounds. Move it inside."
        )
    return cast(ends, problem.dtype) + np.zeros((2, problem.n_var), problem.dtype)
