"""Comparing settings: every combination, on the same seeds, scored against one point for each
problem."""

import contextlib
import functools
from collections.abc import Callable, Container, Iterable, Mapping, Sequence

import numpy as np

from moga_jax.algorithms.nsga2 import nsga2
from moga_jax.backend import FilePath, Json, NumericInput, PyTree, Seed
from moga_jax.engine.algorithm import Algorithm, Factory
from moga_jax.engine.task import Task
from moga_jax.evaluation.programs import Programs
from moga_jax.model import Options, Problem, codec, objectives, validation
from moga_jax.reading import settings
from moga_jax.results import volumes
from moga_jax.results.grid import INSTANCE_AXES, Grid, label_values, name_instance
from moga_jax.results.runs import convert_key_to_seed
from moga_jax.results.study import Study, get_reference_points, select_runs, warn_of_repeats
from moga_jax.run.driver import memory
from moga_jax.run.driver.callback import Callback
from moga_jax.run.launch import keeping, launch
from moga_jax.run.minimize import all_seed_words
from moga_jax.storage import studies
from moga_jax.storage.checkpoint import make_checkpoint


def sweep(
    problem: Problem | Mapping[str, Problem],
    options: Options | None = None,
    *,
    seeds: Iterable[Seed] = range(10),
    reference_point: NumericInput | Mapping[str, object] = None,
    true_front: NumericInput | Mapping[str, object] = None,
    args: Iterable[object] | None = None,
    algorithm: Factory | Sequence[Factory] | Mapping[str, Factory] = nsga2,
    callback: Callback | None = None,
    callback_every: int = 1,
    progress: bool | None = None,
    checkpoint: FilePath | None = None,
    checkpoint_interval: float = 60.0,
    **axes: Iterable[object],
) -> Study:
    """Run every combination of some problems, algorithms and options on the same seeds.

    Args:
        problem: What to optimise, or a dict of several by name.
        options: The settings that do not vary.
        seeds: Whole numbers or JAX keys.
        reference_point: For the hypervolume, in the user's signs. The default lies a tenth of
            the range beyond the worst value of each objective over all the fronts, outliers apart.
            For several problems or instances, give a dict by their names.
        true_front: Its points, or such a dict. Settings are then judged by their IGD.
        args: Instances of the problem: values for `problem.args`, as a list or as a dict by name.
            Those of one shape share a compiled program. Settings are compared within each.
        algorithm: As for `minimize`, or a list of several.
        callback: As for `minimize_batch`.
        callback_every: As for `minimize`.
        progress: As for `minimize`.
        checkpoint: As for `minimize_batch`. A later call may add seeds, or values to an axis.
        checkpoint_interval: As for `minimize`.
        **axes: Any option, with the values to try: `pareto_fraction=[0.2, 0.5]`. A dict gives each
            value a label, and so it does for `algorithm`.

    An exception carries the `Study` so far as `partial_result`.
    """
    problems, algorithms = _problems(problem), _algorithms(algorithm)
    options = settings.check_problem_and_options(next(iter(problems.values())), options)[1]
    validation.check_names("Options", axes, Options._static + Options._traced)
    instances = {None: None} if args is None else _read_instances(args, problems)
    named: dict[str, PyTree] = {"problem": problems, "args": instances, "algorithm": algorithms}
    grid = Grid.from_axes(
        {
            name: {label: v if isinstance(v, int | float) else label for label, v in axis.items()}
            for name, axis in named.items()
            if None not in axis
        }
        | {name: label_values(name, values) for name, values in axes.items()}
    )
    programs = Programs()

    @functools.cache
    def make_instance(name: str | None, label: str | None) -> Problem:
        return problems[name] if label is None else problems[name].replace(args=instances[label])

    def task_for(i: int) -> Task:
        labels, own = grid.labels[i], {name: grid.settings[i][name] for name in axes}
        return Task.create(
            make_instance(labels.get("problem"), labels.get("args")),
            settings.reset_unused_settings(options.replace(**own), axes),
            algorithms[labels.get("algorithm")],
            programs,
            name_instance(labels),
        )

    # Making all the tasks takes a while, so the ends of the axes show first whether they can fit.
    ends = {i: task_for(i) for i in sorted({0, len(grid.settings) - 1})}
    usable = (task for task in ends.values() if not task.contradiction)
    keys = all_seed_words(
        seeds, min(usable, key=memory.for_a_result, default=None), len(grid.settings)
    )
    tasks = [ends.get(i) or task_for(i) for i in range(len(grid.settings))]
    memory.check(dict.fromkeys(tasks, len(keys)), False)
    points = _read_for_each(
        "reference_point", reference_point, grid, tasks, volumes.read_reference_point
    )
    fronts = _read_for_each("true_front", true_front, grid, tasks, volumes.read_true_front)
    if fronts and (lacking := [name for name in grid.group_by_problem() if name not in fronts]):
        raise ValueError(f"true_front has none for {lacking[0]!r}. Give one for each, or none.")
    numbers = tuple(map(convert_key_to_seed, keys))
    warn_of_repeats(numbers)
    if file := make_checkpoint(checkpoint, checkpoint_interval):
        given = {"given": points, "true_fronts": fronts}
        file.study = studies.encode_header(grid, numbers) | {
            n: _as_json(v) for n, v in given.items()
        }
    try:
        starts = [(task, key) for task in tasks for key in keys]
        runs = launch(starts, callback, progress, file, callback_every=callback_every)
        with keeping(lambda: list(runs)):
            scores = volumes.measure_hypervolumes(runs, grid, numbers, points)
            truth = volumes.match_fronts(runs, grid, fronts)
            study = Study(runs, grid.settings, numbers, *scores, grid.labels, true_front=truth)
            for name, rows in grid.group_by_problem().items():
                volumes.warn_if_unreached(
                    select_runs(study, rows), get_reference_points(study)[name]
                )
            return study
    except BaseException as error:
        with contextlib.suppress(Exception):  # the runs then stay as a list
            work = vars(error)["partial_result"]
            vars(error)["partial_result"] = volumes.make_partial_study(
                work, grid, numbers, points, fronts, gaps=True
            )
        raise


