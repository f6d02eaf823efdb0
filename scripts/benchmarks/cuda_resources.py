"""Compile the CUDA kernels for several architectures, and read what each needs."""

import functools
import hashlib
import re

import numpy as np
from benchmarks.kept import kept
from cuda.bindings import nvrtc
from kit import pools
from kit.cuda_pools import CASES, Case

from moga_jax.kernels.cuda.compiler import compile_source
from moga_jax.kernels.cuda.source import INCLUDE_PATH
from moga_jax.kernels.survival import truncation

MOST_SPILLED_BYTES = 128  # of a thread; so few stay in the first cache
_FIGURES = r"Used (\d+) registers", r"(\d+) bytes stack frame", r"(\d+) bytes smem"


def report(keep):
    """Print the most that each kernel needs on any architecture. Gives those that spill much."""
    newest = max(nvrtc.nvrtcGetSupportedArchs()[1])
    names = [f"sm_{number}" for number in (75, 80, 90, newest)]
    headers = [file.read_text() for folder in INCLUDE_PATH for file in sorted(folder.glob("*h"))]
    fullest = functools.partial(pools.pool, objectives=12, more=("old_ranks",), count=512)
    cases = CASES | {
        "survive, the most shared memory": Case(truncation.survive, fullest, np.float64)
    }
    print(f"| The most on {', '.join(names)} | Registers | Spilled bytes | Shared bytes |")
    faults = []
    for name, case in cases.items():
        call = case.draw(0)
        text = case.kernel.write_cuda(*call.arrays, **call.settings).text
        digest = hashlib.sha256(repr((text, headers, nvrtc.nvrtcVersion())).encode()).hexdigest()
        found = kept(keep, digest, functools.partial(_measure, text, names))
        print(f"| {name} | {' | '.join(map(str, found))} |", flush=True)
        faults += [f"{name}: the spills"] * (found[1] > MOST_SPILLED_BYTES)
    return faults


def _measure(text, architectures):
    logs = "".join(compile_source(text, architecture).log for architecture in architectures)
    assert "warning" not in logs, logs
    return [max(map(int, re.findall(figure, logs)), default=0) for figure in _FIGURES]
