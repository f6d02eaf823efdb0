"""`optimoptions`: reading and checking MATLAB's options."""

import contextlib
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from moga_jax.matlab import names, plots
from moga_jax.matlab.declarations import OPTIONS
from moga_jax.matlab.names import given
from moga_jax.model import Options, limits, validation

DEFAULTS = {name: option.default for name, option in OPTIONS.items()}
_LEGACY = {option.legacy: name for name, option in OPTIONS.items() if option.legacy}
_NAMES = {name.lower(): _LEGACY.get(name, name) for name in (*DEFAULTS, *_LEGACY)}
_GA_ONLY = (
    *("EliteCount", "FitnessLimit", "FitnessScalingFcn", "InitialPenalty", "MaxStallTime"),
    *("StallTimeLimit", "PenaltyFactor", "StallTest"),
)
_SWITCHES = {"on": True, "always": True, "off": False, "never": False}


class OptimOptions:
    """The options of `gamultiobj`. Read and set them as attributes or items, in any letter case."""

    _values: dict[str, Any]

    def __init__(self, values: Mapping[str, object]) -> None:
        self.__dict__["_values"] = dict(DEFAULTS)
        for name, value in values.items():
            self[name] = value

    def __getitem__(self, name: str) -> Any:
        return self._values[_canonical(name)]

    def __setitem__(self, name: str, value: object) -> None:
        name = _canonical(name)
        with matlab_words():
            self._values[name] = DEFAULTS[name] if given(value) is None else _checked(name, value)

    __setattr__ = __setitem__

    def __getattr__(self, name: str) -> Any:
        try:
            return self[name]
        except TypeError as error:
            raise AttributeError(str(error)) from None

    def __dir__(self) -> list[str]:
        return list(DEFAULTS)

    def __reduce__(self) -> Any:
        return OptimOptions, (self._values,)

    def changed(self) -> dict[str, Any]:
        """The options that differ from their defaults."""
        plain = (int, float, str, type(None))
        return {
            n: v for n, v in self._values.items() if not isinstance(v, plain) or v != DEFAULTS[n]
        }

    def __repr__(self) -> str:
        shown = "".join(f", {name}={value!r}" for name, value in self.changed().items())
        return f'optimoptions("gamultiobj"{shown})'


def optimoptions(solver: object = "gamultiobj", /, *pairs: Any, **settings: object) -> OptimOptions:
    """Options for `gamultiobj`, from keywords or name-value pairs.

    `solver` is "gamultiobj", or earlier options to start from. docs/reference.md lists the options.

    >>> optimoptions("gamultiobj", "tolfun", 1e-6, PopulationSize=60)
    optimoptions("gamultiobj", FunctionTolerance=1e-06, PopulationSize=60)
    """
    if isinstance(solver, OptimOptions | Mapping):
        options = OptimOptions(solver.changed() if isinstance(solver, OptimOptions) else solver)
    elif str(getattr(solver, "__name__", solver)).lower().removeprefix("@") == "gamultiobj":
        options = OptimOptions({})
    else:
        raise ValueError(
            f'The first argument must be "gamultiobj" or earlier options, not {solver!r}.'
        )
    if len(pairs) % 2:
        raise TypeError(f"Options come in name-value pairs, but {pairs[-1]!r} has no partner.")
    for name, value in (*zip(pairs[::2], pairs[1::2], strict=True), *settings.items()):
        options[name] = value
    return options


def gaoptimset(*pairs: Any, **settings: object) -> OptimOptions:
    """`optimoptions` as older scripts call it: without the solver's name, or on earlier options.

    >>> gaoptimset("Generations", 50)
    optimoptions("gamultiobj", MaxGenerations=50)
    """
    if len(pairs) == 2 and all(isinstance(p, OptimOptions) for p in pairs):
        return optimoptions(pairs[0], **pairs[1].changed() | settings)
    return optimoptions(*(() if len(pairs) % 2 else ("gamultiobj",)), *pairs, **settings)


@contextlib.contextmanager
def matlab_words() -> Iterator[None]:
    """Let the engine's complaints about its input use MATLAB's names."""
    try:
        yield
    except (TypeError, ValueError) as error:
        frame = error.__traceback__
        while frame is not None and frame.tb_next is not None:
            frame = frame.tb_next
        ours = frame is not None and frame.tb_frame.f_globals["__name__"].startswith("moga_jax.")
        if ours and len(error.args) == 1:
            error.args = (names.in_matlab_words(str(error)),)
        raise


def _canonical(name: object) -> str:
    key = str(name).lower()
    if key in map(str.lower, _GA_ONLY):
        raise TypeError(f"{name} applies to ga only, not to gamultiobj. Leave it out.")
    if key not in _NAMES:
        raise TypeError(
            f"gamultiobj has no option {name!r}. {validation.suggest_name(name, DEFAULTS)}"
        )
    return _NAMES[key]


def _checked(name: str, value: Any) -> Any:
    if allowed := OPTIONS[name].words:
        words = {word.lower(): word for word in allowed}
        return validation.check_choice(name, words.get(str(value).lower(), value), allowed)
    if name in ("UseParallel", "UseVectorized", "Compile"):
        value = _SWITCHES.get(value.lower(), value) if isinstance(value, str) else value
        return validation.check_flag(name, bool(value) if value in (0, 1) else value)
    if name == "PopulationSize":
        sizes = [
            validation.check_integer(name, size, 2, limits.POPULATION) for size in np.ravel(value)
        ]
        return sizes[0] if len(sizes) == 1 else sizes
    if name == "PlotInterval":
        return validation.check_integer(name, value, 1)
    if name == "ParetoFraction":
        return validation.check_number(name, value, 0, 1)
    if name == "HybridFcn":
        names.hybrid(value)
    elif name in names.BUILTINS:
        names.handle(name, value, names.BUILTINS[name])
    elif name in ("OutputFcn", "PlotFcn"):
        names.handles(name, value, plots.BUILTINS if name == "PlotFcn" else {})
    elif name != "InitialPopulationMatrix":  # its rows may be the user's own objects
        Options(**{names.ENGINE_NAMES[name]: value})
    return value
