"""Running each part in a process of its own, so that none can stop the rest.

Most of the time goes on compiling, so several parts run at once. One that is ready to be timed asks
for a turn, and all the others are suspended until it has ended.
"""

import contextlib
import importlib
import json
import os
import re
import subprocess
import sys
import time
from pathlib import Path
from typing import NamedTuple

import psutil

SCRIPTS = Path(__file__).resolve().parents[1]
PART_SECONDS, TURN_SECONDS = 200, 90


class Part(NamedTuple):
    """A call of `function`, such as "kit.checks.kernel", which returns a line of text or raises."""

    name: str
    function: str
    arguments: tuple = ()
    variables: dict | None = None  # of its environment


class Outcome(NamedTuple):
    name: str
    passed: bool
    text: str

    def __str__(self):
        return f"{self.name}: {'' if self.passed else 'FAILED, '}{self.text}"


def environment(variables):
    """The caller's, with these `variables`, the checkout on the path, and no cache on disk."""
    found = {name: value for name, value in os.environ.items() if "COMPILATION_CACHE" not in name}
    path = [str(SCRIPTS), str(SCRIPTS.parent), *filter(None, [found.get("PYTHONPATH")])]
    flags = f"{found.get('XLA_FLAGS', '')} {variables.get('XLA_FLAGS', '')}".strip()
    return (
        found
        | variables
        | {
            "PYTHONPATH": os.pathsep.join(path),
            "MOGA_JAX_CACHE": "off",
            "XLA_FLAGS": flags,
            "XLA_PYTHON_CLIENT_PREALLOCATE": "false",
        }
    )


class _Job:
    def __init__(self, part, logs):
        self.name, self.ends = part.name, time.monotonic() + PART_SECONDS
        self._log = logs / (re.sub(r"\W+", "-", part.name) + ".log")
        call = json.dumps([part.function, part.arguments])
        with self._log.open("w") as log:
            self.process = psutil.Popen(
                [sys.executable, "-X", "faulthandler", "-m", "kit.supervisor", call],
                stdin=subprocess.PIPE,
                stdout=log,
                stderr=log,
                env=environment(part.variables or {}),
            )

    def said(self, word):
        """What the part has printed after `word` on a line, or None."""
        found = re.search(rf"^{word}:(.*)\n", self._log.read_text(errors="replace"), re.M)
        return found and found[1].strip()

    def signal(self, action):
        """Suspend, resume or kill it, with the compilers that it has started."""
        with contextlib.suppress(psutil.Error):
            for process in [self.process, *self.process.children(recursive=True)]:
                with contextlib.suppress(psutil.Error):
                    getattr(process, action)()

    def end(self):
        """Kill it if it still runs, and tell how it went."""
        code = self.process.poll()
        self.signal("kill")
        self.process.wait()
        self.process.stdin.close()
        if code == 0 and (text := self.said("RESULT")):
            return Outcome(self.name, True, text)
        cause = "out of time" if code is None else f"it crashed with status {code}"
        return Outcome(self.name, False, self.said("ERROR") or cause)


def run(parts, jobs, deadline, logs):
    """Yield each part's `Outcome` as it comes. `deadline` is by `time.monotonic`."""
    waiting, running = list(parts), []
    try:
        while (waiting or running) and time.monotonic() < deadline:
            while waiting and len(running) < jobs:
                running.append(_Job(waiting.pop(0), logs))
            time.sleep(0.05)
            for job in running.copy():
                if has_turn := job.said("TURN") is not None and time.monotonic() < deadline:
                    _give_turn(job, [other for other in running if other is not job], deadline)
                if has_turn or job.process.poll() is not None or time.monotonic() > job.ends:
                    running.remove(job)
                    yield job.end()
    finally:
        unfinished = [job.end() for job in running]
    yield from unfinished
    yield from (Outcome(part.name, False, "not started in time") for part in waiting)


def _give_turn(job, others, deadline):
    started = time.monotonic()
    try:
        for other in others:
            other.signal("suspend")
        job.process.stdin.close()
        while job.process.poll() is None and time.monotonic() < min(
            started + TURN_SECONDS, deadline
        ):
            time.sleep(0.05)
    finally:
        for other in others:
            other.signal("resume")
            other.ends += time.monotonic() - started


def wait_for_turn():
    """In a part, return once it has the machine to itself."""
    print("\nTURN:", flush=True)
    sys.stdin.read()


def _main():
    name, arguments = json.loads(sys.argv[1])
    try:
        module, _, function = name.rpartition(".")
        text = getattr(importlib.import_module(module), function)(*arguments)
    except Exception as error:
        print(f"\nERROR: {type(error).__name__}: {' '.join(str(error).split())[:200]}", flush=True)
        raise
    print(f"\nRESULT: {text}", flush=True)


if __name__ == "__main__":
    _main()
