"""What to optimise."""

import inspect
import re
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from typing import Any, NamedTuple, Self

import jax
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from moga_jax.backend import Function, Given, Indices, Numbers, PyTree
from moga_jax.model import bounds, labels, layout, validation
from moga_jax.model.kinds import Kinds, kinds_of, refuse_sums, refuse_untraceable, steps_of
from moga_jax.model.labels import Columns, Labels
from moga_jax.model.linear_input import clean_rows
from moga_jax.model.record import Record, unchecked

MOST_VARIABLES = 500_000_000


class Region(NamedTuple):
    """The feasible region of the linear constraints. A stepped variable is counted in steps."""

    lb: Array  # (n,) the bounds, narrowed to the feasible region
    ub: Array
    anchors: Array  # (points, n) feasible points, for when repair fails


class Problem(Record):
    """Objectives, variables and constraints. An immutable pytree whose numbers are all traced.

    Args:
        fun: `fun(x)`, or `fun(x, args)` when `args` is given, returns the objective values. A dict
            names them.
        n_var: The number of variables. It follows from `lb` or `ub` when one is a vector.
        variables: What the functions get in place of a flat vector: a pytree of `Real`, `Integer`,
            `Categorical` and `Permutation`, or of arrays, such as a model. A bound that is a dict
            implies one.
        lb: Lower bounds, one number or one for each variable. None or -inf is no bound.
        ub: Upper bounds, likewise.
        A: With `b`, the linear inequalities `A @ x <= b`. Every evaluated point meets them.
        b: One limit for each row of `A`.
        A_eq: With `b_eq`, the linear equalities `A_eq @ x == b_eq`, likewise.
        b_eq: One value for each row of `A_eq`.
        ineq: Called like `fun`. A point is feasible where every value is at most 0.
        eq: Called like `fun`. A point is feasible where every value is 0, within the tolerance.
        integers: The variables that are whole numbers, as names, 0-based indices or a mask.
        maximize: The objectives to maximise, as names, 0-based indices or a boolean mask.
        args: A pytree of data for the functions. New values never recompile.
        vectorized: The functions take (rows, n_var) and return (rows, values).
        host: The functions are ordinary Python. They get NumPy arrays and are never traced.
        parallel: For a host function, True evaluates on a process for each core. It may also be
            a number of processes, or any `concurrent.futures.Executor`.
        on_error: For a host function, "raise" ends the run at an exception or a dead worker.
            "continue" counts that evaluation as failed, like one that gave NaN.
        dtype: "float32" or "float64". The default is JAX's default float.
        has_aux: `fun` returns `(objectives, aux)`, and `Result.aux` has each point's `aux`.
        stochastic: `fun` is noisy. It gets a JAX key as its last argument, or with `host=True` a
            NumPy generator. `ineq` and `eq` get the same one if they ask for it.

    >>> Problem(lambda x: (x[0], 1 - x[0] * x[1]), lb=0, ub=[1, 2]).n_var
    2
    """

    _static = (
        *("fun", "n_var", "variables", "ineq", "eq", "integers", "maximize"),
        *("vectorized", "host", "parallel", "on_error", "dtype", "has_aux", "stochastic"),
    )
    _implied = ("kinds",)
    _traced = ("lb", "ub", "A", "b", "A_eq", "b_eq", "args")
    _derived = ("region", "steps")

    fun: Function
    n_var: int
    variables: layout.Layout | None
    lb: Array
    ub: Array
    A: Array
    b: Array
    A_eq: Array
    b_eq: Array
    ineq: Function | None
    eq: Function | None
    integers: tuple[int, ...]
    maximize: tuple[Any, ...]  # indices, a mask, or names until the function has shown its own
    args: PyTree
    vectorized: bool
    host: bool
    parallel: bool | int | Executor
    on_error: str
    dtype: np.dtype
    has_aux: bool = False
    stochastic: bool = False
    kinds: Kinds | None = None
    steps: Array | None = None  # (n,) where a variable has one
    region: Region | None = None
    labels: Labels | None = None  # the variables' names; compiled code does not get them
    ledger: Any = None  # an `evaluation.ledger.Ledger`, in the driver's copy of a host problem
    _typed: dict[str, object] | None = None  # the arguments that typed variables add to

    def __init__(
        self,
        fun: Function,
        *,
        n_var: int | None = None,
        variables: PyTree = None,
        lb: PyTree = None,
        ub: PyTree = None,
        A: PyTree = None,
        b: PyTree = None,
        A_eq: PyTree = None,
        b_eq: PyTree = None,
        ineq: Function | None = None,
        eq: Function | None = None,
        integers: PyTree = (),
        maximize: Indices | str | Sequence[str] = (),
        args: PyTree = None,
        vectorized: bool = False,
        host: bool = False,
        parallel: bool | int | Executor = False,
        on_error: str = "raise",
        dtype: DTypeLike | None = None,
        has_aux: bool = False,
        stochastic: bool = False,
        **unknown: object,
    ) -> None:
        validation.check_names("Problem", unknown, self._static + self._traced)
        if n_var is not None:
            n_var = validation.whole("n_var", n_var, 1, static=True)
        if n_var is not None and n_var > MOST_VARIABLES:
            raise ValueError(f"n_var is {n_var:,}, but the limit is {MOST_VARIABLES:,}. Lower it.")
        written = {"variables": variables, "n_var": n_var, "lb": lb, "ub": ub, "integers": integers}
        copied = isinstance(variables, layout.Layout)
        variables = layout.layout_of(variables, lb, ub)
        if variables is not None and variables.forms and written["variables"] is None:
            raise TypeError(
                "lb and ub hold numbers. Pass Real, Integer and the like as variables=."
            )
        typed = variables is not None and bool(variables.forms)
        tables = (labels.of_table(table) for table in (lb, ub, A, A_eq))
        columns = Columns(next(filter(None, tables), None))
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
        b, b_eq = labels.by_rows(A, b), labels.by_rows(A_eq, b_eq)
        A, A_eq = columns.arranged("A", A, 0), columns.arranged("A_eq", A_eq, 0)
        dtype, host = _float_type(dtype), validation.flag("host", host)
        chosen, kinds = validation.selection("integers", integers), kinds_of(variables)
        if typed and not copied:
            lb, ub = layout.typed_bounds(variables, written["variables"], lb, ub)
        if typed and not host:
            refuse_untraceable(variables)
        # Bounds that are alike for all variables are checked once, so a huge n_var costs nothing.
        alike = (
            bool(n_var)
            and not chosen
            and all(side is None or np.isscalar(side) for side in (lb, ub))
        )
        low, high, size = bounds.clean_bounds(lb, ub, 1 if alike else n_var)
        given = {"n_var": n_var, "lb": _as_given(lb, low), "ub": _as_given(ub, high)}
        whole = validation.mask("integers", chosen, size, "variables")
        if kinds:
            whole[list(kinds.discrete)] = True
        counts = whole & ~np.isin(np.arange(size), kinds.stepped) if kinds else whole
        low, high = bounds.round_inward(*bounds.tighten(low, high, counts, dtype), dtype)
        if alike and n_var:
            low, high, size = np.broadcast_to(low, n_var), np.broadcast_to(high, n_var), n_var
        rows = clean_rows(("A", "b"), A, b, size, dtype) | clean_rows(
            ("A_eq", "b_eq"), A_eq, b_eq, size, dtype
        )
        for name in ("A", "A_eq"):
            if kinds:
                refuse_sums(kinds, columns.labels or (), name, rows[name])
        stochastic = validation.flag("stochastic", stochastic)
        self._fill(
            _given=given | rows,
            _typed=written if typed and not copied else None,
            kinds=kinds,
            steps=steps_of(variables, high, dtype) if typed else None,
            has_aux=validation.flag("has_aux", has_aux),
            stochastic=stochastic,
            labels=columns.labels,
            **{name: None if a is None else validation.cast(a, dtype) for name, a in rows.items()},
            integers=tuple(np.flatnonzero(whole).tolist()),
            parallel=_parallel(parallel, host),
            on_error=_on_error(on_error, host),
            fun=_function("fun", fun, args, stochastic),
            n_var=size,
            variables=variables,
            lb=low,
            ub=high,
            ineq=None
            if ineq is None
            else _function("ineq", ineq, args, stochastic and wants_key(ineq, args)),
            eq=None
            if eq is None
            else _function("eq", eq, args, stochastic and wants_key(eq, args)),
            maximize=_objectives(maximize),
            args=args if host else jax.tree_util.tree_map_with_path(_data, args),
            vectorized=validation.flag("vectorized", vectorized),
            host=host,
            dtype=dtype,
        )

    def replace(self, **changes: PyTree) -> Self:
        """A copy with some settings changed, checked like a new one."""
        if anew := self._typed is not None and bool(changes.keys() & self._typed.keys()):
            changes = (self._typed or {}) | changes
        sides = ((self._given | changes).get(name) for name in ("lb", "ub"))
        if all(side is None or np.isscalar(side) for side in sides) and "variables" not in changes:
            changes = {"n_var": self.n_var} | changes  # no bound tells it any longer
        if self.variables is not None and "variables" not in changes:
            for name in changes.keys() & {"integers", "A", "A_eq"}:
                if _is_positional(changes[name]):
                    columns_of(self).warn_of_positions(name, changes[name])
        elif self.labels is not None:
            for name in changes.keys() & {"lb", "ub", "A", "A_eq"}:
                changes[name] = columns_of(self).arranged(
                    name, changes[name], 0 if "A" in name else None
                )
            if "integers" in changes:
                changes["integers"] = columns_of(self).selected("integers", changes["integers"])
        new = super().replace(**changes)
        new = new if anew else unchecked(new, _typed=new._typed or self._typed)
        return unchecked(
            new, labels=new.labels or (self.labels if new.n_var == self.n_var else None)
        )

    def unflatten(self, x: Given) -> PyTree:
        """A row of `x` as the functions get it. For several rows, each leaf gets a leading axis."""
        rows: PyTree = x if validation.is_traced(x) else np.asarray(x, self.dtype)
        if rows.shape[-1:] != (self.n_var,):
            raise ValueError(f"x must have {self.n_var} columns, but has shape {rows.shape}.")
        if self.variables is None:
            return rows
        return self.variables.unflatten(rows, self.host and not validation.is_traced(x))

    def __repr__(self) -> str:
        parts = [getattr(self.fun, "__name__", type(self.fun).__name__), f"n_var={self.n_var}"]
        parts += [
            f"{name}=..."
            for name in ("A", "A_eq", "ineq", "eq", "args")
            if getattr(self, name) is not None
        ]
        parts += [
            f"{n}={getattr(self, n)}"
            for n in ("integers", "maximize", "vectorized", "host", "has_aux", "stochastic")
            if getattr(self, n) and not (n == "integers" and self.kinds)
        ]
        return f"Problem({', '.join(parts)}, dtype={self.dtype})"


