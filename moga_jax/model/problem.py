"""The definition of an optimisation problem."""

import functools
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from typing import Self

import jax
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from moga_jax.backend import Indices, NumericInput, PyTree, UserFunction
from moga_jax.model import arguments, functions, layout, objectives, tables, validation
from moga_jax.model.copies import copy_data
from moga_jax.model.record import Record
from moga_jax.model.space import Kinds, Region, Space
from moga_jax.model.state import Names
from moga_jax.model.tables import Labels
from moga_jax.model.variable_names import VariableNames


class Problem(Record):
    """What to optimise: the objectives, the variables and the constraints.

    It is an immutable pytree whose numbers are all traced, and `replace` gives a changed copy.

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
        args: A pytree of data for the functions. New values never recompile. Its arrays, tables,
            containers and dataclasses are copied.
        vectorized: The functions take (rows, n_var) and return (rows, values).
        host: The functions are ordinary Python. They get NumPy arrays and are never traced.
        parallel: For a host function, True evaluates on a process for each core. It may also be
            a number of processes, or any `concurrent.futures.Executor`.
        on_error: For a host function, "raise" ends the run at an exception or a dead worker.
            "continue" counts that evaluation as failed, like one that gave NaN.
        timeout: For a host function, the seconds that one call may take. It then runs in a worker,
            which is ended with all that it has started. `on_error` says what follows.
        dtype: "float32" or "float64". The default is float64 for a host function, whose answers
            would otherwise be rounded, and else JAX's default float.
        has_aux: `fun` returns `(objectives, aux)`, and `Result.aux` has each point's `aux`.
        stochastic: `fun` is noisy. It gets a JAX key as its last argument, or with `host=True` a
            NumPy generator. `ineq` and `eq` get the same one if they ask for it.

    On an accelerator, matrix products have full precision unless `jax.default_matmul_precision` is
    set. `jax.transfer_guard` and `jax.set_mesh` are switched off during a run.

    **Workers.** A worker imports your modules from disk, and is then given each value, function and
    class attribute that you have changed in them since. To tell those from a value that is meant to
    be each process's own, such as a temporary folder, two more processes import them once. Changes
    to installed packages, and values that have no pickle, are not carried over. An executor's
    `submit` must return a `concurrent.futures.Future`, so Ray needs a small subclass.

    **Time limits.** `timeout` covers `fun`, `ineq` and `eq` together, for one point or one block of
    a vectorised function. Starting the worker and importing your modules do not count. An executor
    of your own cannot end a call, so it is refused. A process that a call has started is found by
    its session, its environment or its parent, and goes on only if it has left all three. Points
    that get no call before `max_time` are not counted, and a resumed run does not return to them.

    **Failures.** With `on_error="continue"`, a call also fails by `sys.exit`, by a dead worker, by
    returning None or one NaN, or, after the first population, by any answer that cannot be read. An
    executor of your own that breaks or closes ends the run. If the whole first population fails,
    the first exception is raised.

    **Noise.** The seed fixes every sample, with any number of workers. For that, a vectorised host
    function gets each generation in up to 16 blocks. Each `aux` is from one sample. The share of a
    generation that evaluates members again grows from a tenth to a half over 125 generations. The
    last tenth of the budget, from 3 to 50 populations' worth, picks the front and scores it with
    new samples. With few samples, each point borrows from the others' variance, so the errors are
    too large where the noise is least. A point that is dominated only within the new samples' error
    stays on the front. `max_time` includes this scoring, and if three populations' worth no longer
    fit, the errors are NaN.

    **Linear constraints.** Before the run, HiGHS looks for feasible points. If there are none, the
    flag is -2 and nothing is evaluated. Where `A`, `b` or the bounds are traced it cannot look, so
    contradictory rows show up as violation. Each child is projected onto the region. The cost grows
    with the cube of the number of rows, up to twice the number of variables, and linearly beyond.
    With integers, the projection is rounded and then walked back to feasibility in steps of 1.
    Where that fails, a first member is replaced by a point from a MILP, and a child by its parent
    plus the difference of two members, or by its parent.

    **Equalities.** Each has a scale, which starts as its median violation in the first population.
    Its default tolerance is 1e-3, or 1e-5 of a scale under 0.1, and never under 16 roundings of the
    scale. Every tenth generation, the run checks that tolerance against the size of the equality's
    terms. If it is over 1% of them, or too fine for their precision, that size becomes the scale. A
    compiled child takes 8 Newton steps onto the equalities, with finite differences where JAX has
    no derivative. They count as `gradient_evaluations`. A host child takes up to 8 secant steps,
    from finite differences at a few children. That makes up to 10 calls for each child, or `n_var`
    for the population if that is more. Where `eq` is a function of its own, those do not call
    `fun`.

    >>> Problem(lambda x: (x[0], 1 - x[0] * x[1]), lb=0, ub=[1, 2]).n_var
    2
    """

    _static = (
        *("fun", "n_var", "variables", "ineq", "eq", "integers", "maximize"),
        *(
            "vectorized",
            "host",
            "parallel",
            "on_error",
            "dtype",
            "has_aux",
            "stochastic",
            "timeout",
        ),
    )
    _implied = ("kinds", "headings")
    _traced = ("lb", "ub", "A", "b", "A_eq", "b_eq", "args")
    _derived = ("region", "steps")

    fun: UserFunction
    n_var: int
    variables: layout.Layout | None
    lb: Array
    ub: Array
    A: Array
    b: Array
    A_eq: Array
    b_eq: Array
    ineq: UserFunction | None
    eq: UserFunction | None
    integers: tuple[int, ...]
    maximize: tuple[int | str, ...]
    args: PyTree
    vectorized: bool
    host: bool
    parallel: bool | int | Executor
    on_error: str
    dtype: np.dtype
    has_aux: bool
    stochastic: bool
    timeout: float | None
    kinds: Kinds | None = None
    headings: Names | None = None  # of `initial_scores`, which name objectives that have no names
    steps: Array | None = None  # (n,) where a variable has one
    region: Region | None = None
    labels: Labels | None = None  # the variables' names; compiled code does not get them
    _typed: dict[str, object] | None = None  # the arguments that typed variables add to
    _default_dtype: bool = False

    def __init__(
        self,
        fun: UserFunction,
        *,
        n_var: int | None = None,
        variables: object = None,
        lb: object = None,
        ub: object = None,
        A: object = None,
        b: object = None,
        A_eq: object = None,
        b_eq: object = None,
        ineq: UserFunction | None = None,
        eq: UserFunction | None = None,
        integers: object = (),
        maximize: Indices | str | Sequence[str] = (),
        args: PyTree = None,
        vectorized: bool = False,
        host: bool = False,
        parallel: bool | int | Executor = False,
        on_error: str = "raise",
        dtype: DTypeLike | None = None,
        has_aux: bool = False,
        stochastic: bool = False,
        timeout: float | None = None,
        **unknown: object,
    ) -> None:
        validation.check_names("Problem", unknown, self._static + self._traced)
        host, by_default = validation.check_flag("host", host), dtype is None
        dtype = _read_dtype("float64" if host and by_default else dtype)
        stochastic = validation.check_flag("stochastic", stochastic)
        self._set_fields(
            **arguments.read_search_space(
                n_var, variables, lb, ub, A, b, A_eq, b_eq, integers, dtype, host
            ),
            has_aux=validation.check_flag("has_aux", has_aux),
            stochastic=stochastic,
            parallel=functions.check_parallel(parallel, host),
            on_error=functions.check_on_error(on_error, host),
            timeout=functions.check_timeout(timeout, host, parallel),
            fun=functions.check_function("fun", fun, args, stochastic),
            ineq=functions.check_constraint("ineq", ineq, args, stochastic),
            eq=functions.check_constraint("eq", eq, args, stochastic),
            maximize=_read_maximize(maximize),
            args=copy_data(args)
            if host
            else jax.tree.map_with_path(functools.partial(functions.make_traceable, dtype), args),
            vectorized=validation.check_flag("vectorized", vectorized),
            host=host,
            dtype=dtype,
            _default_dtype=by_default,
        )

    @property
    def space(self) -> Space:
        """The bounds, linear constraints and types of the variables, as plain arrays."""
        arrays = self.lb, self.ub, self.A, self.b, self.A_eq, self.b_eq, self.steps, self.region
        return Space(*arrays, self.n_var, self.dtype, self.integers, self.kinds, self.maximize)

    def replace(self, **changes: object) -> Self:
        """Return a copy with some arguments changed, checked like a new problem."""
        if is_retyped := self._typed is not None and bool(changes.keys() & self._typed.keys()):
            changes = (self._typed or {}) | changes
        sides = ((self._given | changes).get(name) for name in ("lb", "ub"))
        if all(side is None or np.isscalar(side) for side in sides) and "variables" not in changes:
            changes = {"n_var": self.n_var} | changes  # no bound tells it any longer
        if self.variables is not None and "variables" not in changes:
            for name in changes.keys() & {"integers", "A", "A_eq"}:
                if _is_positional(changes[name]):
                    get_variable_names(self).refuse_positional(name, changes[name])
        elif self.labels is not None:
            for name in changes.keys() & {"lb", "ub", "A", "A_eq"}:
                changes[name] = get_variable_names(self).arrange(
                    name, changes[name], 0 if "A" in name else None
                )
            if "integers" in changes:
                changes["integers"] = get_variable_names(self).select(
                    "integers", changes["integers"]
                )
        by_default = changes["dtype"] is None if "dtype" in changes else self._default_dtype
        if by_default and changes.get("host", self.host) is not self.host:
            changes["dtype"] = None
        new = super().replace(**changes)
        new._set_fields(
            _default_dtype=by_default,
            _typed=new._typed if is_retyped else new._typed or self._typed,
            labels=new.labels or (self.labels if new.n_var == self.n_var else None),
        )
        return new

    def unflatten(self, x: NumericInput) -> PyTree:
        """Turn a flat row into the variables as the functions get them.

        For several rows, (points, n_var), each leaf gets a leading axis.
        """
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


