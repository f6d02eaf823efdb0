"""The entry points for one run, and for many."""

import itertools
import secrets
from collections.abc import Iterable, Sequence, Sized

import jax
import jax.numpy as jnp
import numpy as np

from moga_jax.algorithms.nsga2 import nsga2
from moga_jax.backend import FilePath, Seed
from moga_jax.engine.algorithm import Factory
from moga_jax.engine.task import Task
from moga_jax.evaluation.programs import Programs
from moga_jax.kernels import prng
from moga_jax.model import Options, Problem, limits
from moga_jax.results.batch import Batch
from moga_jax.results.result import Result
from moga_jax.run.driver import memory
from moga_jax.run.driver.callback import Callback
from moga_jax.run.launch import launch
from moga_jax.storage.checkpoint import make_checkpoint


def minimize(
    problem: Problem,
    options: Options | None = None,
    *,
    seed: Seed | None = 0,
    algorithm: Factory = nsga2,
    callback: Callback | None = None,
    callback_every: int = 1,
    progress: bool | None = None,
    checkpoint: FilePath | None = None,
    checkpoint_interval: float = 60.0,
) -> Result:
    """Find the Pareto front of a problem.

    Args:
        problem: What to optimise.
        options: How. The default is `Options()`.
        seed: A whole number or a JAX key. None is a new one for each call.
        algorithm: A function like `nsga2`.
        callback: Gets a `Progress` after every generation, and may return True to stop the
            run, or an `Options` to go on with.
        callback_every: Call it only in generations that are multiples of this, and in the last.
        progress: Show a bar. The default shows one on long work in a terminal or notebook.
        checkpoint: A file in which the run is kept. The same call resumes from it, and may raise
            `max_generations`, `max_evaluations` or `max_time`.
        checkpoint_interval: Seconds between writes. The file is also written when the run ends.

    An exception during the run, Ctrl-C included, carries the front so far as `partial_result`.

    On resuming, functions are recognised by their answers, in calls that are not counted. A
    compiled one is evaluated at every stored point. A host function is called once, and at every
    stored point if its Python code or data has changed. A stochastic function is compared at a few
    points, with the random numbers that it had then. If an answer differs, further calls tell noise
    or rounding from a change, which is refused. An operator is known by its name and the numbers
    bound to it. A checkpoint does not keep your functions' own state, or options that a callback
    changed. Raising `max_generations` changes the schedule of `gaussian_mutation`.

    >>> from moga_jax import problems
    >>> result = minimize(problems.sch(), Options(population_size=20))
    >>> bool(-0.1 < result.x.min() and result.x.max() < 2.1)
    True
    """
    start = (Task.create(problem, options, algorithm), read_seed("seed", seed))
    file = make_checkpoint(checkpoint, checkpoint_interval)
    return launch([start], callback, progress, file, single=True, callback_every=callback_every)[0]


def minimize_batch(
    problem: Problem | Sequence[Problem],
    options: Options | None = None,
    *,
    seeds: Iterable[Seed] | int | None = None,
    algorithm: Factory = nsga2,
    callback: Callback | None = None,
    callback_every: int = 1,
    progress: bool | None = None,
    checkpoint: FilePath | None = None,
    checkpoint_interval: float = 60.0,
) -> Batch:
    """Run many seeds, many problems or both, on every core, device and `jax.distributed` process.

    Args:
        problem: One problem for all seeds, or a sequence of problems.
        options: As for `minimize`. Every limit applies to each run on its own.
        seeds: Whole numbers or JAX keys. With a sequence of problems give one for each problem,
            or one for all; the default there is 0, 1, 2 and so on.
        algorithm: As for `minimize`.
        callback: As for `minimize`; `Progress.run` says which run. Its calls come one at a time,
            on your thread. Those of one run are in order, and those of different runs are mixed.
        callback_every: As for `minimize`.
        progress: As for `minimize`.
        checkpoint: As for `minimize`. One file holds every run, and a later call may add seeds.
        checkpoint_interval: As for `minimize`.

    An exception carries `partial_result`: a list with a `Result`, or None, for each run.
    """
    file = make_checkpoint(checkpoint, checkpoint_interval)
    if isinstance(problem, Problem) or not isinstance(problem, Iterable):
        task = Task.create(problem, options, algorithm)
        starts = [(task, key) for key in read_seeds(seeds, task)]
        return launch(starts, callback, progress, file, callback_every=callback_every)
    problems = limits.collect_limited(
        limits.PROBLEMS, problem, "There are {} problems", "Pass fewer at a time."
    )
    if not problems:
        raise ValueError("The sequence of problems is empty. Give at least one.")
    if isinstance(seeds, int | np.integer):
        seeds = [seeds]
    count = limits.get_length(seeds)
    if count <= len(problems):  # or reading them might take long
        count = len(keys := read_seeds(range(len(problems)) if seeds is None else seeds))
    if count not in (1, len(problems)):
        raise ValueError(
            f"There are {len(problems)} problems but {count} seeds. They are paired, so give one "
            "seed for each problem, repeating a problem to run it with several."
        )
    tasks = {id(each): each for each in problems}
    programs = Programs()
    made = {
        identity: Task.create(each, options, algorithm, programs)
        for identity, each in tasks.items()
    }
    starts = [(made[id(each)], keys[i % len(keys)]) for i, each in enumerate(problems)]
    return launch(starts, callback, progress, file, callback_every=callback_every)


def read_seed(name: str, seed: object) -> np.ndarray:
    """Return the two uint32 of `jax.random.key(seed)`, or of a key.

    None is a new seed at random.
    """
    if seed is None and name == "seed":
        seed = secrets.randbits(32)
    if (
        isinstance(seed, jax.Array | np.ndarray)
        and seed.ndim == 0
        and jnp.issubdtype(seed.dtype, np.integer)
    ):
        seed = int(seed)
    if isinstance(seed, int | np.integer) and not isinstance(seed, bool) and 0 <= seed < 2**64:
        return np.array(divmod(int(seed), 2**32), np.uint32)
    try:
        return np.asarray(prng.get_key_data(seed))
    except TypeError:
        raise TypeError(
            f"{name} must be a whole number from 0 to 2**64 - 1, or one JAX key, not {seed!r}."
        ) from None


def read_seeds(seeds: object, task: Task | None = None, settings: int = 1) -> list[np.ndarray]:
    """Return the key data of each seed, or raise an error if so many runs could not fit.

    Each seed runs on so many `settings` that are like `task`.
    """
    if not isinstance(seeds, Iterable) or getattr(seeds, "ndim", 1) == 0:
        raise TypeError(f"seeds must be a sequence, such as range(100), not {seeds!r}.")
    if not isinstance(seeds, Sized):
        seeds = list(itertools.islice(seeds, limits.RUNS + 1))  # an endless one is refused below
    count = limits.get_length(seeds)
    memory.check({task: count * settings} if task else {}, False)
    remedy = "Pass fewer seeds at a time."
    limits.check_size(limits.RUNS, count * settings, "The call has {} runs or more", remedy)
    keys = [read_seed(f"seeds[{i}]", seed) for i, seed in enumerate(seeds)]
    if not keys:
        raise ValueError("seeds is empty. Give at least one.")
    return keys
