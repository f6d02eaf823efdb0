"""Compiles the native kernels while a wheel is built. Without them the package still works."""

import runpy
import sysconfig
import tempfile
from pathlib import Path

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

# Importing the package would need JAX.
KERNELS = runpy.run_path(str(Path(__file__).parent / "moga_jax/kernels/build.py"))


class KernelsHook(BuildHookInterface):
    def dependencies(self) -> list[str]:
        return [] if KERNELS["find_system_compiler"]() else ["ziglang>=0.14"]

    def initialize(self, version: str, build_data: dict) -> None:
        self._scratch = tempfile.TemporaryDirectory()
        editable = version == "editable"
        try:
            built = KERNELS["build"](KERNELS["HERE"] if editable else Path(self._scratch.name))
        except (KERNELS["BuildError"], OSError) as error:
            self.app.display_warning(f"The native kernels of moga-jax were not built. {error}")
            return
        if not editable:
            build_data.update(
                pure_python=False, tag=KERNELS["make_wheel_tag"](sysconfig.get_platform())
            )
            build_data["force_include"] |= {str(f): f"moga_jax/kernels/{f.name}" for f in built}

    def finalize(self, version: str, build_data: dict, artifact_path: str) -> None:
        self._scratch.cleanup()
