"""Finding out what this machine has, in a process that then lets go of the device."""

import contextlib
import json
import subprocess
import sys
import warnings

from kit.supervisor import environment

_BYTES_FOR_A_JOB = 4e9  # on the device


def describe():
    """JAX's `platform`, how many `jobs` may run at once, and a `text` for the report."""
    command = [sys.executable, "-m", "kit.machine"]
    done = subprocess.run(command, env=environment({}), stdout=subprocess.PIPE, timeout=240)
    if done.returncode:
        sys.exit("moga-jax cannot start here. Install what pyproject.toml lists as dependencies.")
    return json.loads(done.stdout.splitlines()[-1])


def _main():
    import jax

    import moga_jax as moga
    from moga_jax.kernels import build

    if not (build.HERE / build.name_library("baseline")).exists():
        print("Compiling the kernels for the CPU.", file=sys.stderr, flush=True)
        with contextlib.suppress(build.BuildError, OSError):  # the report shows that there are none
            build.build()
    with warnings.catch_warnings(action="ignore"):
        found = moga.environment()
    device, jobs = jax.devices()[0], found["cores"]
    if device.platform == "gpu":
        room = (device.memory_stats() or {}).get("bytes_limit", 0) // _BYTES_FOR_A_JOB
        jobs = max(min(jobs, int(room)), 1)
    elif device.platform != "cpu":
        jobs = 1  # a TPU belongs to one process
    text = ", ".join(f"{name} {value}" for name, value in found.items())
    text += f", {' '.join(device.client.platform_version.split())}"
    if device.platform == "cpu":
        text += "\nThere is no accelerator. This is a rehearsal on the CPU, with smaller sizes."
    print(json.dumps({"platform": device.platform, "jobs": jobs, "text": text}))


if __name__ == "__main__":
    _main()
