"""Reading the arguments of `sweep` that may hold a value for each problem, algorithm or
instance."""

from collections.abc import Callable, Container, Iterable, Mapping, Sequence

import numpy as np

from moga_jax.backend import PyTree
from moga_jax.engine.algorithm import Algorithm, Factory
from moga_jax.engine.task import Task
from moga_jax.model import Problem, objectives, validation
from moga_jax.results.grid import INSTANCE_AXES, Grid, label_values


def read_problems(problem: Problem | Mapping[str, Problem]) -> dict[str | None, Problem]:
    """Return a sweep's problems by name, or under None if the problem is not an axis."""
    if isinstance(problem, list | tuple):
        raise TypeError(
            'To sweep over problems, give them names: {"a": problem_a, "b": problem_b}.'
        )
    return (
        dict(label_values("problem", problem).items())
        if isinstance(problem, Mapping)
        else {None: problem}
    )


def read_algorithms(algorithm: PyTree) -> dict[str | None, Factory]:
    """Return a sweep's algorithms by name, or under None if the algorithm is not an axis."""
    several = isinstance(algorithm, Iterable) and not isinstance(algorithm, str | Algorithm)
    return dict(label_values("algorithm", algorithm).items()) if several else {None: algorithm}


def read_instances(args: object, problems: Mapping[str | None, Problem]) -> PyTree:
    """Return the values for `problem.args` by their labels."""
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


def read_for_each_problem(
    argument: str,
    given: object,
    grid: Grid,
    tasks: Sequence[Task],
    check: Callable[[object, tuple[str, ...] | None, int | None], np.ndarray],
) -> dict[str | None, object]:
    """Read an argument that is given once for all problems, or by their names or their instances'.

    It is checked as far as it can be before a host function has answered.
    """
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
    """Tell whether a dict's keys are the names of objectives, and not those of problems."""
    if not given or any(str(name) in problems for name in given):
        return False
    if argument == "reference_point":
        return all(map(np.isscalar, given.values()))
    return all(not isinstance(v, Mapping) and np.ndim(np.asarray(v)) == 1 for v in given.values())
