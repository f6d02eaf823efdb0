"""What a worker process runs."""

import contextlib
import operator
import os
import platform
import signal
import subprocess
import sys
import threading
import time
import traceback
import uuid
from collections.abc import Callable, Mapping, Sequence
from typing import TypeVar

import cloudpickle

T = TypeVar("T")
# An answer's or an exception's pickle if it has one, and else why not; and the traceback.
Packed = tuple[bytes | None, str, str]


def set_up_worker(guard: str, caller: int, first_task: bytes) -> None:
    """Set up a new worker: its signals, its guard, and the imports of `first_task`, outside any
    timeout."""
    for number in (signal.SIGINT, signal.SIGTERM):  # native code never runs a handler
        signal.signal(number, signal.SIG_DFL)
    if sys.platform != "win32":
        os.setsid()
    variable, null = f"MOGA_JAX_WORKER_{uuid.uuid4().hex.upper()}", subprocess.DEVNULL
    command = [sys.executable, "-P", guard, str(caller), str(os.getpid()), variable]
    subprocess.Popen(command, stdin=null, stdout=null, stderr=null, start_new_session=True)
    os.environ[variable] = "1"
    with contextlib.suppress(Exception, SystemExit):  # the first call will report it
        cloudpickle.loads(first_task)()


def identify_worker() -> tuple[str, int, int]:
    """Return the machine, the process and the thread that run this."""
    return platform.node(), os.getpid(), threading.get_ident()


def call_each(
    function: Callable[[T], object],
    items: Sequence[T],
    deadline: float,
    keep: Callable[[object], object] = lambda outcome: outcome,
) -> list[object]:
    """Call a function on each item, up to the first exception or the `time.time` of `deadline`.

    Return the answers, and that exception, each passed through `keep`.
    """
    outcomes = list[object]()
    for item in items:
        if time.time() >= deadline:
            break
        try:
            outcomes.append(keep(function(item)))
        except (Exception, SystemExit) as error:
            return [*outcomes, keep(error)]
    return outcomes


def run_pickled(
    pickles: tuple[bytes, bytes, bytes],
    settings: Mapping[str, object],
    deadline: float,
    watch: bool,
) -> tuple[list[object], object, bool]:
    """Unpickle a preparation, a function and its items, and call the function on each.

    Return the packed outcomes, who ran them, and with `watch` whether the function changed itself.
    """
    with contextlib.ExitStack() as stack:
        for name, value in settings.items():
            if "jax" not in sys.modules:
                os.environ[f"JAX_{name.upper()}"] = str(value)  # the function may yet import it
            elif getattr((jax := sys.modules["jax"]).config, f"jax_{name}") != value:
                stack.enter_context(getattr(jax, name)(value))
        # They are loaded under the caller's settings, so that JAX's arrays keep their precision.
        operator.call(cloudpickle.loads(pickles[0]))
        function, items = map(cloudpickle.loads, pickles[1:])
        before, changed = watch and cloudpickle.dumps(function), False
        # Each answer is packed at once, since the next call may fill its arrays again.
        outcomes = call_each(function, items, deadline, _pack)
    with contextlib.suppress(Exception):  # it may hold something new that has no pickle
        for stream in (sys.stdout, sys.stderr):  # a worker is ended without notice
            stream.flush()
        changed = watch and before != cloudpickle.dumps(function)
    return outcomes, identify_worker(), changed


def _pack(outcome: object) -> Packed:
    """Pickle an answer or an exception, with a summary and a traceback in case that fails."""
    failure = outcome if isinstance(outcome, BaseException) else None
    trace = "".join(traceback.format_exception(failure)) if failure else ""
    try:
        return cloudpickle.dumps(outcome), repr(failure) if failure else "", trace
    except Exception as error:
        return None, repr(failure or error), trace
