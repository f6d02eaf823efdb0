"""A script that ends a worker and all that it has started, once the worker or its caller is gone.

It is a process of its own, because a worker may hang in native code and a caller may be killed.
"""

import contextlib
import os
import sys
import time

import psutil

_POLL_SECONDS = 0.05


def guard(caller: int, worker: int, variable: str) -> None:
    """Wait until the worker or its caller ends, and then kill the worker and all its children.

    They inherit the environment variable `variable`.
    """
    family = set[psutil.Process]()
    with contextlib.suppress(psutil.Error):
        family.add(psutil.Process(worker))
        watched = [*family, psutil.Process(caller)]
        while all(p.is_running() and p.status() != psutil.STATUS_ZOMBIE for p in watched):
            time.sleep(_POLL_SECONDS)
    killed = {psutil.Process()}
    while alive := (family | _find_children(worker, variable)) - killed:
        killed |= alive
        for process in alive:
            with contextlib.suppress(psutil.Error):
                process.kill()


def _find_children(worker: int, variable: str) -> set[psutil.Process]:
    """Find a worker's descendants by session and by environment, since a child may have left
    either."""
    found = set[psutil.Process]()
    for process in psutil.process_iter():
        with contextlib.suppress(psutil.Error, OSError):
            in_session = sys.platform != "win32" and os.getsid(process.pid) == worker
            if in_session or variable in process.environ():
                found |= {process, *process.children(recursive=True)}
    return found


if __name__ == "__main__":
    guard(int(sys.argv[1]), int(sys.argv[2]), sys.argv[3])
