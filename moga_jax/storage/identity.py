"""Descriptions by which a later call, or another process, is known to be the same call.

They are stored, so they must not change between releases. A setting at its default is left out,
which lets a release add settings.
"""

import collections
import functools
import hashlib
import inspect
from collections.abc import Iterator, Mapping, Sequence

import jax
import numpy as np

from moga_jax.backend import Json, PyTree
from moga_jax.model import Problem
from moga_jax.model.options import find_changed_settings
from moga_jax.model.problem import drop_host_args
from moga_jax.model.record import Record
from moga_jax.model.variables import Grid
from moga_jax.results.runs import Run, convert_key_to_seed

LIMITS = ("max_generations", "max_evaluations", "max_time")
_PROBLEM = ("n_var", "dtype", "host", "lb", "ub", "A", "b", "A_eq", "b_eq", "integers", "maximize")
Call = dict[str, Json]
_DEEPEST = 8
_PLAIN = (bool, int, float, complex, str, bytes, np.generic)


def hash_text(data: str | bytes) -> str:
    """Return a short hash of text or bytes."""
    return hashlib.sha256(data.encode() if isinstance(data, str) else data).hexdigest()[:16]


def describe(value: object, depth: int = 0) -> str:
    """Describe a value in short text that differs where the values differ.

    A function counts by its name and by the numbers bound to it, and an object of an unknown class
    by that class alone.
    """
    text = _describe_in_full(value, depth) if depth < _DEEPEST else "..."
    return text if len(text) <= 80 else f"{text[:40]}...#{hash_text(text)}"


def _describe_in_full(value: PyTree, depth: int) -> str:
    """Describe a value without shortening the text."""
    inner = functools.partial(describe, depth=depth + 1)
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    if hasattr(type(value), "__array__"):
        array = np.asarray(value)
        if array.size > 6 and array.dtype.kind in "biuf":
            return f"<array {array.shape} #{hash_text((array + 0.0).astype('<f8').tobytes())}>"
        value = array.tolist()
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if value is None or isinstance(value, (*_PLAIN, np.dtype, range)):
        return repr(value) if isinstance(value, str) else str(value)
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(inner, value))}]"
    if isinstance(value, Mapping):
        return f"{{{', '.join(sorted(f'{key}: {inner(item)}' for key, item in value.items()))}}}"
    if isinstance(value, Record):
        return type(value).__name__ + inner(find_changed_settings(value))
    if isinstance(value, functools.partial):
        bound = [inner(part) for part in (value.args, value.keywords) if part]
        return inner(getattr(value.func, "fun", value.func)) + "".join(bound)
    if callable(value) and hasattr(value := inspect.unwrap(value), "__name__"):
        bound = [
            inner(cell)
            for cell in _list_closure_values(value)
            if isinstance(cell, _PLAIN) or callable(cell)
        ]
        return value.__name__ + (f"({', '.join(bound)})" if bound else "")
    return f"<{type(value).__name__}>"


def _list_closure_values(function: object) -> Iterator[object]:
    """Yield the values that a function closes over."""
    for cell in getattr(function, "__closure__", None) or ():
        try:
            yield cell.cell_contents
        except ValueError:
            continue  # the variable has no value yet


def describe_settings(settings: Mapping[str, object]) -> dict[str, str]:
    """Describe each setting, apart from the limits, which a resumed run may raise."""
    return {name: describe(value) for name, value in settings.items() if name not in LIMITS}


def describe_problem(problem: Problem) -> dict[str, str]:
    """Describe all of a problem but its functions, which are recognised by their answers."""
    fields = {name: getattr(problem, name) for name in _PROBLEM}
    fields["args"] = jax.tree.leaves(drop_host_args(problem).args)
    fields |= {"has_aux": problem.has_aux, "stochastic": problem.stochastic, "steps": problem.steps}
    if problem.kinds and problem.variables:
        fields["variables"] = [
            (form.low, form.step) if isinstance(form, Grid) else getattr(form, "labels", form)
            for _, form in problem.variables.domains
        ]
    described = {name: describe(value) for name, value in fields.items()}
    return {name: text for name, text in described.items() if text not in ("None", "[]", "False")}


def describe_call(runs: Sequence[Run], settings: Mapping[str, object] | None = None) -> Call:
    """Describe each task of a call, and each run's task and seed.

    `settings` stands for the options, where the user gave them under other names.
    """
    tasks = {task: i for i, task in enumerate(dict.fromkeys(run.task for run in runs))}
    return {
        "tasks": [
            {"algorithm": describe(task.algorithm)}
            | ({} if task.name is None else {"problem": task.name})
            | describe_problem(task.problem)
            | describe_settings(task.options.chosen or {} if settings is None else settings)
            for task in tasks
        ],
        "runs": [[tasks[run.task], convert_key_to_seed(run.key)] for run in runs],
    }


def match_runs(stored: Call, now: Call) -> list[int] | str:
    """Return the index in this call of each run of a `stored` call, or text that says what
    differs."""
    for old in (task for task in stored["tasks"] if task not in now["tasks"]):
        new = min(now["tasks"], key=lambda task: len(task.items() ^ old.items()))
        name = next(name for name in old | new if old.get(name) != new.get(name))
        there, here = (side.get(name, "the default") for side in (old, new))
        return f"{name}: {there} there, {here} here"
    known = {key: i for i, key in enumerate(_list_run_keys(now))}
    if stored["runs"] and all(key in known for key in _list_run_keys(stored)):
        return [known[key] for key in _list_run_keys(stored)]
    there, here = (describe([seed for _, seed in call["runs"]]) for call in (stored, now))
    return f"seeds: {stored.get('seeds', there)} there, {here} here"


def _list_run_keys(call: Call) -> Iterator[tuple[object, ...]]:
    """Yield a key for each run of a call. Runs that are described alike differ by their order."""
    tasks, seen = [frozenset(task.items()) for task in call["tasks"]], collections.Counter[object]()
    for task, seed in call["runs"]:
        seen[tasks[task], seed] += 1
        yield tasks[task], seed, seen[tasks[task], seed]