def columns_of(problem: Problem) -> Columns:
    return Columns(problem.labels, problem.variables is not None and problem.variables.reordered)


def _is_positional(value: PyTree) -> bool:
    parts = value if isinstance(value, list | tuple | set) else [value]
    return labels.of_table(value) is None and not any(isinstance(p, str | Mapping) for p in parts)


def _as_given(side: PyTree, clean: Numbers) -> object:
    return clean if np.ndim(side) else side


def _objectives(chosen: PyTree) -> tuple[int, ...] | tuple[str, ...]:
    names = [chosen] if isinstance(chosen, str) else chosen
    if isinstance(names, list | tuple | set) and names and all(isinstance(n, str) for n in names):
        return tuple(sorted(set(names)))
    return validation.selection("maximize", chosen)


def awaits_names(problem: Problem) -> bool:
    return any(isinstance(name, str) for name in problem.maximize)


def named(problem: Problem, names: Sequence[str] | None) -> Problem:
    """The problem with indices in `maximize`, now that its objectives' `names` are known."""
    if not awaits_names(problem):
        return problem
    return unchecked(problem, maximize=labels.objectives("maximize", problem.maximize, names))


def signs(problem: Problem, n_objectives: int) -> np.ndarray:
    return validation.signs(problem.maximize, n_objectives).astype(problem.dtype)