def get_variable_names(problem: Problem) -> VariableNames:
    """Return the names of a problem's variables, for matching labelled input to them."""
    return VariableNames(
        problem.labels, problem.variables is not None and problem.variables.reordered
    )


def _is_positional(value: object) -> bool:
    """Tell whether a value addresses variables by position, and not by name."""
    parts = value if isinstance(value, list | tuple | set) else [value]
    return tables.get_frame_labels(value) is None and not any(
        isinstance(p, str | Mapping) for p in parts
    )


def _read_maximize(chosen: PyTree) -> tuple[int, ...] | tuple[str, ...]:
    """Read the argument `maximize` as a sorted tuple of names or indices, or as a mask."""
    if isinstance(chosen, Mapping):
        chosen = [
            name for name, on in chosen.items() if validation.check_flag(f"maximize[{name!r}]", on)
        ]
    elif tables.get_frame_labels(chosen) and getattr(chosen, "dtype", None) == np.dtype(bool):
        chosen = [name for name, on in chosen.items() if on]
    elif hasattr(chosen, "tolist") and np.ndim(chosen) == 1:
        chosen = chosen.tolist()
    names = [chosen] if isinstance(chosen, str) else chosen
    if isinstance(names, list | tuple | set) and names and all(isinstance(n, str) for n in names):
        return tuple(sorted(set(names)))
    return validation.read_selection("maximize", chosen)


