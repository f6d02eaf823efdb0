"""Checkpoints: keeping the runs of one call in a file, and resuming them.

While a call runs, the evaluations go into a log beside the file, which names that log. At its end
they go into the file itself.

In the header, `call` describes the problems, options and seeds, `sources` has the digests of host
functions' code and data, and `log` is the token in the log's name. The table `probes` has the
points, scores and any `seed` by which functions are recognised. A row of `runs` has these entries:

- `run`, `seconds`, `budget`, `signs`: the run's index, its time so far, its `max_evaluations`, and
  -1 for each maximised objective.
- `state`, `final`: its `State`, and that after the last search or resampling. Generation g uses
  `fold_in(key, g)`, so no random state is needed.
- `log.evaluations`, `log.figures`: its history. The figures are front size, spread, violation and
  each best objective.
- `log.front`, `record_every`: the recorded fronts.
- `position`, `keeps`: its state has been told the evaluations before `position.number`, except
  `position.untold`; and whether it keeps those too.
- `instance`, `seed`: which of the call's different problems it solves, and with which seed.
- `asked`, `steered`: the next points where they were known, and whether a callback changed the
  options.

A row of `evaluations` is a call, or several that were joined. It has the `run`, and for each point
a `number`, a `generation`, `x`, `scores` and `aux`. A failed call has no `scores`, and `of_fun` is
false where only `ineq` and `eq` were called.
"""

import dataclasses
import functools
import math
import operator
import threading
import time
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np

from moga_jax.backend import FilePath, Json
from moga_jax.engine.task import Task
from moga_jax.evaluation.log import Entry, Position, has_scores, join_entries
from moga_jax.model import Members, Scores, State, Status, schema, validation
from moga_jax.model.problem import resolve_maximize
from moga_jax.results import history
from moga_jax.results.history import HistoryLog, attach_records
from moga_jax.results.result import Result, make_result
from moga_jax.results.runs import Run, Snapshot, convert_key_to_seed
from moga_jax.storage import files, identity, log_files, migrations, rows
from moga_jax.storage.files import Contents
from moga_jax.storage.log_files import LogFile
from moga_jax.storage.recognition import AnotherProblem, Recogniser
from moga_jax.storage.rows import Row


