"""Checking that a checkpoint's scores are still those of the functions. Only calls can tell."""

from collections.abc import Hashable, Iterator, Sequence

import jax
import numpy as np

from moga_jax.engine.task import Task
from moga_jax.evaluation import source
from moga_jax.evaluation.calls import evaluate, evaluate_constraints
from moga_jax.evaluation.host import Call, HostEvaluator
from moga_jax.evaluation.log import Entry, EvaluationLog, has_scores
from moga_jax.evaluation.programs import set_precision
from moga_jax.model import Members, Scores, State, codec, schema, validation
from moga_jax.model.categories import Categorical
from moga_jax.model.state import Names
from moga_jax.results.runs import Run
from moga_jax.storage import identity, migrations, rows
from moga_jax.storage.rows import Row

_POINTS = 8  # in a compiled function's probe
_NUDGES, _NUDGE = 4, 4  # points beside a stored one, and their distance in roundings
_WITHIN = 10  # times what those nudges change
_GOES_ON = "The run goes on from its stored scores. If the problem has changed, name another file."


class AnotherProblem(Exception):
    """The functions are not those of the checkpoint. The message says how they differ."""


class Recogniser:
    """Checks that a resuming call has the functions that made the checkpoint.

    It keeps a probe for each task: a few answers, which any resume asks for again. Every other
    stored point is checked too, unless a host function's code and data are as they were.
    """

    def __init__(self) -> None:
        self.probes: dict[Task, Row] = {}
        self.examples: dict[Task, codec.Examples] = {}  # of the classes in the extra outputs
        self._digests, self._stored = dict[Task, str](), set[str]()

    def begin(self, tasks: Sequence[Task], stored_digests: Sequence[str]) -> None:
        """Note the host functions as they are before any call."""
        self._digests, self._stored = _hash_host_problems(tasks), set(stored_digests)

    def list_digests(self) -> list[str]:
        """List the host functions' digests, from before the run and from now. A function may change
        its own data, such as a counter, which is no edit."""
        return sorted({*self._digests.values(), *_hash_host_problems(list(self._digests)).values()})

    def is_expensive(self, task: Task) -> bool:
        """Tell whether the task has a host function, each of whose answers is worth saving."""
        return task in self._digests

    def may_be_edited(self, task: Task) -> bool:
        """Tell whether the task's code or data may differ from those that made the checkpoint."""
        return self._digests.get(task) not in self._stored

    def is_unverifiable(self, task: Task) -> bool:
        """Tell whether the task's function is noisy and may have been edited.

        No stored mean can then be checked, but its samples can be taken again.
        """
        return task.problem.stochastic and self.may_be_edited(task)

    def record_probe_from_call(self, task: Task, run: Run, entry: Entry) -> bool:
        """Make a host function's probe from its first answer, and tell whether this entry was
        that."""
        if task in self.probes or not (task.problem.host and entry.of_fun):
            return False
        if is_first := has_scores(entry.scores):
            # A block of noisy points shares a generator. Of any other, one row is enough.
            seed = run.log.make_seed(entry.number) if run.log.key else None
            row = int(np.isnan(np.hstack(entry.scores)).any(1).argmin())
            entry = entry if seed else entry.take(row)
            probe = {"run": run.index, "x": entry.x, "seed": seed}
            self.probes[task] = rows.flatten(probe | entry.scores._asdict())
        return is_first

    def record_probe_from_state(self, task: Task, run: Run, state: State) -> None:
        """Make a compiled function's probe, by evaluating a few members of a state."""
        if task not in self.probes and not task.problem.host:
            x = np.asarray(state.x)[np.linspace(0, len(state.x) - 1, _POINTS).astype(int)]
            with set_precision(task.problem):
                scores = jax.device_get(task.programs.jit(evaluate)(task.inputs[0], x))
            self.probes[task] = rows.flatten({"run": run.index, "x": x} | scores._asdict())

    def check_probes(self, stored: Sequence[tuple[Task, Row]]) -> None:
        """Ask the functions for their stored probes again, once for all tasks that share them."""
        writers = dict[Hashable, codec.Encoder]()
        for task, probe in stored:
            problem = task.problem
            if problem.host and not migrations.is_an_answer(task, probe):
                continue
            key = problem.fun, problem.ineq, problem.eq, id(problem.args), id(problem.lb)
            if key not in writers:
                writers[key] = codec.Encoder(classes=True)
                with set_precision(problem):
                    _check_probe(task, probe, writers[key])
            self.examples[task], self.probes[task] = writers[key].examples, probe

    def check_run(self, task: Task, row: Row, untold: list[Entry]) -> None:
        """Check a stored run's categories and scores, and the answers that follow it."""
        before = _list_categories(row["variables"].item()) if row else {}
        for name, new in _list_categories(task.variable_schema).items():
            if (old := before.get(name, new)) != new:
                raise AnotherProblem(f"the categories of {name} were {old} and are now {new}")
        untold = [entry for entry in untold if entry.of_fun and has_scores(entry.scores)]
        if (row or untold) and self.may_be_edited(task) and not task.problem.stochastic:
            with set_precision(task.problem):
                _check_stored_scores(task, row, untold)


