"""Compiling CUDA source with NVRTC, which `jax[cuda13]` installs. That needs no GPU."""

from typing import NamedTuple

from moga_jax.kernels.cuda.source import INCLUDE_PATH

_OPTIONS = (
    *("--std=c++20", "--device-as-default-execution-space", "--ptxas-options=--verbose"),
    "--fmad=false",  # so that each step rounds as in the definition
    *(f"--include-path={folder}" for folder in INCLUDE_PATH),
)


class Compiled(NamedTuple):
    """The machine code of a CUDA kernel, and the compiler's log."""

    cubin: bytes
    log: str  # with the registers, spills and shared memory


def compile_source(text: str, architecture: str) -> Compiled:
    """Compile for an architecture such as "sm_90", or raise RuntimeError with NVRTC's log."""
    from cuda.bindings import nvrtc

    def check_status(code: nvrtc.nvrtcResult, log: str = "") -> None:
        if code != nvrtc.nvrtcResult.NVRTC_SUCCESS:
            raise RuntimeError(f"NVRTC gave {code.name} for {architecture}. {log}")

    def read_output(part: str) -> bytes:
        code, size = getattr(nvrtc, f"nvrtcGet{part}Size")(program)
        check_status(code)
        check_status(*getattr(nvrtc, f"nvrtcGet{part}")(program, buffer := bytearray(size)))
        return bytes(buffer)

    code, program = nvrtc.nvrtcCreateProgram(text.encode(), b"entry.cu", 0, [], [])
    check_status(code)
    try:
        options = [option.encode() for option in (*_OPTIONS, f"--gpu-architecture={architecture}")]
        (code,) = nvrtc.nvrtcCompileProgram(program, len(options), options)
        log = read_output("ProgramLog").rstrip(b"\0").decode(errors="replace")
        check_status(code, log)
        return Compiled(read_output("CUBIN"), log)
    finally:
        nvrtc.nvrtcDestroyProgram(program)
