"""What is checked and timed, in the order in which it starts: what matters most comes first."""

import importlib.util
import itertools
import re
import shutil

from kit.supervisor import Part

# As in `kernels.cuda.choice`, which this process does not import, since that would start JAX.
IN_A_GRAPH = "FUSION,CUSTOM_CALL,CONDITIONAL,WHILE,CUBLAS,CUBLASLT,CUDNN,DYNAMIC_SLICE_FUSION"
_NO_FALLBACK = {"PYTHONWARNINGS": "error:moga-jax cannot use"}
# Each form in which a GPU can run the package, and the environment that selects it.
FORMS = {
    "CUDA": {"MOGA_JAX_KERNELS": "cuda"} | _NO_FALLBACK,
    "JAX": {},
    "JAX in one graph": {"XLA_FLAGS": f"--xla_gpu_enable_command_buffer={IN_A_GRAPH}"},
}
EMULATED = {"KIT_EMULATES_CUDA": "1"} | _NO_FALLBACK
ONLY_THE_CPU = {"JAX_PLATFORMS": "cpu"}
KERNELS = ("survival", "survival in float64", "breeding", "stop", "adaptive")
CUDA_KERNELS = ("survival", "hard survival", "breeding", "stop")
ALGORITHMS = (
    *("nsga2", "adaptive", "nsga3", "surrogate", "binary_nsga2", "fonseca_fleming", "npga"),
    *("nsga", "paes", "ray_tai_seow", "rudolph", "spea", "vega"),
)
FEATURES = ("float64", "linear", "equality", "noise", "GradientSearch", "five objectives")
PROBLEMS = ("zdt1", "dtlz2", "tnk")
_SECTIONS = ("kernels", "fronts", "first result", "generation", "batch", "sweep", "EvoX")


def parts(platform):
    """The parts for one of JAX's platforms."""
    real = platform != "cpu"
    forms = FORMS if platform == "gpu" else {"JAX": {}}
    seeds = 16 if real else 8
    cuda = {"gpu": FORMS["CUDA"], "cpu": EMULATED}.get(platform)
    every_form = {"JAX": {}} if cuda is None else FORMS | {"CUDA": cuda}
    newest = ["CUDA" if platform == "gpu" else "JAX"]

    def timed(title, function, *arguments, on_the_cpu=False):
        """A part for each form of the device, and perhaps one for the CPU's kernels."""
        for form, variables in forms.items():
            yield Part(
                f"{title}, {form}", f"kit.timings.{function}", (*arguments, False), variables
            )
        if on_the_cpu:
            yield Part(f"{title}, CPU", f"kit.timings.{function}", (*arguments, True), ONLY_THE_CPU)

    def sized(section, names, runs, members=(100,), **how):
        for count, size, name in itertools.product(runs, members, names):
            title = f"{section}, {name.upper()}, {count:,} x {size:,}"
            yield from timed(title, section, name, count, size, **how)

    def fronts(cases, forms):
        for case, form in itertools.product(cases, forms):
            yield Part(
                f"fronts, {case}, {form}", "kit.checks.fronts", (case, seeds), every_form[form]
            )

    yield from fronts(ALGORITHMS[:1], every_form)
    for group in CUDA_KERNELS if cuda else ():
        yield Part(f"kernels, CUDA, {group}", "kit.checks.cuda_kernels", (group,), cuda)
    yield from (Part(f"kernels, {group}", "kit.checks.kernels", (group,)) for group in KERNELS)
    yield from sized("generation", PROBLEMS, [256 if real else 16])
    yield from sized(
        "batch", PROBLEMS if real else ["zdt1"], [256 if real else 16], on_the_cpu=True
    )
    yield from _evox_parts(real)
    yield from fronts(ALGORITHMS[1:2], forms)
    yield from timed("first result", "first_result", 1024 if real else 16, on_the_cpu=True)
    yield from fronts([*ALGORITHMS[2:4], *FEATURES], newest)
    if platform == "gpu" and shutil.which("compute-sanitizer"):
        for tool in ("memcheck", "racecheck"):
            yield Part(f"kernels, CUDA, {tool}", "kit.checks.sanitize", (tool,), cuda)
    yield from sized(
        "generation", PROBLEMS if real else ["zdt1"], [4096, 32768, 1] if real else [1]
    )
    large = (["zdt1", "dtlz2"], [1024, 10_000, 100_000]) if real else (["zdt1"], [1024])
    yield from sized("generation", large[0], [1], large[1], on_the_cpu=True)
    yield from timed("sweep", "sweep", 64 if real else 4, on_the_cpu=True)
    yield from fronts(ALGORITHMS[4:], newest)
    if real:
        yield from sized("batch", ["zdt1"], [4096], on_the_cpu=True)
    if platform == "gpu":
        yield from fronts([*ALGORITHMS[2:4], *FEATURES], ["JAX"])


def _evox_parts(real):
    if importlib.util.find_spec("evox") is None:
        yield Part("EvoX", "builtins.str", ("not timed, since it is not installed",))
        return
    cases = [
        ("dtlz2", 1, 100),
        ("dtlz2", 256, 100),
        ("zdt1", 256, 100),
        ("zdt1", 4096, 100),
        ("dtlz2", 1, 10_000),
    ]
    for name, runs, size in cases if real else [("zdt1", 16, 100)]:
        for how in ("compiled", "eager"):
            title = f"EvoX, {name.upper()}, {runs:,} x {size:,}, {how}"
            arguments = name, runs, size, how == "compiled"
            yield Part(title, "kit.evox_peer.generation", arguments, ONLY_THE_CPU)


def order(name):
    """A key that sorts the parts by section, and then by name, with numbers by their size."""
    padded = re.sub(r"\d[\d,]*\d|\d", lambda number: number[0].rjust(9, "0"), name)
    return _SECTIONS.index(name.partition(",")[0]), padded
