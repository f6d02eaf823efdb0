"""Work on its way to another process, and its outcomes on the way back."""

import contextlib
import functools
import inspect
import io
import math
import pickle
import random
import time
import types
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import cloudpickle
import jax
import numpy as np

from moga_jax.backend import Function, PyTree
from moga_jax.backend.context import Switches

T = TypeVar("T")


class Report(NamedTuple):
    outcomes: list[object]  # for each item, its answer or its exception
    travelled: bool = False
    changed: bool = False  # whether the function changed a value of its own
    imported: Sequence[str] = ()  # the modules of the user's own that the worker has loaded


class Parcel:
    """A function and some items, as a task for any executor. It pickles what the executor's own
    pickle could not, such as a lambda. With `watch`, its report has every field.

    What waits in an executor's queue cannot be taken back for certain. So the worker itself starts
    no item after `deadline`, a value of this process's `time.perf_counter`.
    """

    def __init__(
        self,
        function: Function,
        items: Sequence[object],
        settings: Switches,
        watch: bool,
        deadline: float = math.inf,
    ) -> None:
        self.function, self._work = function, (function, items)
        self._settings, self._watch, self._deadline = settings, watch, deadline
        self.fault: Exception | None = None  # why it has no pickle

    def emptied(self) -> "Parcel":
        """One that only loads the function."""
        return Parcel(self.function, [], self._settings, False)

    def _how(self) -> tuple[Switches, bool, float]:
        """The deadline is by `time.time` here, which other processes and machines share."""
        return self._settings, self._watch, self._deadline - time.perf_counter() + time.time()

    def __call__(self) -> object:
        return _runner()(self._work, *self._how())

    def __reduce__(self) -> tuple[Function, tuple[bytes]]:
        try:
            task = functools.partial(_runner(), cloudpickle.dumps(self._work), *self._how())
        except Exception as error:
            self.fault = error
            raise
        return pickle.loads, (cloudpickle.dumps(task),)


def opened(returned: PyTree) -> Report:
    """What a parcel's task has returned."""
    if not isinstance(returned, tuple):
        return Report(returned)
    with jax.enable_x64():  # or JAX would round its arrays as it loads them
        return Report([*map(_loaded, returned[0])], True, *returned[1:])


def _loaded(packed: tuple[bytes | None, str, str]) -> object:
    data, summary, trace = packed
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


def _runner() -> Callable[..., object]:
    """A local function is pickled whole, so a worker process need not import this package."""

    def run(work: PyTree, settings: dict[str, object], watch: bool, deadline: float) -> object:
        import contextlib
        import os
        import sys
        import sysconfig
        import time
        import traceback

        import cloudpickle

        stdlib = sysconfig.get_path("stdlib")

        def packed(outcome: object) -> tuple[bytes | None, str, str]:
            failed = isinstance(outcome, BaseException)
            trace = (
                traceback.format_exception(outcome) if isinstance(outcome, BaseException) else []
            )
            try:
                return cloudpickle.dumps(outcome), repr(outcome) if failed else "", "".join(trace)
            except Exception as error:
                return None, repr(outcome if failed else error), "".join(trace)

        def is_own(name: str, module: object) -> bool:
            file = getattr(module, "__dict__", {}).get("__file__") or "-packages"
            shared = file.startswith(stdlib) or "-packages" in file
            ours = name.partition(".")[0] in ("__main__", "__mp_main__", "moga_jax")
            return os.path.isabs(file) and not (shared or ours)

        with contextlib.ExitStack() as stack:
            for name, value in settings.items():
                if "jax" not in sys.modules:
                    os.environ[f"JAX_{name.upper()}"] = str(value)  # the function may yet import it
                elif getattr((jax := sys.modules["jax"]).config, f"jax_{name}") != value:
                    stack.enter_context(getattr(jax, name)(value))
            # Loaded under the caller's settings, so that JAX's arrays keep their precision.
            function, items = cloudpickle.loads(work) if isinstance(work, bytes) else work
            before = watch and isinstance(work, bytes) and cloudpickle.dumps(function)
            outcomes = list[object]()
            for item in items:
                if time.time() >= deadline:
                    break
                try:
                    outcomes.append(function(item))
                except (Exception, SystemExit) as error:
                    outcomes.append(error)
                    break
                if isinstance(work, bytes):  # now, since the next call may fill its arrays again
                    outcomes[-1] = packed(outcomes[-1])
            if not isinstance(work, bytes):
                return outcomes
            outcomes = [packed(o) if isinstance(o, BaseException) else o for o in outcomes]
            changed = False
            with contextlib.suppress(Exception):  # it may hold something new that has no pickle
                changed = before and before != cloudpickle.dumps(function)
            modules = list(sys.modules.items()) if watch else []
            return outcomes, changed, [name for name, module in modules if is_own(name, module)]

    return run


def copied(value: T) -> T:
    """As a worker would get it, except that what travels by name is this process's own."""
    classes, file = list[type](), io.BytesIO()

    class Writer(cloudpickle.Pickler):
        def persistent_id(self, part: object) -> int | None:
            # Loading a class that is known here would replace its methods by copies.
            if isinstance(part, type):
                classes.append(part)
                return len(classes) - 1
            return None

    class Reader(pickle.Unpickler):
        def persistent_load(self, place: int) -> type:
            return classes[place]

    Writer(file).dump(value)
    copy: T = Reader(io.BytesIO(file.getvalue())).load()
    return copy


def holds_a_generator(function: Function) -> bool:
    """Whether the copy of `function` that a worker gets has one in it."""
    found = False

    class Search(cloudpickle.Pickler):
        def persistent_id(self, value: object) -> int | None:
            nonlocal found
            found |= isinstance(value, np.random.Generator | np.random.RandomState | random.Random)
            return 0 if isinstance(value, np.ndarray | jax.Array) else None

        def reducer_override(self, value: object) -> object:
            # A function from a module travels by name, but a worker has a copy of its globals.
            if isinstance(value, types.FunctionType) and value.__module__ != "random":
                for other in inspect.getclosurevars(value).globals.values():
                    self.persistent_id(other)
            return super().reducer_override(value)

    with contextlib.suppress(Exception):
        Search(io.BytesIO()).dump(function)
    return found