class Checkpoint:
    """The checkpoint file of one call.

    `settings` stands for the options where they have other names.
    """

    def __init__(
        self, path: FilePath, interval: float, settings: Mapping[str, object] | None = None
    ) -> None:
        self.path = files.resolve_path("checkpoint", path)
        self.interval = validation.check_number("checkpoint_interval", interval, 0)
        self._settings = settings
        self.study: dict[str, Json] | None = None  # what `load` needs to make a sweep's `Study`
        self._runs: Sequence[Run] = ()
        self._header: dict[str, Json] = {}
        self._recogniser = Recogniser()
        self._lock = threading.Lock()
        self._saved: list[Snapshot | None] = []
        self._written, self._warned = time.monotonic(), False
        self._failure: OSError | None = None  # of the last write
        self._log: LogFile | None = None
        self._is_whole = True  # whether the file needs no log

    def read(self) -> Contents | None:
        """Read the file's contents, or return None if there is no file yet."""
        contents = read(self.path) if self.path.is_file() else None
        if contents and contents.header["kind"] != "checkpoint":
            raise self._make_refusal(f"holds a saved {contents.header['kind']}, not a checkpoint")
        return contents

    def _make_refusal(self, cause: str, remedy: str = "") -> ValueError:
        """Build the error that says why the file cannot be resumed, and what to do."""
        return ValueError(
            f"checkpoint={str(self.path)!r} {cause}. It was left as it is. "
            f"{remedy}To start a new run, name another file."
        )

    def open(self, everyone: Sequence[Run], runs: Sequence[Run], single: bool) -> None:
        """Check that the file is from this call, and put each of this process's `runs` where it
        left off."""
        if contents := self.read():
            migrations.keep_precision(everyone, contents.header["call"])
        call = identity.describe_call(everyone, self._settings)
        stored = contents and migrations.list_runs(contents.header["call"], call)
        indices = identity.match_runs(stored, call) if stored else []
        if len(runs) < len(everyone) and indices not in ([], [*range(len(everyone))]):
            indices = indices if isinstance(indices, str) else "processes cannot take on more runs"
        if isinstance(indices, str):
            raise self._make_refusal(
                f"was made by another call ({indices})",
                "To resume, repeat that call. Its limits may be raised, and runs may be added. ",
            )
        # A callback may give a run another task, but the file goes by those of the call.
        self._runs, self._tasks = runs, [run.task for run in everyone]
        self._header = {"kind": "checkpoint", "single": single, "call": call, "study": self.study}
        if contents is None:
            self._recogniser.begin(self._tasks, ())
        else:
            try:
                self._resume(contents, indices)
            except AnotherProblem as cause:
                raise self._make_refusal(
                    f"was made for another problem ({cause})",
                    "To resume, pass the same functions. To start from its points, pass "
                    "initial_population=moga_jax.load(file). ",
                ) from None
        for run in runs:
            if run.log.keeps or self._recogniser.is_expensive(run.task):
                run.log.writers.append(functools.partial(self._append, run))
        self._saved = [run.snapshot for run in runs]
        self._is_whole = not (contents and contents.header.get("log"))
        if any(run.snapshot and run.snapshot.steered for run in runs):
            validation.warn(
                "A callback changed the options of the run in the checkpoint. It goes on with the "
                "options of this call, until the callback changes them again."
            )

    def _refuse_passed_limits(self, task: Task, row: Row) -> None:
        """Raise an error if a stored run is already past the limits of this call."""
        reached = {
            "max_generations": row["state.generation"],
            "max_evaluations": row["state.evaluations"],
        }
        for name, count in reached.items():
            if count > (limit := getattr(task.options, name)) and not row["steered"]:
                raise self._make_refusal(
                    f"has reached {count} {name[4:]}, which is past {name}={limit}",
                    "Raise the limit, or read the file with moga_jax.load. ",
                )

    def _resume(self, contents: Contents, indices: list[int]) -> None:
        """Check that the functions are unchanged, and restore each stored run and its log.

        `indices` holds each stored run's index in this call.
        """
        recogniser, by_index = self._recogniser, {run.index: run for run in self._runs}

        def by_run(table: str) -> list[tuple[Run, Row]]:
            return [(by_index[indices[row["run"].item()]], row) for row in contents.tables[table]]

        begun = dict(by_run("runs"))
        for run, row in begun.items():  # before an expensive function is asked
            self._refuse_passed_limits(run.task, row)
            held = len(row["state.x"]), len(row.get("state.archive.x", ())) or None
            run.task = self._tasks[run.index] = run.task.adopt_stored_sizes(*held)
        recogniser.begin(self._tasks, contents.header.get("sources", ()))
        probes = [(run.task, row | {"run": np.array(run.index)}) for run, row in by_run("probes")]
        recogniser.check_probes(probes)
        for run, row in by_run("evaluations"):
            entry = rows.decode_entry(row, recogniser.examples.get(run.task, {}))
            if (like := run.task.shapes.aux) is not None:
                entry = entry._replace(aux=rows.restore_aux(entry.aux, like))
            run.log.entries.append(entry)
        for run in self._runs:
            self._prepare_replay(run, begun.get(run, {}))
        for run, row in begun.items():
            self._restore(run, row)

    def _prepare_replay(self, run: Run, row: Row) -> None:
        """Let a run replay the logged answers that its stored state has not seen."""
        task, recogniser, position = run.task, self._recogniser, rows.decode_position(row)
        run.log.forget_up_to(position)
        recogniser.check_run(task, row, untold := run.log.list_unseen(position))
        # If the functions may have been mended, what could not be checked is asked again.
        is_void = not (row or any(has_scores(entry.scores) for entry in untold))
        retries = is_void or recogniser.may_be_edited(task) or task.problem.on_error == "raise"
        redoes = recogniser.is_unverifiable(task) or not recogniser.is_expensive(task)
        again = {id(entry) for entry in untold if redoes or (retries and entry.scores.f is None)}
        again |= {id(e) for e in untold if not e.of_fun and recogniser.may_be_edited(task)}
        run.log.load_for_replay(entry for entry in untold if id(entry) not in again)
        if "final.x" not in row:
            run.log.entries = [entry for entry in run.log.entries if id(entry) not in again]

    def _restore(self, run: Run, row: Row) -> None:
        """Restore a run's snapshot and history from its row of the file."""
        task, examples = run.task, self._recogniser.examples.get(run.task, {})
        # What the last search may spend depends on the budget.
        final = (
            rows.select_field(row, "final") if row["budget"] == task.options.max_evaluations else {}
        )
        if self._recogniser.is_unverifiable(task) and task.max_time == math.inf:
            final = {}
        run.logs = [HistoryLog(**rows.select_field(row, "log"))]
        snapshot = Snapshot(
            rows.decode_state(rows.select_field(row, "state"), examples),
            row["seconds"].item(),
            row.get("asked"),
            row["steered"].item(),
            rows.decode_position(row),
            rows.decode_state(final, examples) if final else None,
        )
        run.resume(snapshot)

    def _append(self, run: Run, entry: Entry) -> None:
        """Append an answer to the log on disk, and write the file too if the log alone would be
        useless."""
        if self._log is not None:
            self._log.append(log_files.encode(run, entry))
        is_first = self._recogniser.record_probe_from_call(self._tasks[run.index], run, entry)
        if is_first or not (self._log or self._failure):
            self.save(always=True)

    def record_probe(self, run: Run, state: State) -> None:
        """Record a few answers of a compiled function, by which a later call will recognise it."""
        self._recogniser.record_probe_from_state(self._tasks[run.index], run, state)

    def save_if_due(self, at_once: bool = False) -> None:
        """Write the file if its interval has passed, or `at_once`, unless another thread is writing
        it."""
        is_due = at_once or time.monotonic() - self._written >= self.interval
        if is_due and not self._lock.locked():
            self.save()

    def save(self, always: bool = False, last: bool = False) -> None:
        """Write the file if anything has changed.

        A failure causes a warning, and the run goes on.
        """
        with self._lock:
            snapshots = [run.snapshot for run in self._runs]
            is_due = always or self._failure or (last and not self._is_whole)
            if not is_due and all(map(operator.is_, snapshots, self._saved)):
                return
            try:
                self._write(snapshots, last)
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

    def _write(self, snapshots: list[Snapshot | None], last: bool) -> None:
        """Write the runs' snapshots, with the evaluations in a log beside the file, or at `last`
        inside it."""
        logging, log = [run for run in self._runs if run.log.writers], self._log
        pairs = zip(self._runs, snapshots, strict=True)
        tables = {
            "runs": [self._encode_run(run, at) for run, at in pairs if at],
            "probes": list(self._recogniser.probes.copy().values()),
            "evaluations": [],
        }
        if last or not logging:
            log = None
            tables["evaluations"] = [rows.encode_entry(*pair) for pair in _list_entries(logging)]
        # A new log leaves out what the states have been told. Where that is kept, the old goes on.
        elif log is None or not any(run.log.keeps for run in logging):
            log = log_files.start_beside(self.path, _list_entries(logging))
        header = {"sources": self._recogniser.list_digests(), "log": log and log.token}
        try:
            files.write(self.path, Contents(self._header | header, tables))
            self._log, self._is_whole = log, log is None
        finally:
            if self._log or self._is_whole:
                log_files.remove_beside(self.path, but=self._log)

    def check_saved(self) -> None:
        """Raise an error if the last write failed, so that no call returns as if its work were
        safe."""
        if (error := self._failure) is not None:
            raise OSError(
                error.errno,
                f"checkpoint={str(self.path)!r} could not be written ({error.strerror or error}), "
                "and holds only earlier work. Save the result elsewhere with moga_jax.save.",
            ) from error

    def _encode_run(self, run: Run, snapshot: Snapshot) -> Row:
        """Turn a run and its snapshot into a row of the file."""
        task = self._tasks[run.index]
        state = snapshot.state
        fields = {
            "run": run.index,
            "instance": run.instance,
            "seed": convert_key_to_seed(run.key),
            "budget": task.options.max_evaluations,
            "signs": resolve_maximize(task.problem, state.names).space.make_signs(state.f.shape[1]),
            "variables": task.variable_schema,
            "log": history.join_rows(run.logs, task.options, state),
            "record_every": task.options.record_every,
            "keeps": run.log.keeps,
        }
        return rows.flatten(fields | snapshot._asdict())