def maximizes_by_name(problem: Problem) -> bool:
    """Tell whether `maximize` still holds names, which need the objectives' names to be
    resolved."""
    return any(isinstance(name, str) for name in problem.maximize)


def resolve_maximize(problem: Problem, names: Sequence[str] | None) -> Problem:
    """Return the problem with the names in `maximize` replaced by the objectives' indices."""
    if not maximizes_by_name(problem):
        return problem
    chosen = map(str, problem.maximize)
    return problem._replace_unchecked(maximize=objectives.find_indices("maximize", chosen, names))


def can_resume_float32(problem: Problem) -> bool:
    """Tell whether the problem is float64 only by default, so that it may resume a float32 run."""
    return problem.host and problem._default_dtype


def drop_host_args(problem: Problem) -> Problem:
    """Return the problem as compiled code gets it. The `args` of a host function stay in Python."""
    return problem._replace_unchecked(args=None) if problem.host else problem


def _read_dtype(dtype: DTypeLike | None) -> np.dtype:
    """Check the argument `dtype`. None means JAX's default float."""
    if dtype is None:
        return np.dtype(jax.dtypes.canonicalize_dtype(np.float64))
    try:
        name = np.dtype(dtype).name
    except TypeError:
        name = str(dtype)
    return np.dtype(validation.check_choice("dtype", name, ("float32", "float64")))
