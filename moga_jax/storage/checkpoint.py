"""Keeping the runs of one call in a file, and taking them up again."""

import dataclasses
import functools
import math
import operator
import threading
import time
from collections.abc import Hashable, Mapping, Sequence

import numpy as np

from moga_jax.backend import FilePath, Json
from moga_jax.engine.task import Task
from moga_jax.evaluation import source
from moga_jax.evaluation.calls import Answer
from moga_jax.model import Scores, State, Status, codec, outline, validation
from moga_jax.model.problem import named
from moga_jax.model.state import Names
from moga_jax.results import evaluated, log
from moga_jax.results.log import Log, with_records
from moga_jax.results.result import Result, make_result
from moga_jax.results.runs import Paid, Run, Snapshot
from moga_jax.storage import files, identity, migrations, probes, rows, stale
from moga_jax.storage.files import Contents
from moga_jax.storage.rows import Row


class Checkpoint:
    """The file of one call. `settings` stands for the options where they have other names."""

    def __init__(
        self, path: FilePath, interval: float, settings: Mapping[str, object] | None = None
    ) -> None:
        self.path = files.checked_path("checkpoint", path)
        self.interval = validation.number("checkpoint_interval", interval, 0)
        self._settings = settings
        self.study: dict[str, Json] | None = None  # what `load` needs to make a sweep's `Study`
        self._runs: Sequence[Run] = ()
        self._header: dict[str, Json] = {}
        self._probes: dict[Task, Row] = {}
        self._lock = threading.Lock()
        self._saved: list[Snapshot | None] = []
        self._written, self._warned = time.monotonic(), False
        self._failure: OSError | None = None  # of the last write
        self._sources: dict[Task, str] = {}  # the digests of host functions as the call began
        self._stored_sources = set[str]()

    def read(self) -> Contents | None:
        """Read what the file holds, if there is one."""
        contents = files.read(self.path) if self.path.is_file() else None
        if contents and contents.header["kind"] != "checkpoint":
            raise self._refusal(f"holds a saved {contents.header['kind']}, not a checkpoint")
        return contents

    def _refusal(self, cause: str, remedy: str = "") -> ValueError:
        return ValueError(
            f"checkpoint={str(self.path)!r} {cause}. It was left as it is. "
            f"{remedy}To start a new run, name another file."
        )

    def open(self, everyone: Sequence[Run], runs: Sequence[Run], single: bool) -> None:
        """Put each of this process's `runs` where the file left it."""
        if contents := self.read():
            migrations.keep_precision(everyone, contents.header["call"])
        call = identity.of_call(everyone, self._settings)
        stored = contents and migrations.list_runs(contents.header["call"], call)
        places = identity.places(stored, call) if stored else []
        if len(runs) < len(everyone) and places not in ([], [*range(len(everyone))]):
            places = places if isinstance(places, str) else "processes cannot take on more runs"
        if isinstance(places, str):
            raise self._refusal(
                f"was made by another call ({places})",
                "To resume, repeat that call. Its limits may be raised, and runs may be added. ",
            )
        # A callback may give a run another task, but the file goes by those of the call.
        self._runs, self._tasks = runs, [run.task for run in everyone]
        self._header = {"kind": "checkpoint", "single": single, "call": call, "study": self.study}
        self._sources = {} if contents else _digests(self._tasks)
        if contents:
            by_index, tables = {run.index: run for run in runs}, contents.tables
            pairs = [(by_index[places[row["run"].item()]], row) for row in tables["runs"]]
            for run, row in pairs:  # before a dear function is asked
                self._refuse_passed_limits(run.task, row)
                held = len(row["state.x"]), len(row.get("state.archive.x", ())) or None
                run.task = self._tasks[run.index] = run.task.resumed(*held)
            self._sources = _digests(self._tasks)
            examples = self._recognise(
                [(places[row["run"].item()], row) for row in tables["probes"]]
            )
            for row in tables["paid"]:
                run = by_index[places[row["run"].item()]]
                run.paid.append(_paid_from(row, examples.get(run.task, {})))
            self._stored_sources, begun = set(contents.header.get("sources", ())), dict(pairs)
            for run in runs:
                self._refuse_stale_scores(run, begun.get(run, {}))
            for run, row in pairs:
                self._restore(run, row, examples.get(run.task, {}))
        for run in runs:
            if run.task.options.batch:  # an algorithm for dear functions
                run.save = functools.partial(self._save_answer, run)
        self._saved = [run.snapshot for run in runs]
        if any(run.snapshot and run.snapshot.steered for run in runs):
            validation.warn(
                "A callback changed the options of the run in the checkpoint. It goes on with the "
                "options of this call, until the callback changes them again."
            )

    def _refuse_passed_limits(self, task: Task, row: Row) -> None:
        reached = {
            "max_generations": row["state.generation"],
            "max_evaluations": row["state.evaluations"],
        }
        for name, count in reached.items():
            if count > (limit := getattr(task.options, name)) and not row["steered"]:
                raise self._refusal(
                    f"has reached {count} {name[4:]}, which is past {name}={limit}",
                    "Raise the limit, or read the file with moga_jax.load. ",
                )

    def _may_be_edited(self, task: Task) -> bool:
        """A host function may be expensive, so it counts only if its code or data has changed."""
        return not task.problem.host or self._sources[task] not in self._stored_sources

    def _refuse_stale_scores(self, run: Run, row: Row) -> None:
        task = run.task
        words = probes.changed_category(row["variables"].item(), task.outline) if row else None
        if not words and self._may_be_edited(task) and not task.problem.stochastic:
            words = stale.find_stale_score(task, row, run.paid)
        if words:
            raise self._refusal(
                f"was made for another problem ({words})",
                "To resume, pass the same functions. To start from its points, pass "
                "initial_population=moga_jax.load(file). ",
            )

    def _restore(self, run: Run, row: Row, examples: codec.Examples) -> None:
        task, state = run.task, rows.state_from(rows.part(row, "state"), examples)
        # What the last search may spend depends on the budget.
        final = rows.part(row, "final") if row["budget"] == task.options.max_evaluations else {}
        if task.problem.stochastic and self._may_be_edited(task) and task.max_time == math.inf:
            final = {}  # no mean can be checked, but the same draws can be made again
        run.logs = [Log(**rows.part(row, "log"))]
        run.evaluated[:] = (
            [rows.block_from(seen, examples)] if (seen := rows.part(row, "evaluated")) else []
        )
        snapshot = Snapshot(
            state,
            row["seconds"].item(),
            row.get("asked"),
            row["steered"].item(),
            rows.state_from(final, examples) if final else None,
        )
        run.resume(snapshot)

    def _recognise(self, stored: Sequence[tuple[int, Row]]) -> dict[Task, codec.Examples]:
        """Functions are the same if they give the same answers. Those that several settings of a
        sweep share are asked once. Gives examples of the classes in each task's extra outputs."""
        writers, found = dict[Hashable, codec.Writer](), dict[Task, codec.Examples]()
        for place, probe in stored:
            task = self._tasks[place]
            if not migrations.is_an_answer(task, probe):
                continue
            problem = task.problem
            key = problem.fun, problem.ineq, problem.eq, id(problem.args), id(problem.lb)
            if key not in writers:
                writers[key] = codec.Writer(classes=True)
                if words := probes.changed(task, probe, writers[key]):
                    raise self._refusal(
                        f"was made for another problem (at a stored point, {words})",
                        "To resume, pass the same functions. ",
                    )
            found[task] = writers[key].examples
            self._probes[task] = probe | {"run": np.array(place)}
        return found

    def _save_answer(self, run: Run) -> None:
        if run.task.problem.host:
            self.learn(run, None)
        self.save(always=True)

    def learn(self, run: Run, state: State | None) -> None:
        """Keep some answers of the run's functions, by which to recognise them later."""
        task = self._tasks[run.index]
        if task not in self._probes and (probe := probes.made(task, state, run.first_call)):
            self._probes[task] = probe | {"run": np.array(run.index)}

    def save_if_due(self) -> None:
        if time.monotonic() - self._written >= self.interval and not self._lock.locked():
            self.save()

    def save(self, always: bool = False) -> None:
        with self._lock:
            snapshots = [run.snapshot for run in self._runs]
            if not (always or self._failure) and all(map(operator.is_, snapshots, self._saved)):
                return
            try:
                saved = [
                    self._row(run, at) for run, at in zip(self._runs, snapshots, strict=True) if at
                ]
                tables = {"runs": saved, "probes": list(self._probes.copy().values())}
                tables["paid"] = [
                    _paid_row(run, call)
                    for run, at in zip(self._runs, snapshots, strict=True)
                    for call in run.paid
                    if at is None or call.generation > at.state.generation
                ]
                # A function may change its own data, such as a counter, which is no edit.
                sources = sorted({*self._sources.values(), *_digests(self._tasks).values()})
                files.write(self.path, Contents(self._header | {"sources": sources}, tables))
                self._saved, self._failure = snapshots, None
            except OSError as error:
                # The run is worth more than its file, so it goes on.
                self._failure = error
                if not self._warned:
                    self._warned = True
                    validation.warn(
                        f"checkpoint={str(self.path)!r} could not be written ({error}). The file "
                        "is as it was. The run goes on, and tries again after each interval."
                    )
            finally:
                self._written = time.monotonic()

    def check_saved(self) -> None:
        """Raise if the last write has failed, so that no call returns as if its work were safe."""
        if (error := self._failure) is not None:
            raise OSError(
                error.errno,
                f"checkpoint={str(self.path)!r} could not be written ({error.strerror or error}), "
                "and holds only earlier work. Save the result elsewhere with moga_jax.save.",
            ) from error

    def _row(self, run: Run, snapshot: Snapshot) -> Row:
        task = self._tasks[run.index]
        state, seen = snapshot.state, run.evaluated.copy()
        fields = {
            "run": run.index,
            "instance": run.instance,
            "budget": task.options.max_evaluations,
            "signs": named(task.problem, state.names).space.signs(state.f.shape[1]),
            "variables": task.outline,
            "log": log.joined(run.logs, task.options, state),
            "record_every": task.options.record_every,
            "evaluated": evaluated.joined(seen, state) if seen else None,
        }
        return rows.flatten(fields | snapshot._asdict())


