"""`optimoptions`: reading and checking MATLAB's options."""

import contextlib
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from moga_jax.matlab import names, plots
from moga_jax.matlab.declarations import OPTIONS
from moga_jax.matlab.names import drop_empty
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

    _values: dict[str, object]

    def __init__(self, values: Mapping[str, object]) -> None:
        self.__dict__["_values"] = dict(DEFAULTS)
        for name, value in values.items():
            self[name] = value

    def __getitem__(self, name: str) -> Any:
        return self._values[_resolve_name(name)]

    def __setitem__(self, name: str, value: object) -> None:
        name = _resolve_name(name)
        with translate_errors():
            self._values[name] = (
                DEFAULTS[name] if drop_empty(value) is None else _read_value(name, value)
            )

    __setattr__ = __setitem__

    def __getattr__(self, name: str) -> Any:
        try:
            return self[name]
        except TypeError as error:
            raise AttributeError(str(error)) from None

    def __dir__(self) -> list[str]:
        return list(DEFAULTS)

    def __reduce__(self) -> tuple[type, tuple[Mapping[str, object]]]:
        return OptimOptions, (self._values,)

    def find_changes(self) -> dict[str, object]:
        """Return the options that differ from their defaults."""
        plain = (int, float, str, type(None))
        return {
            n: v for n, v in self._values.items() if not isinstance(v, plain) or v != DEFAULTS[n]
        }

    def __repr__(self) -> str:
        shown = "".join(f", {name}={value!r}" for name, value in self.find_changes().items())
        return f'optimoptions("gamultiobj"{shown})'


def optimoptions(
    solver: object = "gamultiobj", /, *pairs: object, **settings: object
) -> OptimOptions:
    """Make options for `gamultiobj`, from keywords or name-value pairs.

    `solver` is "gamultiobj", or earlier options to start from. docs/reference.md lists the options.

    >>> optimoptions("gamultiobj", "tolfun", 1e-6, PopulationSize=60)
    optimoptions("gamultiobj", FunctionTolerance=1e-06, PopulationSize=60)
    """
    if isinstance(solver, OptimOptions | Mapping):
        options = OptimOptions(
            solver.find_changes() if isinstance(solver, OptimOptions) else solver
        )
    elif str(getattr(solver, "__name__", solver)).lower().removeprefix("@") == "gamultiobj":
        options = OptimOptions({})
    else:
        raise ValueError(
            f'The first argument must be "gamultiobj" or earlier options, not {solver!r}.'
        )
    if len(pairs) % 2:
        raise TypeError(f"Options come in name-value pairs, but {pairs[-1]!r} has no partner.")
    for name, value in (*zip(pairs[::2], pairs[1::2], strict=True), *settings.items()):
        options[str(name)] = value
    return options


def gaoptimset(*pairs: object, **settings: object) -> OptimOptions:
    """Make options as older scripts do: like `optimoptions`, but without the solver's name.

    >>> gaoptimset("Generations", 50)
    optimoptions("gamultiobj", MaxGenerations=50)
    """
    match pairs:
        case (OptimOptions() as earlier, OptimOptions() as later):
            return optimoptions(earlier, **later.find_changes() | settings)
    return optimoptions(*(() if len(pairs) % 2 else ("gamultiobj",)), *pairs, **settings)


@contextlib.contextmanager
def translate_errors() -> Iterator[None]:
    """Make the package's input errors use MATLAB's names, for the length of a `with` block."""
    try:
        yield
    except (TypeError, ValueError) as error:
        frame = error.__traceback__
        while frame is not None and frame.tb_next is not None:
            frame = frame.tb_next
        ours = frame is not None and frame.tb_frame.f_globals["__name__"].startswith("moga_jax.")
        if ours and len(error.args) == 1:
            error.args = (names.translate_message(str(error)),)
        raise


def _resolve_name(name: object) -> str:
    """Return an option's standard name, given any letter case or its older name."""
    key = str(name).lower()
    if key in map(str.lower, _GA_ONLY):
        raise TypeError(f"{name} applies to ga only, not to gamultiobj. Leave it out.")
    if key not in _NAMES:
        raise TypeError(
            f"gamultiobj has no option {name!r}. {validation.suggest_name(name, DEFAULTS)}"
        )
    return _NAMES[key]


def _read_value(name: str, value: Any) -> object:
    """Check the value of one option, and return it in its standard form."""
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
        names.read_hybrid(value)
    elif name in names.BUILTINS:
        names.read_handle(name, value, names.BUILTINS[name])
    elif name in ("OutputFcn", "PlotFcn"):
        names.read_handles(name, value, plots.BUILTINS if name == "PlotFcn" else {})
    elif name != "InitialPopulationMatrix":  # its rows may be the user's own objects
        Options(**{names.ENGINE_NAMES[name]: value})
    return value
