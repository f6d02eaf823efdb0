"""The package's version, and a description of the machine that it runs on."""

import platform
from typing import TypedDict

import jax
import jaxlib
import numpy as np

from moga_jax.backend import machine
from moga_jax.kernels import native
from moga_jax.kernels.cuda import choice

__version__ = "0.2.0"


class Environment(TypedDict):
    moga_jax: str
    python: str
    jax: str
    jaxlib: str
    numpy: str
    system: str
    cores: int
    devices: list[str]
    kernels: str | None
    cuda: bool


def environment() -> Environment:
    """Describe the versions, the devices and the native kernels in use, for a bug report.

    `kernels` is the instruction set that they use on a CPU: "avx512", "avx2" or "baseline". It is
    None where a CPU runs the slower JAX form. `cuda` says whether a GPU runs the CUDA kernels.

    >>> environment()["kernels"] in ("avx512", "avx2", "baseline", None)
    True
    """
    return Environment(
        moga_jax=__version__,
        python=platform.python_version(),
        jax=jax.__version__,
        jaxlib=jaxlib.__version__,
        numpy=np.__version__,
        system=f"{platform.system()} {platform.machine()}",
        cores=machine.count_cores(),
        devices=[f"{device.platform}: {device.device_kind}" for device in jax.local_devices()],
        kernels=native.get_instructions(),
        cuda=choice.uses_cuda(),
    )