def _hash_host_problems(tasks: Sequence[Task]) -> dict[Task, str]:
    """Hash the code and data of each task that has a host function."""
    seen = source.Seen()
    return {t: source.hash_problem(t.problem, seen) for t in dict.fromkeys(tasks) if t.problem.host}


def _list_categories(structure: str) -> dict[str, str]:
    """Describe the values of each categorical variable of a schema, by name."""
    forms = {variable.name: variable.domain for variable in schema.list_variables(structure)}
    return {n: identity.describe(f.values) for n, f in forms.items() if isinstance(f, Categorical)}


def _check_probe(task: Task, probe: Row, writer: codec.Encoder) -> None:
    """Evaluate a probe again.

    Raise an error if the functions have changed for certain, and warn if in doubt. `writer` learns
    the classes in a host function's extra outputs, which a file cannot hold.
    """
    problem, x, old = task.problem, probe["x"], Scores(*(probe[name] for name in Scores._fields))
    *key, number = probe["seed"].tolist() if "seed" in probe else [0]

    def evaluate_probe() -> Scores:
        """Evaluate the probe's points again, with the random numbers that they had then."""
        if not problem.host:
            return jax.device_get(task.programs.jit(evaluate)(task.inputs[0], x))
        evaluator = HostEvaluator(
            problem._replace_unchecked(on_error="raise"), EvaluationLog(key=tuple(key))
        )
        entry = evaluator.call_once(Call(number + np.arange(len(x)), x))
        writer(entry.aux)
        return entry.scores

    try:
        difference = _describe_difference(old, new := evaluate_probe())
        is_in_doubt = (
            difference and problem.host and (key or _describe_difference(new, evaluate_probe()))
        )
    except (Exception, SystemExit) as error:
        if problem.on_error == "raise":
            error.add_note("fun was called at a stored point, to recognise the checkpoint's own.")
            raise
        validation.warn(f"At a point that the checkpoint holds, fun raised {error!r}. {_GOES_ON}")
        return
    if is_in_doubt:
        validation.warn(
            f"At a point that the checkpoint holds, {difference}. So fun has changed, or has "
            f"noise that the seed does not fix. {_GOES_ON}"
        )
    elif difference:
        raise AnotherProblem(f"at a stored point, {difference}")


def _describe_difference(old: Scores, new: Scores) -> str | None:
    """Describe the first difference that is more than rounding, if there is one."""
    for name, before, now in zip(Scores._fields, old, new, strict=True):
        scale = np.abs(before).max(0, initial=0, where=np.isfinite(before))
        tolerance = float(np.finfo(before.dtype).eps) ** 0.7 * scale
        if not np.all(
            same := before.shape == now.shape and np.isclose(now, before, 0, tolerance, True)
        ):
            row = np.argwhere(~np.atleast_2d(same))[0, 0]
            return f"{name} was {before[row]} and is now {now[row]}"
    return None


def _check_stored_scores(task: Task, row: Row, answered: list[Entry]) -> None:
    """Evaluate every point that a stored run holds, and raise at the first whose score differs."""
    problem, options, held = task.problem, task.options, _collect_stored_points(task, row, answered)
    names = Names(row["state.names"].tolist()) if "state.names" in row else None
    names = names or next((entry.names for entry in answered), None)
    # The user's own scores are not the function's, though their constraints are.
    given = options.known.x if options.known else held.x[:0]
    if options.scored_rows:
        given = options.initial_population[: options.scored_rows]
    own = {point.tobytes() for point in np.asarray(given, held.x.dtype) + 0}
    is_given = np.array([point.tobytes() in own for point in held.x + 0], bool)
    groups = [(~is_given, True), (is_given & bool(problem.ineq or problem.eq), False)]
    for chosen, objectives in groups:
        if chosen.any():
            x, f, ineq, eq = (part[chosen] for part in held)
            stored = Scores(f if objectives else f[:, :0], ineq, eq)
            _compare(task, np.asarray(x), stored, names, objectives)


