"""Descriptions by which a later call, or another process, is known to be the same call.

They are stored, so they must not change between releases. A setting at its default is left out,
which lets a release add settings.
"""

import functools
import hashlib
import inspect
import types
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from moga_jax.engine.algorithm import Factory
from moga_jax.evaluation.calls import functions_of
from moga_jax.model import Problem
from moga_jax.model.options import changed_settings
from moga_jax.model.record import Record
from moga_jax.run.task import Job, seed_number

LIMITS = ("max_generations", "max_evaluations", "max_time")
_PROBLEM = ("n_var", "dtype", "host", "lb", "ub", "A", "b", "A_eq", "b_eq", "integers", "maximize")
_DEEPEST = 8
_PLAIN = (bool, int, float, complex, str, bytes, np.generic)


def digest(data: str | bytes) -> str:
    return hashlib.sha256(data.encode() if isinstance(data, str) else data).hexdigest()[:16]


def describe(value: object, depth: int = 0) -> str:
    """Short text that differs where the values differ. A function counts by its name and by the
    numbers bound to it, and an object of an unknown class by that class alone."""
    text = _in_full(value, depth) if depth < _DEEPEST else "..."
    return text if len(text) <= 80 else f"{text[:40]}...#{digest(text)}"


def _in_full(value: Any, depth: int) -> str:
    inner = functools.partial(describe, depth=depth + 1)
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    if hasattr(type(value), "__array__"):
        array = np.asarray(value)
        if array.size > 6 and array.dtype.kind in "biuf":
            return f"<array {array.shape} #{digest((array + 0.0).astype('<f8').tobytes())}>"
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
        return type(value).__name__ + inner(changed_settings(value))
    if isinstance(value, functools.partial):
        bound = [inner(part) for part in (value.args, value.keywords) if part]
        return inner(getattr(value.func, "fun", value.func)) + "".join(bound)
    if callable(value) and hasattr(value := inspect.unwrap(value), "__name__"):
        bound = [
            inner(cell) for cell in _cells(value) if isinstance(cell, _PLAIN) or callable(cell)
        ]
        return value.__name__ + (f"({', '.join(bound)})" if bound else "")
    return f"<{type(value).__name__}>"


def _cells(function: object) -> Iterator[object]:
    for cell in getattr(function, "__closure__", None) or ():
        try:
            yield cell.cell_contents
        except ValueError:
            continue  # the variable has no value yet


def of_settings(settings: Mapping[str, Any]) -> dict[str, str]:
    return {name: describe(value) for name, value in settings.items() if name not in LIMITS}


def of_problem(problem: Problem) -> dict[str, str]:
    """All but the functions, which are known by their answers."""
    fields = {name: getattr(problem, name) for name in _PROBLEM}
    if not problem.host:
        fields["args"] = jax.tree.leaves(problem.args)
    described = {name: describe(value) for name, value in fields.items()}
    return {name: text for name, text in described.items() if text not in ("None", "[]", "False")}


def of_call(
    jobs: Sequence[Job], algorithm: Factory, settings: Mapping[str, object] | None = None
) -> dict[str, Any]:
    """`settings` stands for the options, where the user gave them under other names."""
    tasks = {task: i for i, task in enumerate(dict.fromkeys(job.task for job in jobs))}
    return {
        "algorithm": describe(algorithm),
        "number of runs": str(len(jobs)),
        "seeds": describe([seed_number(job.key) for job in jobs]),
        "tasks": [
            of_problem(task.problem)
            | of_settings(changed_settings(task.options) if settings is None else settings)
            for task in tasks
        ],
        "order of the runs": digest(str([tasks[job.task] for job in jobs])),
    }


def difference(stored: Mapping[str, Any], now: Mapping[str, Any]) -> str | None:
    """The first thing in which two results of `of_call` differ, in words."""
    pairs = [({**stored, "tasks": None}, {**now, "tasks": None})]
    for old, new in [*pairs, *zip(stored["tasks"], now["tasks"], strict=False)]:
        for name in {**old, **new}:
            if old.get(name) != new.get(name):
                there, here = (side.get(name, "the default") for side in (old, new))
                return f"{name}: {there} there, {here} here"
    return None


def of_host_functions(problem: Problem) -> str:
    """A digest of their code and of the constants that it reads. Where it is unchanged, a dear
    function need not be called to see that it is the same. Lists and dicts do not count, since
    functions keep their notes in those."""
    found = [describe(problem.args)]
    seen: set[int] = set()
    queue: list[object] = [inspect.unwrap(f) for f in functions_of(problem).values()]
    for value in queue:
        if isinstance(value, (*_PLAIN, tuple)) or hasattr(type(value), "__array__"):
            found.append(describe(value))
        elif id(value) not in seen and len(seen) < 1000:
            seen.add(id(value))
            if isinstance(value, types.CodeType):
                found.append(digest(value.co_code) + " ".join(value.co_names))
            queue += _read_by(value)
    return digest("\n".join(found))


def _read_by(value: object) -> list[object]:
    if isinstance(value, types.CodeType):
        return list(value.co_consts)
    if isinstance(value, types.FunctionType):
        named = [value.__globals__.get(name) for name in value.__code__.co_names]
        return [value.__code__, value.__defaults__, *_cells(value), *named]
    if isinstance(value, functools.partial):
        return [value.func, *value.args, *value.keywords.values()]
    if isinstance(value, types.MethodType):
        return [value.__func__, *getattr(value.__self__, "__dict__", {}).values()]
    if callable(value) and not isinstance(value, type):
        return [type(value).__call__, *getattr(value, "__dict__", {}).values()]
    return []
