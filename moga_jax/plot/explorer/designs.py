"""The points of one run or of many, as the columns that the page reads."""

from collections.abc import Sequence
from typing import Literal, NamedTuple, TypedDict

import numpy as np

from moga_jax.metrics.indicators import is_nondominated
from moga_jax.model import limits, schema, stacking, validation
from moga_jax.results import tables
from moga_jax.results.batch import Batch, Front
from moga_jax.results.result import Result
from moga_jax.results.solution import Solution
from moga_jax.results.study import Study, get_grid

Source = Result | Front | Solution | Study | Sequence[Result]
Role = Literal["objective", "variable", "extra", "run"]
_INFEASIBLE = "No feasible point was found, so these designs are not a Pareto front."
_EXACT = 2**53  # JavaScript rounds larger whole numbers


class Column(TypedDict):
    """One column of the page's table."""

    name: str
    role: Role
    maximized: bool
    values: list[float]  # or indices into `levels`
    levels: list[str] | None


class Designs(TypedDict):
    """All the data that the page shows."""

    columns: list[Column]
    dominated: list[int]  # 1 where another run of the same problem dominates the design
    warning: str


class _Part(NamedTuple):
    """One front of those shown, and the run and problem that it came from."""

    front: Result | Front
    origin: dict[str, np.ndarray | int]  # what tells its run from the others
    problem: str | None = None


def tabulate_designs(source: Source) -> Designs:
    """Collect the points of one run or of many as columns, and mark those that another run
    dominates."""
    parts = [part for part in _list_parts(source) if len(part.front.x)]
    if not parts:
        raise ValueError("result has no points to explore. Its message says why.")
    feasible = [part for part in parts if getattr(part.front, "exitflag", 0) != -2]
    if not feasible:
        validation.warn(_INFEASIBLE)
    parts = feasible or parts
    count = sum(part.front.x.size + part.front.f.size for part in parts)
    remedy = "Pass fewer runs, or runs.merge(size=1000)."
    limits.check_size(limits.EXPLORED, count, "result holds {} values", remedy)

    table, roles = _join_tables(parts)
    objectives = [name for name, role in roles.items() if role == "objective"]
    maximize = parts[0].front.maximize
    f = np.stack([table[name] for name in objectives], 1)
    dominated = _mark_dominated(parts, f * validation.make_signs(maximize, len(objectives)))
    maximized = {objectives[j] for j in maximize}
    columns = [
        _make_column(name, role, name in maximized, table[name]) for name, role in roles.items()
    ]
    return Designs(columns=columns, dominated=dominated, warning="" if feasible else _INFEASIBLE)


def _join_tables(parts: list[_Part]) -> tuple[dict[str, np.ndarray], dict[str, Role]]:
    """Join the parts' columns, and return them with their roles, in the order in which they are
    shown."""
    first, found = (
        parts[0].front,
        [tables.tabulate_points(p.front, p.front.standard_errors) for p in parts],
    )
    if any(table.keys() != found[0].keys() for table in found):
        raise ValueError(
            "These runs have different variables or objectives. Explore one problem at a time, "
            "such as study.select(problem=...)."
        )
    names, start = list(found[0]), len(schema.make_columns(first.outline, first.x[:1]))
    origins = {
        name: _concatenate([np.broadcast_to(p.origin[name], len(p.front.x)) for p in parts])
        for name in parts[0].origin
    }
    table = tables.prepend_columns(
        origins, {name: _concatenate([t[name] for t in found]) for name in names}
    )
    roles: dict[str, Role] = dict.fromkeys(names[start : start + first.f.shape[1]], "objective")
    roles |= dict.fromkeys(names[:start], "variable")
    roles |= {name: "extra" for name in names if name not in roles}
    roles |= {name: "run" for name in table if name not in roles}
    return table, roles


def _mark_dominated(parts: list[_Part], signed: np.ndarray) -> list[int]:
    """Mark the rows of the (points, m) minimised objectives that are dominated within their
    problem."""
    dominated, problems = np.zeros(len(signed), int), [str(part.problem) for part in parts]
    for problem in set(problems):
        rows = np.repeat(np.equal(problems, problem), [len(part.front.x) for part in parts])
        dominated[rows] = ~is_nondominated(signed[rows])
    return dominated.tolist()


def _list_parts(source: Source) -> list[_Part]:
    """List the fronts that a result, batch, study or solution holds."""
    if isinstance(source, Result):
        return [_Part(source, {})]
    if isinstance(source, Front):
        return [_Part(source, {"run": source.run})]
    if isinstance(source, Solution) and np.ndim(source.x) == 2:
        if source.exitflag == -2:
            raise ValueError(f"result has no front to explore. {source.output.message}")
        return [_Part(Front(np.asarray(source.x), source.fval, np.zeros(0), ()), {})]
    if isinstance(source, Study):
        columns, grid = source.table(), get_grid(source)
        axes = [*grid.make_columns(), "seed"]
        origins = [
            {name: columns[name][i : i + 1] for name in axes} for i in range(len(source.runs))
        ]
        problems = columns.get("problem", [None] * len(origins))
        return [*map(_Part, source.runs, origins, problems)]  # type: ignore[arg-type]
    if isinstance(source, Batch | list | tuple) and all(isinstance(r, Result) for r in source):
        return [_Part(run, {"run": i}, str(run.instance)) for i, run in enumerate(source)]
    raise TypeError(
        "result must be a Result, a Batch, a Study or the answer of gamultiobj. Its type is "
        f"{type(source).__name__}."
    )


def _concatenate(pieces: list[np.ndarray]) -> np.ndarray:
    """Concatenate columns, as objects if their kinds of value differ."""
    if len({piece.dtype.kind for piece in pieces}) == 1:
        return np.concatenate(pieces)
    return stacking.make_object_array([cell for piece in pieces for cell in piece.tolist()])


def _make_column(name: str, role: Role, maximized: bool, cells: np.ndarray) -> Column:
    """Make a column of numbers, or of indices into its sorted texts."""
    if cells.dtype == object and all(type(cell) in (int, float) for cell in cells):
        cells = np.array(cells.tolist())
    levels = None
    if cells.dtype.kind == "f":
        values = cells.astype(str).astype(float)  # a float32's own few digits
    elif cells.dtype.kind in "iu" and (np.abs(cells.astype(float)) < _EXACT).all():
        values = cells
    else:
        texts = [str(cell.tolist() if hasattr(cell, "tolist") else cell) for cell in cells]
        codes = {text: code for code, text in enumerate(sorted(set(texts)))}
        levels, values = list(codes), np.array([codes[text] for text in texts])
    return Column(name=name, role=role, maximized=maximized, values=values.tolist(), levels=levels)
