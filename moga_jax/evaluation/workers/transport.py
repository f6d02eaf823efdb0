"""Sending work items to other processes, and reading their outcomes."""

import contextlib
import functools
import inspect
import io
import math
import os
import pickle
import random
import subprocess
import sys
import time
import types
import uuid
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import cloudpickle
import jax
import numpy as np

from moga_jax.backend import UserFunction, context
from moga_jax.evaluation.workers import modules, tasks
from moga_jax.evaluation.workers.modules import Path

cloudpickle.register_pickle_by_value(modules)
cloudpickle.register_pickle_by_value(tasks)
_ever_changed = set[Path]()  # a user's executor keeps what an earlier call has set


class Report(NamedTuple):
    """What a worker sends back for a work item."""

    outcomes: list[object]  # for each item that was started, its answer or its exception
    worker: tuple[object, ...] = ()  # as `tasks.identify_worker` gives it
    changed: bool = False  # whether the function changed a value of its own


class SharedFunction:
    """A function that is pickled at most once for many work items.

    With `watch`, each report says whether the worker's copy changed. `prepare` is the pickle of
    what a worker calls first.
    """

    def __init__(
        self, function: UserFunction, settings: context.JaxConfig, watch: bool = False
    ) -> None:
        self.function, self.settings, self.watch = function, settings, watch
        self.prepare = pickle.dumps(tuple)
        self.fault: TypeError | None = None  # which an executor may hide in an error of its own

    @functools.cached_property
    def pickled(self) -> bytes:
        """The function's pickle."""
        return self.dump(self.function)

    def dump(self, value: object) -> bytes:
        """Pickle a value with cloudpickle, or raise an error that names the remedy."""
        try:
            return bytes(cloudpickle.dumps(value))
        except Exception as error:
            self.fault = TypeError(
                "With parallel= or timeout=, the functions, args and categories are sent to other "
                f"processes, but this failed: {error}. Make such an object inside the function, "
                "or pass parallel=concurrent.futures.ThreadPoolExecutor() and no timeout."
            )
            raise self.fault from error


class WorkItem:
    """A task for any executor, which calls a function on each of some arguments.

    What waits in an executor's queue cannot be taken back for certain. So the worker itself starts
    no item after `deadline`, a value of this process's `time.perf_counter`.
    """

    def __init__(self, shared: SharedFunction, items: Sequence[object], deadline: float = math.inf):
        self.shared, self._items, self._deadline = shared, items, deadline

    def _convert_deadline(self) -> float:
        """Return the deadline as a value of `time.time`, which other processes share."""
        return self._deadline - time.perf_counter() + time.time()

    def __call__(self) -> Report:
        """Make the calls in this process, as a thread pool does."""
        with context.apply_config(self.shared.settings):
            outcomes = tasks.call_each(self.shared.function, self._items, self._convert_deadline())
        return Report(outcomes, tasks.identify_worker())

    def dump(self) -> bytes:
        """Pickle the task, even if it holds what an executor's own pickle refuses."""
        sent = self.shared
        pickles = sent.prepare, sent.pickled, sent.dump(self._items)
        how = sent.settings, self._convert_deadline(), sent.watch
        return sent.dump(functools.partial(tasks.run_pickled, pickles, *how))

    def __reduce__(self) -> tuple[UserFunction, tuple[bytes]]:
        return pickle.loads, (self.dump(),)


class PickledTask(bytes):
    """A task as its pickle, which becomes the task again in the process that gets it."""

    def __call__(self) -> object:
        return pickle.loads(self)()

    def __reduce__(self) -> tuple[UserFunction, tuple[bytes]]:
        return pickle.loads, (bytes(self),)


def read_report(returned: Report | tuple[list[tasks.Packed], tuple[object, ...], bool]) -> Report:
    """Unpickle what a work item has returned from its worker."""
    if isinstance(returned, Report):
        return returned
    with jax.enable_x64():  # or JAX would round its arrays as it loads them
        return Report([_unpickle_outcome(*packed) for packed in returned[0]], *returned[1:])


def _unpickle_outcome(data: bytes | None, summary: str, trace: str) -> object:
    """Unpickle one answer or exception, and attach the worker's traceback to an exception."""
    try:
        outcome = pickle.loads(data or b"")
    except Exception as error:
        if not trace:
            raise TypeError(
                "What the function returned cannot be sent back from its worker "
                f"({summary or error}). Return plain data, or pass "
                "parallel=concurrent.futures.ThreadPoolExecutor()."
            ) from None
        outcome = RuntimeError(summary)
    if trace:
        outcome.add_note(f"In the worker:\n{trace}")
    return outcome


def find_changes(shared: SharedFunction, run: Callable[[WorkItem], Report]) -> bytes:
    """Find what the caller has changed in the user's modules, and pickle a task that repeats it.

    A worker runs that task first, as `SharedFunction.prepare`.
    """
    if not (names := modules.list_importable()):
        return shared.prepare
    ask = SharedFunction(functools.partial(modules.hash_modules, shared.pickled), shared.settings)
    (theirs,), worker, _ = run(WorkItem(ask, [names]))
    if not isinstance(theirs, dict) or worker[:2] == tasks.identify_worker()[:2]:
        return shared.prepare
    ours = dict(_look_up_all(theirs))
    differing = {
        p for p, value in ours.items() if modules.hash_pickle(value) not in (theirs[p], None)
    }
    if differing - _ever_changed:
        with ThreadPoolExecutor(2) as threads:
            one, other = threads.map(_hash_in_new_process, [(shared.pickled, names)] * 2)
        _ever_changed.update(path for path in differing if one.get(path) == other.get(path))
    changes = {p: v for p, v in ours.items() if p in _ever_changed and modules.hash_pickle(v)}
    return shared.dump(
        functools.partial(modules.apply_changes, uuid.uuid4().hex, shared.dump(changes))
    )


def _look_up_all(paths: dict[Path, bytes]) -> Iterator[tuple[Path, object]]:
    """Yield each path that exists in this process, with its value."""
    for path in paths:
        with contextlib.suppress(LookupError, AttributeError, TypeError):
            yield path, modules.look_up(path)


def _hash_in_new_process(arguments: tuple[bytes, list[str]]) -> dict[Path, bytes]:
    """Hash the user's modules in a new process, whose sets have a fixed order."""
    done = subprocess.run(
        [sys.executable, "-P", modules.__file__],
        input=pickle.dumps((sys.path, arguments)),
        capture_output=True,
        env=os.environ | {"PYTHONHASHSEED": "0"},
    )
    return dict(pickle.loads(done.stdout)) if done.stdout else {}


def holds_a_generator(function: UserFunction) -> bool:
    """Tell whether a worker's copy of a function would contain a random number generator."""
    found = False

    class Search(cloudpickle.Pickler):
        def persistent_id(self, value: object) -> int | None:
            nonlocal found
            found |= isinstance(value, np.random.Generator | np.random.RandomState | random.Random)
            return 0 if isinstance(value, np.ndarray | jax.Array) else None

        def reducer_override(self, value: object) -> object:
            """Look through a function's globals too, before pickling it as usual."""
            # A function from a module travels by name, but a worker has a copy of its globals.
            if isinstance(value, types.FunctionType) and value.__module__ != "random":
                for other in inspect.getclosurevars(value).globals.values():
                    self.persistent_id(other)
            return super().reducer_override(value)

    with contextlib.suppress(Exception):
        Search(io.BytesIO()).dump(function)
    return found
