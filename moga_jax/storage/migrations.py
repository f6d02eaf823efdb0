"""All that is known of earlier file formats.

`migrate` rewrites a file's contents as they are read. The other functions supply what an earlier
file lacks, and only the call that resumes it can tell.

Each version below also has the differences of those above it. A file of version 4 may have the
earlier ones too, if it is an early one or holds what was loaded from an earlier file.

- Version 4 has no `instance`, so its runs count as those of one problem, and no `seed`,
  `converged`, `true_front`, `sources`, `position` or `stall.goes_negative`. In place of
  `evaluations`, a run has `evaluated`, and the table `paid` has what `surrogate` was not yet told.
  In the memory of `adaptive`, `relaxed.penalty` and `relaxed.progress` are called `relaxed.price`
  and `relaxed.pace`. A host function was in float32 by default, and its run stays so.
- Version 3 has no `paid`. Its JSON has only `dict`, `tuple`, and `array` without a dtype. A host
  function's probe is its best first member. In the memory of `adaptive`, `relaxed.penalty` is
  called `relaxed.tolerance`, and `success` has four entries.
- Version 2 lacks types, names, extra outputs, noise, records and labels. Its `call` has only
  digests of the seeds.
- Version 1 lacks `credit`, `eq_scale`, `stall.first` and `stall.leader`, which are filled in. In
  the memory of PAES, `parent.x` is called `x`, and `iteration` is called `turn`.
"""

import collections
import contextlib
import functools
import itertools
import json
from collections.abc import Iterator, Sequence

import numpy as np

from moga_jax.backend import Json
from moga_jax.engine.task import Task
from moga_jax.model import Problem, State, codec, text, validation
from moga_jax.model.problem import can_resume_float32
from moga_jax.results.runs import Run
from moga_jax.storage.identity import Call, describe, describe_problem, hash_text
from moga_jax.storage.rows import Row

Tables = dict[str, list[Row]]

_POINT = ("x", "f", "ineq", "eq")
_OLD_PAES = {*_POINT, "turn", "archived"}
_RENAMED_IN_ADAPTIVE = {
    "relaxed.tolerance": "relaxed.penalty",
    "relaxed.price": "relaxed.penalty",
    "relaxed.pace": "relaxed.progress",
}
_KINDS_OF_STEP = 6
_SIZEABLE = 1e-4


def migrate(header: dict[str, Json], tables: Tables) -> None:
    """Bring the contents of a file up to today's format, in place."""
    if header["version"] <= 3:
        _update_header(header)
    # The rest goes by what the file holds. Early files of version 4 lack some of it too, and so do
    # those in which a release saved what it had loaded.
    if header["kind"] == "checkpoint":
        if "evaluations" not in tables:
            _join_evaluations(tables)
        for row in tables["runs"]:
            row.setdefault("instance", np.array(0))
    for row, prefix in _list_states(tables):
        _extend_stall(row, prefix)
        _rename_paes_memory(row, prefix)
        _extend_adaptive(row, prefix)
    for row in itertools.chain(*tables.values()):
        _add_dtypes(row)


def _join_evaluations(tables: Tables) -> None:
    """Make one log of each run's `evaluated` and of `paid`, the answers that were not told yet."""
    log, paid = tables.setdefault("evaluations", []), tables.pop("paid", [])
    for row in tables["runs"]:
        kept = {n[10:]: row.pop(n) for n in list(row) if n.startswith("evaluated.")}
        row |= {"keeps": np.array(bool(kept)), "position.number": row["state.evaluations"]}
        row["position.untold"] = np.zeros(0, int)
        if kept and any(other["run"] == row["run"] for other in paid):  # they are in both
            told = kept["generation"] <= row["state.generation"]
            kept = {name: a[told] if a.ndim else a for name, a in kept.items()}
        if kept:
            log.append(kept | {"run": row["run"], "number": np.arange(-len(kept["x"]), 0)})
    numbers = collections.Counter(
        {r["run"].item(): int(r["position.number"]) for r in tables["runs"]}
    )
    for row in paid:
        run, count = row["run"].item(), len(row["x"])
        generation = np.full(count, row["generation"], np.int32)
        log.append(row | {"number": numbers[run] + np.arange(count), "generation": generation})
        numbers[run] += count
    for row in log:
        row["of_fun"] = np.array(True)


def _update_header(header: dict[str, Json]) -> None:
    """Add to a header of version 3 or earlier the dtypes, the study and the labels that it
    lacks."""
    header |= _encode_with_dtypes(header)
    if header["kind"] == "checkpoint":
        header.setdefault("study", None)
    if header["kind"] == "Study" and "labels" not in header:
        header["labels"] = [
            {name: text.make_label(codec.from_json(value)) for name, value in setting.items()}
            for setting in header["settings"]
        ]


def _list_states(tables: Tables) -> Iterator[tuple[Row, str]]:
    """Yield each row that holds a state, and what the names of its fields start with."""
    yield from ((row, "") for row in tables.get("states", ()))
    for row in tables.get("runs", ()):
        yield from ((row, prefix) for prefix in ("state.", "final.") if f"{prefix}x" in row)


def _extend_stall(row: Row, prefix: str) -> None:
    """Add the fields of the convergence test's memory that an earlier state lacks."""
    x, f = row[f"{prefix}x"], row[f"{prefix}f"]
    row.setdefault(f"{prefix}stall.first", np.full_like(f[..., 0, :], np.inf))
    row.setdefault(f"{prefix}stall.leader", x[..., 0, :])
    # Whether its points were inside the bounds is not known, so the size of a value decides.
    seen = (row[f"{prefix}stall.extremes"] < -_SIZEABLE).any(-2)
    row.setdefault(f"{prefix}stall.goes_negative", seen.astype(np.int32))


