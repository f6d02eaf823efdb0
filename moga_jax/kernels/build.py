"""Compiling the C++ kernels. Installing does so, and so does `python -m moga_jax.kernels.build`.

The installer loads this file on its own, so it imports only the standard library.
"""

import functools
import hashlib
import importlib.util
import os
import platform
import re
import shlex
import shutil
import subprocess
import sys
import sysconfig
import tempfile
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

HERE = Path(__file__).parent
SOURCES = HERE / "cpp"
_AVX2 = ("-mavx2", "-mbmi", "-mbmi2")
# From the narrowest to the widest, as `moga_widest_instructions` counts them.
INSTRUCTION_SETS = {
    "baseline": (),
    "avx2": _AVX2,
    "avx512": (*_AVX2, "-mavx512f", "-mavx512dq", "-mavx512bw", "-mavx512vl"),
}
_FLAGS = (
    *("-std=c++17", "-O3", "-shared", "-fPIC", "-fvisibility=hidden", "-fopenmp-simd"),
    *("-fno-math-errno", "-fno-trapping-math"),
    "-ffp-contract=off",  # so that every instruction set gives the same bits
)


class BuildError(RuntimeError):
    """The kernels could not be compiled."""


def make_wheel_tag(system: str) -> str:
    """Return the tag of a wheel for this platform.

    From macOS 11 on, pip knows no minor versions.
    """
    system = re.sub(r"^(macosx-(?!10\.)\d+)(\.\d+)*", r"\1.0", system)
    return f"py3-none-{re.sub(r'[-.]', '_', system)}"


@functools.cache
def hash_sources() -> str:
    """Hash the C++ sources, so that a library built from other sources is never loaded."""
    files = sorted([*SOURCES.glob("*.h"), *SOURCES.glob("*.cc")])
    text = b"".join(file.read_bytes().replace(b"\r\n", b"\n") for file in files)
    return hashlib.sha256(text).hexdigest()[:12]


def name_library(instructions: str) -> str:
    """Return the file name of the kernels' library for an instruction set."""
    return f"kernels-{hash_sources()}-{instructions}{'.dll' if os.name == 'nt' else '.so'}"


def list_instruction_sets() -> list[str]:
    """List the instruction sets for which to build on this kind of processor."""
    on_x86 = platform.machine().lower() in ("x86_64", "amd64")
    return list(INSTRUCTION_SETS) if on_x86 else ["baseline"]


def find_system_compiler() -> list[str] | None:
    """Return the command of the machine's C++ compiler, if it has one that can link a library."""
    named = shlex.split(os.environ.get("CXX", ""), posix=os.name != "nt")
    for command in [named] if named else [["c++"], ["g++"], ["clang++"]]:
        if shutil.which(command[0]) and _can_link(command):
            return command
    return None


def _can_link(command: list[str]) -> bool:
    """Tell whether a compiler can build a small C++17 shared library."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "probe.cc").write_text("#include <string_view>\nstd::string_view name;\n")
        line = [*command, *_FLAGS, "probe.cc", "-o", "probe.so"]
        return subprocess.run(line, cwd=folder, capture_output=True).returncode == 0


def find_zig_compiler(target: str | None = None) -> list[str] | None:
    """Return the command of the compiler in the `ziglang` package, or None if that is missing.

    It is told not to tune for this processor.
    """
    if importlib.util.find_spec("ziglang") is None:
        return None
    wanted = ["-target", target] if target else []
    return [sys.executable, "-m", "ziglang", "c++", *wanted, "-mcpu=baseline", "-g0"]


def compile_library(compiler: Sequence[str], instructions: str, output: Path) -> None:
    """Compile the kernels for one instruction set, against the XLA header of the installed
    jaxlib."""
    jaxlib = importlib.util.find_spec("jaxlib")
    if jaxlib is None or jaxlib.origin is None:
        raise BuildError("jaxlib, which holds XLA's header, is not installed.")
    header = ("-isystem", str(Path(jaxlib.origin).with_name("include")))
    # Windows would not find MinGW's own libraries later.
    linking = ["-static"] if sysconfig.get_platform().startswith("win") else ["-pthread"]
    flags = (*_FLAGS, *INSTRUCTION_SETS[instructions], *header, *linking)
    line = [*compiler, *flags, str(SOURCES / "library.cc"), "-o", str(output)]
    done = subprocess.run(line, capture_output=True, text=True, errors="replace")
    if done.returncode:
        raise BuildError(f"{shlex.join(line)} failed:\n{done.stderr[-2000:]}")


def build(folder: Path = HERE, compiler: Sequence[str] | None = None) -> list[Path]:
    """Compile a library for each instruction set into `folder`, and delete any older ones there."""
    compiler = compiler or find_system_compiler() or find_zig_compiler()
    if compiler is None:
        raise BuildError("There is no C++ compiler. Install one, or run `pip install ziglang`.")

    def build_one(instructions: str) -> Path:
        """Compile the library for one instruction set, and move it into the folder."""
        name = name_library(instructions)
        # Writing over a library would crash a process that has it loaded.
        with tempfile.TemporaryDirectory(dir=folder) as scratch:
            compile_library(compiler, instructions, Path(scratch, name))
            return Path(scratch, name).replace(folder / name)

    with ThreadPoolExecutor() as pool:
        built = list(pool.map(build_one, list_instruction_sets()))
    for stale in set(folder.glob("kernels-*")) - set(built):
        stale.unlink()
    return built


if __name__ == "__main__":
    try:
        print(*build(), sep="\n")
    except (BuildError, OSError) as error:
        sys.exit(f"The kernels were not built. {error}")