def _problems(problem: PyTree) -> dict[str | None, Problem]:
    """By name, or under None where the problem is no axis."""
    if isinstance(problem, list | tuple):
        raise TypeError(
            'To sweep over problems, give them names: {"a": problem_a, "b": problem_b}.'
        )
    return (
        dict(label_values("problem", problem).items())
        if isinstance(problem, Mapping)
        else {None: problem}
    )


def _algorithms(algorithm: PyTree) -> dict[str | None, Factory]:
    several = isinstance(algorithm, Iterable) and not isinstance(algorithm, str | Algorithm)
    return dict(label_values("algorithm", algorithm).items()) if several else {None: algorithm}


def _read_instances(args: object, problems: Mapping[str | None, Problem]) -> PyTree:
    """Give the values for `problem.args` by their labels."""
    instances = label_values("args", args)
    for own in (problem.args for problem in problems.values()):
        is_by_key = isinstance(own, Mapping) and instances.keys() <= {*map(str, own)}
        if is_by_key and not all(isinstance(value, Mapping) for value in instances.values()):
            key = next(iter(instances))
            raise ValueError(
                f"args must give a whole problem.args for each instance, but {key!r} is one of its "
                f"keys. To vary that, pass args=[problem.args | {{{key!r}: v}} for v in values]."
            )
    return instances


def _read_for_each(
    argument: str,
    given: object,
    grid: Grid,
    tasks: Sequence[Task],
    check: Callable[[object, tuple[str, ...] | None, int | None], np.ndarray],
) -> dict[str | None, object]:
    """Read what is given once for all problems, or by their names or those of their instances. It
    is checked as far as it can be before a host function has answered."""
    firsts = {name: rows[0] for name, rows in grid.group_by_problem().items()}
    keys = {name: [name, *map(grid.labels[i].get, INSTANCE_AXES)] for name, i in firsts.items()}
    names = [*dict.fromkeys(key for own in keys.values() for key in own if key is not None)]
    chosen: dict[str | None, object] = dict.fromkeys(firsts, given)
    if isinstance(given, Mapping) and names and not _is_by_objective(given, names, argument):
        given = {str(name): value for name, value in given.items()}
        validation.check_names(argument, given, names)
        chosen = {n: next((given[k] for k in own if k in given), None) for n, own in keys.items()}
    found = dict[str | None, object]()
    for name, value in ((name, value) for name, value in chosen.items() if value is not None):
        task = tasks[firsts[name]]
        if not task.count_objectives() and (table := objectives.read_named_table(value)):
            found[name] = value if table.ordered else table.columns
        else:
            found[name] = check(value, task.shapes.names, task.count_objectives() or None)
    return found


def _is_by_objective(
    given: Mapping[object, object], problems: Container[str], argument: str
) -> bool:
    """Whether a dict's keys are the names of objectives, and not those of problems."""
    if not given or any(str(name) in problems for name in given):
        return False
    if argument == "reference_point":
        return all(map(np.isscalar, given.values()))
    return all(not isinstance(v, Mapping) and np.ndim(np.asarray(v)) == 1 for v in given.values())


def _as_json(given: Mapping[str | None, object]) -> Json:
    pairs = [
        (n, t.columns if (t := objectives.read_named_table(v)) else v) for n, v in given.items()
    ]
    return codec.to_json(pairs)