def _collect_stored_points(task: Task, row: Row, answered: list[Entry]) -> Members:
    """Collect the distinct points with scores, from the population, the archive, any memory and the
    generation under way. Of an expensive function's archive only the front can be returned."""
    groups = [[entry.x, *entry.scores] for entry in answered]
    for name in (
        name for name in row if name.startswith(("state.", "final.")) and name.endswith(".x")
    ):
        part = {field: row.get(name[:-1] + field) for field in (*Members._fields, "rank")}
        if part["f"] is None or row[name].shape[1:] != (task.problem.n_var,):
            continue
        if not task.options.batch:
            groups.append([part[field] for field in Members._fields])
        elif name.endswith(".archive.x"):
            groups.append([row[name[:-1] + field][part["rank"] == 1] for field in Members._fields])
    held = Members._make(map(np.concatenate, zip(*groups, strict=True)))
    rows = np.flatnonzero(~np.isnan(np.concatenate(held[1:], 1)).any(1))
    rows = rows[np.sort(np.unique(np.asarray(held.x)[rows], axis=0, return_index=True)[1])]
    return Members._make(part[rows] for part in held)


def _compare(
    task: Task, x: np.ndarray, stored: Scores, names: Names | None, objectives: bool
) -> None:
    """Evaluate the points `x`, and raise if their scores are not the `stored` ones.

    Another program or processor rounds differently, which a cancellation or a jump in the function
    magnifies. So a difference counts only if moving `x` by a rounding cannot cause it.
    """
    problem, old, eps = task.problem, np.concatenate(stored, 1), np.finfo(x.dtype).eps

    def evaluate_rows(x: np.ndarray) -> np.ndarray:
        """Evaluate points with today's functions, and return their scores side by side."""
        if not problem.host:
            return np.concatenate([*_evaluate_in_blocks(task, x, objectives)])
        evaluator = HostEvaluator(problem)
        evaluator.reader.names = names
        evaluator.reader.fix_widths(stored)
        return np.concatenate(evaluator.evaluate(x, objectives).scores, 1)

    new, size = evaluate_rows(x), np.nan_to_num(np.abs(old), posinf=0)
    with np.errstate(invalid="ignore"):
        allowed = eps**0.7 * np.maximum(size, np.median(size, 0))
        gaps = np.where(new == old, 0, np.nan_to_num(np.abs(new - old), nan=np.inf, posinf=np.inf))
        if problem.on_error != "raise":  # a failure may pass
            gaps[np.isnan(new)] = 0
        signs = np.random.default_rng(0).choice([-1, 1], (_NUDGES // 2, problem.n_var))
        factors = (
            1 + _NUDGE * eps * np.r_[0 * signs[:1], signs, -signs] * ~problem.space.integer_mask
        )
        for i in np.flatnonzero((gaps > allowed).any(1)):
            near = evaluate_rows(np.clip((x[i] * factors).astype(x.dtype), problem.lb, problem.ub))
            if (np.abs(near[0] - new[i]) > allowed[i]).any():
                return  # the function has noise, so no score can be checked
            explained = (gaps[i] <= _WITHIN * np.abs(near - new[i])) & np.isfinite(near) | (
                near == old[i]
            )
            if ((gaps[i] > allowed[i]) & ~explained.any(0)).any():
                raise AnotherProblem(f"the scores of x={x[i]} were {old[i]} and are now {new[i]}")


def _evaluate_in_blocks(task: Task, x: np.ndarray, objectives: bool) -> Iterator[np.ndarray]:
    """Evaluate a population's worth at a time, so that one program serves."""
    size = task.options.population_size
    program = task.programs.jit(evaluate if objectives else evaluate_constraints)
    for start in range(0, len(x), size):
        block = x[start : start + size]
        found = program(task.inputs[0], np.resize(block, (size, x.shape[1])))
        yield np.concatenate(jax.device_get(found), 1)[: len(block)]