def integer_mask(problem: Problem) -> np.ndarray:
    return validation.mask("integers", problem.integers, problem.n_var, "variables")


def has_linear(problem: Problem) -> bool:
    return problem.A is not None or problem.A_eq is not None


def _parallel(parallel: object, host: bool) -> bool | int | Executor:
    if not isinstance(parallel, Executor):
        plain = isinstance(parallel, bool | np.bool_)
        parallel = bool(parallel) if plain else validation.whole("parallel", parallel, 1)
    if parallel is not False and not host:
        raise ValueError(
            "parallel is for host=True functions. Compiled ones use every core already."
        )
    return parallel


def _on_error(on_error: object, host: bool) -> str:
    if validation.choice("on_error", on_error, ("raise", "continue")) != "raise" and not host:
        raise ValueError(
            "on_error is for host=True functions. A compiled one returns NaN where it fails."
        )
    return str(on_error)


def wants_key(constraint: Function, args: PyTree) -> bool:
    """Whether a constraint of a stochastic problem takes the key too."""
    try:
        parameters = list(inspect.signature(constraint, follow_wrapped=True).parameters.values())
    except (TypeError, ValueError):
        return False
    return any(
        p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)
        and (p.default is p.empty or p.name in ("key", "rng"))
        for p in parameters[1 + (args is not None) :][:1]
    )


def _function(name: str, function: Function, args: PyTree, stochastic: bool) -> Function:
    try:
        validation.takes(name, function, "x", *["args"] * (args is not None), *["key"] * stochastic)
    except TypeError as error:
        if callable(function) and not stochastic and re.search(r"\b(key|rng)\b", str(error)):
            error.add_note("For a function that takes a key or a generator, pass stochastic=True.")
        raise
    return validation.hashable(function)


def _float_type(dtype: DTypeLike | None) -> np.dtype:
    if dtype is None:
        return np.dtype(jax.dtypes.canonicalize_dtype(np.float64))
    try:
        name = np.dtype(dtype).name
    except TypeError:
        name = str(dtype)
    return np.dtype(validation.choice("dtype", name, ("float32", "float64")))


def _data(path: tuple[object, ...], leaf: Any) -> Any:
    """One leaf of `args`, as something that JAX can trace."""
    if isinstance(leaf, jax.Array | bool | int | float | complex):
        return leaf
    data = np.asarray(leaf)
    if data.dtype.kind in "OUS":
        raise TypeError(
            f"args{jax.tree_util.keystr(path)} is a {type(leaf).__name__}, but args is traced and "
            "holds only numbers and arrays. Bind it with functools.partial, or pass host=True."
        )
    return data
