"""The cores and memory that this process may use, within a container or a batch system's job."""

import contextlib
import functools
import itertools
import math
import os
import platform
import sys
from collections.abc import Iterator
from pathlib import Path

import psutil


def _read_cgroup_files(controller: str, *names: str, root: Path) -> Iterator[list[str]]:
    """Yield the fields in these files, for this process's control group and each one above it."""
    groups = [["0", "", "/"], ["1", controller, "/"]]
    with contextlib.suppress(OSError):
        groups += [
            line.split(":", 2) for line in (root / "proc/self/cgroup").read_text().splitlines()
        ]
    for _, controllers, group in groups:
        if not controllers or controller in controllers.split(","):
            inner = Path(group.lstrip("/"))
            for folder in (inner, *inner.parents):
                with contextlib.suppress(OSError):
                    files = (root / "sys/fs/cgroup" / controllers / folder / name for name in names)
                    yield [word for file in files for word in file.read_text().split()]


def find_memory_limit(root: Path = Path("/")) -> int:
    """Return the bytes that this process may use.

    Under `ulimit -v` or `-d`, addresses that are only reserved count too.
    """
    return min([_read_total_memory(root), *_read_rlimits()])


def _read_rlimits() -> Iterator[int]:
    """Yield the resident bytes that each of Linux's `ulimit -v` and `-d` leaves this process."""
    if sys.platform == "linux":
        import resource

        for kind, field in ((resource.RLIMIT_AS, "vms"), (resource.RLIMIT_DATA, "data")):
            if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                used = psutil.Process().memory_info()
                yield limit - getattr(used, field) + used.rss


@functools.cache
def _read_total_memory(root: Path) -> int:
    """Return the machine's memory in bytes, or the control group's limit if that is lower."""
    found = (
        _read_cgroup_files("memory", name, root=root)
        for name in ("memory.max", "memory.limit_in_bytes")
    )
    limits = [int(words[0]) for words in itertools.chain(*found) if words and words[0].isdigit()]
    return min([psutil.virtual_memory().total, *limits])


@functools.cache
def _read_cpu_quota(root: Path) -> float:
    """Return the control group's CPU quota in cores, or inf if it has none."""
    found = [
        *_read_cgroup_files("cpu", "cpu.max", root=root),
        *_read_cgroup_files("cpu", "cpu.cfs_quota_us", "cpu.cfs_period_us", root=root),
    ]
    return min(
        (int(w[0]) / int(w[1]) for w in found if len(w) == 2 and w[0].isdigit()), default=math.inf
    )


def count_cores(root: Path = Path("/")) -> int:
    """Count the cores that this process may use, given its affinity and CPU quota."""
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return max(math.ceil(min(allowed or 1, _read_cpu_quota(root))), 1)


def describe_processor() -> list[object]:
    """Return the processor's model and features, to tell kinds of machine apart."""
    with contextlib.suppress(OSError):
        first = Path("/proc/cpuinfo").read_text().partition("\n\n")[0].lower().splitlines()
        return [
            line
            for line in first
            if line.startswith(("model", "flags", "features", "cpu part", "isa"))
        ]
    return [platform.node(), platform.processor()]  # without the features, trust this machine alone