def _list_entries(runs: Sequence[Run]) -> Iterator[tuple[Run, Entry]]:
    """Yield each run's log entries, with those that its state has seen joined into one."""
    for run in runs:
        position = run.snapshot.position if run.snapshot else Position()
        told = [entry for entry in run.log.entries if not position.is_ahead(entry)]
        if run.snapshot and (
            joined := join_entries(told, Scores(*Members.of(run.snapshot.state)[1:]))
        ):
            yield run, joined
        yield from ((run, entry) for entry in run.log.list_unseen(position))


def read(path: Path) -> Contents:
    """Read a file of any kind. A checkpoint gets the evaluations in its log, if it has one."""
    header, tables = files.read(path)
    if token := header.get("log"):
        try:
            tables["evaluations"] = log_files.read_beside(path, token)
        except FileNotFoundError as error:
            if any(row["keeps"] for row in tables["runs"]):
                validation.warn(
                    f"{error.filename!r} is missing, so `evaluated` lacks the earlier points. "
                    "Until its call has ended, copy that file with the checkpoint."
                )
    return Contents(header, tables)


def make_checkpoint(
    path: FilePath | None, interval: float, settings: Mapping[str, object] | None = None
) -> Checkpoint | None:
    """Return the checkpoint for a path, or None without one."""
    if path is not None:
        return Checkpoint(path, interval, settings)
    if validation.check_number("checkpoint_interval", interval, 0) != 60:
        raise ValueError('checkpoint_interval needs a file. Pass checkpoint="run.npz" too.')
    return None


def read_result_so_far(row: Row, entries: list[Row]) -> Result:
    """Return what a run in a checkpoint has found. It needs neither the problem nor the options."""
    state = rows.decode_state(rows.select_field(row, "final") or rows.select_field(row, "state"))
    logs, structure = HistoryLog(**rows.select_field(row, "log")), row["variables"].item()
    result = make_result(
        state,
        Status(state.status.item()) or Status.INTERRUPTED,
        history.make_history(logs),
        row["signs"],
        structure,
        functools.partial(schema.unflatten_rows, structure),
        row["seconds"].item(),
    )
    seed = row["seed"].item() if "seed" in row else None
    result = dataclasses.replace(result, instance=row["instance"].item(), seed=seed)
    seen = [*map(rows.decode_entry, entries)] if row["keeps"] else []
    return attach_records(result, logs, row.get("record_every"), seen)
