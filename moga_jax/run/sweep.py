"""Comparing settings: every combination, on the same seeds, scored against one point."""

import itertools
from collections.abc import Iterable
from typing import Any

import numpy as np

from moga_jax.algorithms.nsga2 import nsga2
from moga_jax.backend import FilePath, Given, Seed
from moga_jax.engine import settings
from moga_jax.engine.algorithm import Factory
from moga_jax.model import Options, Problem, signs, validation
from moga_jax.ranking import indicators
from moga_jax.run.driver.loop import Callback
from moga_jax.run.launch import keeping, run_jobs
from moga_jax.run.minimize import all_seed_words
from moga_jax.run.results.batch import Batch
from moga_jax.run.results.study import Study
from moga_jax.run.storage.checkpoint import checkpoint_for
from moga_jax.run.task import Job, Task, seed_number


def sweep(
    problem: Problem,
    options: Options | None = None,
    *,
    seeds: Iterable[Seed] = range(10),
    reference_point: Given = None,
    algorithm: Factory = nsga2,
    callback: Callback | None = None,
    progress: bool | None = None,
    checkpoint: FilePath | None = None,
    checkpoint_interval: float = 60.0,
    **axes: Iterable[object],
) -> Study:
    """Run every combination of some options on the same seeds.

    Args:
        problem: What to optimise.
        options: The settings that do not vary.
        seeds: Whole numbers or JAX keys.
        reference_point: For the hypervolume, in the user's signs. The default lies a tenth of
            the range beyond the worst value of each objective over all the fronts.
        algorithm: As for `minimize`.
        callback: As for `minimize_batch`.
        progress: As for `minimize`.
        checkpoint: As for `minimize_batch`.
        checkpoint_interval: As for `minimize`.
        **axes: Iterable[object] option, with the values to try: `pareto_fraction=[0.2, 0.5]`.
    """
    problem, options = settings.checked_pair(problem, options)
    values = {name: _axis(name, axis) for name, axis in axes.items()}
    grid = tuple(dict(zip(values, row, strict=True)) for row in itertools.product(*values.values()))
    tasks = [Task.of(problem, options.replace(**setting)) for setting in grid]
    keys = all_seed_words(seeds, tasks)
    file = checkpoint_for(checkpoint, checkpoint_interval)
    point = None
    if reference_point is not None:
        point = np.atleast_1d(validation.vector("reference_point", reference_point))
        indicators.hypervolume([], point)
        if not problem.host:
            _check_length(point, tasks[0].n_objectives())

    runs = run_jobs(
        [Job(task, key) for task in tasks for key in keys], algorithm, callback, progress, file
    )
    with keeping(lambda: list(runs)):
        scores = _scores(problem, runs, point)
    return Study(
        runs, grid, tuple(map(seed_number, keys)), scores[0], scores[1].reshape(len(grid), -1)
    )


def _scores(
    problem: Problem, runs: Batch, reference_point: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """The reference point, and each run's hypervolume."""
    m = max(run.f.shape[1] for run in runs) or 1 + max(problem.maximize, default=0)
    sign = signs(problem, m)
    fronts = [run.f if run.exitflag != -2 and len(run.f) else np.zeros((0, m)) for run in runs]
    if reference_point is not None and len(reference_point) != len(sign):
        # A host function's length shows only now, and the runs are too dear to throw away.
        validation.warn(
            f"reference_point needs {len(sign)} entries, so the default is used instead."
        )
        reference_point = None
    if reference_point is None:
        reference_point = indicators.beyond(np.concatenate(fronts) * sign) * sign
    volumes = [indicators.hypervolume(front, reference_point, sign < 0) for front in fronts]
    return reference_point, np.array(volumes)


def _axis(name: str, values: Any) -> list[Any]:
    validation.check_names("Options", [name], Options._static + Options._traced)
    if isinstance(values, str) or not isinstance(values, Iterable) or not (listed := list(values)):
        raise TypeError(
            f"{name} must list the values to try, such as {name}=[...], not {values!r}."
        )
    return [value.item() if getattr(value, "ndim", None) == 0 else value for value in listed]


def _check_length(reference_point: np.ndarray, n_objectives: int) -> None:
    if len(reference_point) != n_objectives:
        raise ValueError(
            f"reference_point has {len(reference_point)} entries, but there are {n_objectives} "
            "objectives. Give one for each."
        )