def _digests(tasks: Sequence[Task]) -> dict[Task, str]:
    seen = source.Seen()
    return {t: source.digest(t.problem, seen) for t in dict.fromkeys(tasks) if t.problem.host}


def _paid_row(run: Run, call: Paid) -> Row:
    return rows.flatten(
        {"run": run.index, "generation": call.generation, "x": call.x} | call.answer._asdict()
    )


def _paid_from(row: Row, examples: codec.Examples) -> Paid:
    names = Names(row["names"].tolist()) if "names" in row else None
    found = Answer(Scores(**rows.part(row, "scores")), rows.aux_from(row, examples), names)
    return Paid(row["generation"].item(), row["x"], found)


def checkpoint_for(
    path: FilePath | None, interval: float, settings: Mapping[str, object] | None = None
) -> Checkpoint | None:
    if path is not None:
        return Checkpoint(path, interval, settings)
    if validation.number("checkpoint_interval", interval, 0) != 60:
        raise ValueError('checkpoint_interval needs a file. Pass checkpoint="run.npz" too.')
    return None


def result_so_far(row: Row) -> Result:
    """What a run in a checkpoint has found. It needs neither the problem nor the options."""
    state = rows.state_from(rows.part(row, "final") or rows.part(row, "state"))
    logs, structure = Log(**rows.part(row, "log")), row["variables"].item()
    result = make_result(
        state,
        Status(state.status.item()) or Status.INTERRUPTED,
        log.history(logs),
        row["signs"],
        structure,
        functools.partial(outline.filled, structure),
        row["seconds"].item(),
    )
    result = dataclasses.replace(result, instance=row["instance"].item())
    seen = rows.part(row, "evaluated")
    return with_records(
        result, logs, row.get("record_every"), rows.block_from(seen) if seen else None
    )
