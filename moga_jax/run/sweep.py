"""Comparing settings: running every combination on the same seeds."""

import contextlib
import functools
from collections.abc import Iterable, Mapping, Sequence

from moga_jax.algorithms.nsga2 import nsga2
from moga_jax.backend import FilePath, Json, NumericInput, PyTree, Seed
from moga_jax.engine.algorithm import Factory
from moga_jax.engine.task import Task
from moga_jax.evaluation.programs import Programs
from moga_jax.model import Options, Problem, codec, objectives, validation
from moga_jax.reading import settings
from moga_jax.results import volumes
from moga_jax.results.grid import Grid, label_values, name_instance
from moga_jax.results.runs import convert_key_to_seed
from moga_jax.results.study import Study, get_reference_points, select_runs, warn_of_repeats
from moga_jax.run.driver import memory
from moga_jax.run.driver.callback import Callback
from moga_jax.run.launch import attach_partial_result, launch
from moga_jax.run.minimize import read_seeds
from moga_jax.run.sweep_input import (
    read_algorithms,
    read_for_each_problem,
    read_instances,
    read_problems,
)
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
    problems, algorithms = read_problems(problem), read_algorithms(algorithm)
    options = settings.check_problem_and_options(next(iter(problems.values())), options)[1]
    validation.check_names("Options", axes, Options._static + Options._traced)
    instances = {None: None} if args is None else read_instances(args, problems)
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

    def make_task(i: int) -> Task:
        """Make the task of the grid's i-th setting."""
        labels, own = grid.labels[i], {name: grid.settings[i][name] for name in axes}
        return Task.create(
            make_instance(labels.get("problem"), labels.get("args")),
            settings.reset_unused_settings(options.replace(**own), axes),
            algorithms[labels.get("algorithm")],
            programs,
            name_instance(labels),
        )

    # Making all the tasks takes a while, so the ends of the axes show first whether they can fit.
    ends = {i: make_task(i) for i in sorted({0, len(grid.settings) - 1})}
    usable = (task for task in ends.values() if not task.contradiction)
    keys = read_seeds(
        seeds, min(usable, key=memory.estimate_result_bytes, default=None), len(grid.settings)
    )
    tasks = [ends.get(i) or make_task(i) for i in range(len(grid.settings))]
    memory.check(dict.fromkeys(tasks, len(keys)), False)
    points = read_for_each_problem(
        "reference_point", reference_point, grid, tasks, volumes.read_reference_point
    )
    fronts = read_for_each_problem("true_front", true_front, grid, tasks, volumes.read_true_front)
    if fronts and (lacking := [name for name in grid.group_by_problem() if name not in fronts]):
        raise ValueError(f"true_front has none for {lacking[0]!r}. Give one for each, or none.")
    numbers = tuple(map(convert_key_to_seed, keys))
    warn_of_repeats(numbers)
    if file := make_checkpoint(checkpoint, checkpoint_interval):
        given = {"given": points, "true_fronts": fronts}
        file.study = studies.encode_header(grid, numbers) | {
            n: _encode_by_problem(v) for n, v in given.items()
        }
    try:
        starts = [(task, key) for task in tasks for key in keys]
        runs = launch(starts, callback, progress, file, callback_every=callback_every)
        with attach_partial_result(lambda: list(runs)):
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


def _encode_by_problem(given: Mapping[str | None, object]) -> Json:
    """Encode each problem's reference point or true front for a checkpoint's header."""
    pairs = [
        (n, t.columns if (t := objectives.read_named_table(v)) else v) for n, v in given.items()
    ]
    return codec.to_json(pairs)