def _list_memory_names(row: Row, prefix: str) -> set[str]:
    """Return the names of the fields of a stored state's memory."""
    start = f"{prefix}memory."
    return {name.removeprefix(start) for name in row if name.startswith(start)}


def _rename_paes_memory(row: Row, prefix: str) -> None:
    """Give the fields of PAES's memory their present names."""
    if _list_memory_names(row, prefix) == _OLD_PAES:
        for old, new in [("turn", "iteration"), *((name, f"parent.{name}") for name in _POINT)]:
            row[f"{prefix}memory.{new}"] = row.pop(f"{prefix}memory.{old}")


def _extend_adaptive(row: Row, prefix: str) -> None:
    """Rename the fields of `adaptive`'s memory, and add its later kinds of step.

    A user's wrapper may nest that memory.
    """
    for name in _list_memory_names(row, prefix) if f"{prefix}credit.near_difference" in row else ():
        for old in filter(name.endswith, _RENAMED_IN_ADAPTIVE):
            memory = f"{prefix}memory.{name.removesuffix(old)}"
            row[memory + _RENAMED_IN_ADAPTIVE[old]] = row.pop(memory + old)
            success = row[f"{memory}success"]
            added = (0, _KINDS_OF_STEP - success.shape[-1])
            row[f"{memory}success"] = np.pad(success, [(0, 0)] * (success.ndim - 1) + [added])


def _add_dtypes(row: Row) -> None:
    """Add dtypes to the arrays in a row's JSON texts, in place."""
    for name, texts in row.items():
        is_json = name == "variables" or "aux.json." in name
        if is_json and any('{"array"' in old for old in texts.flat):
            new = [json.dumps(_encode_with_dtypes(json.loads(old))) for old in texts.flat]
            row[name] = np.array(new, str).reshape(texts.shape)


def _encode_with_dtypes(node: Json) -> Json:
    """Return JSON in which each array without a dtype is encoded with one."""
    if isinstance(node, list):
        return [*map(_encode_with_dtypes, node)]
    if not isinstance(node, dict):
        return node
    if node.keys() == {"array"}:
        return codec.to_json(np.array(node["array"]))
    if isinstance(node.get("dict"), dict):  # its keys are the user's, and "array" may be one
        return {"dict": {name: _encode_with_dtypes(item) for name, item in node["dict"].items()}}
    return {name: _encode_with_dtypes(item) for name, item in node.items()}


def list_runs(stored: Call, now: Call) -> Call:
    """Complete the description of a `stored` call from the call that resumes it.

    Versions 1 and 2 hold only digests of the runs. They are taken to be the first runs of this
    call, or its first seeds for every task, if that gives the same digests.
    """
    if "runs" in stored:
        return stored
    tasks = [{"algorithm": stored["algorithm"]} | task for task in stored["tasks"]]
    count, seeds = int(stored["number of runs"]), [seed for _, seed in now["runs"]]
    crossed = [[i, seed] for i in range(len(tasks)) for seed in seeds[: count // len(tasks)]]
    fitting = (
        runs
        for runs in (now["runs"][:count], crossed)
        if describe([seed for _, seed in runs]) == stored["seeds"]
        and hash_text(str([task for task, _ in runs])) == stored["order of the runs"]
    )
    return {"tasks": tasks, "runs": next(fitting, []), "seeds": stored["seeds"]}


def keep_precision(runs: Sequence[Run], stored: Call) -> None:
    """Let a host function without a `dtype` go on in float32, where that is how its run began.
    Before version 5, that was the default."""

    def is_stored(problem: Problem) -> bool:
        own = describe_problem(problem).items()
        return any(own <= task.items() for task in stored["tasks"])

    @functools.cache
    def match_stored_dtype(task: Task) -> Task:
        """Return the task in float32 if the checkpoint holds it so, and otherwise unchanged."""
        if can_resume_float32(task.problem) and not is_stored(task.problem):
            with contextlib.suppress(ValueError):  # float32 cannot hold it
                if is_stored(single := task.problem.replace(dtype="float32")):
                    return Task.create(
                        single, task.written, task.algorithm, task.programs, task.name
                    )
        return task

    for run in runs:
        run.task = match_stored_dtype(run.task)


def is_an_answer(task: Task, probe: Row) -> bool:
    """Tell whether a host function's stored probe holds what that function returned.

    Before version 4, it was the best first member. That may hold the user's own scores, or a sample
    whose seed is unknown.
    """
    if probe.pop("code", None) is None:
        return True
    if task.problem.stochastic:
        validation.warn(
            "The checkpoint is from an earlier release, and holds no answer by which to recognise "
            "a stochastic function. The run goes on from its stored scores. If the problem has "
            "changed, name another file."
        )
        return False
    known = task.options.known
    return known is None or not (np.asarray(known.x) == probe["x"]).all(1).any()


def add_equality_scale(state: State, like: State) -> State:
    """Give a state of version 1 the scales of its equalities, if a new one `like` it has any."""
    if state.eq_scale is None and like.eq_scale is not None:
        return state._replace(eq_scale=np.ones(state.eq.shape[1], state.x.dtype))
    return state
