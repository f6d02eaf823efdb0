"""Comparing settings: every combination, on the same seeds, scored against one point for each
problem."""

import contextlib
from collections.abc import Container, Iterable, Mapping, Sequence

import numpy as np

from moga_jax.algorithms.nsga2 import nsga2
from moga_jax.backend import FilePath, Given, PyTree, Seed
from moga_jax.engine.algorithm import Algorithm, Factory
from moga_jax.engine.task import Task
from moga_jax.evaluation.programs import Programs
from moga_jax.model import Options, Problem, codec, objectives, validation
from moga_jax.reading import settings
from moga_jax.results import volumes
from moga_jax.results.grid import Grid, Setting, labelled
from moga_jax.results.runs import seed_number
from moga_jax.results.study import Study, reference_points, runs_of, warn_of_repeats
from moga_jax.run.driver import memory
from moga_jax.run.driver.callback import Callback
from moga_jax.run.launch import keeping, launch
from moga_jax.run.minimize import all_seed_words
from moga_jax.storage import studies
from moga_jax.storage.checkpoint import checkpoint_for


def sweep(
    problem: Problem | Mapping[str, Problem],
    options: Options | None = None,
    *,
    seeds: Iterable[Seed] = range(10),
    reference_point: Given | Mapping[str, object] = None,
    algorithm: Factory | Sequence[Factory] | Mapping[str, Factory] = nsga2,
    callback: Callback | None = None,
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
            For several problems, give a dict by their names.
        algorithm: As for `minimize`, or a list of several.
        callback: As for `minimize_batch`.
        progress: As for `minimize`.
        checkpoint: As for `minimize_batch`. A later call may add seeds, or values to an axis.
        checkpoint_interval: As for `minimize`.
        **axes: Any option, with the values to try: `pareto_fraction=[0.2, 0.5]`. A dict gives each
            value a label, and so it does for `algorithm`.

    An exception carries the `Study` so far as `partial_result`.
    """
    problems, algorithms = _problems(problem), _algorithms(algorithm)
    options = settings.checked_pair(next(iter(problems.values())), options)[1]
    validation.check_names("Options", axes, Options._static + Options._traced)
    named: dict[str, PyTree] = {"problem": problems, "algorithm": algorithms}
    grid = Grid.of(
        {name: {label: label for label in axis} for name, axis in named.items() if None not in axis}
        | {name: labelled(name, values) for name, values in axes.items()}
    )
    programs = Programs()

    def task_for(setting: Setting) -> Task:
        own = options.replace(**{name: setting[name] for name in axes})
        return Task.of(
            problems[setting.get("problem")],
            settings.drop_idle(own, axes),
            algorithms[setting.get("algorithm")],
            programs,
            setting.get("problem"),
        )

    # Making all the tasks takes a while, so the ends of the axes show first whether they can fit.
    ends = {i: task_for(grid.settings[i]) for i in sorted({0, len(grid.settings) - 1})}
    usable = (task for task in ends.values() if not task.contradiction)
    keys = all_seed_words(
        seeds, min(usable, key=memory.for_a_result, default=None), len(grid.settings)
    )
    tasks = [ends.get(i) or task_for(setting) for i, setting in enumerate(grid.settings)]
    memory.check(dict.fromkeys(tasks, len(keys)), False)
    points = _reference_points(reference_point, tasks)
    numbers = tuple(map(seed_number, keys))
    warn_of_repeats(numbers)
    if file := checkpoint_for(checkpoint, checkpoint_interval):
        given = [(n, t.columns if (t := objectives.table_of(p)) else p) for n, p in points.items()]
        file.study = studies.header(grid, numbers) | {"given": codec.as_json(given)}
    try:
        runs = launch([(task, key) for task in tasks for key in keys], callback, progress, file)
        with keeping(lambda: list(runs)):
            scores = volumes.scored(runs, grid, numbers, points)
            study = Study(runs, grid.settings, numbers, *scores, grid.labels)
            for name, rows in grid.problems().items():
                volumes.warn_if_unreached(runs_of(study, rows), reference_points(study)[name])
            return study
    except BaseException as error:
        with contextlib.suppress(Exception):  # the runs then stay as a list
            work = vars(error)["partial_result"]
            vars(error)["partial_result"] = volumes.so_far(work, grid, numbers, points, gaps=True)
        raise


def _problems(problem: PyTree) -> dict[str | None, Problem]:
    """By name, or under None where the problem is no axis."""
    if isinstance(problem, list | tuple):
        raise TypeError(
            'To sweep over problems, give them names: {"a": problem_a, "b": problem_b}.'
        )
    return (
        dict(labelled("problem", problem).items())
        if isinstance(problem, Mapping)
        else {None: problem}
    )


def _algorithms(algorithm: PyTree) -> dict[str | None, Factory]:
    several = isinstance(algorithm, Iterable) and not isinstance(algorithm, str | Algorithm)
    return dict(labelled("algorithm", algorithm).items()) if several else {None: algorithm}


def _is_one_point(given: Mapping[object, object], problems: Container[object]) -> bool:
    """A number for each objective by name, and not a point for each problem."""
    return bool(given) and all(str(n) not in problems and np.isscalar(v) for n, v in given.items())


def _reference_points(given: object, tasks: Sequence[Task]) -> dict[str | None, PyTree]:
    """Checked as far as they can be before a host function has answered."""
    by_name, found = {task.name: task for task in tasks}, dict[str | None, PyTree]()
    if isinstance(given, Mapping) and None not in by_name and not _is_one_point(given, by_name):
        given = {str(name): point for name, point in given.items()}
        validation.check_names("reference_point", given, map(str, by_name))
    else:
        given = dict.fromkeys(by_name, given)
    for name, point in ((name, point) for name, point in given.items() if point is not None):
        task = by_name[name]
        if not task.n_objectives() and (table := objectives.table_of(point)):
            found[name] = point if table.ordered else table.columns
        else:
            found[name] = volumes.checked_point(
                point, task.shapes.names, task.n_objectives() or None
            )
    return found
