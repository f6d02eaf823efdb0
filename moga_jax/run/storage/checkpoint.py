"""Keeping the runs of one call in a file, and taking them up again."""

import functools
import operator
import threading
import time
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

from moga_jax.backend import FilePath, Numbers, PyTree
from moga_jax.engine.programs import precision
from moga_jax.evaluation import host
from moga_jax.evaluation.calls import evaluate
from moga_jax.kernels import stop
from moga_jax.model import Members, Scores, State, Status, outline, signs, validation
from moga_jax.model.problem import named
from moga_jax.run.results import evaluated, log
from moga_jax.run.results.log import Log, with_records
from moga_jax.run.results.result import Result, make_result
from moga_jax.run.runs import Run, Snapshot
from moga_jax.run.storage import files, identity, rows
from moga_jax.run.storage.files import Contents, Row
from moga_jax.run.task import Job, Task

_PROBES = 8  # points by which a compiled function is recognised


class Checkpoint:
    """The file of one call. `settings` stands for the options where they have other names."""

    def __init__(
        self, path: FilePath, interval: float, settings: Mapping[str, object] | None = None
    ) -> None:
        self.path = files.checked_path("checkpoint", path)
        self.interval = validation.number("checkpoint_interval", interval, 0)
        self._settings = settings
        self.study: dict[str, PyTree] | None = None  # what `load` needs to make a sweep's `Study`
        self._runs: Sequence[Run] = ()
        self._header: dict[str, Any] = {}
        self._probes: dict[Task, Row] = {}
        self._code: dict[Task, str] = {}
        self._lock = threading.Lock()
        self._saved: list[Snapshot | None] = []
        self._written, self._warned = time.monotonic(), False

    @functools.cached_property
    def stored(self) -> Contents | None:
        """What the file held when the call began."""
        contents = files.read(self.path) if self.path.is_file() else None
        if contents and contents.header["kind"] != "checkpoint":
            raise self._refusal(f"holds a saved {contents.header['kind']}, not a checkpoint")
        return contents

    def _refusal(self, cause: str, remedy: str = "") -> ValueError:
        return ValueError(
            f"checkpoint={str(self.path)!r} {cause}. It was left as it is. "
            f"{remedy}To start a new run, name another file."
        )

    def open(self, jobs: Sequence[Job], runs: Sequence[Run], single: bool) -> None:
        """Put each of `runs` where the file left it."""
        call = identity.of_call(jobs, self._settings)
        places = identity.places(self.stored.header["call"], call) if self.stored else []
        if len(runs) < len(jobs) and places not in ([], [*range(len(jobs))]):
            places = places if isinstance(places, str) else "processes cannot take on more runs"
        if isinstance(places, str):
            raise self._refusal(
                f"was made by another call ({places})",
                "To resume, repeat that call. Its limits may be raised, and runs may be added. ",
            )
        files.check_writable("checkpoint", self.path)
        self._runs, self._jobs = runs, jobs
        self._header = {"kind": "checkpoint", "single": single, "call": call, "study": self.study}
        for task in {job.task for job in jobs}:
            self._code[task] = identity.of_host_functions(task.problem) if task.problem.host else ""
        if self.stored:
            by_index = {run.index: run for run in runs}
            for probe in self.stored.tables["probes"]:
                place = places[probe["run"].item()]
                self._recognise(jobs[place].task, probe | {"run": np.array(place)})
            for row in self.stored.tables["runs"]:
                self._restore(by_index[places[row["run"].item()]], row)
        self._saved = [run.snapshot for run in runs]
        if any(run.snapshot and run.snapshot.steered for run in runs):
            validation.warn(
                "A callback changed the options of the run in the checkpoint. It goes on with the "
                "options of this call, until the callback changes them again."
            )

    def _restore(self, run: Run, row: Row) -> None:
        task, state = run.job.task, rows.state_from(rows.part(row, "state"))
        reached = {"max_generations": state.generation, "max_evaluations": state.evaluations}
        for name, count in reached.items():
            if count > (limit := getattr(task.options, name)) and not row["steered"]:
                raise self._refusal(
                    f"has reached {count} {name[4:]}, which is past {name}={limit}",
                    "Raise the limit, or read the file with moga_jax.load. ",
                )
        with precision(task.problem):
            status: Any = np.asarray(
                stop.status(state._replace(aux=None), stop.limits(task.options, state))
            )
        # What the last search may spend depends on the budget.
        final = rows.part(row, "final") if row["budget"] == task.options.max_evaluations else {}
        run.logs = [Log(**rows.part(row, "log"))]
        run.evaluated[:] = [rows.block_from(seen)] if (seen := rows.part(row, "evaluated")) else []
        run.snapshot = Snapshot(
            state._replace(status=status),
            row["seconds"].item(),
            row.get("asked"),
            row["steered"].item(),
            rows.state_from(final) if final else None,
        )

    def _recognise(self, task: Task, probe: Row) -> None:
        """Functions are the same if they give the same answers."""
        changed = not task.problem.host or probe["code"] != self._code[task]
        if changed and task.problem.host and task.problem.stochastic:
            validation.warn(
                "The function's code has changed since the checkpoint was written. It is "
                "stochastic, so its answers cannot show whether it is the same. The run goes on."
            )
        elif changed:
            tolerance = float(np.finfo(task.problem.dtype).eps) ** 0.7
            for name, new in _answers(task, probe["x"])._asdict().items():
                old = probe[name]
                scale = np.abs(old).max(0, initial=0, where=np.isfinite(old))
                same = old.shape == new.shape and np.isclose(new, old, 0, tolerance * scale, True)
                if not np.all(same):
                    row = np.argwhere(~np.atleast_2d(same))[0, 0]
                    raise self._refusal(
                        f"was made for another problem (at a stored point, {name} was "
                        f"{old[row]} and is now {new[row]})",
                        "To resume, pass the same functions. ",
                    )
        self._probes[task] = probe | {"code": np.array(self._code[task])}

    def learn(self, run: Run, state: State) -> None:
        """Keep some answers of the run's functions, by which to recognise them later."""
        task = self._jobs[run.index].task
        if task not in self._probes:
            known = Members._make(np.asarray(part) for part in Members.of(state))
            if task.problem.host:
                known = Members(*(part[:1] for part in known))
            else:
                x = known.x[np.linspace(0, len(known.x) - 1, _PROBES).astype(int)]
                known = Members(x, *_answers(task, x))
            fields = {"run": run.index, "code": self._code[task], **known._asdict()}
            self._probes[task] = rows.flatten(fields)

    def save_if_due(self) -> None:
        if time.monotonic() - self._written >= self.interval and not self._lock.locked():
            self.save()

    def save(self) -> None:
        with self._lock:
            snapshots = [run.snapshot for run in self._runs]
            if all(map(operator.is_, snapshots, self._saved)):
                return
            try:
                saved = [
                    self._row(run, at) for run, at in zip(self._runs, snapshots, strict=True) if at
                ]
                tables = {"runs": saved, "probes": list(self._probes.copy().values())}
                files.write(self.path, Contents(self._header, tables))
                self._saved = snapshots
            except OSError as error:
                # The run is worth more than its file, so it goes on.
                if not self._warned:
                    self._warned = True
                    validation.warn(
                        f"checkpoint={str(self.path)!r} could not be written ({error}). The file "
                        "is as it was. The run goes on, and tries again after each interval."
                    )
            finally:
                self._written = time.monotonic()

    def _row(self, run: Run, snapshot: Snapshot) -> Row:
        task = self._jobs[run.index].task
        state, seen = snapshot.state, run.evaluated.copy()
        fields = {
            "run": run.index,
            "budget": task.options.max_evaluations,
            "signs": signs(named(task.problem, state.names), state.f.shape[1]),
            "variables": task.outline,
            "log": log.joined(run.logs, task.options, state),
            "record_every": task.options.record_every,
            "evaluated": evaluated.joined(seen, state) if seen else None,
        }
        return rows.flatten(fields | snapshot._asdict())


def _answers(task: Task, x: Numbers) -> Scores:
    if task.problem.host:
        return host.evaluate(task.problem, x)
    with precision(task.problem):
        return jax.device_get(task.programs.jit(evaluate)(task.inputs[0], x))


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
    seen = rows.part(row, "evaluated")
    return with_records(
        result, logs, row.get("record_every"), rows.block_from(seen) if seen else None
    )
