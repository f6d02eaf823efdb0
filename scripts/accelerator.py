"""Check and time moga-jax on this machine's GPU or TPU, in under eight minutes.

It needs no network, and the package need not be installed. Without an accelerator it rehearses the
same parts on the CPU, with smaller sizes. EvoX is timed too if it is installed.

It compiles the C++ kernels if they are missing. Each part is printed as it ends, and one that
fails, crashes or hangs does not stop the rest.

- kernels: each kernel on hard pools, against its definition on the CPU. If `compute-sanitizer` is
  installed, it checks the CUDA kernels' memory and races too.
- fronts: every algorithm, float64 and the main features against the CPU's fronts, each seed twice.
- generation: the time of 1 to 32,768 runs side by side, and of one run with 1,024 to 100,000
  members.
- first result, batch, sweep: whole calls, on the device and on the machine's CPU cores.
- EvoX: its NSGA-II, eager and compiled, alone and batched.

A GPU is timed in three forms: CUDA, JAX, and JAX with its loops in one CUDA graph. Parts compile
side by side, and all others are suspended while one is timed. Pass `--jobs 1` for a card that takes
only one process.
"""

import argparse
import sys
import tempfile
import time
from pathlib import Path

from kit import machine, plan, supervisor


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("names", nargs="*", help="only the parts whose names hold one of these")
    parser.add_argument("--minutes", type=float, default=7.8, help="when to give up on the rest")
    parser.add_argument("--jobs", type=int, help="how many processes may share the device")
    parser.add_argument("--logs", type=Path, help="a folder in which to keep each part's output")
    parser.add_argument("--list", action="store_true", help="name the parts, and run none")
    arguments = parser.parse_args()
    started = time.monotonic()
    found = machine.describe()
    parts = [
        part
        for part in plan.parts(found["platform"])
        if not arguments.names or any(word.lower() in part.name.lower() for word in arguments.names)
    ]
    if not parts:
        parser.error("no part has such a name; --list shows them")
    if arguments.list:
        return print(*(part.name for part in parts), sep="\n")
    print(found["text"], flush=True)
    with tempfile.TemporaryDirectory() as scratch:
        (logs := arguments.logs or Path(scratch)).mkdir(parents=True, exist_ok=True)
        deadline, outcomes = started + 60 * arguments.minutes, []
        for outcome in supervisor.run(parts, arguments.jobs or found["jobs"], deadline, logs):
            print(f"{time.monotonic() - started:4.0f} s  {outcome}", flush=True)
            outcomes.append(outcome)
    print(f"\nThe report\n{found['text']}")
    for outcome in sorted(outcomes, key=lambda outcome: plan.order(outcome.name)):
        print(outcome)
    failed = sum(not outcome.passed for outcome in outcomes)
    print(f"{failed} of {len(parts)} parts failed, in {time.monotonic() - started:.0f} s.")
    sys.exit(1 if failed else 0)


if __name__ == "__main__":
    main()
